"""Rotations and 4×4 transforms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_finite
from ..errors import InputError

_IDENTITY = np.eye(4)


def skew(vector: ArrayLike) -> Array:
    x, y, z = np.asarray(vector, dtype=float).tolist()
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def rotation_from_vector(vector: ArrayLike) -> Array:
    """The rotation about `vector` by its length in radians."""
    x, y, z = np.asarray(vector, dtype=float).tolist()
    angle = math.hypot(x, y, z)
    share = math.sin(angle / 2) / angle if angle else 0.0
    return _rotation(share * x, share * y, share * z, math.cos(angle / 2))


def _rotation(x: float, y: float, z: float, w: float) -> Array:
    return np.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)],
            [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)],
            [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)],
        ]
    )


def quaternion_from_rotation(rotation: Array) -> Array:
    """The unit quaternion (x, y, z, w), with w >= 0."""
    return np.array(_quaternion(rotation))


def _quaternion(rotation: Array) -> list[float]:
    (a, b, c), (d, e, f), (g, h, i) = rotation.tolist()
    outer = (
        (1 + a - e - i, b + d, c + g, h - f),
        (b + d, 1 - a + e - i, f + h, c - g),
        (c + g, f + h, 1 - a - e + i, d - b),
        (h - f, c - g, d - b, 1 + a + e + i),
    )
    diagonal = [outer[k][k] for k in range(4)]
    row = outer[diagonal.index(max(diagonal))]
    length = math.copysign(math.hypot(*row), row[3])
    return [part / length for part in row]


def rotation_from_quaternion(xyzw: ArrayLike) -> Array:
    quaternion = np.asarray(xyzw, dtype=float)
    return _rotation(*(quaternion / np.linalg.norm(quaternion)).tolist())


def vector_from_rotation(rotation: Array) -> Array:
    x, y, z, w = _quaternion(rotation)
    sine = math.hypot(x, y, z)
    share = 2 * math.atan2(sine, w) / sine if sine else 0.0
    return np.array([share * x, share * y, share * z])


def nearest_rotation(matrix: Array) -> Array:
    """The proper rotation R that maximises trace(Rᵀ matrix)."""
    left, _, right = np.linalg.svd(matrix)
    nearest = left.dot(right)
    (a, b, c), (d, e, f), (g, h, i) = nearest.tolist()
    if a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g) < 0:
        left[:, 2] *= -1
        return left.dot(right)
    return nearest


def nearest_yaw(matrix: Array) -> Array:
    """The same among the rotations about z."""
    return rotation_from_vector([0, 0, math.atan2(matrix[1, 0] - matrix[0, 1], matrix[0, 0] + matrix[1, 1])])


def angle_between(first: Array, second: Array) -> float:
    """The angle in radians between two rotations, accurate near zero."""
    chord = math.sqrt(float(((first - second) ** 2).sum()) / 8)
    return 2 * math.asin(min(chord, 1.0))


def transform_from(rotation: ArrayLike, translation: ArrayLike) -> Array:
    matrix = _IDENTITY.copy()
    matrix[:3, :3] = rotation
    matrix[:3, 3] = translation
    return matrix


def inverse(rigid: Array) -> Array:
    return transform_from(rigid[:3, :3].T, -rigid[:3, :3].T @ rigid[:3, 3])


def apply(transform: Array, points: Array) -> Array:
    return points @ transform[:3, :3].T + transform[:3, 3]


def pose_error(estimate: Array, truth: Array) -> tuple[float, float]:
    """Degrees and distance between two transforms. Scale and rounding are projected out of the rotations."""
    angle = angle_between(nearest_rotation(estimate[:3, :3]), nearest_rotation(truth[:3, :3]))
    return math.degrees(angle), float(np.linalg.norm(estimate[:3, 3] - truth[:3, 3]))


def as_rotation(value: Any, name: str) -> Array:
    """A proper rotation. Rounding, as in a matrix printed to a few decimals, is projected away."""
    matrix = as_finite(value, name, (3, 3))
    rotation = nearest_rotation(matrix)
    if np.abs(rotation - matrix).max() > 1e-2:
        raise InputError(f"{name} must be a proper rotation: orthonormal, with determinant +1")
    return rotation


def as_transform(value: Any, name: str) -> Array:
    """A finite 4×4 matrix with the last row of a transform. It may include a scale."""
    matrix = as_finite(value, name, (4, 4))
    if np.abs(matrix[3] - [0, 0, 0, 1]).max() > 1e-6:
        raise InputError(f"{name} must end in the row 0 0 0 1; is it transposed?")
    return matrix


def as_pose(value: Any, name: str) -> Array:
    """A rigid transform, with the rounding projected out of its rotation."""
    matrix = as_transform(value, name)
    return transform_from(as_rotation(matrix[:3, :3], f"{name}'s rotation"), matrix[:3, 3])
