"""Odometry from scans: each is placed in a small, growing map of the ones before it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..clouds.icp import Stage
from ..geometry import angle_between, inverse
from ..geometry.priors import Prior
from .evidence import Overlay, align, overlay
from .map import Z_UP, Map
from .motion import Step, predict, step_between
from .place import Placement, agrees, fits_worse, follow, place
from .scan import Scan
from .search import count_places
from .verdict import beats, is_contradicted

_KEY_SHIFT, _KEY_TURN = 2.0, math.radians(15)  # in voxels; a scan joins the map after this much motion,
_KEY_OVERLAP = 0.6  # or if less of it lies on the map
_DRIFT = 0.03  # of the predicted covariance: the errors of the local map itself
_FIT_MEMORY = 0.2  # the weight of each new fit in the usual one
_FINE = Stage(4000, 1.5, 0.25, 6, 0.01)
_ANY_SHIFT_M, _ANY_TURN, _ANY_TILT = 1.5, 2.0, 0.1  # deviations of a step that nothing predicts


class Tracked(NamedTuple):
    step: Step
    placement: Placement | None  # None where the scans could not tell, and the odometry stands
    overruled: bool = False  # the scans contradicted the prediction

    @property
    def by_scans(self) -> bool:
        """Whether the scans fixed all of the step."""
        return self.placement is not None and not self.placement.free_directions


class Tracker:
    """Poses are in a frame of its own. `precise` refines them further, since a map keeps every error."""

    def __init__(self, scan: Scan, memory: int, precise: bool = False) -> None:
        self.map = Map(
            scan.voxel_size, scan.planar, Z_UP if scan.up is None or scan.planar else scan.up, memory
        )
        self._precise, self._usual_fit = precise, 1.0
        self.belief = Prior(np.eye(4), np.zeros((6, 6)))  # its covariance is what coasting has added
        self.map.add(scan, np.eye(4))

    @property
    def pose(self) -> Array:
        return self.belief.T_target_source

    def track(self, scan: Scan, step: Step) -> Tracked | None:
        """The step as the scans show it. None, with nothing changed, if nothing ties the scan to the last."""
        scan, predicted = scan.at_size(self.map.voxel_size), predict(self.belief, step)
        placement, overruled = follow(scan, self.map, predicted, self._usual_fit), False
        if not placement.sure:
            placement, overruled = self._search(scan, step, placement)
        believed = step.measured and not step.jumped and not overruled
        if placement.accepted and (believed or not placement.free_directions):
            belief = self._refined(scan, placement, predicted if believed else None)
            self._usual_fit += _FIT_MEMORY * (placement.found[0].fit - self._usual_fit)
            pose, covariance = step_between(self.pose, belief)
            drift = 0.0 if self._precise and placement.sure and not scan.planar else _DRIFT
            self.move(scan, belief.T_target_source, placement.found[0].overlap < _KEY_OVERLAP)
            return Tracked(
                Step(Prior(pose, covariance + drift * step.motion.covariance), True), placement, overruled
            )
        if not believed or self._contradicts(scan, predicted, placement):
            return None
        self.move(scan, predicted.T_target_source, True)
        return Tracked(step, None)

    def move(self, scan: Scan, pose: Array, is_new: bool = False) -> None:
        """Take a scan whose pose is known."""
        self.belief, key = Prior(pose, np.zeros((6, 6))), self.map.scans[-1][0]
        shift = math.dist(pose[:3, 3], key[:3, 3]) / self.map.voxel_size
        if is_new or shift > _KEY_SHIFT or angle_between(pose[:3, :3], key[:3, :3]) > _KEY_TURN:
            self.map.add(scan, pose)

    def coast(self, step: Step) -> None:
        """Move on by a predicted step, for a scan that cannot be used."""
        self.belief = predict(self.belief, step)

    def resize(self, voxel_size: float) -> None:
        old, self.map = self.map, Map(voxel_size, self.map.planar, self.map.up, self.map.memory)
        for pose, scan in old.scans:
            self.map.add(scan, pose)

    def merged(self, latest: Scan, keys: int) -> Scan:
        """The latest scan with the last key scans, in its frame."""
        back, recent = inverse(self.pose), list(self.map.scans)[::-1][:keys]
        others = [(back @ pose, scan) for pose, scan in recent if scan is not latest]
        return Scan.merged([(np.eye(4), latest), *others]) if others else latest

    def _search(self, scan: Scan, step: Step, followed: Placement) -> tuple[Placement, bool]:
        """Around the prediction and, if that fits badly, wherever the sensor could have gone in one step."""
        site, prior = self.map, predict(self.belief, step.widened())
        near = followed if step.jumped else place(scan, site, prior)
        if near.accepted and not fits_worse(near.found[0], self._usual_fit):
            return near, False
        yaw = np.outer(site.up, site.up)
        spread = np.zeros((6, 6))
        spread[:3, :3] = _ANY_SHIFT_M**2 * (np.eye(3) - yaw * site.planar)
        spread[3:, 3:] = _ANY_TURN**2 * yaw + _ANY_TILT**2 * (np.eye(3) - yaw) * (not site.planar)
        anywhere = Prior(self.pose, spread + self.belief.covariance + 1e-12 * np.eye(6))
        wide = place(scan, site, anywhere, [each.pose for each in near.found[:1]])
        if not wide.found or wide.measured is None or agrees(prior, prior.fused(wide.measured)[0], scan):
            return near, False
        expected: Overlay = (near.found or followed.found)[0]
        if beats(wide.found[0], expected, scan, count_places(scan, site, anywhere)) or not (
            near.accepted or (step.measured and not step.jumped)
        ):
            return wide, True
        return near, False

    def _contradicts(self, scan: Scan, predicted: Prior, placement: Placement) -> bool:
        pose = placement.found[0].pose if placement.found else predicted.T_target_source
        return is_contradicted(overlay(scan, self.map, pose, (), rays=True), scan.planar)

    def _refined(self, scan: Scan, placement: Placement, predicted: Prior | None) -> Prior:
        assert placement.measured is not None
        if not self._precise or scan.planar:
            return placement.belief
        site, dense = self.map, (scan.dense / scan.voxel_size).astype(np.float32)
        pose = align(dense, site, site.to_local(placement.belief[0]), (_FINE,), np.full(len(dense), -1))
        measured = Prior(site.from_local(pose), placement.measured.covariance)
        return predicted.fused(measured) if predicted else measured
