"""A map that grows as the robot drives. docs/mapping.md tells how to use it."""

from __future__ import annotations

import itertools
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..geometry.priors import both_turned
from ..registration import warm_up
from ..result import Reason
from ..scan_matching.motion import as_scan
from ..scan_matching.scan import is_2d
from ..settings import Settings, resolve
from ..verdict.covariance import UNKNOWN
from ..verdict.preconditions import is_empty
from .atlas import Atlas, NewKeyframe
from .building.built import BuiltMap
from .building.drives import ScanRecord, map_of_keyframes, map_of_scans
from .building.edges import Edge
from .building.graph import require_gtsam
from .building.scans import Run
from .drive import START, Drive, Placed
from .fix import LOST, SEARCHING, TRACKING, Fix
from .keyframes import Keyframes
from .loops.graph import least_covariance
from .refusals import KeyframeError

_BACKLOG = 3  # keyframes that may wait in the background, before searches for loops are left out
_GUESS_UP_EVERY, _UP_MEMORY, _SAME_UP = 4, 0.2, 0.97  # keyframes; the weight of each guess; a cosine
_ELSEWHERE = "The scans are being mapped, but no loop has tied them to the stored map yet."


class Mapper:
    """Give it each scan in order, from one thread. `map` may be called from any.

    An existing store at `path` is continued; with no path the store is in memory. With `background`, loops
    and optimisation run on a thread of their own, and `update` never waits for them. Without `history`, it
    forgets each scan's pose, and `map` has only the keyframes. Any field of `Settings` is a keyword too.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | Keyframes | None = None,
        *,
        background: bool = False,
        history: bool = True,
        settings: Settings | None = None,
        **changes: Any,
    ) -> None:
        self.settings = resolve(settings, changes)
        require_gtsam()
        warm_up(wait=False)
        self._owns_store = not isinstance(path, Keyframes)
        store = path if isinstance(path, Keyframes) else Keyframes(path, settings=self.settings)
        self.atlas = Atlas(store, self.settings)
        self.records: list[ScanRecord] = []  # one for each scan
        self._history, self._forgotten = history, 0
        self.state, self.voxel_size = SEARCHING, self.settings.voxel_size
        self.drive: Drive | None = None
        self._worker = ThreadPoolExecutor(1, "loops") if background else None
        self._jobs: deque[Future[Any]] = deque()
        self._runs, self._following, self._drives = set(store.runs()), set[str](), 0
        self._keyframes, self._tracked_up = 0, np.array([0.0, 0.0, 1.0])
        if self._owns_store:
            self.atlas.optimise()

    def __enter__(self) -> Mapper:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def planar(self) -> bool:
        """The first usable scan decides."""
        return self.drive.planar if self.drive else self.settings.motion == "planar"

    def update(
        self,
        points: ArrayLike,
        T_odom_sensor: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
        stamp_s: float | None = None,
        T_base_sensor: ArrayLike | None = None,
    ) -> Fix:
        """As `Localizer.update`. A fix is accepted only in the frame of the stored map."""
        while self._jobs and self._jobs[0].done():
            self._jobs.popleft().result()  # a full disk must not go unnoticed
        if not self._history:
            self._forgotten, self.records = self._forgotten + len(self.records), []
            self.atlas.renewed.clear()
        if not self.drive and not is_empty(cloud := as_scan(points, "points", self.settings)):
            self.begin_drive("drive", self.planar or is_2d(cloud))
        try:
            new = self.track(points, T_odom_sensor, times, stamp_s, T_base_sensor)
        except KeyframeError as error:
            self.records.append(ScanRecord(self._drives, error=str(error)))
            return self._fix(None, Reason(error.reason), f"{str(error).rstrip('.').capitalize()}.")
        founding = not len(self.atlas.store) and not self._jobs
        if new.placed.is_keyframe:
            self._run(self._add, new, wait=founding)
        assert self.drive is not None
        ended, self._following = self._following - self.drive.runs, self.drive.runs
        for run in sorted(ended):
            self._run(self.atlas.retire, run, wait=False)
        if self.drive.motion.check.is_suspect:
            return self._fix(
                new.placed, Reason.INCONSISTENT, "The scans and the odometry move different ways."
            )
        begins_anew = new.placed.how == START and not founding and len(self.atlas.store) == 1
        if begins_anew or new.placed.run not in self.atlas.corrections:
            return self._fix(new.placed, Reason.NO_CONSENSUS, _ELSEWHERE)
        return self._fix(new.placed, Reason.OK, self.drive.motion.check.complaint or "The scan was tracked.")

    def map(self, runs: Sequence[Run] = (), edges: Sequence[Edge] = ()) -> BuiltMap:
        """The poses of the scans so far, and the points of all keyframes. Group 0 is the stored map.

        With `runs`, which read those scans again, the points are theirs.
        """
        if not self._history:
            return self.keyframe_map()
        return self._run(map_of_scans, self.atlas, list(self.records), runs, edges, self.settings, wait=True)

    def keyframe_map(self) -> BuiltMap:
        """`map().keyframes`, at a cost that does not grow with the scans between them."""
        return self._run(lambda: map_of_keyframes(self.atlas, *self.atlas.solve(), self.settings), wait=True)

    def copy_store(self, path: str | os.PathLike[str]) -> None:
        """To a new file, with the keyframes that still wait."""

        def copy() -> None:
            with self.atlas.store.reading() as site:
                site.file.copy_to(path)

        self._run(copy, wait=True)

    def reset(self) -> None:
        """The next scan begins a new drive, which has to be found in the map."""
        if self.drive:
            self.begin_drive("drive", self.planar)
        self.state = SEARCHING

    def close(self) -> None:
        """Store what still waits."""
        worker, self._worker = self._worker, None
        try:
            if worker:
                worker.shutdown()
            while self._jobs:
                self._jobs.popleft().result()
            self.atlas.finish()
        finally:
            if self._owns_store:
                self.atlas.store.close()

    def begin_drive(self, name: str, planar: bool) -> None:
        """Each of its segments becomes a run of the store, with this name or a numbered one."""

        def new_run() -> str:
            names = (f"{name} #{number}" if number > 1 else name for number in itertools.count(1))
            self._runs.add(run := next(each for each in names if each not in self._runs))
            return run

        self._drives += self.drive is not None
        self.drive = Drive(self.settings, planar, new_run)

    def track(self, points: Any, T_odom_sensor: Any, times: Any, stamp_s: Any, T_base: Any) -> NewKeyframe:
        """The front end alone. A scan of no use raises `KeyframeError`, and leaves no record."""
        if not self.drive:
            raise KeyframeError(Reason.TOO_FEW_POINTS.value, "the scan has too few usable points")
        sweep, number = (
            self.drive.advance(points, T_odom_sensor, times, stamp_s, T_base),
            self._forgotten + len(self.records),
        )
        if cause := self.drive.motion.check.wrong_mounting:
            raise KeyframeError(Reason.INCONSISTENT.value, cause)
        placed, scan = self.drive.place(number, sweep)
        stamp_ns, self.voxel_size = None if stamp_s is None else round(stamp_s * 1e9), placed.voxel_size
        self.records.append(ScanRecord(self._drives, stamp_ns, None, placed, self.drive.planar))
        up = (
            self._guessed_up(placed)
            if sweep.up is None and placed.is_keyframe and not scan.planar
            else sweep.up
        )
        return NewKeyframe(number, placed, scan, up, stamp_ns)

    def _add(self, new: NewKeyframe) -> None:
        waiting = sum(not job.done() for job in self._jobs.copy())
        self.atlas.add_live(new, search=waiting <= _BACKLOG)

    def _guessed_up(self, placed: Placed) -> Array:
        """Without odometry or a mounting, the floors and walls along the way level the map."""
        assert self.drive is not None
        self._keyframes += 1
        if placed.how == START:
            self._tracked_up = np.array([0.0, 0.0, 1.0])
        elif self._keyframes % _GUESS_UP_EVERY == 0:
            guess = placed.pose[:3, :3] @ self.drive.guess_up(placed)
            self._tracked_up += (
                _UP_MEMORY * (guess - self._tracked_up) * (guess @ self._tracked_up > _SAME_UP)
            )
        return placed.pose[:3, :3].T @ self._tracked_up

    def _run(self, work: Callable[..., Any], *arguments: Any, wait: bool) -> Any:
        if not (worker := self._worker):
            with self.atlas.store.reading():
                return work(*arguments)
        job = worker.submit(work, *arguments)
        return job.result() if wait else self._jobs.append(job)

    def _fix(self, placed: Placed | None, reason: Reason, message: str) -> Fix:
        self.state = TRACKING if reason is Reason.OK else SEARCHING if self.state == SEARCHING else LOST
        if placed is None:
            return Fix(np.eye(4), UNKNOWN.copy(), reason, message, self.state)
        pose = self.atlas.corrections.get(placed.run, np.eye(4)) @ placed.pose
        assert self.drive is not None
        motion, spread = max(placed.step, self.drive.blind, key=lambda each: each.deviation)
        turn = both_turned(pose[:3, :3] @ motion[:3, :3].T)
        covariance = turn @ spread @ turn.T + least_covariance(placed.voxel_size)
        known = reason, message, self.state, (), float(np.nan_to_num(placed.fit)), self.drive.free_directions
        return Fix(pose @ placed.T_scan_sensor, covariance, *known)
