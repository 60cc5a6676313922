"""A pose that the caller already expects, and the test of whether another pose agrees with it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, as_finite, as_numbers
from ..errors import InputError
from .frames import LocalFrames, levelled
from .transforms import (
    apply,
    as_rotation,
    as_transform,
    nearest_yaw,
    skew,
    transform_from,
    vector_from_rotation,
)

_GATE = 22.46  # χ² with six degrees of freedom stays below this 999 times in 1,000


class Prior(NamedTuple):
    T_target_source: Array
    covariance: Array  # as `Result.covariance`

    def admits(self, T_target_source: Array, anchor: Array, slack: Array) -> bool:
        """Whether a pose could be the one that the prior describes.

        They are compared at `anchor`, a point amid the source, since its origin may be kilometres away.
        `slack` is the pose's own covariance there.
        """
        rotation, move = self.T_target_source[:3, :3], np.eye(6)
        move[:3, 3:] = -skew(rotation @ anchor)
        spread = move @ self.covariance @ move.T
        swing = max(np.trace(spread[:3, :3] - self.covariance[:3, :3]), 0.0)
        spread[:3, :3] += swing * np.trace(spread[3:, 3:]) * np.eye(3)  # a turn moves it on an arc
        shift = apply(T_target_source, anchor) - apply(self.T_target_source, anchor)
        change = np.concatenate([shift, vector_from_rotation(T_target_source[:3, :3] @ rotation.T)])
        return bool(change @ np.linalg.lstsq(spread + slack, change, rcond=0)[0] <= _GATE)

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
        return apply(self.T_target_source, source), np.sqrt(_GATE * np.maximum(variance, 0))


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
