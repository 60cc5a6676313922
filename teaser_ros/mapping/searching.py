"""The localizer's searches of the whole map, for as long as one local map of recent scans lasts."""

from __future__ import annotations

import threading
from concurrent.futures import Executor, Future
from typing import NamedTuple

from ..arrays import Array
from ..budget import Budget, OutOfTime
from ..clouds.maps import Placement, PreparedMap, thin_scan
from ..geometry import inverse
from ..registration.locate import locate_anywhere
from ..result import Reason
from ..settings import Settings
from ..verdict.maps import PENDING, MapVerdict, judge_located, judge_stopped
from .motion import Sweep
from .odometry import ScanOdometry

_IDLE_SCANS = 10  # a robot that stands still searches only once in this many
_RIVALS = 8  # how many poses are carried from one search to the next


class Hypotheses(NamedTuple):
    """What a search found, best first."""

    poses: list[Array]
    placements: list[Placement]
    verdict: MapVerdict

    def moved(self, motion: Array) -> Hypotheses:
        return self._replace(poses=[pose @ motion for pose in self.poses])


class MapSearch:
    """With a `worker`, searches run there. Poses are kept as `T_map_local`, which motion does not change."""

    def __init__(
        self,
        site: PreparedMap,
        odometry: ScanOdometry,
        motions: Array,
        settings: Settings,
        worker: Executor | None,
    ) -> None:
        self.odometry = odometry
        self._site, self._motions, self._settings, self._worker = site, motions, settings, worker
        self._cancel = threading.Event()
        self._running: Future[Hypotheses] | None = None
        self._found = Hypotheses([], [], PENDING)
        self._searched_keys, self._idle = -1, 0
        self._earlier_keys = odometry.keys_added  # from before the doubt, and so perhaps from another place

    def poll(self, sweep: Sweep) -> Hypotheses:
        """The newest answer, as poses of this sweep. A new search starts if there is something new to see."""
        odometry = self.odometry
        self._idle += 1
        if not self._running and (odometry.keys_added > self._searched_keys or self._idle >= _IDLE_SCANS):
            self._searched_keys, self._idle = odometry.keys_added, 0
            keys = odometry.keys_added - self._earlier_keys
            views: list[tuple[Array, Array | None]] = [odometry.merged(sweep.points, keys)]
            if keys > 1:
                views.append((sweep.points, None))
            job = views, sweep.up, odometry.pose, self._found.moved(odometry.pose).poses
            if self._worker:
                self._running = self._worker.submit(self._search, *job)
            else:
                self._found = self._search(*job)
        elif self._running and self._running.done():
            finished, self._running = self._running, None
            self._found = finished.result()
        return self._found.moved(odometry.pose)

    def cancel(self) -> None:
        self._cancel.set()

    def _search(
        self,
        views: list[tuple[Array, Array | None]],
        up: Array | None,
        T_local_scan: Array,
        carried: list[Array],
    ) -> Hypotheses:
        """This may run on the worker, so it changes nothing.

        The first view is the last few scans merged. If that fits nowhere, the robot may have come from off
        the map, and the latest scan is tried alone.
        """
        site, settings, budget = self._site, self._settings, Budget(cancel=self._cancel)
        guesses = list(map(site.to_local, carried))
        for points, origins in views:
            scan = thin_scan(points, site.voxel_size, site.planar, origins)
            try:
                found = locate_anywhere(site, scan, points, up, self._motions, settings, budget, guesses)
            except OutOfTime:
                return Hypotheses([], [], judge_stopped(budget))
            verdict = judge_located(found, site.planar, settings.strictness)
            if verdict.reason in (Reason.OK, Reason.AMBIGUOUS):
                break
        found = found[:_RIVALS]
        return Hypotheses([site.from_local(each.pose) for each in found], found, verdict).moved(
            inverse(T_local_scan)
        )
