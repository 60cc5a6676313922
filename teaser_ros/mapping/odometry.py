"""Odometry from scans: each is tracked in a small map of the ones before it."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..arrays import Array, in_range
from ..budget import Budget
from ..clouds.downsample import downsample
from ..clouds.icp import Stage, allowed_motions
from ..clouds.maps import PreparedMap, ThinScan, thin_scan
from ..clouds.prepared import prepare
from ..geometry import angle_between, apply, inverse
from ..geometry.priors import Prior
from ..registration.track import Estimate, correct, follow, measurement_of, search_near
from ..result import Reason
from ..verdict.drives import is_convincing, keeps_its_course, stands_without_odometry
from ..verdict.maps import score_of
from .maps import known_cells
from .motion import Step, Sweep, predict
from .occupancy import draw_grid

_KEY_SHIFT, _KEY_TURN = 2.0, math.radians(15)  # in voxels; a scan joins the map after this much motion
_DRIFT = 0.03  # of the predicted covariance: the errors of the local map itself
_WAITING_SHARE = 0.12  # of the key scans, which may wait before the local map is rebuilt
_FIT_MEMORY = 0.2  # the weight of each new fit in the usual one
_FINE = Stage(4000, 1.5, 0.25, 6, 0.01)
_DETAIL = 2  # points are kept at this fraction of a voxel
_UP = np.array([0.0, 0.0, 1.0])


class KeyScan(NamedTuple):
    points: Array  # thinned, in the sensor's frame
    pose: Array


class ScanOdometry:
    """Poses are in a frame of its own, `T_local_scan`: that of the first pose which it is given."""

    def __init__(
        self, voxel_size: float, planar: bool, key_scans: int = 10, *, for_map: bool = False
    ) -> None:
        """`for_map` refines each pose on more points, since a map keeps every error."""
        self._for_map, self._waiting = for_map, 0  # key scans that the local map still lacks
        self.voxel_size, self.planar = voxel_size, planar
        self.pose = np.eye(4)
        self.keys: deque[KeyScan] = deque(maxlen=key_scans)
        self.keys_added = 0
        self.estimate: Estimate | None = None  # of the last tracked scan, unless its odometry stood
        self._map: PreparedMap | None = None
        self._up, self._usual_fit = _UP, 1.0
        self._doubt = np.zeros((6, 6))  # the covariance that coasting has added to the pose
        self._motions = allowed_motions("planar" if planar else "free", _UP)

    def add(self, points: Array, pose: Array, up: Array | None = None) -> None:
        """Put a scan into the map at a known pose. `up` is in the scan's frame."""
        rows = downsample(points, self.voxel_size / _DETAIL, self.planar, Budget()).rows
        self.keys.append(KeyScan(points[rows].astype(np.float64), pose))
        self.pose, self._up = pose, pose[:3, :3] @ (_UP if up is None else up)
        self._waiting += 1
        if not self._for_map or self.planar or self._waiting > _WAITING_SHARE * len(self.keys):
            self._map = None
        self.keys_added += 1

    def coast(self, step: Step) -> None:
        """Move on by a predicted step, for a scan that cannot be used."""
        self.pose, self._doubt = predict(Prior(self.pose, self._doubt), step)

    def track(self, sweep: Sweep, second_guess: Step | None = None) -> Step | None:
        """The step as the scans show it. If the scan does not fit, this gives None and changes nothing."""
        site, before = self.local_map(), self.pose
        scan = thin_scan(sweep.points, self.voxel_size, self.planar)
        if not len(scan.points) or not len(site.cloud.local):
            return None
        start = Prior(before, self._doubt)
        predicted = site.prior_to_local(predict(start, sweep.step))
        estimate = follow(site, scan, predicted, self._motions, self._usual_fit, 1.0)
        if not estimate.sure and self._waiting:
            self._map = None
            return self.track(sweep, second_guess)
        if not estimate.sure:
            up = predicted.T_target_source[:3, :3].T @ self._up
            wider = site.prior_to_local(predict(start, sweep.step.widened()))
            followed, estimate = estimate, search_near(site, scan, wider, up, self._motions, 1.0, Budget())
            if self._for_map and not sweep.step.measured:
                if keeps_its_course(followed.verdict.reason, followed.placement, estimate.placement):
                    estimate = followed
                if second_guess and not is_convincing(estimate.verdict.reason, estimate.placement):
                    other = site.prior_to_local(predict(start, second_guess))
                    found = search_near(site, scan, other, up, self._motions, 1.0, Budget())
                    if _rank(found) > _rank(estimate):
                        estimate, predicted = found, other
                if estimate.placement and not stands_without_odometry(estimate.placement, self.planar):
                    return None
        if estimate.verdict.reason in (Reason.LOW_OVERLAP, Reason.AMBIGUOUS) and sweep.step.measured:
            estimate = estimate._replace(belief=predicted)  # the scans cannot tell, so the odometry stands
        elif estimate.verdict.reason is not Reason.OK:
            return None
        if self._for_map and not self.planar and estimate.placement and estimate.verdict.reason is Reason.OK:
            # A sparse scan never fits its neighbours fully, which is no reason to search.
            self._usual_fit += _FIT_MEMORY * (estimate.placement.fit - self._usual_fit)
            estimate = estimate._replace(belief=self._refine(site, scan, sweep, predicted, estimate.belief))
        self.estimate = estimate if estimate.verdict.reason is Reason.OK else None
        self.pose, covariance = site.prior_from_local(estimate.belief)
        self._doubt, key = np.zeros((6, 6)), self.keys[-1].pose
        shift = np.linalg.norm(self.pose[:3, 3] - key[:3, 3]) / self.voxel_size
        if shift > _KEY_SHIFT or angle_between(self.pose[:3, :3], key[:3, :3]) > _KEY_TURN:
            self.add(sweep.points, self.pose, sweep.up)
        back = np.kron(np.eye(2), before[:3, :3].T)
        measured = sweep.step.measured or not estimate.free_directions
        drift = 0.0 if self._for_map and estimate.sure and not self.planar else _DRIFT
        covariance = back @ covariance @ back.T + drift * sweep.step.covariance
        return Step(inverse(before) @ self.pose, covariance, measured)

    def _refine(
        self, site: PreparedMap, scan: ThinScan, sweep: Sweep, predicted: Prior, found: Prior
    ) -> Prior:
        rows = downsample(sweep.points, self.voxel_size / _DETAIL, False, Budget()).rows
        dense = scan._replace(points=(sweep.points[rows] / self.voxel_size).astype(np.float32))
        pose = site.align(dense, found.T_target_source, (_FINE,), self._motions)
        corrected = correct(predicted, measurement_of(site, dense, pose, self._motions)[0])
        # A direction counts as free while a few far points still hold it better than constant velocity does.
        return corrected if sweep.step.measured else Prior(pose, corrected.covariance)

    def merged(self, latest: Array, keys: int) -> tuple[Array, Array]:
        """The latest scan and the last `keys` key scans in its frame, and each point's viewpoint."""
        back = inverse(self.pose)
        parts = [(latest[in_range(latest) & latest.any(axis=1)], np.eye(4))]
        parts += [(key.points, back @ key.pose) for key in list(self.keys)[::-1][:keys]]
        origins = np.repeat([pose[:3, 3] for _, pose in parts], [len(points) for points, _ in parts], axis=0)
        return np.vstack([apply(pose, points) for points, pose in parts]), origins

    def local_map(self) -> PreparedMap:
        if self._map is None or self._map.voxel_size != self.voxel_size:
            self._waiting = 0
            points = np.vstack([apply(key.pose, key.points) for key in self.keys])
            cloud = prepare(points, self.voxel_size, self.pose[:3, 3], self.planar, 1, Budget())
            # A 2D scanner sees new walls at every corner. Only those in free space contradict the map.
            scans, poses = zip(*self.keys, strict=True)
            known = known_cells(draw_grid(scans, poses, self.voxel_size), cloud) if self.planar else None
            self._map = PreparedMap(cloud, self._up, known)
        return self._map


def _rank(estimate: Estimate) -> float:
    return score_of(estimate.placement) if estimate.placement else -math.inf
