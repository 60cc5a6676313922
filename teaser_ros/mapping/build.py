"""From many scans to one map. docs/architecture.md describes the method."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_finite
from ..errors import InputError
from ..geometry import apply, as_pose
from ..io import CloudFile, read_cloud_file
from ..io.crs import check_units
from ..scan_matching.motion import as_scan
from ..settings import Settings, resolve
from .building.built import BuiltMap
from .building.edges import Edge
from .building.graph import check_edges, members_of, require_gtsam
from .building.rules import PairRules
from .building.scans import MapScan, Progress, Reader, Run, check_some_left, no_progress
from .building.survey import Survey, survey_scans
from .building.unordered import Registrar, UnorderedMapper, register_here
from .building.upright import framed, sensor_of
from .keyframes import Keyframes
from .recorded import map_drives


def build_map(
    clouds: Iterable[ArrayLike | CloudFile | str | os.PathLike[str]],
    *,
    odometry: Iterable[ArrayLike | None] | None = None,
    ordered: bool = False,
    stamps_s: ArrayLike | None = None,
    runs: Iterable[str] | None = None,
    edges: Iterable[Edge] = (),
    forbid: Iterable[tuple[int, int]] = (),
    force: Iterable[tuple[int, int]] = (),
    keyframes: Keyframes | None = None,
    progress: Progress = no_progress,
    settings: Settings | None = None,
    **changes: Any,
) -> BuiltMap:
    """Place each of the `clouds`, which are points or files, in one frame as far as they overlap.

    They may be in any order. With `odometry` (a `T_odom_sensor` for each) or `ordered` they are a drive, or
    several if `runs` names each scan's drive. `edges` are your own measurements, checked like any
    other. A drive's keyframes go into the empty store `keyframes`. Any field of `Settings` is a keyword too.
    Of scans in no order, the pairs in `forbid` get no edge, and those in `force` join whatever the verdict.
    """
    settings = resolve(settings, changes)
    require_gtsam()
    if isinstance(clouds, str | os.PathLike | CloudFile) or not isinstance(clouds, Iterable):
        raise InputError("clouds must be a list of point arrays or of files")
    given = clouds if isinstance(clouds, Sequence) else list(clouds)
    count = len(given)
    if not count:
        raise InputError("there are no clouds to build a map from")
    poses = [
        None if pose is None else as_pose(pose, f"odometry[{scan}]")
        for scan, pose in enumerate(_for_each(odometry, count, "odometry", None))
    ]
    seconds = None if stamps_s is None else as_finite(stamps_s, "stamps_s", (count,))
    names = [str(name) for name in _for_each(runs, count, "runs", "")]
    extra, rules = check_edges(edges, count), PairRules.checked(forbid, force, range(count))

    def read(scan: int, attributes: bool) -> MapScan:
        stamp_ns = None if seconds is None else round(seconds[scan] * 1e9)
        return MapScan(_as_cloud(given[scan], attributes, settings), poses[scan], stamp_ns)

    drives = _split_runs(names, [functools.partial(read, scan) for scan in range(count)])
    if not (ordered or odometry is not None or runs is not None):
        if keyframes is not None:
            raise InputError("only a drive has keyframes; give odometry, or ordered=True")
        survey = survey_scans(drives[0], settings, progress)
        return map_unordered(drives[0], survey, None, progress, rules, extra)
    if any(rules):
        raise InputError("only scans in no order have pairs to forbid or force")
    if keyframes is not None and len(keyframes):
        raise InputError("the keyframe store must be empty")
    with Keyframes() as own:
        return map_drives(drives, own if keyframes is None else keyframes, settings, progress, extra)


def map_unordered(
    run: Run,
    survey: Survey,
    register: Registrar | None,
    progress: Progress,
    rules: PairRules,
    extra: Sequence[Edge] = (),
) -> BuiltMap:
    """`register` counts the scans as `survey.used` does. Without it, the pairs are registered here."""
    count, used = len(survey.used) + len(survey.skipped), np.array(survey.used, np.int64)
    check_some_left(survey.skipped, count)
    check_units((f"scan {scan}", header.crs) for scan, header in zip(used, survey.headers, strict=True))
    place = {scan: place for place, scan in enumerate(survey.used)}
    given = [
        dataclasses.replace(edge, source=place[edge.source], target=place[edge.target])
        for edge in extra
        if edge.source in place and edge.target in place
    ]
    clouds = survey.clouds
    register = register or register_here(clouds, survey.settings)
    mapper = UnorderedMapper(clouds, survey.likeness, register, survey.settings, rules.among(survey.used))
    graph, quality, weak_links = mapper.solve(given, progress)

    poses, groups, systems = np.tile(np.eye(4), (count, 1, 1)), count + np.arange(count), {}
    positions, measures = np.zeros((count, 3)), np.full((3, count), np.nan)
    groups[used], measures[:, used] = graph.groups, quality
    for group, members in enumerate(members_of(graph.groups)):
        poses[used[members]], systems[group] = framed(survey, members, graph.poses[members])
    positions[used] = [apply(poses[scan], sensor_of(cloud)) for scan, cloud in zip(used, clouds, strict=True)]
    return BuiltMap(
        poses=poses,
        groups=_renumbered(groups, survey.skipped),
        edges=tuple(
            dataclasses.replace(edge, source=survey.used[edge.source], target=survey.used[edge.target])
            for edge in graph.edges
        ),
        fits=measures[0],
        residuals=measures[1],
        conflicts=measures[2],
        weak_links=tuple(
            link._replace(source=survey.used[link.source], target=survey.used[link.target])
            for link in weak_links
        ),
        skipped=survey.skipped,
        voxel_size=clouds[0].voxel_size,
        is_drive=False,
        positions=positions,
        flat=np.full(count, clouds[0].planar),
        runs=[run],
        run_of=np.zeros(count, np.int64),
        settings=survey.cropping,
        stamps_ns=[None] * count,
        systems=systems,
        warnings=tuple(
            f"scans {second} and {first} were forced, but gave no pose that joins them"
            for first, second in sorted(rules.forced)
            if groups[first] != groups[second]
        ),
    )


def _for_each(values: Iterable[Any] | None, count: int, name: str, default: Any) -> list[Any]:
    listed = (
        [default] * count if values is None else list(values) if isinstance(values, Iterable) else [values]
    )
    if len(listed) != count:
        raise InputError(f"{name} must have one entry for each of the {count:,} clouds, not {len(listed):,}")
    return listed


def _as_cloud(value: Any, attributes: bool, settings: Settings) -> CloudFile:
    if isinstance(value, str | os.PathLike):
        return read_cloud_file(value, max_points=settings.max_points, attributes=attributes, sample_mesh=True)
    if isinstance(value, CloudFile):
        return value if attributes else dataclasses.replace(value, attributes={})
    return CloudFile(np.asarray(as_scan(value, "the scan", settings), np.float64))


def _split_runs(names: list[str], readers: list[Reader]) -> list[Run]:
    runs: dict[str, Run] = {}
    for name, pairs in itertools.groupby(zip(names, readers, strict=True), key=lambda pair: pair[0]):
        if name in runs:
            raise InputError(f"the scans of run {name!r} must follow each other")
        own = [read for _, read in pairs]
        runs[name] = Run(name, own.copy, len(own))
    return list(runs.values())


def _renumbered(groups: Array, skipped: dict[int, str]) -> Array:
    """The skipped scans last."""
    groups = groups.copy()
    groups[list(skipped)] += groups.max() + 1
    return np.unique(groups, return_inverse=True)[1]
