"""The local frames in which the stages work: centred on each cloud, and level where gravity is known."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, as_finite
from ..errors import InputError
from .transforms import rotation_from_vector, skew, transform_from


class LocalFrames(NamedTuple):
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
        """Local directions, as rows, in the target's frame."""
        return local if self.target_level is None else local @ self.target_level

    def in_source(self, local: Array) -> Array:
        """The source's local points in its own frame."""
        turned = local if self.source_level is None else local @ self.source_level
        return self.source_origin + self.unit * turned

    def in_target(self, local: Array) -> Array:
        """The target's local points in its own frame."""
        return self.target_origin + self.direction(local if self.unit == 1 else self.unit * local)

    def between_origins(self, local: Array) -> Array:
        """A local pose along the caller's axes and in the caller's unit, but between the two origins."""
        if self.target_level is None and self.unit == 1:
            return local
        return transform_from(self.rotation(local[:3, :3]), self.direction(self.unit * local[:3, 3]))

    def transform(self, local: Array) -> Array:
        """A local pose as `T_target_source`."""
        return transform_from(*uncentred(self.between_origins(local), self.source_origin, self.target_origin))


def uncentred(pose: Array, source_origin: Array, target_origin: Array) -> tuple[Array, Array]:
    """From a pose between these origins, the 3×3 corner and the translation of `T_target_source`."""
    linear = pose[:3, :3].copy()
    return linear, target_origin + pose[:3, 3] - linear.dot(source_origin)


def levelling(gravity: Any, name: str = "gravity") -> Array:
    """The smallest rotation after which `gravity` points along -z. None means that it already does."""
    down = np.array([0.0, 0.0, -1.0]) if gravity is None else as_finite(gravity, name, (3,))
    if not down.any():
        raise InputError(f"{name} must not be zero")
    down /= np.abs(down).max()
    axis = skew([0, 0, 1]) @ down
    sine = np.linalg.norm(axis)
    return rotation_from_vector((axis / sine if sine else np.array([1.0, 0, 0])) * np.arctan2(sine, -down[2]))


def levelled(points: Array, level: Array | None) -> Array:
    return points if level is None else points @ level.T
