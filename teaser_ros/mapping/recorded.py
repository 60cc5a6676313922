"""Recorded drives through the mapper. They can be read again, so the work can resume after a kill."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Sequence

from ..errors import InputError, MissingExtraError
from ..scan_matching.motion import as_scan
from ..scan_matching.scan import is_2d
from ..settings import Settings
from ..verdict.preconditions import is_empty
from .atlas import Atlas
from .building.built import BuiltMap
from .building.drives import ScanRecord, map_of_keyframes
from .building.edges import Edge
from .building.scans import MapScan, Progress, Reader, Run, check_some_left
from .drive import LOCAL_SCANS
from .keyframes import Keyframes
from .loops.keyframe import Key
from .mapper import Mapper

_FIRST_SCANS = 5


def map_drives(
    runs: Sequence[Run],
    store: Keyframes,
    settings: Settings,
    progress: Progress,
    extra: Sequence[Edge] = (),
    done: Sequence[ScanRecord] = (),
    keep: Callable[[ScanRecord], object] = lambda record: None,
) -> BuiltMap:
    """Scans are counted through all runs, and a keyframe's id in the store is its scan's number.

    `done` are the records of earlier work on the same runs and store. `keep` is given each new one.
    """
    for name in store.runs():  # a kill may have come between a keyframe and its record
        store.remove([id for id in store.ids(name) if id >= len(done)], run=name)
    mapper, total, warnings = Mapper(store, settings=settings), sum(run.size for run in runs), list[str]()
    in_local_map = [scan for scan, record in enumerate(done) if record.placed and record.placed.in_local_map]
    replayed = [0, *in_local_map][-LOCAL_SCANS - 2 :][0]
    for number, run in enumerate(runs):
        mapper.begin_drive(run.name, _is_planar(run, settings))
        assert mapper.drive is not None
        for read in run.readers():
            if (scan := len(mapper.records)) < len(done):
                mapper.records.append(done[scan])
                if scan >= replayed and (placed := done[scan].placed):
                    mapper.drive.restore(scan, mapper.drive.advance(*_arguments(read(False))), placed)
            else:
                keep(_map_scan(mapper, number, read))
                progress("tracking", scan + 1, total)
            if cause := mapper.drive.motion.check.wrong_mounting:
                raise InputError(f"{cause} Mend that, or leave the odometry out.")
        warnings += filter(None, [mapper.drive.motion.check.complaint])
    check_some_left(
        {scan: each.error for scan, each in enumerate(mapper.records) if each.error}, len(mapper.records)
    )
    mapper.atlas.join_parts(progress)
    progress("optimising", 0, 1)
    if mapper.atlas.timeouts:
        warnings.append(f"{mapper.atlas.timeouts:,} searches for loops ran out of time; raise timeout_s")
    return dataclasses.replace(mapper.map(runs, extra), warnings=tuple(dict.fromkeys(warnings)))


def map_store(store: Keyframes, settings: Settings) -> tuple[BuiltMap, list[Key]]:
    """The keyframes as the scans of a map, from the steps and loops that the store holds."""
    if not len(store):
        raise InputError(f"{store.path} holds no keyframes")
    atlas = Atlas(store, settings)
    graph, solved = atlas.solve()
    return map_of_keyframes(atlas, graph, solved, settings), graph.keys


def _map_scan(mapper: Mapper, drive: int, read: Reader) -> ScanRecord:
    try:
        given = read(False)
        new = mapper.track(*_arguments(given))
    except MissingExtraError:
        raise
    except InputError as error:
        mapper.records.append(ScanRecord(drive, error=str(error)))
        return mapper.records[-1]
    mapper.records[-1] = mapper.records[-1]._replace(stamp_ns=given.stamp_ns)  # a float would round it
    if new.placed.is_keyframe:
        mapper.atlas.add(new._replace(stamp_ns=given.stamp_ns))
    return mapper.records[-1]


def _arguments(scan: MapScan) -> tuple:
    return scan.cloud.points, scan.T_odom_sensor, scan.times, scan.stamp_s, scan.T_base_sensor


def _is_planar(run: Run, settings: Settings) -> bool:
    """A majority of the first scans decides, so that one odd scan does not make a drive 2D."""
    flat: list[bool] = []
    for read in run.readers():
        with contextlib.suppress(InputError):
            if not is_empty(points := as_scan(read(False).cloud.points, "the scan", settings)):
                flat.append(is_2d(points))
        if len(flat) == _FIRST_SCANS:
            break
    return settings.motion == "planar" or 2 * sum(flat) > len(flat)
