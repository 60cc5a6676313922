"""A robot's pose in a map: search until one pose is left, track it, doubt it, and search again."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..budget import Budget, OutOfTime
from ..geometry import as_pose, inverse
from ..geometry.priors import Prior, as_prior
from ..registration import warm_up
from ..result import PoseCertificate, Reason
from ..scan_matching.deskewing import Deskewing
from ..scan_matching.evidence import Overlay, overlay
from ..scan_matching.motion import NO_STEP, MotionModel, Step, Sweep, flatten, level_frame, predict
from ..scan_matching.odometry_check import OdometryCheck
from ..scan_matching.place import MOSTLY, Placement, fits_worse, follow, place
from ..scan_matching.proof import prove
from ..scan_matching.scan import MOST_POINTS, Scan
from ..scan_matching.search import Scope, count_places
from ..scan_matching.tracker import Tracked, Tracker
from ..scan_matching.verdict import Ruling, is_contradicted, judge_scan
from ..settings import Settings, resolve
from ..verdict.covariance import UNKNOWN
from .doubt import Answer, Doubt
from .fix import LOST, SEARCHING, TRACKING, Fix, sensor_fault
from .map_files import load_map

_PATIENCE = 3  # refused scans in a row, after which the pose counts as lost
_KEY_SCANS = {False: 16, True: 10}  # how many recent scans are merged for a search: in 3D, and in 2D
_FIT_MEMORY = 0.1  # the weight of each new fit in the usual one
# A fit is doubted if it falls by this many times its usual change, and at least by this much.
_FALL_SPREADS, _LEAST_FALL = 4.0, 0.01
_UNTESTED_PLACES = 100  # times as many poses count as searched, while the belief is only a guess
_FOUND_DEVIATION = 1.0, 0.03  # of a search's pose, in voxels and radians
_GUESS_DEVIATION = 0.5, 0.26  # of a pose given without a covariance, in metres and radians
_CARRIED_DEVIATION_M = 0.15  # or a voxel: up to this, a pose is carried where the map cannot tell
_ENCLOSED_M = 2.0  # a sensor that sees no further may be in a lift, which moves with all that it sees
_BLIND_VOXELS = 30  # of travel along a free direction, after which the pose is a guess again

_PENDING = Ruling(Reason.NO_CONSENSUS, "The search of the whole map has not ended yet.")
_CONTESTED = Ruling(Reason.AMBIGUOUS, "Another place in the map fits somewhat better than the expected one.")
_UNMEASURED = Ruling(
    Reason.DEGENERATE,
    "The surfaces leave a direction free, and no odometry has measured the motion along it.",
)
_CARRIED = Ruling(
    Reason.OK, "The map cannot tell here, so the pose is carried on the last scans and the odometry."
)


class Localizer:
    """Give it each scan in order, from one thread. `reset` and `certify` may be called from any.

    `map` is (N, 3) or (N, 2) points in metres, the path of a cloud file or of a Nav2 map's YAML, or an
    `io.nav2.OccupancyGrid`. With `background`, searches and proofs run on a thread of their own, and `update`
    never waits for one. Any field of `Settings` is a keyword too.
    """

    def __init__(
        self, map: Any, *, background: bool = False, settings: Settings | None = None, **changes: Any
    ) -> None:
        self.settings = resolve(settings, changes)
        warm_up(wait=False)
        self.points, self._map = load_map(map, self.settings)
        self.planar, self.voxel_size = self._map.planar, self._map.voxel_size
        self._motion = MotionModel(self.planar, self.settings, MOST_POINTS)
        self._deskewing = Deskewing(self.settings.deskew)
        self._doubt = Doubt(self._map, self.settings, background)
        self._resets: deque[Prior | None] = deque(maxlen=1)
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
        `T_base_sensor` tells how the sensor is mounted: upside down, or which of several it is.
        """
        sweep = self._motion.advance(points, T_odom_sensor, times, stamp_s, T_base_sensor)
        step = sweep.step
        if self._resets:
            self._start(self._resets.pop())
            step = NO_STEP
        predicted = self._belief and predict(self._belief, step)
        scan = self._deskewing.scan(sweep, self._map, predicted[0] if predicted else None)
        if unusable := judge_scan(scan) or sensor_fault(sweep):
            return self._fix(self._coast(step, predicted, unusable), sweep, stamp_s)

        placement = self._track(scan, sweep, step, predicted)
        recent, believed = self._recent, self._belief[0] if self._belief else None
        assert recent is not None
        urgent = not (self._tested and placement.accepted)
        if answer := self._doubt.poll(recent, scan, believed, urgent, stamp_s):
            placement = self._weigh(answer, placement, sweep, recent)
        self._doubt.collect(recent)
        if placement.accepted and not self._tested:
            placement = placement._replace(ruling=self._last_word.ruling)
        elif placement.ruling is _CARRIED and not self._doubt.has_answered:
            placement = placement._replace(ruling=_PENDING)
        return self._fix(placement if self._belief else self._last_word, sweep, stamp_s)

    def certify(
        self, points: ArrayLike, T_map_sensor: ArrayLike, *, budget: Budget | None = None
    ) -> PoseCertificate:
        """Prove that no other place in the map fits a scan nearly as well as this pose, from any method.

        The scan's up direction is the one that the pose gives it. It changes nothing in the localizer.
        """
        pose = as_pose(T_map_sensor, "T_map_sensor")
        sweep = MotionModel(self.planar, self.settings).advance(points, pose if self.planar else None)
        pose = flatten(pose @ inverse(level_frame(pose))) if self.planar else pose
        scan = sweep.scan(self.voxel_size, self.planar)
        budget, scan.up = budget or Budget(), pose[:3, :3].T @ self._map.up
        rivals: list[Array] = []
        with contextlib.suppress(OutOfTime):  # the proof then stops too, and says so
            if not judge_scan(scan):
                rivals = [
                    each.pose for each in place(scan, self._map, Scope(expected=pose), 1.0, 1, budget).found
                ]
        proof = prove(scan, self._map, pose, rivals, self.settings, budget)
        rival = None if proof.better_pose is None else proof.better_pose @ sweep.T_scan_sensor
        return dataclasses.replace(proof, better_pose=rival)

    def reset(self, T_map_sensor: ArrayLike | None = None, covariance: ArrayLike | None = None) -> None:
        """Search afresh from the next scan on. A given pose decides between places that fit alike."""
        if T_map_sensor is not None and covariance is None:
            covariance = np.diag(np.repeat(_GUESS_DEVIATION, 3) ** 2)
        pose = None if T_map_sensor is None else as_pose(T_map_sensor, "T_map_sensor")
        self._resets.append(as_prior(pose, covariance, False))
        self.state = SEARCHING

    def close(self) -> None:
        """Stop a search that runs in the background."""
        self._doubt.close()

    def _start(self, guess: Prior | None) -> None:
        self.state, self._refusals, self._usual_fit, self._fit_spread = SEARCHING, 0, 1.0, _LEAST_FALL
        self._belief = guess and self._motion.in_scan_frame(guess)  # the pose of the last scan
        self._motion.check = OdometryCheck()  # the mounting may have been mended
        self._recent: Tracker | None = None  # of the scans that lead to the last one without a break
        self._blind_travel = 0.0  # in voxels, since the map last held the pose; infinite if it is not known
        self._distrust()

    def _distrust(self) -> None:
        """Make the belief a guess, which is not accepted until the whole map has been searched."""
        self._tested = False
        self._last_word = Placement(Prior(np.eye(4), UNKNOWN), _PENDING)
        self._doubt.restart(self._recent)

    def _coast(self, step: Step, predicted: Prior | None, ruling: Ruling) -> Placement:
        """Go on by the predicted motion alone."""
        self._belief = predicted
        self._blind_travel = math.inf if step.jumped else self._blind_travel
        if self._recent:
            self._recent.coast(step)
        if self._refusals + 1 >= _PATIENCE and self._tested:
            self._distrust()
        return Placement(predicted or Prior(np.eye(4), UNKNOWN), ruling)

    def _track(self, scan: Scan, sweep: Sweep, step: Step, predicted: Prior | None) -> Placement:
        """By ICP from the prediction. Failing that, the recent scans check the step, and a search follows."""
        before, recent, strictness = self._belief, self._recent, self.settings.strictness
        limits = self._usual_fit, strictness, MOSTLY * self.planar  # wheels slip most in a turn
        placement = predicted and follow(scan, self._map, predicted, *limits)
        if placement and before and placement.sure and self._tested and recent and not step.jumped:
            motion = inverse(before[0]) @ placement.belief[0]
            self._motion.observe(sweep, motion, not placement.free_directions)
            recent.move(scan, recent.pose @ motion)
            return self._believe(placement, step)

        tracked = recent and recent.track(scan, step)
        if tracked and placement and placement.accepted and placement.free_directions and step.is_believed:
            tracked = Tracked(step, None)  # what the map lacks may be walking along, so it corrects nothing
        if step is not NO_STEP:
            moved = tracked.step.motion[0] if tracked else None
            self._motion.observe(sweep, moved, bool(tracked and tracked.by_scans))
        if not tracked:
            coarse = scan.at_size(self.voxel_size * (1 if self.planar else 2))
            self._recent = Tracker.starting_with(coarse, _KEY_SCANS[self.planar])
            self._blind_travel = math.inf if step.jumped else self._blind_travel
            self._distrust()
        if not before:
            return self._last_word
        if tracked and (tracked.by_scans or tracked.overruled or not step.measured):
            step = tracked.step
        prior = predict(before, step.widened())
        places = count_places(scan, self._map, prior) * (1 if self._tested else _UNTESTED_PLACES)
        placement = place(scan, self._map, Scope(prior, places=places), strictness)
        if placement.accepted:
            return self._believe(placement, step)
        self._belief = predict(before, tracked.step if tracked else step)
        return self._carry(scan, self._belief, placement)

    def _believe(self, placement: Placement, step: Step) -> Placement:
        """Take an accepted pose, and note any cause for doubt."""
        self._belief, found = placement.belief, placement.found[0]
        if placement.free_directions:
            length = math.hypot(*step.motion[0][:3, 3]) / self.voxel_size
            self._blind_travel += length if step.is_believed else math.inf
        else:
            if self._tested and self._blind_travel > _BLIND_VOXELS:
                self._distrust()
            self._blind_travel = 0.0
        self._watch_fit(found)
        return placement._replace(ruling=_UNMEASURED) if self._blind_travel == math.inf else placement

    def _watch_fit(self, found: Overlay) -> None:
        """A sudden fall may be a crowd, or another place. A search of the whole map tells which."""
        change = found.fit - self._usual_fit
        worse = fits_worse(found, self._usual_fit) or -change > max(
            _FALL_SPREADS * self._fit_spread, _LEAST_FALL
        )
        if self._tested and worse:
            self._doubt.restart(self._recent)
        self._usual_fit += (1.0 if worse or not self._tested else _FIT_MEMORY) * change
        self._fit_spread += _FIT_MEMORY * (abs(change) - self._fit_spread) * self._tested

    def _carry(self, scan: Scan, belief: Prior, refused: Placement) -> Placement:
        """Through a crowd or an unmapped room, for as long as the pose stays well known."""
        found = overlay(scan, self._map, belief[0], (), rays=True)
        if self._tested and is_contradicted(found, self.planar, occluded=True):
            self._distrust()
        self._watch_fit(found)
        known = (
            belief.deviation < max(_CARRIED_DEVIATION_M, self.voxel_size) and self._blind_travel < math.inf
        )
        if self._tested and known and scan.reach * self.voxel_size > _ENCLOSED_M:
            return Placement(belief, _CARRIED, [found])
        return Placement(belief, refused.ruling)

    def _weigh(self, answer: Answer, placement: Placement, sweep: Sweep, recent: Tracker) -> Placement:
        """What a search of the whole map means for the belief. The search may have been for earlier scans."""
        found, poses = answer.placement, answer.poses(recent)
        if answer.contested:
            self._tested, self._doubt.certificate = False, None
            placement = placement._replace(ruling=_CONTESTED) if placement.ruling is _CARRIED else placement
        if (
            self._belief
            and answer.believed
            and not answer.refuted
            and (placement.accepted or not found.accepted)
        ):
            self._last_word = placement._replace(ruling=_CONTESTED if answer.contested else _PENDING)
            if placement.accepted and not answer.contested:
                self._tested = True
                self._doubt.prove(placement.belief[0] @ inverse(answer.T_searched_recent @ recent.pose))
            return placement
        if self._tested and not answer.refuted:
            return placement
        others = [each._replace(pose=pose) for each, pose in zip(found.found, poses, strict=True)]
        self._belief, self._tested, self._doubt.certificate = None, False, None
        self._last_word = Placement(Prior(poses[0] if poses else np.eye(4), UNKNOWN), found.ruling, others)
        if not found.accepted:
            return self._last_word
        deviations = np.repeat(_FOUND_DEVIATION, 3) * np.repeat([self.voxel_size, 1], 3)
        scan = self._deskewing.scan(sweep, self._map, poses[0])
        placement = follow(
            scan, self._map, Prior(poses[0], np.diag(deviations**2)), 0.0, self.settings.strictness
        )
        if not placement.accepted:  # the merged scans were not all of one drive
            self._distrust()
            return placement
        placement = self._believe(placement, NO_STEP)
        self._tested = True
        self._doubt.prove(found.found[0].pose)
        return placement

    def _fix(self, placement: Placement, sweep: Sweep, stamp_s: float | None) -> Fix:
        check, ruling = self._motion.check, placement.ruling
        if cause := check.wrong_mounting:
            ruling = Ruling(Reason.INCONSISTENT, cause)
        elif check.is_suspect and ruling.accepted:
            ruling = Ruling(
                Reason.INCONSISTENT, "The scans and the odometry have not yet moved the same way."
            )
        elif check.complaint:
            ruling = ruling._replace(message=f"{ruling.message} {check.complaint}")
        self._refusals = 0 if ruling.accepted else self._refusals + 1
        if ruling.accepted:
            self.state = TRACKING
        elif self.state == TRACKING and (self._refusals >= _PATIENCE or not self._tested):
            self.state = LOST
        proof, proved_s = self._doubt.certificate if ruling.accepted else None, self._doubt.proved_s
        return Fix(
            placement.belief[0] @ sweep.T_scan_sensor,
            placement.belief.covariance.copy(),
            ruling.reason,
            ruling.message,
            self.state,
            () if ruling.accepted else placement.alternatives(lambda pose: pose @ sweep.T_scan_sensor),
            placement.found[0].fit if placement.found else 0.0,
            tuple(map(str, placement.free_directions)),
            proof,
            None if proof is None or stamp_s is None or proved_s is None else stamp_s - proved_s,
        )
