"""From a mapper's keyframes and its record of each scan to a `BuiltMap`."""

from __future__ import annotations

import dataclasses
import functools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...clouds.sweeps import uncropped
from ...errors import InputError
from ...geometry import inverse, transform_from
from ...io import CloudFile
from ...settings import Settings
from ..atlas import Atlas
from ..drive import Placed
from ..loops.graph import StoredGraph, least_covariance
from ..loops.keyframe import Key, Keyframe
from .built import BuiltMap
from .edges import Edge
from .graph import PoseGraph
from .scans import MapScan, Run

_UNTIED = "nothing ties the scan to any other"


class ScanRecord(NamedTuple):
    """All that is learnt from one scan. With the store, a list of these is enough to resume the work."""

    drive: int
    stamp_ns: int | None = None
    error: str | None = None  # why it was skipped; it then has nothing below
    placed: Placed | None = None
    planar: bool = False


def map_of_scans(
    atlas: Atlas,
    records: Sequence[ScanRecord],
    runs: Sequence[Run],
    extra: Sequence[Edge],
    settings: Settings,
) -> BuiltMap:
    """Only keyframes are solved for, and scans that `extra` edges touch. The others follow keyframes."""
    graph, placed = atlas.graph(), {scan: each.placed for scan, each in enumerate(records) if each.placed}
    if not graph.keys:
        raise InputError("there is no map yet, since no scan could be used")
    mounts = np.array([each.placed.T_scan_sensor if each.placed else np.eye(4) for each in records])
    stored = {key: node for node, key in enumerate(graph.keys)}
    skipped = {scan: each.error for scan, each in enumerate(records) if each.error is not None}
    runs_left = {key.run for key in graph.keys} | {key.run for key in atlas.renewed}
    skipped |= {scan: _UNTIED for scan, each in placed.items() if each.run not in runs_left}
    placed = {scan: each for scan, each in placed.items() if scan not in skipped}
    nodes = {scan: stored[key] for scan, each in placed.items() if (key := Key(each.run, scan)) in stored}
    leaves = {scan: _edge_from_keyframe(scan, each) for scan, each in placed.items() if scan not in nodes}
    extra = [
        edge.reframed(inverse(mounts[edge.source]), inverse(mounts[edge.target]))
        for edge in extra
        if edge.source in placed and edge.target in placed
    ]
    touched = sorted({end for edge in extra for end in (edge.source, edge.target)} - nodes.keys())
    nodes |= {scan: node for node, scan in enumerate(touched, len(stored))}
    given = _renumbered([*map(leaves.pop, touched), *extra], nodes)
    solved = atlas.solve(graph, len(touched), given)[1]

    poses, groups = np.tile(np.eye(4), (len(records), 1, 1)), np.full(len(records), -1)
    for scan, each in placed.items():  # a keyframe comes before the scans that follow it
        if scan in nodes or Key(each.run, scan) in atlas.renewed:
            twin, offset = atlas.renewed.get(Key(each.run, scan), (None, np.eye(4)))
            while twin and twin not in stored:
                twin, further = atlas.renewed[twin]
                offset = further @ offset
            node = stored[twin] if twin else nodes[scan]
            poses[scan], groups[scan] = solved.poses[node] @ offset, solved.groups[node]
        else:
            poses[scan], groups[scan] = poses[each.keyframe] @ each.step[0], groups[each.keyframe]
    keyframes = None if runs else map_of_keyframes(atlas, graph, solved, settings)
    if not keyframes:  # the groups are numbered by their scans
        order = np.argsort(-np.bincount(groups[groups >= 0]), kind="stable")
        groups = np.argsort(order)[groups]
    groups[list(skipped)] = solved.groups.max() + 1 + np.arange(len(skipped))
    edges = [*_renumbered(solved.edges, {node: scan for scan, node in nodes.items()}), *leaves.values()]
    poses = poses @ mounts.reshape(-1, 4, 4)
    fits, residuals = np.reshape(
        [each.placed[-2:] if each.placed else [math.nan] * 2 for each in records], (-1, 2)
    ).T
    return BuiltMap(
        poses=poses,
        groups=groups,
        edges=tuple(edge.reframed(mounts[edge.source], mounts[edge.target]) for edge in edges),
        fits=fits,
        residuals=residuals,
        conflicts=1 - fits,
        skipped=skipped,
        voxel_size=keyframes.voxel_size
        if keyframes
        else statistics.median_low(each.voxel_size for each in placed.values()),
        is_drive=True,
        positions=poses[:, :3, 3],
        flat=keyframes.flat[:1].repeat(len(records))
        if keyframes
        else np.array([each.planar or not each.placed for each in records]),
        runs=runs,
        run_of=np.array([each.drive for each in records], np.int64),
        settings=settings,
        stamps_ns=[each.stamp_ns for each in records],
        deskew=[each.placed.deskew if each.placed else "off" for each in records],
        keyframes=keyframes,
    )


def map_of_keyframes(atlas: Atlas, graph: StoredGraph, solved: PoseGraph, settings: Settings) -> BuiltMap:
    """Each keyframe is a scan. It holds their points, so it outlives the store."""
    count = len(graph.keys)
    with atlas.store.reading() as site:
        stations, stamps = [site.station(key) for key in graph.keys], site.file.stamps()
        readers = [functools.partial(_read, site.file.reader(key)) for key in graph.keys]
    frames = np.array([transform_from(np.eye(3), -station.position) for station in stations])
    edges = [edge for edge in solved.edges if max(edge.source, edge.target) < count]
    return BuiltMap(
        poses=solved.poses[:count] @ frames,
        groups=solved.groups[:count],
        edges=tuple(edge.reframed(frames[edge.source], frames[edge.target]) for edge in edges),
        fits=np.full(count, math.nan),
        skipped={},
        voxel_size=statistics.median_low(station.voxel_size for station in stations),
        is_drive=True,
        positions=solved.poses[:count, :3, 3],
        flat=np.array([station.planar for station in stations]),
        runs=[Run("keyframes", readers.copy, count)],
        run_of=np.unique([key.run for key in graph.keys], return_inverse=True)[1],
        settings=uncropped(settings),
        stamps_ns=[stamps[key] or None for key in graph.keys],
    )


def _read(unpack: Callable[[], Keyframe], attributes: bool) -> MapScan:
    keyframe = unpack()
    return MapScan(CloudFile(keyframe.points, keyframe.sensor_position))


def _edge_from_keyframe(scan: int, placed: Placed) -> Edge:
    pose, covariance = placed.step
    return Edge(scan, placed.keyframe, pose, covariance + least_covariance(placed.voxel_size), placed.how)


def _renumbered(edges: Sequence[Edge], numbers: dict[int, int]) -> list[Edge]:
    """Without the edges whose ends have no number."""
    return [
        dataclasses.replace(edge, source=numbers[edge.source], target=numbers[edge.target])
        for edge in edges
        if edge.source in numbers and edge.target in numbers
    ]
