"""What a robot knows already, and the local frames in which the stages work."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, as_finite, as_numbers
from .errors import InputError
from .geometry import (
    apply,
    as_rotation,
    nearest_yaw,
    rotation_from_vector,
    skew,
    transform_from,
    vector_from_rotation,
)
from .settings import Settings, resolve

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
    matrix, spread = as_finite(pose, "prior", (4, 4)), as_numbers(covariance, "prior_covariance")
    if np.abs(matrix[3] - [0, 0, 0, 1]).max() > 1e-6:
        raise InputError("prior must end in the row 0 0 0 1; is it transposed?")
    spread = as_finite(spread.reshape(6, 6) if spread.shape == (36,) else spread, "prior_covariance", (6, 6))
    size = np.abs(spread).max()
    if np.abs(spread - spread.T).max() > 1e-6 * size or np.linalg.eigvalsh(spread)[0] < -1e-9 * size:
        raise InputError("prior_covariance must be symmetric and positive semidefinite")
    rotation = as_rotation(matrix[:3, :3], "prior's rotation")
    if planar:
        return Prior(transform_from(nearest_yaw(rotation), matrix[:3, 3] * [1, 1, 0]), spread)
    return Prior(transform_from(rotation, matrix[:3, 3]), spread)


def with_gravity(settings: Settings, source: Any, target: Any) -> tuple[Settings, Array | None, Array | None]:
    """The settings, yaw-only if gravity is known, and for each side the rotation that makes z point up."""
    if source is None and target is None:
        return settings, None, None
    if settings.motion == "planar":
        raise InputError("motion = planar works in the xy plane and takes no gravity; use motion = yaw")
    if settings.motion == "free" and (source is None or target is None):
        raise InputError("give both source_gravity and target_gravity, or motion = yaw if the other has z up")
    levels = _levelling(source, "source_gravity"), _levelling(target, "target_gravity")
    return resolve(settings, {"motion": "yaw"}), *levels


def _levelling(gravity: Any, name: str) -> Array:
    down = np.array([0.0, 0.0, -1.0]) if gravity is None else as_finite(gravity, name, (3,))
    if not down.any():
        raise InputError(f"{name} must not be zero")
    down /= np.abs(down).max()
    axis = skew([0, 0, 1]) @ down
    sine = np.linalg.norm(axis)
    return rotation_from_vector((axis / sine if sine else np.array([1.0, 0, 0])) * np.arctan2(sine, -down[2]))


class Frames(NamedTuple):
    """Local coordinates are `level @ (point - origin) / unit`. A level of None is the identity."""

    source_origin: Array
    target_origin: Array
    source_level: Array | None = None
    target_level: Array | None = None
    unit: float = 1.0

    def rotation(self, local: Array) -> Array:
        """A local rotation, or any linear map, between the caller's frames."""
        if self.source_level is None or self.target_level is None:
            return local
        return self.target_level.T @ local @ self.source_level

    def direction(self, local: Array) -> Array:
        """Directions, as rows, in the target's frame."""
        return local if self.target_level is None else local @ self.target_level

    def place(self, local: Array) -> Array:
        """Points in the target's frame."""
        return self.target_origin + self.direction(local if self.unit == 1 else self.unit * local)

    def transform(self, local: Array) -> Array:
        """A local pose as `T_target_source`."""
        matrix = local.copy()
        matrix[:3, :3] = linear = self.rotation(local[:3, :3])
        matrix[:3, 3] = self.place(local[:3, 3]) - linear.dot(self.source_origin)
        return matrix


def within_noise(prior: Prior, frames: Frames, noise: float, radius: float) -> Callable[[Array], bool]:
    """A test of whether a coarse local pose, good to `noise` over `radius`, agrees with the prior."""
    slack = np.diag(
        [(frames.unit * noise) ** 2] * 3 + [(noise / max(radius, noise)) ** 2 if noise else 0.0] * 3
    )
    return lambda pose: prior.admits(frames.transform(pose), frames.source_origin, slack)


def levelled(points: Array, level: Array | None) -> Array:
    return points if level is None else points @ level.T
