"""A scan in a map, near a predicted pose: ICP, a search around it if need be, and a Kalman update."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.maps import Placement, PreparedMap, ThinScan
from ..geometry import rotation_from_vector, transform_from, vector_from_rotation
from ..geometry.priors import Prior, lever_arm
from ..verdict.covariance import UNKNOWN
from ..verdict.maps import MapVerdict, is_sure, judge_tracked, score_of
from ..verdict.observability import FreeDirection, observability_of
from .locate import TRACKING, locate

# A map has less noise than the second scan that the covariance assumes. Set on simulated drives, 3D and 2D.
_CALIBRATION = {False: 0.72, True: 1.1}
_UNLIKELY = 4.0  # in score and log probability together, below the best pose
_BASIN = 3.0  # voxels of predicted deviation, within which ICP alone finds the pose
_SLACK = 1.0  # voxels by which a map's errors may move a pose
_LEAST_REACH = 1.0  # voxels; the slack of a turn is that of a shift at the scan's reach


class Estimate(NamedTuple):
    """In the map's local coordinates."""

    belief: Prior  # the prediction, corrected in the directions that the surfaces constrain
    placement: Placement | None
    verdict: MapVerdict
    free_directions: tuple[FreeDirection, ...] = ()
    sure: bool = False  # it fits so well that nothing else was tried


def follow(
    site: PreparedMap, scan: ThinScan, predicted: Prior, motions: Array, usual_fit: float, strictness: float
) -> Estimate:
    """By ICP alone, which is all that most scans need."""
    placement = site.place(scan, predicted.T_target_source, TRACKING, motions)
    measured, free = measurement_of(site, scan, placement.pose, motions, placement.nearest)
    belief = correct(predicted, measured)
    admitted = admits(predicted, belief.T_target_source, scan)
    verdict = judge_tracked([placement] if admitted else [], site.planar, strictness)
    # Along a free direction the prediction may be as wide as it likes, since it is not corrected there.
    narrowed = np.linalg.eigvalsh((predicted.covariance - belief.covariance)[:3, :3])[-1]
    sure = verdict.confidence >= 1 and narrowed < _BASIN**2 and is_sure(placement, site.planar, usual_fit)
    return Estimate(belief, placement, verdict, free, sure)


def search_near(
    site: PreparedMap,
    scan: ThinScan,
    predicted: Prior,
    up: Array,
    motions: Array,
    strictness: float,
    budget: Budget,
) -> Estimate:
    """Among all poses that the prediction admits."""
    expected = predicted.T_target_source
    found = locate(site, scan, up, motions, threads=1, budget=budget, prior=predicted, guesses=[expected])
    found = [placement for placement in found if admits(predicted, placement.pose, scan)]
    found.sort(key=lambda placement: _surprise(predicted, placement.pose, scan) - score_of(placement))
    if not found:
        return Estimate(predicted, None, judge_tracked([], site.planar, strictness))
    measured, free = measurement_of(site, scan, found[0].pose, motions, found[0].nearest)
    # A pose further along a corridor is no rival, and nor is one that the prediction makes far less likely.
    least = score_of(found[0]) - _surprise(predicted, found[0].pose, scan) - _UNLIKELY
    rivals = [
        rival
        for rival in found[1:]
        if not admits(measured, rival.pose, scan)
        and score_of(rival) - _surprise(predicted, rival.pose, scan) > least
    ]
    verdict = judge_tracked([found[0], *rivals], site.planar, strictness)
    return Estimate(correct(predicted, measured), found[0], verdict, free)


def measurement_of(
    site: PreparedMap, scan: ThinScan, pose: Array, motions: Array, neighbours: Array | None = None
) -> tuple[Prior, tuple[FreeDirection, ...]]:
    """The pose with the covariance that the surfaces alone give it, and its free directions."""
    observability = observability_of(site.equations(scan, pose, TRACKING[-1], neighbours), motions)
    if observability is None:
        return Prior(pose, UNKNOWN), ()
    covariance, pivot = observability.precision
    to_sensor = lever_arm(-pivot)
    covariance = _CALIBRATION[site.planar] * to_sensor.dot(covariance).dot(to_sensor.T)
    return Prior(pose, covariance), observability.free_directions


def correct(predicted: Prior, measured: Prior) -> Prior:
    """The Kalman update, written as a correction of the measured pose, which is the better known."""
    pose = measured.T_target_source
    gain = np.linalg.solve(predicted.covariance + measured.covariance, measured.covariance).T
    step = gain @ _difference(predicted.T_target_source, pose)
    covariance = gain @ predicted.covariance
    corrected = transform_from(rotation_from_vector(step[3:]) @ pose[:3, :3], pose[:3, 3] + step[:3])
    return Prior(corrected, (covariance + covariance.T) / 2)


def admits(prior: Prior, pose: Array, scan: ThinScan) -> bool:
    return prior.admits(pose, np.zeros(3), _slack(scan))


def _surprise(prior: Prior, pose: Array, scan: ThinScan) -> float:
    """Minus the logarithm of the pose's probability, but for a constant."""
    difference = _difference(pose, prior.T_target_source)
    return float(difference @ np.linalg.solve(prior.covariance + _slack(scan), difference)) / 2


def _slack(scan: ThinScan) -> Array:
    return np.diag([_SLACK**2] * 3 + [(_SLACK / max(scan.reach, _LEAST_REACH)) ** 2] * 3)


def _difference(pose: Array, other: Array) -> Array:
    return np.concatenate([pose[:3, 3] - other[:3, 3], vector_from_rotation(pose[:3, :3] @ other[:3, :3].T)])
