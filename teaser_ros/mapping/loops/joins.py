"""The map, checked against itself wherever two runs meet."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ...arrays import Array
from ...geometry import inverse
from ...scan_matching.evidence import TRACKING, overlay
from ...scan_matching.verdict import is_contradicted
from ..building.edges import LOOP
from ..building.graph import PoseGraph
from .candidates import reach_for
from .keyframe import Key
from .site import Site

_TRIALS, _LEAST_CONTRADICTED = 20, 3  # keyframes of a run that are laid on another
_BEFORE_DRIFT = 30  # keyframes from a loop; further along, drift alone makes two runs contradict
_GOLDEN = 0.6180339887  # the fractional parts of its multiples are spread evenly


def false_joins(site: Site, keys: list[Key], graph: PoseGraph, known: dict[tuple, bool]) -> set[int]:
    """The loops between two runs that contradict each other at most of the other places where they meet.

    Keyframes that have such a loop are left out, since their fit is what the join follows from. `known`
    holds the last call's tests, which stand while their keyframes stay as they are.
    """
    from scipy.spatial import cKDTree

    earlier = known.copy()
    known.clear()

    def contradict(first: int, second: int) -> bool:
        pose = inverse(graph.poses[second]) @ graph.poses[first]
        name = site.names[keys[first]], site.names[keys[second]], *np.round(pose[:3]).ravel().tolist()
        known[name] = earlier[name] if name in earlier else _contradict(site, keys[first], keys[second], pose)
        return known[name]

    loops: dict[tuple[str, ...], set[int]] = defaultdict(set)
    nodes: dict[str, list[int]] = defaultdict(list)
    for at, edge in enumerate(graph.edges):
        if edge.kind == LOOP and edge.accepted and max(edge.source, edge.target) < len(keys):
            loops[tuple(sorted({keys[edge.source].run, keys[edge.target].run}))].add(at)
    for node, key in enumerate(keys):
        nodes[key.run].append(node)
    false, positions = set[int](), graph.poses[:, :3, 3]
    for runs, rows in loops.items():
        if len(runs) == 2:
            ends = np.array([end for at in rows for end in (graph.edges[at].source, graph.edges[at].target)])
            first, second = (np.array(nodes[run]) for run in runs)
            reach_m = reach_for(site.station(keys[first[0]]).voxel_size)
            distances, nearest = cKDTree(positions[second]).query(positions[first])
            untied = cKDTree(positions[ends]).query(positions[first])[0] > reach_m
            pairs = np.column_stack([first, second[nearest]])[untied & (distances < reach_m)]
            for side, run in enumerate((first, second)):
                apart = np.abs(pairs[:, side, None] - np.intersect1d(ends, run)).min(axis=1)
                pairs = pairs[apart <= _BEFORE_DRIFT]
            # A scattered sample that changes little as the runs grow, so that most tests are known.
            sample = sorted(pairs.tolist(), key=lambda pair: keys[pair[0]].id % 2**32 * _GOLDEN % 1)
            against = [contradict(*pair) for pair in sample[:_TRIALS]]
            if sum(against) >= max(_LEAST_CONTRADICTED, len(against) / 2, min(len(rows) / 4, _TRIALS / 2)):
                false |= rows
    return false


def _contradict(site: Site, first: Key, second: Key, pose: Array) -> bool:
    size, run = site.station(first).voxel_size, site.paths[second.run]
    scan, target = site.submap(first, size).scan, site.submap(second, size, range(len(run)))
    return is_contradicted(overlay(scan, target.map, pose, TRACKING, rays=True), scan.planar)
