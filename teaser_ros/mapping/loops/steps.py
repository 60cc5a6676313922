"""The motion from one keyframe to the next: the odometry's, corrected by the scans, or the scans' alone."""

from __future__ import annotations

import math

import numpy as np

from ...arrays import Array
from ...clouds.icp import FINE
from ...geometry import (
    angle_between,
    inverse,
    nearest_yaw,
    rotation_from_vector,
    transform_from,
)
from ...verdict.covariance import in_callers_frame
from ...verdict.loops import LOOP_THRESHOLDS as LIMITS
from ...verdict.loops import is_clear_step, is_good_step, is_rival_step
from ...verdict.observability import Observability
from .alignment import SubmapPair
from .keyframe import Keyframe
from .overhead import Overhead
from .path import Motion

_GUESSES = 4
_TURN_SIGMAS = (-2.4, -1.6, -0.8, 0.8, 1.6, 2.4)


def odometry_between(previous: Keyframe, keyframe: Keyframe) -> Array | None:
    """`T_previous_this` between the sensors."""
    poses = []
    for each in (previous, keyframe):
        if each.T_odom_sensor is None:
            return None
        poses.append(each.T_odom_sensor @ transform_from(np.eye(3), each.sensor_position))
    step = inverse(poses[0]) @ poses[1]
    return transform_from(nearest_yaw(step), step[:3, 3] * [1, 1, 0]) if keyframe.planar else step


def measure_step(pair: SubmapPair, odometry: Array | None) -> Motion | None:
    """`pair` holds the new scan, and the submap of the keyframe before it. None if the motion is unknown."""
    if odometry is None:
        return _search(pair)
    expected = _as_motion(odometry, pair.source.cloud.planar)
    found = pair.align([odometry])
    if pair.source.cloud.planar or not is_clear_step(found[0].agreement):  # wheels slip most in a turn
        turns = np.outer(_TURN_SIGMAS, pair.target.level[2]) * math.sqrt(expected.turn_variance)
        rotations = (rotation_from_vector(turn) @ odometry[:3, :3] for turn in turns)
        found = pair.align([found[0].pose, *(transform_from(each, odometry[:3, 3]) for each in rotations)])
    found = [each for each in found if expected.admits(each.pose)]
    if found and is_good_step(found[0].agreement):
        return _refine(pair, found[0].pose, expected) or expected
    if np.linalg.norm(odometry[:3, 3]) > LIMITS.longest_blind_step_m:
        return _search(pair)  # the odometry may have jumped, as it does when it is restarted
    return expected


def _search(pair: SubmapPair) -> Motion | None:
    found = pair.align(Overhead(pair.source).guesses(pair.target, _GUESSES))
    if not found or not is_clear_step(found[0].agreement):
        return None
    if any(is_rival_step(rival.agreement, found[0].agreement) for rival in found[1:]):
        return None
    return _refine(pair, found[0].pose, None)


def _as_motion(odometry: Array, planar: bool) -> Motion:
    length, turn = float(np.linalg.norm(odometry[:3, 3])), angle_between(odometry[:3, :3], np.eye(3))
    per_m = LIMITS.wheel_turn_per_m if planar else LIMITS.odometry_turn_per_m
    shift_sigma = LIMITS.odometry_shift_share * length + 0.02
    return Motion(odometry, shift_sigma**2, (per_m * length + LIMITS.odometry_turn_share * turn + 0.005) ** 2)


def _refine(pair: SubmapPair, pose: Array, expected: Motion | None) -> Motion | None:
    """Along a direction that the surfaces leave free, as in a corridor, the odometry's value stays."""
    pose = pair.refine(pose, expected or pair.near(pose), FINE)
    observability = pair.observability(pose)
    if observability is None or (expected is None and observability.free_directions):
        return None
    return as_motion(pose, observability, pair, expected)


def as_motion(
    pose: Array, observability: Observability, pair: SubmapPair, expected: Motion | None = None
) -> Motion:
    covariance = in_callers_frame(observability.precision, pair.frames, pose[:3, 3])
    if expected is not None:
        prior = np.diag(np.repeat(expected[1:], 3))
        covariance = covariance @ np.linalg.solve(covariance + prior, prior)
    shift, turn = (float(np.linalg.eigvalsh(part)[-1]) for part in (covariance[:3, :3], covariance[3:, 3:]))
    return Motion(pose, shift, turn)
