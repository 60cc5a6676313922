"""A robot's pose in a map: search until one pose is left, track it, notice losing it, and search again."""

from __future__ import annotations

import threading
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..budget import Budget, OutOfTime
from ..clouds.icp import allowed_motions
from ..clouds.maps import Placement, ThinScan, thin_scan
from ..geometry import inverse
from ..geometry.priors import Prior, as_prior
from ..registration import warm_up
from ..registration.locate import locate_anywhere
from ..registration.track import Estimate, follow, search_near
from ..result import Alternative, Reason, plain
from ..settings import Settings, resolve
from ..verdict.covariance import UNKNOWN
from ..verdict.maps import (
    JUMPED,
    PENDING,
    MapVerdict,
    is_sure,
    judge_located,
    judge_scan,
    judge_stopped,
    judge_unmeasured,
)
from .maps import load_map
from .motion import MotionModel, Step, Sweep, predict
from .odometry import ScanOdometry

SEARCHING, TRACKING, LOST = "searching", "tracking", "lost"
_PATIENCE = 3  # refused scans in a row, after which the pose counts as lost
_DOUBTFUL_STRICTNESS = 2.0
_RECENT_SCANS = 3  # accepted ones that a doubtful scan is compared with
_KEY_SCANS = {False: 16, True: 10}  # that are merged for a search, by "is planar"
_IDLE_SCANS = 10  # a robot that stands still searches only once in this many
_RIVALS = 8  # that are carried from one search to the next
_FIRST_FIT = 0.78  # stands in for the usual fit when a given pose is tried
_FIT_MEMORY = 0.1  # the weight of each new fit in the usual one
_FOUND_DEVIATION = 1.0, 0.03  # of a search's pose, in voxels and radians
_GUESS_DEVIATION = 0.5, 0.26  # of a pose given without a covariance, in metres and radians


@dataclass(frozen=True, eq=False)
class Fix:
    """Where one scan was taken. Unless it is `accepted`, the pose is only the best guess."""

    T_map_sensor: Array
    covariance: Array  # as in `Result`, in the map's frame
    reason: Reason
    message: str
    state: str  # "searching", "tracking" or "lost"
    alternatives: tuple[Alternative, ...] = ()  # rival poses; each `T_target_source` is a `T_map_sensor`
    fit: float = (
        0.0  # the share of the scan's upright surfaces that lies on the map, where the map covers them
    )
    free_directions: tuple[str, ...] = field(default=())  # along which the pose is the predicted one

    @property
    def accepted(self) -> bool:
        return self.reason is Reason.OK

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values."""
        return {"accepted": self.accepted, **plain(self)}


class _Search(NamedTuple):
    """What a search of the whole map found. Poses are `T_map_local`, so they stay true as the robot moves."""

    poses: list[Array]
    placements: list[Placement]
    verdict: MapVerdict


class Localizer:
    """Give it each scan in order, from one thread. `reset` may be called from any.

    `map` is (N, 3) or (N, 2) points in metres, the path of a cloud file or of a Nav2 map's YAML, or an
    `io.nav2.OccupancyGrid`. With `background`, searches run on a thread of their own, and `update` never
    waits for one. Any field of `Settings` is a keyword too.
    """

    def __init__(
        self, map: Any, *, background: bool = False, settings: Settings | None = None, **changes: Any
    ) -> None:
        self.settings = resolve(settings, changes)
        warm_up()
        self.points, self._map = load_map(map, self.settings)
        self.planar, self.voxel_size = self._map.planar, self._map.voxel_size
        self.state = SEARCHING
        self._motions = allowed_motions("planar" if self.planar else "free", self._map.up)
        self._motion = MotionModel(self.planar, self.settings)
        self._worker = ThreadPoolExecutor(1, "search") if background else None
        self._cancel = threading.Event()
        self._resets: deque[Prior | None] = deque(maxlen=1)
        self._recent: deque[tuple[Sweep, Array]] = deque(maxlen=_RECENT_SCANS)
        self._belief: Prior | None = None  # the pose of the last scan, while one is known or predicted
        self._start(None)

    def update(
        self,
        points: ArrayLike,
        T_odom_sensor: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
        stamp_s: float | None = None,
        T_base_sensor: ArrayLike | None = None,
    ) -> Fix:
        """Place a scan, given in the sensor's frame. The odometry's frame has z up.

        `times` holds each point's time in seconds after `stamp_s`, at which the odometry and the fix hold.
        Without odometry, `T_base_sensor` tells how a 2D scanner is mounted, which may be upside down.
        """
        sweep = self._motion.advance(points, T_odom_sensor, times, stamp_s, T_base_sensor)
        if self._resets:
            self._start(self._resets.pop())
            sweep = sweep._replace(step=Step(np.eye(4), np.zeros((6, 6)), True))
        scan = thin_scan(sweep.points, self.voxel_size, self.planar)
        unusable = judge_scan(scan, self.planar)
        if unusable:
            return self._refuse(self._coast(sweep), sweep, unusable)

        estimate = self._follow(scan, sweep.step) if self._belief and self._refusals < _PATIENCE else None
        if estimate and estimate.sure:
            return self._accept(estimate, sweep)
        step, continuous = self._step_by_scans(sweep)
        if self._belief and (continuous or estimate):
            # A pose that was only given, or has long been in doubt, needs a better fit.
            trusted = continuous and self.state == TRACKING and self._refusals < _PATIENCE
            strictness = self.settings.strictness * (1 if trusted else _DOUBTFUL_STRICTNESS)
            predicted, up = self._predict(step.widened()), self._up_in(sweep)
            near = search_near(self._map, scan, predicted, up, self._motions, strictness, Budget())
            if near.verdict.reason is Reason.OK and (
                trusted or is_sure(near.placement, self.planar, self._usual_fit)
            ):
                return self._accept(near, sweep._replace(step=step))
            estimate = estimate and near
        self._belief = self._belief and predict(self._belief, step)
        if estimate and self._refusals + 1 < _PATIENCE:
            return self._refuse(self._belief, sweep, estimate.verdict if continuous else JUMPED)
        return self._search(scan, sweep)

    def reset(self, T_map_sensor: ArrayLike | None = None, covariance: ArrayLike | None = None) -> None:
        """Search afresh from the next scan on: near this pose first, if one is given, and else everywhere."""
        if T_map_sensor is not None and covariance is None:
            covariance = np.diag(np.repeat(_GUESS_DEVIATION, 3) ** 2)
        self._resets.append(as_prior(T_map_sensor, covariance, False))
        self.state = SEARCHING

    def close(self) -> None:
        """Stop a search that runs in the background."""
        self._cancel.set()
        if self._worker:
            self._worker.shutdown(wait=False, cancel_futures=True)

    def _start(self, guess: Prior | None) -> None:
        self.state, self._refusals, self._unbroken = SEARCHING, 0, True
        self._usual_fit = _FIRST_FIT
        self._belief = guess and self._motion.in_scan_frame(guess)
        self._recent.clear()
        self._drop_local_map()

    def _drop_local_map(self) -> None:
        """A search that still runs is about that map, so it goes too."""
        self._cancel.set()
        self._cancel = threading.Event()
        self._odometry: ScanOdometry | None = None
        self._running: Future[_Search] | None = None
        self._last_search: _Search | None = None
        self._searched_keys, self._idle = 0, 0

    def _predict(self, step: Step) -> Prior:
        assert self._belief is not None
        return self._map.prior_to_local(predict(self._belief, step))

    def _follow(self, scan: ThinScan, step: Step) -> Estimate:
        return follow(
            self._map, scan, self._predict(step), self._motions, self._usual_fit, self.settings.strictness
        )

    def _up_in(self, sweep: Sweep) -> Array:
        assert self._belief is not None
        return self._belief.T_target_source[:3, :3].T @ self._map.up if sweep.up is None else sweep.up

    def _coast(self, sweep: Sweep) -> Prior | None:
        """Go on by the predicted motion alone."""
        if self._odometry:
            self._odometry.coast(sweep.step)
        self._belief = self._belief and predict(self._belief, sweep.step)
        return self._belief

    def _step_by_scans(self, sweep: Sweep) -> tuple[Step, bool]:
        """The step by the scans before, and whether they lead to this one from the last known pose.

        They do not if the robot was carried off. The local map then starts again.
        """
        if self._odometry is None:
            self._odometry = self._new_odometry()
            for earlier, pose in self._recent:
                self._odometry.add(earlier.points, pose, earlier.up)
            if self._recent and self._belief:
                self._odometry.pose = self._belief.T_target_source
        step = self._odometry.track(sweep) if self._odometry.keys else None
        if step:
            self._motion.observe(step.motion)
            return step, self._unbroken
        if self._odometry.keys:
            self._unbroken = False
            self._motion.observe(None)
            self._drop_local_map()
            self._odometry = self._new_odometry()
        self._odometry.add(sweep.points, np.eye(4), sweep.up)
        return sweep.step, self._unbroken

    def _new_odometry(self) -> ScanOdometry:
        """One sparse 3D scan needs a coarser grid than a whole map does."""
        return ScanOdometry(self.voxel_size * (1 if self.planar else 2), self.planar, _KEY_SCANS[self.planar])

    def _search(self, scan: ThinScan, sweep: Sweep) -> Fix:
        """Search the whole map for the last few scans together, and check the answer on this one."""
        odometry = self._odometry
        assert odometry is not None
        self._idle += 1
        if not self._running and (odometry.keys_added > self._searched_keys or self._idle >= _IDLE_SCANS):
            self._searched_keys, self._idle = odometry.keys_added, 0
            carried = [pose @ odometry.pose for pose in self._last_search.poses] if self._last_search else []
            views = [
                odometry.merged(sweep.points),
                *([(sweep.points, None)] if len(odometry.keys) > 1 else []),
            ]
            job = views, sweep.up, odometry.pose, carried, self._cancel
            if self._worker:
                self._running = self._worker.submit(self._search_everywhere, *job)
            else:
                self._last_search = self._search_everywhere(*job)
        if self._running and self._running.done():
            finished, self._running = self._running, None
            self._last_search = finished.result()
        search = self._last_search
        if search is None or not search.poses:
            return self._refuse(self._belief, sweep, search.verdict if search else PENDING)
        poses = [pose @ odometry.pose for pose in search.poses]
        verdict = search.verdict
        if verdict.reason is Reason.OK:
            found = Prior(self._map.to_local(poses[0]), np.diag(np.repeat(_FOUND_DEVIATION, 3) ** 2))
            estimate = follow(self._map, scan, found, self._motions, 1.0, self.settings.strictness)
            verdict = estimate.verdict
            if verdict.reason is Reason.OK:
                self._belief = None
                return self._accept(estimate, sweep)
        rivals = tuple(
            Alternative(pose @ sweep.T_scan_sensor, round(placement.support), placement.fit)
            for pose, placement in zip(poses[1:], search.placements[1:], strict=True)
        )
        return self._refuse(Prior(poses[0], UNKNOWN), sweep, verdict, rivals)

    def _search_everywhere(
        self,
        views: list[tuple[Array, Array | None]],
        up: Array | None,
        T_local_scan: Array,
        carried: list[Array],
        cancel: threading.Event,
    ) -> _Search:
        """This may run on the worker, so it changes nothing.

        The first view is the last few scans merged. If that fits nowhere, the robot may have come from off
        the map, and the latest scan is tried alone.
        """
        site, settings, budget = self._map, self.settings, Budget(cancel=cancel)
        guesses = list(map(site.to_local, carried))
        for points, origins in views:
            scan = thin_scan(points, self.voxel_size, self.planar, origins)
            try:
                found = locate_anywhere(site, scan, points, up, self._motions, settings, budget, guesses)
            except OutOfTime:
                return _Search([], [], judge_stopped(budget))
            verdict = judge_located(found, self.planar, settings.strictness)
            if verdict.reason in (Reason.OK, Reason.AMBIGUOUS):
                break
        found = found[:_RIVALS]
        return _Search([site.from_local(each.pose) @ inverse(T_local_scan) for each in found], found, verdict)

    def _accept(self, estimate: Estimate, sweep: Sweep) -> Fix:
        assert estimate.placement is not None
        before, self._belief = self._belief, self._map.prior_from_local(estimate.belief)
        pose, fit = self._belief.T_target_source, estimate.placement.fit
        if before and self.state == TRACKING:
            self._motion.observe(inverse(before.T_target_source) @ pose)
            self._usual_fit += _FIT_MEMORY * (fit - self._usual_fit)
        else:
            self._recent.clear()
            self._usual_fit = fit
        if self._odometry:
            self._drop_local_map()
        self._recent.append((sweep, pose))
        self.state, self._refusals, self._unbroken = TRACKING, 0, True
        verdict = judge_unmeasured(estimate.verdict, self._belief.covariance, sweep.step.measured)
        free = tuple(map(str, estimate.free_directions))
        return self._fix(self._belief, sweep, verdict, fit=fit, free_directions=free)

    def _refuse(
        self, guess: Prior | None, sweep: Sweep, verdict: MapVerdict, rivals: tuple[Alternative, ...] = ()
    ) -> Fix:
        self._refusals += 1
        if self._belief and (self._refusals >= _PATIENCE or not self._unbroken):
            self.state = LOST
        return self._fix(guess or Prior(np.eye(4), UNKNOWN), sweep, verdict, alternatives=rivals)

    def _fix(self, belief: Prior, sweep: Sweep, verdict: MapVerdict, **fields: Any) -> Fix:
        pose = belief.T_target_source @ sweep.T_scan_sensor
        return Fix(pose, belief.covariance.copy(), verdict.reason, verdict.message, self.state, **fields)
