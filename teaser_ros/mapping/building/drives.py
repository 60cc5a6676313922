"""From drives to edges: each scan is tracked, some become keyframes, and those are searched for loops."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...errors import InputError, MissingExtraError
from ...geometry import angle_between, as_pose, inverse
from ...settings import Settings
from ...verdict.preconditions import is_empty
from ..drive_tracker import LOCAL_SCANS, ODOMETRY, START, DriveTracker, Placed, is_flat_scan
from ..keyframes import Keyframes
from ..loops.search import Loop
from ..motion import Sweep, as_scan
from ..refusals import KeyframeError
from .edges import LOOP, Edge
from .scans import MapScan, Progress, Reader, Run

_KEYFRAME_VOXELS, _KEYFRAME_SHIFTS_M, _KEYFRAME_TURN = 8.0, (0.8, 1.8), math.radians(30)
_GUESS_UP_EVERY = 4  # keyframes
_FIRST_SCANS = 5
_AT_ENDS = 4  # keyframes at each end of a segment that are searched again; between them, one in this many
_ENOUGH_JOINS = 10  # loops from a group to the largest
_SEARCH_EVERY = 2  # in 3D, submaps overlap so much that searching every keyframe for loops adds nothing


@dataclass(frozen=True, eq=False)
class ScanRecord:
    """All that is learnt from one scan. A list of these is enough to resume the work."""

    run: int
    stamp_ns: int | None = None
    error: str | None = None  # why it was skipped; it then has nothing below
    placed: Placed | None = None
    planar: bool = False
    T_scan_sensor: Array = field(default_factory=lambda: np.eye(4))
    T_odom_scan: Array | None = None
    guessed_up: Array | None = None  # in some keyframes that have no odometry
    is_keyframe: bool = False
    edges: tuple[Edge, ...] = ()  # between scans' frames: from its keyframe, and its loops
    timed_out: bool = False  # its search for loops


class DriveMapper:
    """Scans are counted through all runs, and a keyframe's id in the store is its scan's number.

    `records` are those of earlier work on the same runs and store. `keep` is given each new one.
    """

    def __init__(
        self,
        store: Keyframes,
        settings: Settings,
        records: Sequence[ScanRecord] = (),
        keep: Callable[[ScanRecord], object] = lambda record: None,
    ) -> None:
        self.records = list(records)
        self._store, self._settings, self._keep = store, settings, keep
        for run in store.runs():  # a kill may have come between a keyframe and its record
            store.remove([id for id in store.ids(run) if id >= len(records)], run=run)

    def map_runs(self, runs: Sequence[Run], progress: Progress) -> list[ScanRecord]:
        scan, total = 0, sum(run.size for run in runs)
        for number, run in enumerate(runs):
            replayed = self._begin_run(number, run)
            for read in run.readers():
                if scan >= len(self.records):
                    self.records.append(self._map_scan(scan, read))
                    self._keep(self.records[scan])
                    progress("tracking", scan + 1, total)
                elif scan >= replayed and (placed := self.records[scan].placed):
                    self._tracker.restore(self._advance(read(False)), placed)
                scan += 1
        return self.records

    def loops_between(self, groups: Array, progress: Progress) -> list[Edge]:
        """Search the smaller groups' keyframes again, now that the store holds all that came after them."""
        run_of = {scan: run for run in self._store.runs() for scan in self._store.ids(run)}
        group_of = {run: groups[scan] for scan, run in run_of.items()}
        queries, edges = list[int](), list[Edge]()
        for run in filter(group_of.__getitem__, group_of):  # a break is most often mended at a segment's ends
            ids = self._store.ids(run)
            queries += sorted({*ids[:_AT_ENDS], *ids[::_AT_ENDS], *ids[-_AT_ENDS:]})
        found: Counter[int] = Counter()
        for done, scan in enumerate(queries, 1):
            others = [run for run, group in group_of.items() if group != groups[scan]]
            if others and found[groups[scan]] < _ENOUGH_JOINS:
                with contextlib.suppress(TimeoutError):
                    loops = _as_edges(scan, self._store.find_loops(scan, run=run_of[scan], among=others))
                    edges += loops
                    found[groups[scan]] += sum(groups[edge.target] == 0 for edge in loops)
            progress("joining", done, len(queries))
        return edges

    def _begin_run(self, number: int, run: Run) -> int:
        """Returns the first of the scans already done that must be read again, to rebuild the local map."""
        self._run, self._name, self._keyframe_count = number, run.name, 0
        self._keyframes: dict[int, int] = {}  # each segment's latest
        self._drifts: dict[int, Array] = {}  # the covariance that each has gathered since then
        known = [(scan, each) for scan, each in enumerate(self.records) if each.run == number and each.placed]
        self._tracker = DriveTracker(self._settings, self._is_planar(run))
        in_local_map = [0]
        for scan, record in known:
            assert record.placed is not None
            self._link(scan, record.placed)
            self._note_keyframe(scan, record)
            self._tracker.segments = max(self._tracker.segments, record.placed.segment + 1)
            in_local_map += [scan] * record.placed.in_local_map
        finished = bool(self.records) and self.records[-1].run > number
        return len(self.records) if finished else in_local_map[-LOCAL_SCANS - 2 :][0]

    def _is_planar(self, run: Run) -> bool:
        """A majority of the first scans decides, so that one odd scan does not make a drive 2D."""
        flat: list[bool] = []
        for read in run.readers():
            with contextlib.suppress(InputError):
                if not is_empty(points := as_scan(read(False).cloud.points, "the scan", self._settings)):
                    flat.append(is_flat_scan(points))
            if len(flat) == _FIRST_SCANS:
                break
        return self._settings.motion == "planar" or 2 * sum(flat) > len(flat)

    def _advance(self, scan: MapScan) -> Sweep:
        points = scan.cloud.points
        return self._tracker.advance(points, scan.T_odom_sensor, scan.times, scan.stamp_s, scan.T_base_sensor)

    def _map_scan(self, scan: int, read: Reader) -> ScanRecord:
        try:
            given = read(False)
            sweep = self._advance(given)
        except MissingExtraError:
            raise
        except InputError as error:
            return ScanRecord(self._run, error=str(error))
        placed = self._tracker.place(sweep)
        edges = self._link(scan, placed)
        odometry = None
        if given.T_odom_sensor is not None:
            odometry = as_pose(given.T_odom_sensor, "T_odom_sensor") @ inverse(sweep.T_scan_sensor)
        record = ScanRecord(
            self._run,
            given.stamp_ns,
            None,
            placed,
            self._tracker.planar,
            sweep.T_scan_sensor,
            odometry,
            edges=edges,
        )
        if placed.how == START or _needs_keyframe(edges[0], placed.voxel_size):
            record = self._add_keyframe(scan, record, sweep, given.T_base_sensor)
        self._note_keyframe(scan, record)
        return record

    def _note_keyframe(self, scan: int, record: ScanRecord) -> None:
        if record.is_keyframe and record.placed:
            self._keyframe_count += 1
            self._keyframes[record.placed.segment], self._drifts[record.placed.segment] = (
                scan,
                np.zeros((6, 6)),
            )

    def _link(self, scan: int, placed: Placed) -> tuple[Edge, ...]:
        """The edge from the segment's last keyframe. A robot that stands still gathers no drift."""
        if placed.how == START:
            self._last_position = placed.pose[:3, 3]
            return ()
        keyframe = self._keyframes[placed.segment]
        anchor = self.records[keyframe].placed
        assert anchor is not None
        moved = np.linalg.norm(placed.pose[:3, 3] - self._last_position) / placed.voxel_size
        covariance = self._drifts[placed.segment] + placed.step_covariance
        self._drifts[placed.segment] += min(float(moved), 1.0) * placed.step_covariance
        self._last_position = placed.pose[:3, 3]
        back = np.kron(np.eye(2), anchor.pose[:3, :3].T)
        pose = inverse(anchor.pose) @ placed.pose
        return (
            Edge(scan, keyframe, pose, back @ covariance @ back.T + _floor(placed.voxel_size), placed.how),
        )

    def _add_keyframe(self, scan: int, record: ScanRecord, sweep: Sweep, mount: Array | None) -> ScanRecord:
        """Each segment is a run of the store, with the tracked poses as its odometry."""
        placed = record.placed
        assert placed is not None
        run = f"{self._name} #{placed.segment + 1}" if placed.segment else self._name
        known_up = mount[2, :3] if sweep.up is None and mount is not None and not record.planar else sweep.up
        pose, loops, timed_out = placed.pose, [], False
        with contextlib.suppress(KeyframeError):
            self._store.add(
                scan,
                sweep.points,
                T_odom_sensor=pose,
                run=run,
                gravity=None if known_up is None else -known_up,
                stamp_ns=record.stamp_ns or 0,
                replace=True,  # a killed run may have stored this scan without recording it
            )
            try:
                if self._keyframe_count % _SEARCH_EVERY == 0 or record.planar or placed.how == START:
                    loops = self._store.find_loops(scan, run=run)
            except TimeoutError:
                timed_out = True
        if sweep.up is None and not record.planar and self._keyframe_count % _GUESS_UP_EVERY == 0:
            up = self._tracker.guess_up(placed) if mount is None else mount[2, :3]
            record = dataclasses.replace(record, guessed_up=up)
        edges = (*record.edges, *_as_edges(scan, loops))
        return dataclasses.replace(record, is_keyframe=True, edges=edges, timed_out=timed_out)


def _as_edges(scan: int, loops: Sequence[Loop]) -> list[Edge]:
    return [
        Edge(scan, loop.candidate_id, loop.T_candidate_query, loop.result.covariance, LOOP) for loop in loops
    ]


def _needs_keyframe(edge: Edge, voxel_size: float) -> bool:
    """A step by odometry alone gets an edge of its own, which loops may then overrule."""
    shift, turn = np.linalg.norm(edge.T_target_source[:3, 3]), angle_between(edge.rotation, np.eye(3))
    if edge.kind == ODOMETRY:
        return bool(shift > voxel_size or turn > _KEYFRAME_TURN / 3)
    return bool(shift > np.clip(_KEYFRAME_VOXELS * voxel_size, *_KEYFRAME_SHIFTS_M) or turn > _KEYFRAME_TURN)


def _floor(voxel_size: float) -> Array:
    """ICP's covariance knows nothing of the local map's own errors."""
    return np.diag(np.repeat([0.02 * voxel_size, 0.0007], 3) ** 2)
