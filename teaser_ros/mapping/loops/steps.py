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
from .alignment import Alignment, SubmapPair
from .keyframe import Keyframe
from .overhead import Overhead
from .path import Motion

_GUESSES = 4
_LEARNING_RATE = 0.15
_LEAST_TURN = 0.05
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


def measure_step(pair: SubmapPair, odometry: Array | None, slip: float) -> tuple[Motion | None, float]:
    """`pair` holds the new scan, and the submap of the keyframe before it.

    Returns the step, or None if it is unknown; and `slip`, the RMS error of the odometry's turn for each
    metre of effort, brought up to date. Good odometry thus earns trust for the steps that no scan can check.
    """
    if odometry is None:
        return _search(pair), slip
    length, turn = float(np.linalg.norm(odometry[:3, 3])), angle_between(odometry[:3, :3], np.eye(3))
    effort = length + LIMITS.effort_per_turn * turn + LIMITS.least_effort
    turn_sigma = max(LIMITS.slip_margin * slip, LIMITS.least_slip) * effort
    expected = Motion(odometry, (LIMITS.odometry_shift_share * effort) ** 2, turn_sigma**2)
    step = _correct(pair, expected)
    if step is not None:
        error = angle_between(step.pose[:3, :3], odometry[:3, :3]) / effort
        return step, math.sqrt(slip**2 + _LEARNING_RATE * (error**2 - slip**2))
    # A long step may be a jump of the odometry, as when it is restarted.
    return (_search(pair) if length > LIMITS.longest_blind_step_m else expected), slip


def _correct(pair: SubmapPair, expected: Motion) -> Motion | None:
    odometry = expected.pose
    found = pair.align([odometry])
    if pair.source.cloud.planar or not is_clear_step(found[0].agreement):  # wheels slip most in a turn
        turns = np.outer(_TURN_SIGMAS, pair.target.level[2]) * max(
            math.sqrt(expected.turn_variance), _LEAST_TURN
        )
        rotations = (rotation_from_vector(turn) @ odometry[:3, :3] for turn in turns)
        found = pair.align([found[0].pose, *(transform_from(each, odometry[:3, 3]) for each in rotations)])
    found = [each for each in found if expected.admits(each.pose)] or found
    if not found or not is_good_step(found[0].agreement):
        return None
    if expected.admits(found[0].pose):
        return _refine(pair, found[0], expected)
    # Odometry that has been good can still slip once.
    return _refine(pair, found[0], None) if is_clear_step(found[0].agreement) else None


def _search(pair: SubmapPair) -> Motion | None:
    found = pair.align(Overhead(pair.source).guesses(pair.target, _GUESSES))
    if not found or not is_clear_step(found[0].agreement):
        return None
    if any(is_rival_step(rival.agreement, found[0].agreement) for rival in found[1:]):
        return None
    return _refine(pair, found[0], None)


def _refine(pair: SubmapPair, found: Alignment, expected: Motion | None) -> Motion | None:
    """Along a direction that the surfaces leave free, as in a corridor, the odometry's value stays."""
    pose = pair.refine(found.pose, expected or pair.near(found.pose), FINE)
    observability = pair.observability(pose, found.agreement)
    if observability is None or (expected is None and observability.free_directions):
        return None
    return as_motion(pose, observability, pair, expected)


def as_motion(
    pose: Array, observability: Observability, pair: SubmapPair, expected: Motion | None = None
) -> Motion:
    covariance = in_callers_frame(observability.precision, pair.frames, pose[:3, 3])
    if expected is not None:
        prior = np.diag(np.repeat(expected[1:], 3))
        covariance = covariance @ np.linalg.lstsq(covariance + prior, prior, rcond=None)[0]
    shift, turn = (float(np.linalg.eigvalsh(part)[-1]) for part in (covariance[:3, :3], covariance[3:, 3:]))
    return Motion(pose, shift, turn)
