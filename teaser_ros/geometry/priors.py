"""A pose that the caller already expects, and the test of whether another pose agrees with it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, as_finite, as_numbers
from ..errors import InputError
from .frames import LocalFrames, levelled
from .transforms import (
    apply,
    as_rotation,
    as_transform,
    inverse,
    nearest_yaw,
    rotation_from_vector,
    skew,
    transform_from,
    vector_from_rotation,
)

GATE = 11.23  # nats; a true pose is this much less likely than the predicted one once in 1,000 times
_IDENTITY = np.eye(6)
_CROSSES = -np.array([skew(axis) for axis in np.eye(3)])


def lever_arm(arm: Array) -> Array:
    """From a small (shift, turn) of a pose at one point, to the same motion at the point `arm` further on."""
    change = _IDENTITY.copy()
    change[:3, 3:] = -skew(arm)
    return change


def at_arms(covariances: Array, arms: Array) -> Array:
    """Covariances of poses, for the points `arms` further on. Both may have leading axes."""
    change = np.zeros((*arms.shape[:-1], 6, 6)) + _IDENTITY
    change[..., :3, 3:] = np.tensordot(arms, _CROSSES, 1)
    return change @ covariances @ change.swapaxes(-1, -2)


def surprises(poses: Array, others: Array, covariances: Array) -> Array:
    """`Prior.surprise` for many poses at once. A cycle closes if its two ways differ by less than `GATE`."""
    from scipy.spatial.transform import Rotation

    turns = poses[..., :3, :3] @ others[..., :3, :3].swapaxes(-1, -2)
    if not turns.size:
        return np.zeros(turns.shape[:-2])
    vectors = Rotation.from_matrix(turns.reshape(-1, 3, 3)).as_rotvec().reshape(turns.shape[:-1])
    errors = np.concatenate([(poses - others)[..., :3, 3], vectors], axis=-1)[..., None]
    return (errors * np.linalg.solve(covariances, errors)).sum(axis=(-1, -2)) / 2


def compound_covariance(pose: Array, covariance: Array, shift: Array, step_covariance: Array) -> Array:
    """The covariance of `pose` followed by a step, to first order, if their errors are independent.

    `shift` is the step's translation. It and `step_covariance` are in the frame that `pose` maps from.
    """
    turn, lever = both_turned(pose[:3, :3]), lever_arm(pose[:3, :3] @ shift)
    return lever @ covariance @ lever.T + turn @ step_covariance @ turn.T


def both_turned(rotation: Array) -> Array:
    """The 6×6 matrix that turns a small (shift, turn) into another frame."""
    turn = np.zeros((6, 6))
    turn[:3, :3] = turn[3:, 3:] = rotation
    return turn


def pose_difference(pose: Array, other: Array) -> Array:
    """The (shift, turn) from `other` to `pose`, as a covariance counts them."""
    return np.concatenate([pose[:3, 3] - other[:3, 3], vector_from_rotation(pose[:3, :3] @ other[:3, :3].T)])


class Prior(NamedTuple):
    """A pose with its uncertainty: a caller's guess, a step of the odometry, a measurement or a belief."""

    T_target_source: Array
    covariance: Array  # as `Result.covariance`

    def then(self, step: Prior) -> Prior:
        """This pose followed by a step, whose error is independent of it."""
        pose, motion = self.T_target_source, step.T_target_source
        return Prior(
            pose @ motion, compound_covariance(pose, self.covariance, motion[:3, 3], step.covariance)
        )

    def inverse(self) -> Prior:
        pose = self.T_target_source
        change = both_turned(pose[:3, :3].T) @ lever_arm(-pose[:3, 3])
        return Prior(inverse(pose), change @ self.covariance @ change.T)

    def reframed(self, T_source_new: Array, T_target_new: Array) -> Prior:
        """The same measurement between two other frames, which are fixed to its own."""
        pose = self.T_target_source
        change = both_turned(T_target_new[:3, :3].T) @ lever_arm(pose[:3, :3] @ T_source_new[:3, 3])
        return Prior(inverse(T_target_new) @ pose @ T_source_new, change @ self.covariance @ change.T)

    @property
    def deviation(self) -> float:
        """The standard deviation of the position, in its least certain direction."""
        return math.sqrt(max(np.linalg.eigvalsh(self.covariance[:3, :3])[-1], 0.0))

    def fused(self, measured: Prior) -> Prior:
        """The Kalman update, written as a correction of the measured pose, which is the better known."""
        pose = measured.T_target_source
        gain = np.linalg.solve(self.covariance + measured.covariance, measured.covariance).T
        step, covariance = gain @ pose_difference(self.T_target_source, pose), gain @ self.covariance
        corrected = transform_from(rotation_from_vector(step[3:]) @ pose[:3, :3], pose[:3, 3] + step[:3])
        return Prior(corrected, (covariance + covariance.T) / 2)

    def surprise(self, pose: Array, slack: Array) -> float:
        """By how many nats a pose is less likely than this one. `slack` is that pose's own covariance."""
        difference = pose_difference(pose, self.T_target_source)
        return float(difference @ np.linalg.solve(self.covariance + slack, difference)) / 2

    def admits(self, T_target_source: Array, anchor: Array, slack: Array) -> bool:
        """Whether a pose could be the one that the prior describes.

        They are compared at `anchor`, a point amid the source, since its origin may be kilometres away.
        `slack` is the pose's own covariance there.
        """
        rotation = self.T_target_source[:3, :3]
        move = lever_arm(rotation.dot(anchor))
        spread = move.dot(self.covariance).dot(move.T)
        variances, before = spread.diagonal().tolist(), self.covariance.diagonal().tolist()
        arc = max(sum(variances[:3]) - sum(before[:3]), 0.0) * sum(variances[3:])
        spread[:3, :3] += arc * _IDENTITY[:3, :3]  # a turn moves the anchor on an arc
        shift = apply(T_target_source, anchor) - apply(self.T_target_source, anchor)
        change = np.concatenate([shift, vector_from_rotation(T_target_source[:3, :3].dot(rotation.T))])
        return bool(change.dot(np.linalg.lstsq(spread + slack, change, rcond=0)[0]) <= 2 * GATE)

    def reach(self, source: Array) -> tuple[Array, Array]:
        """Where each source point is expected, and how far from there an admitted pose can put it."""
        arms, spread = source @ self.T_target_source[:3, :3].T, self.covariance
        coupling = spread[3:, :3] - spread[:3, 3:]
        variance = (
            np.trace(spread[:3, :3])
            + 2 * arms @ np.array([coupling[2, 1], coupling[0, 2], coupling[1, 0]])
            + np.trace(spread[3:, 3:]) * (arms**2).sum(axis=1)
            - ((arms @ spread[3:, 3:]) * arms).sum(axis=1)
        )
        return apply(self.T_target_source, source), np.sqrt(2 * GATE * np.maximum(variance, 0))


def as_prior(pose: Any, covariance: Any, planar: bool) -> Prior | None:
    if pose is None and covariance is None:
        return None
    if pose is None or covariance is None:
        raise InputError(
            "prior and prior_covariance go together: a 4×4 T_target_source and its 6×6 covariance"
        )
    matrix, spread = as_transform(pose, "prior"), as_numbers(covariance, "prior_covariance")
    spread = as_finite(spread.reshape(6, 6) if spread.shape == (36,) else spread, "prior_covariance", (6, 6))
    size = np.abs(spread).max()
    if np.abs(spread - spread.T).max() > 1e-6 * size or np.linalg.eigvalsh(spread)[0] < -1e-9 * size:
        raise InputError("prior_covariance must be symmetric and positive semidefinite")
    rotation = as_rotation(matrix[:3, :3], "prior's rotation")
    if planar:
        return Prior(transform_from(nearest_yaw(rotation), matrix[:3, 3] * [1, 1, 0]), spread)
    return Prior(transform_from(rotation, matrix[:3, 3]), spread)


class PriorGate(NamedTuple):
    """A prior, applied in local coordinates to coarse poses that are good to `noise` over `radius`."""

    prior: Prior
    frames: LocalFrames
    noise: float = 0.0
    radius: float = 0.0

    def admits(self, pose: Array) -> bool:
        angle = self.noise / max(self.radius, self.noise) if self.noise else 0.0
        slack = np.diag([(self.frames.unit * self.noise) ** 2] * 3 + [angle**2] * 3)
        return self.prior.admits(self.frames.transform(pose), self.frames.source_origin, slack)

    def local_pose(self) -> Array:
        """The prior's pose, between frames that are not levelled."""
        expected, frames = self.prior.T_target_source, self.frames
        return transform_from(
            expected[:3, :3], (apply(expected, frames.source_origin) - frames.target_origin) / frames.unit
        )

    def reach(self, source: Array) -> tuple[Array, Array]:
        """`Prior.reach`, in local coordinates."""
        frames = self.frames
        expected, reach = self.prior.reach(frames.in_source(source.astype(np.float64)))
        return levelled(
            expected - frames.target_origin, frames.target_level
        ) / frames.unit, reach / frames.unit

    def possible(self, source: Array, target: Array, bounds: Array) -> Array:
        """For each match, whether an admitted pose could make it an inlier."""
        expected, reach = self.reach(source)
        return np.linalg.norm(expected - target, axis=1) <= reach + bounds
