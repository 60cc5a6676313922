"""A robot's pose in a map: search until one pose is left, track it, notice losing it, and search again."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..budget import Budget
from ..clouds.icp import allowed_motions
from ..clouds.maps import MOST_POINTS, ThinScan, thin_scan
from ..clouds.sweeps import twist_of
from ..geometry import as_pose, inverse
from ..geometry.priors import Prior, as_prior
from ..registration import warm_up
from ..registration.track import Estimate, follow, search_near
from ..result import Alternative, PoseCertificate, Reason, plain
from ..settings import Settings, resolve
from ..verdict.covariance import UNKNOWN
from ..verdict.maps import (
    JUMPED,
    MapVerdict,
    judge_scan,
    judge_sure,
    judge_unmeasured,
    judge_usual,
)
from .maps import load_map
from .motion import MotionModel, Step, Sweep, predict
from .odometry import ScanOdometry
from .searching import Hypotheses, MapSearch

SEARCHING, TRACKING, LOST = "searching", "tracking", "lost"
_CONTRADICTIONS = (Reason.NO_CONSENSUS, Reason.OUTSIDE_PRIOR)  # the others only say that a scan cannot tell
_PATIENCE = 3  # refused scans in a row, after which the pose counts as lost
_DOUBTFUL_STRICTNESS = 2.0  # multiplies strictness when the predicted pose is not trusted
_RECENT_SCANS = 3  # how many accepted scans a badly fitting one is registered against
_KEY_SCANS = {False: 16, True: 10}  # how many recent scans are merged for a search: in 3D, and in 2D
_PATIENT_TRAVEL = 2.0  # metres plus radians; a sensor that was only blocked resumes within this much motion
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
    # The share of the scan's upright surfaces that lies on the map, of those within the mapped area.
    fit: float = 0.0
    free_directions: tuple[str, ...] = ()  # along which the pose is the predicted one
    certificate: PoseCertificate | None = None  # the newest proof for the tracked pose
    certificate_age_s: float | None = None  # how much older than this one the scan is that it proved

    @property
    def accepted(self) -> bool:
        return self.reason is Reason.OK

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values."""
        return {"accepted": self.accepted, **plain(self)}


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
        warm_up(wait=False)
        self.points, self._map = load_map(map, self.settings)
        self.planar, self.voxel_size = self._map.planar, self._map.voxel_size
        self.state = SEARCHING
        self._motions = allowed_motions("planar" if self.planar else "free", self._map.up)
        self._motion = MotionModel(self.planar, self.settings, MOST_POINTS)
        self._worker = ThreadPoolExecutor(1, "search") if background else None
        self._search: MapSearch | None = None  # only while the pose is in doubt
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

        patient = self._refusals < _PATIENCE
        estimate = (
            self._follow(scan, sweep.step)
            if self._belief and (patient or self._travel < _PATIENT_TRAVEL)
            else None
        )
        if estimate and estimate.sure:
            return self._accept(estimate, sweep)

        search, step = self._step_by_scans(sweep)
        verdict = JUMPED
        if self._belief and (self._unbroken or patient):
            estimate = self._search_near(scan, sweep, step)
            if estimate.verdict.reason is Reason.OK:
                return self._accept(estimate, sweep._replace(step=step))
            verdict = estimate.verdict if self._unbroken else JUMPED
        self._belief = self._belief and predict(self._belief, step)
        if self._belief and self._refusals + 1 < _PATIENCE:
            return self._refuse(self._belief, sweep, verdict)
        return self._confirm(search.poll(sweep), scan, sweep)

    def reset(self, T_map_sensor: ArrayLike | None = None, covariance: ArrayLike | None = None) -> None:
        """Search afresh from the next scan on: near this pose first, if one is given, and else everywhere."""
        if T_map_sensor is not None and covariance is None:
            covariance = np.diag(np.repeat(_GUESS_DEVIATION, 3) ** 2)
        pose = None if T_map_sensor is None else as_pose(T_map_sensor, "T_map_sensor")
        self._resets.append(as_prior(pose, covariance, False))
        self.state = SEARCHING

    def close(self) -> None:
        """Stop a search that runs in the background."""
        self._end_search()
        if self._worker:
            self._worker.shutdown(wait=False, cancel_futures=True)

    def _start(self, guess: Prior | None) -> None:
        self.state, self._refusals, self._travel = SEARCHING, 0, 0.0  # both since the last accepted scan
        self._unbroken = True  # whether each scan since then has fitted the ones before it
        self._usual_fit, self._has_tracked = _FIRST_FIT, False
        self._belief = guess and self._motion.in_scan_frame(guess)
        self._recent.clear()
        self._end_search()

    @property
    def _trusted(self) -> bool:
        """Whether the predicted pose follows closely from an accepted one."""
        return self._has_tracked and self._unbroken and self._refusals < _PATIENCE

    def _end_search(self) -> None:
        if self._search:
            self._search.cancel()
        self._search = None

    def _predict(self, step: Step) -> Prior:
        assert self._belief is not None
        return self._map.prior_to_local(predict(self._belief, step))

    def _follow(self, scan: ThinScan, step: Step) -> Estimate:
        return follow(
            self._map, scan, self._predict(step), self._motions, self._usual_fit, self.settings.strictness
        )

    def _search_near(self, scan: ThinScan, sweep: Sweep, step: Step) -> Estimate:
        """A pose that was only given, or has been in doubt for long, needs a better fit."""
        trusted = self._trusted
        predicted = self._predict(step.widened())
        up = predicted.T_target_source[:3, :3].T @ self._map.up
        if sweep.up is not None:  # the map may be upside down
            up = np.copysign(1, up @ sweep.up) * sweep.up
        strictness = self.settings.strictness * (1 if trusted else _DOUBTFUL_STRICTNESS)
        estimate = search_near(self._map, scan, predicted, up, self._motions, strictness, Budget())
        if estimate.placement is None or estimate.verdict.reason is not Reason.OK:
            return estimate
        judge = judge_usual if trusted else judge_sure
        return estimate._replace(verdict=judge(estimate.placement, self.planar, self._usual_fit))

    def _coast(self, sweep: Sweep) -> Prior | None:
        """Go on by the predicted motion alone."""
        if self._search:
            self._search.odometry.coast(sweep.step)
        self._belief = self._belief and predict(self._belief, sweep.step)
        return self._belief

    def _step_by_scans(self, sweep: Sweep) -> tuple[MapSearch, Step]:
        """Match the scan against those before it. If they do not lead to it, the robot may have been carried
        off, and the local map starts again."""
        search = self._search or self._begin_search(self._recent)
        if search.odometry.keys:
            step = search.odometry.track(sweep)
            self._motion.observe(step.motion if step else None)
            if step:
                return search, step
            self._unbroken, search = False, self._begin_search(())
        search.odometry.add(sweep.points, np.eye(4), sweep.up)
        return search, sweep.step

    def _begin_search(self, earlier: Collection[tuple[Sweep, Array]]) -> MapSearch:
        """The local map's grid is coarser in 3D, since it may hold just one sparse scan."""
        self._end_search()
        odometry = ScanOdometry(
            self.voxel_size * (1 if self.planar else 2), self.planar, _KEY_SCANS[self.planar]
        )
        for sweep, pose in earlier:
            odometry.add(sweep.points, pose, sweep.up)
        if earlier and self._belief:
            odometry.pose = self._belief.T_target_source
        self._search = MapSearch(self._map, odometry, self._motions, self.settings, self._worker)
        return self._search

    def _confirm(self, found: Hypotheses, scan: ThinScan, sweep: Sweep) -> Fix:
        """A search's winner was found for earlier scans, so it must also fit this one."""
        verdict = found.verdict
        if verdict.reason is Reason.OK:
            expected = Prior(self._map.to_local(found.poses[0]), np.diag(np.repeat(_FOUND_DEVIATION, 3) ** 2))
            estimate = follow(self._map, scan, expected, self._motions, 1.0, self.settings.strictness)
            verdict, fit = estimate.verdict, found.placements[0].fit
            assert estimate.placement is not None
            if verdict.reason is Reason.OK:
                verdict = judge_sure(estimate.placement, self.planar, fit)
            if verdict.reason is Reason.OK:
                self._belief = None
                return self._accept(estimate, sweep)
            if judge_usual(estimate.placement, self.planar, fit).reason is not Reason.OK:
                self._unbroken = False  # the merged scans were not all of one drive
                self._begin_search(()).odometry.add(sweep.points, np.eye(4), sweep.up)
        rivals = tuple(
            Alternative(pose @ sweep.T_scan_sensor, round(placement.support), placement.overlap)
            for pose, placement in zip(found.poses[1:], found.placements[1:], strict=True)
        )
        return self._refuse(
            Prior(found.poses[0], UNKNOWN) if found.poses else self._belief, sweep, verdict, rivals
        )

    def _accept(self, estimate: Estimate, sweep: Sweep) -> Fix:
        assert estimate.placement is not None
        before, self._belief = self._belief, self._map.prior_from_local(estimate.belief)
        pose, fit = self._belief.T_target_source, estimate.placement.fit
        if before and self._trusted:
            self._motion.observe(inverse(before.T_target_source) @ pose)
            self._usual_fit += _FIT_MEMORY * (fit - self._usual_fit)
        else:
            self._recent.clear()
            self._usual_fit = fit
        self._end_search()
        self._recent.append((sweep, pose))
        self._has_tracked = True
        self.state, self._refusals, self._travel, self._unbroken = TRACKING, 0, 0.0, True
        verdict = judge_unmeasured(estimate.verdict, estimate.free_directions, sweep.step.measured)
        free = tuple(map(str, estimate.free_directions))
        return self._fix(self._belief, sweep, verdict, fit=fit, free_directions=free)

    def _refuse(
        self, guess: Prior | None, sweep: Sweep, verdict: MapVerdict, rivals: tuple[Alternative, ...] = ()
    ) -> Fix:
        self._refusals += 1
        self._travel += float(np.linalg.norm(twist_of(sweep.step.motion))) if sweep.step.measured else np.inf
        if self.state == TRACKING and (not self._trusted or verdict.reason in _CONTRADICTIONS):
            self.state = LOST
        return self._fix(guess or Prior(np.eye(4), UNKNOWN), sweep, verdict, alternatives=rivals)

    def _fix(self, belief: Prior, sweep: Sweep, verdict: MapVerdict, **fields: Any) -> Fix:
        pose = belief.T_target_source @ sweep.T_scan_sensor
        return Fix(pose, belief.covariance.copy(), verdict.reason, verdict.message, self.state, **fields)
