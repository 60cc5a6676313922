"""What is done to a raw scan first: cropping by range and body, and undoing the motion during its sweep."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_finite, as_float64, as_numbers, as_points
from ..errors import InputError
from ..geometry import as_rotation, skew, transform_from, vector_from_rotation
from ..settings import Settings, resolve
from .voxel_size import is_map_for

_SMALL_ANGLE = 1e-4  # in radians, below which the formulas for a twist cancel, and their limits stand in


def crops(settings: Settings) -> bool:
    return bool(settings.min_range or settings.max_range or settings.body_box)


def crop(points: Array, settings: Settings, viewpoint: Array | None = None) -> Array:
    """The points, with NaN for those out of range or inside the body box, so that rows keep their numbers."""
    if not crops(settings):
        return points
    offsets = points if viewpoint is None else points - viewpoint
    with np.errstate(over="ignore", invalid="ignore"):
        ranges = np.sqrt(np.einsum("ij,ij->i", offsets, offsets, dtype=float))
        removed = (ranges < (settings.min_range or 0)) | (ranges > (settings.max_range or np.inf))
        if settings.body_box:
            low, high = np.array(settings.body_box.split(), float).reshape(2, 3)
            removed |= ((points >= low) & (points <= high)).all(axis=1)
    return np.where(removed[:, None], np.nan, points)


def for_cloud(settings: Settings, cloud: Array, other: Array) -> Settings:
    """The settings for one cloud of a pair: with no cropping, if it is the other's map."""
    return uncropped(settings) if crops(settings) and is_map_for(cloud, other) else settings


def uncropped(settings: Settings) -> Settings:
    return resolve(settings, {"min_range": None, "max_range": None, "body_box": ""})


def as_times(times: Any, count: int) -> Array:
    array = as_float64(as_numbers(times, "times"))
    if array.shape != (count,):
        raise InputError(f"times must hold one number for each of {count:,} points, not shape {array.shape}")
    return np.where(np.isfinite(array), array, 0.0)


def deskew(points: ArrayLike, times: ArrayLike, motion: ArrayLike, duration_s: float) -> Array:
    """The points of a sweep in the frame that the sensor had at time 0.

    `times` are in seconds. `motion` is the sensor's pose after `duration_s`, in its frame at time 0. Its
    velocity and turn rate are taken as constant, so it moves on a helix.
    """
    cloud = as_float64(as_points(points, "points", Settings.max_points, "max_points"))
    step = as_finite(motion, "motion", (4, 4))
    if not 0 < duration_s < np.inf:
        raise InputError(f"duration_s must be positive, not {duration_s}")
    twist = twist_of(transform_from(as_rotation(step[:3, :3], "motion's rotation"), step[:3, 3]))
    return move_by_twist(cloud, twist, as_times(times, len(cloud)) / duration_s)


def twist_of(motion: Array) -> Array:
    """The constant (velocity, turn rate) that makes this motion in unit time: its logarithm."""
    turn = vector_from_rotation(motion[:3, :3])
    half = math.hypot(*turn.tolist()) / 2
    second = (1 - half / math.tan(half)) / (2 * half) ** 2 if half > _SMALL_ANGLE else 1 / 12
    cross, shift = skew(turn), motion[:3, 3]
    once = cross.dot(shift)
    velocity = shift - once / 2 + second * cross.dot(once)
    return np.concatenate([velocity, turn])


def move_by_twist(points: Array, twist: Array, amounts: Array) -> Array:
    """Each point moved by exp(amount × twist)."""
    cross, shares = skew(twist[3:]).T, amounts[:, None]
    first, second, third = _series(np.abs(shares) * np.linalg.norm(twist[3:]))
    once, velocity = points @ cross, twist[:3]
    turned = points + shares * (first * once + shares * second * (once @ cross))
    return turned + shares * (
        velocity + shares * (second * (velocity @ cross) + shares * third * (velocity @ cross @ cross))
    )


def motion_of(twist: Array) -> Array:
    """The inverse of `twist_of`."""
    origin, *axes = move_by_twist(np.eye(4, 3, -1), twist, np.ones(4))
    return transform_from(np.transpose(axes - origin), origin)


def _series(angle: Any) -> tuple[Any, Any, Any]:
    """The three coefficients of Rodrigues' formula and its integral."""
    angle = np.maximum(angle, _SMALL_ANGLE)
    sine = np.sin(angle)
    return sine / angle, (1 - np.cos(angle)) / angle**2, (angle - sine) / angle**3
