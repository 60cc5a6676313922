"""The pose graph of a store: its keyframes, the steps between them and the accepted loops."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..building.edges import LOOP, ODOMETRY, TRACKED, Edge
from .keyframe import Key
from .site import Site

_STILL_TILT = 1e-4  # radians; odometry that tilts less over a whole run does not measure its tilt
# ICP's covariance knows nothing of a local map's own errors: deviations in voxels, and in radians.
_LEAST_SHIFT, _LEAST_TURN = 0.02, 0.0007


class StoredGraph(NamedTuple):
    keys: list[Key]  # run by run, in the order in which the runs began
    edges: list[Edge]  # between the keyframes' sensors, which are counted as in `keys`
    ups: dict[int, Array]  # the vertical, in the frames where it was measured


def graph_of(site: Site, runs: list[str]) -> StoredGraph:
    keys, edges, ups = list[Key](), list[Edge](), dict[int, Array]()
    for run in runs:
        path, own = site.paths[run], {}
        for node, (id, station) in enumerate(zip(path.ids, path.stations, strict=True), len(keys)):
            keys.append(Key(run, id))
            if station.step and id != path.ids[0]:
                pose, covariance = station.step
                kind = TRACKED if station.tracked else ODOMETRY
                edges.append(
                    Edge(node, node - 1, pose, covariance + least_covariance(station.voxel_size), kind)
                )
            if station.up_is_known and not station.planar:
                own[node] = station.up
        tilts = len(own) < 2 or np.ptp(list(own.values()), axis=0).max() > _STILL_TILT
        ups |= own if tilts else dict([next(iter(own.items()))])
    nodes = {key: node for node, key in enumerate(keys)}
    loops = sorted((record for record in site.ledger if record.accepted), key=lambda record: record[:2])
    if any(record.confidence < 0 for record in site.ledger):
        loops = [record for record in loops if not site.is_refuted(record)]
    edges += [
        Edge(nodes[query], nodes[candidate], *measured, LOOP) for query, candidate, measured, *_ in loops
    ]
    return StoredGraph(keys, edges, ups)


def least_covariance(voxel_size: float) -> Array:
    return np.diag(np.repeat([_LEAST_SHIFT * voxel_size, _LEAST_TURN], 3) ** 2)
