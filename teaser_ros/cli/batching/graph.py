"""A batch's accepted pairs as the edges of a g2o pose graph."""

from __future__ import annotations

import itertools
import json
from collections.abc import Mapping, Sequence

import numpy as np

from ...errors import InputError
from ...io.files import replacing
from ...io.writing import g2o_edge
from .pairs import FilePair
from .store import Record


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


def write_edges(path: str, pairs: Sequence[FilePair], done: Mapping[int, Record]) -> None:
    """In the list's order, so that the file does not depend on which worker was first."""
    known = vertices(pairs)
    with replacing(path) as stream:
        stream.writelines(f"# {vertex} {json.dumps(name)}\n".encode() for vertex, name in known.values())
        for pair in pairs:
            record = done[pair.index]
            if record["accepted"] and pair.source.path != pair.target.path:
                pose, information = np.array(record["T_target_source"]), np.array(record["g2o_information"])
                ends = known[pair.target.path][0], known[pair.source.path][0]
                stream.write(g2o_edge(*ends, pose, information).encode())
