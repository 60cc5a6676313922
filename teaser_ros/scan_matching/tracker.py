"""Odometry from scans: each is placed in a small, growing map of the ones before it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..geometry import angle_between, inverse, nearest_rotation, rotation_from_vector, transform_from
from ..geometry.priors import GATE, Prior
from .evidence import Overlay, overlay, polish
from .map import Z_UP, Map
from .motion import Step, odometry_step, predict, step_between
from .place import MOSTLY, Placement, agrees, corrected, fits_worse, follow, place
from .rule import RULES
from .scan import Scan
from .search import Scope, count_places, is_same_pose
from .verdict import NOT_NEAR, REPEAT_RATIO, beats, has_opened, is_contradicted, lead_over, score_of

_KEY_SHIFT, _KEY_TURN = 2.0, math.radians(15)  # in voxels; a scan joins the map after this much motion,
_KEY_EXPLAINED = 0.6  # or if less of it lies on the map
_DRIFT = 0.03  # of a poor odometry's covariance: the errors of the local map itself
_MEMORY = 0.2  # the weight of each new step in the usual fit, and in the slip
_SLIP_MARGIN, _LEAST_SLIP = 4.0, 0.01
_ANY_SHIFT_M, _ANY_TURN, _ANY_TILT = 1.5, 2.0, 0.1  # deviations of a step that nothing predicts
_TESTED_SHIFT = 1.5  # voxels; over less, ICP corrects a wrong odometry by itself
_NUDGE = 0.8  # voxels along a free direction
_CERTAIN = np.zeros((6, 6))


class Tracked(NamedTuple):
    step: Step
    placement: Placement | None  # None where the scans could not tell, and the odometry stands
    overruled: bool = False  # the scans contradicted the prediction

    @property
    def by_scans(self) -> bool:
        """Whether the scans fixed all of the step."""
        return self.placement is not None and not self.placement.free_directions


class Tracker:
    """It starts at the last scan of a map. `precise` refines poses further, since a map keeps every error."""

    def __init__(self, site: Map, pose: Array, precise: bool = False) -> None:
        self.map, self._precise = site, precise
        self._usual_fit = self._usual_explained = 1.0
        self.belief = Prior(pose, _CERTAIN)  # its covariance is what coasting has added
        # The variance of the odometry's turns, over that of a poor one. Good odometry thus earns trust for
        # the steps that no scan can check.
        self.slip = 1 / _SLIP_MARGIN
        self._untested = False  # no search has confirmed the odometry, and ICP alone tends to agree with it
        self._blind = False  # since its last scan it has moved by no odometry that it believes

    @classmethod
    def starting_with(
        cls, scan: Scan, memory: int, precise: bool = False, pose: Array | None = None
    ) -> Tracker:
        pose = np.eye(4) if pose is None else pose
        up = Z_UP if scan.planar else pose[:3, :3] @ (Z_UP if scan.up is None else scan.up)
        site = Map(scan.voxel_size, scan.planar, up, memory)
        site.add(scan, pose)
        tracker = cls(site, pose, precise)
        tracker._untested = True
        return tracker

    @property
    def pose(self) -> Array:
        return self.belief.T_target_source

    @property
    def is_at_key(self) -> bool:
        """Whether the last scan that it took or passed has joined the map."""
        return self.map.scans[-1][0] is self.pose

    def track(self, scan: Scan, step: Step) -> Tracked | None:
        """Measure the step to a scan, and move there."""
        scan = scan.at_size(self.map.voxel_size)
        if tracked := self.measure(scan, step):
            self.take(scan, tracked)
        return tracked

    def take(self, scan: Scan, tracked: Tracked) -> None:
        is_new = not tracked.placement or tracked.placement.found[0].explained < _KEY_EXPLAINED
        self.move(scan, self.pose @ tracked.step.motion.T_target_source, is_new)

    def measure(self, scan: Scan, step: Step) -> Tracked | None:
        """The step as the scans show it, or None if nothing ties the scan to the last.

        Odometry may bridge what the scans cannot measure, but never what they contradict.
        """
        step, predicted = step._replace(jumped=step.jumped or self._blind), predict(self.belief, step)
        explained = MOSTLY if scan.planar else MOSTLY * self._usual_explained
        placement, overruled = follow(scan, self.map, predicted, self._usual_fit, 1.0, explained), False
        # In 3D `follow` casts no rays, so a wrong pose shows mostly in what it leaves unexplained.
        strayed = not scan.planar and placement.found[0].explained < MOSTLY * explained
        if refuting := self._test_odometry(scan, step, placement):
            placement, overruled = refuting, True
        elif not placement.sure or step.jumped or strayed:
            placement, overruled = self._search(scan, step, placement)
        believed = step.is_believed and not overruled
        if placement.accepted and placement.free_directions and not step.measured and not overruled:
            placement = self._held_weakly(scan, placement, predicted)
        if believed and placement.accepted and self._is_baseless(scan, placement.found[0], step):
            placement = placement._replace(ruling=NOT_NEAR)
        if placement.accepted and placement.measured and (believed or not placement.free_directions):
            measured = placement.measured
            if self._precise and not scan.planar:
                measured = polish(scan.dense, self.map, measured)
            belief = corrected(predicted, measured, scan) if believed else measured
            self._learn(placement, predicted if believed else None)
            pose, covariance = step_between(self.pose, belief)
            drift = 0.0 if self._precise and placement.sure and not scan.planar else _DRIFT
            motion = Prior(pose, covariance + drift * odometry_step(pose, scan.planar).motion.covariance)
            return Tracked(Step(motion, True), placement, overruled)
        if not believed:
            return None
        return Tracked(self._trusted(Step(Prior(*step_between(self.pose, predicted)), True)), None)

    def move(self, scan: Scan, pose: Array, is_new: bool = False) -> None:
        """Take a scan whose pose is known."""
        pose = transform_from(nearest_rotation(pose[:3, :3]), pose[:3, 3])  # or rounding would compound
        self.belief, key, self._blind = Prior(pose, _CERTAIN), self.map.scans[-1][0], False
        shift = math.dist(pose[:3, 3], key[:3, 3]) / self.map.voxel_size
        if is_new or shift > _KEY_SHIFT or angle_between(pose[:3, :3], key[:3, :3]) > _KEY_TURN:
            self.map.add(scan, pose)

    def coast(self, step: Step) -> None:
        """Move on by a predicted step, for a scan that cannot be used."""
        self._blind |= not step.is_believed
        self.belief = self.belief if step.jumped else predict(self.belief, step)

    def resize(self, voxel_size: float) -> None:
        if voxel_size != self.map.voxel_size:
            old, self.map = self.map, Map(voxel_size, self.map.planar, self.map.up, self.map.memory)
            for pose, scan in old.scans:
                self.map.add(scan, pose)

    def merged(self, latest: Scan, keys: int) -> Scan:
        """The latest scan with the last key scans, in its frame."""
        back, recent = inverse(self.pose), list(self.map.scans)[::-1][:keys]
        others = [(back @ pose, scan) for pose, scan in recent if scan is not latest]
        return Scan.merged([(np.eye(4), latest), *others]) if others else latest

    def _anywhere(self) -> Prior:
        """Wherever the sensor could have gone in one step."""
        return Prior(self.pose, any_step(self.map) + self.belief.covariance)

    def _test_odometry(self, scan: Scan, step: Step, followed: Placement) -> Placement | None:
        """A pose that clearly fits better than the odometry's. It is sought until one step has agreed."""
        site, length = self.map, math.hypot(*step.motion[0][:3, 3]) / self.map.voxel_size
        if not self._untested or not step.is_believed or length < _TESTED_SHIFT:
            return None
        expected = overlay(scan, site, followed.belief[0], (), rays=True)
        wide = place(scan, site, Scope(self._anywhere(), [expected.pose]))
        if not wide.found or wide.free_directions:
            return None
        if agrees(predict(self.belief, step), wide.found[0].pose, scan):
            self._untested = not wide.accepted
            return None
        clearly = 1 - wide.found[0].fit < (1 - expected.fit) / REPEAT_RATIO
        return wide if wide.accepted and clearly else None

    def _search(self, scan: Scan, step: Step, followed: Placement) -> tuple[Placement, bool]:
        """Around the prediction and, if that fits badly, wherever the sensor could have gone in one step.

        It also tells whether the scans overrule the prediction.
        """
        site, prior = self.map, predict(self.belief, step.widened())
        near = followed if step.jumped else place(scan, site, Scope(prior))
        anywhere = self._anywhere()
        fits = near.accepted and not fits_worse(near.found[0], self._usual_fit)
        if not step.jumped and (fits or np.allclose(prior.covariance, anywhere.covariance)):
            return near, False
        wide = place(
            scan, site, Scope(anywhere, [each.pose for each in near.found[:1]], partial=not scan.planar)
        )
        if step.jumped or not (near.accepted or step.measured):
            return near if near.sure and not wide.accepted and not self._blind else wide, True
        elsewhere = wide.measured and not agrees(prior, prior.fused(wide.measured)[0], scan)
        if not elsewhere and (near.accepted or wide.accepted):
            return near if near.accepted else wide, False
        if elsewhere and not step.measured and wide.found[0].misses < near.found[0].misses:
            return wide, True  # the last velocity is only a guess
        # With little in common, ICP may have strayed from a prediction that nothing speaks against.
        accounts = [*near.found[:1], overlay(scan, site, prior[0], (), rays=True)]
        expected = max(accounts, key=lambda each: score_of(each, RULES[scan.planar]))
        if not wide.accepted and any(map(has_opened, accounts)):
            return near, False
        if not near.accepted and is_contradicted(expected, scan.planar) and not has_opened(expected):
            self._blind = is_contradicted(expected, scan.planar, occluded=True)
            return wide, True
        if elsewhere and beats(wide.found[0], expected, scan, count_places(scan, site, anywhere)):
            self._blind = True
            return wide, True
        return near, False

    def _is_baseless(self, scan: Scan, winner: Overlay, step: Step) -> bool:
        """Whether the winner only overlaps more than the odometry's pose, with no evidence against that.

        ICP is drawn back to the last pose, where the beams meet, and after a sharp turn any corner may fit.
        """
        predicted, rule = predict(self.belief, self._trusted(step)), RULES[scan.planar]
        found, told = (math.dist(T[:3, 3], self.pose[:3, 3]) for T in (winner.pose, predicted[0]))
        stuck = found < _NUDGE * scan.voxel_size and told > _TESTED_SHIFT * scan.voxel_size
        turn = angle_between(winner.pose[:3, :3], predicted[0][:3, :3])
        turned = winner.explained < MOSTLY and turn**2 > 2 * GATE * (predicted.covariance + scan.slack)[5, 5]
        if not stuck and not turned:
            return False
        expected = overlay(scan, self.map, predicted[0], (), rays=True)
        if turned:
            return not is_contradicted(expected, scan.planar)
        return lead_over(winner, expected, scan.weights, rule) < rule.margin

    def _trusted(self, step: Step) -> Step:
        """With a smaller variance of the turn, if the odometry's last turns were accurate."""
        trust = np.repeat([1.0, math.sqrt(np.clip(_SLIP_MARGIN * self.slip, _LEAST_SLIP, 1))], 3)
        return step._replace(motion=Prior(step.motion[0], step.motion.covariance * np.outer(trust, trust)))

    def _held_weakly(self, scan: Scan, placement: Placement, predicted: Prior) -> Placement:
        """A few small surfaces may still fix what counts as free. ICP then comes back from both sides.

        It also comes back to where the last scan was taken, since their beams meet, so that is no proof.
        """
        site, size = self.map, scan.voxel_size
        assert placement.measured and placement.observability
        pose = polish(scan.dense, site, placement.measured).T_target_source
        if not agrees(predicted, pose, scan) or math.dist(pose[:3, 3], self.pose[:3, 3]) < _NUDGE * size / 2:
            return placement
        for kind, axis in placement.free_directions:
            for sign in (-_NUDGE, _NUDGE):
                nudge, start = sign * axis / np.linalg.norm(axis), pose.copy()
                if kind == "rotation":
                    start[:3, :3] = rotation_from_vector(nudge / scan.reach) @ pose[:3, :3]
                else:
                    start[:3, 3] += nudge * size
                if not is_same_pose(
                    scan, pose, polish(scan.dense, site, Prior(start, _CERTAIN))[0], _NUDGE / 3
                ):
                    return placement
        measured = Prior(pose, (_NUDGE / 3) ** 2 * scan.slack).fused(
            Prior(pose, placement.measured.covariance)
        )
        return placement._replace(
            measured=measured, observability=placement.observability._replace(free_directions=())
        )

    def _learn(self, placement: Placement, predicted: Prior | None) -> None:
        winner = placement.found[0]
        self._usual_fit += _MEMORY * (winner.fit - self._usual_fit)
        self._usual_explained += _MEMORY * (winner.explained - self._usual_explained)
        if predicted and not placement.free_directions:
            error = angle_between(winner.pose[:3, :3], predicted.T_target_source[:3, :3])
            self.slip += _MEMORY * (error**2 / predicted.covariance[5, 5] - self.slip)


def any_step(site: Map) -> Array:
    """The covariance of a step that nothing predicts."""
    yaw, spread = np.outer(site.up, site.up), 1e-12 * np.eye(6)
    spread[:3, :3] += _ANY_SHIFT_M**2 * (np.eye(3) - yaw * site.planar)
    spread[3:, 3:] += _ANY_TURN**2 * yaw + _ANY_TILT**2 * (np.eye(3) - yaw) * (not site.planar)
    return spread
