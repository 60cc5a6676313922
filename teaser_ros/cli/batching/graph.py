"""A batch's accepted pairs as a g2o pose graph."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.files import replacing
from ...io.g2o import READERS, G2oEdge, dump_graph
from ...mapping.building.edges import Edge
from ...mapping.building.graph import chain_poses
from ..console import note
from .pairs import FilePair
from .store import Record

_NOMINAL_ERROR = 0.01  # in radians, and of the usual edge's length; it only picks the spanning tree


def add_arguments(group: Any, help: str) -> None:
    group.add_argument("--g2o", metavar="FILE", help=help)
    group.add_argument(
        "--g2o-for", choices=READERS, default=READERS[0], help="the program that the weights are for [g2o]"
    )


def vertices(pairs: Sequence[FilePair]) -> dict[str, tuple[int, str]]:
    """Each file's id and name. Ids that the list does not give follow on, in the order of first mention."""
    clouds = [cloud for pair in pairs if not pair.fault for cloud in (pair.target, pair.source)]
    given: dict[str, int] = {}
    owners: dict[int, str] = {}
    for cloud in clouds:
        if cloud.vertex is None:
            continue
        if given.setdefault(cloud.path, cloud.vertex) != cloud.vertex:
            raise InputError(f"the list gives {cloud.name} the ids {given[cloud.path]} and {cloud.vertex}")
        if owners.setdefault(cloud.vertex, cloud.path) != cloud.path:
            raise InputError(f"the list gives the id {cloud.vertex} to {cloud.name} and to another file")
    fresh = itertools.count(max(owners, default=-1) + 1)
    known: dict[str, tuple[int, str]] = {}
    for cloud in clouds:
        if cloud.path not in known:
            known[cloud.path] = given[cloud.path] if cloud.path in given else next(fresh), cloud.name
    return known


def write_graph(path: str, pairs: Sequence[FilePair], done: Mapping[int, Record], reader: str) -> None:
    """In the list's order, so that the file does not depend on which worker was first."""
    known = vertices(pairs)
    edges = [
        G2oEdge(
            known[pair.target.path][0],
            known[pair.source.path][0],
            np.array(done[pair.index]["T_target_source"]),
            np.array(done[pair.index]["g2o_information"]),
        )
        for pair in pairs
        if done[pair.index]["accepted"] and pair.source.path != pair.target.path
    ]
    poses, parts = _first_guess(edges)
    with replacing(path) as stream:
        dump_graph(stream, dict(known.values()), poses, edges, reader)
    if parts > 1:
        note(f"warning: the graph in {path} has {parts:,} unconnected parts, each in a frame of its own")


def _first_guess(edges: Sequence[G2oEdge]) -> tuple[dict[int, Array], int]:
    """The pose of each vertex that has an edge, chained along a spanning tree, and the number of trees."""
    ids = sorted({end for edge in edges for end in edge[:2]})
    place = {vertex: place for place, vertex in enumerate(ids)}
    lengths = [float(np.linalg.norm(edge.T_target_source[:3, 3])) for edge in edges]
    step = np.median(lengths or [0.0]) or 1.0
    nominal = np.diag(np.repeat([step, 1.0], 3) * _NOMINAL_ERROR) ** 2
    links = [Edge(place[source], place[target], pose, nominal) for target, source, pose, _ in edges]
    poses, groups = chain_poses(len(ids), links)
    return dict(zip(ids, poses, strict=True)), len(set(groups.tolist()))
