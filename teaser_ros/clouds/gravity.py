"""Which way is up, from the surfaces alone: floors face that way, and walls face across it."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..arrays import Array
from .downsample import evenly

_SAMPLE, _TRIALS = 1500, 120
_LEVEL, _UPRIGHT = 0.985, 0.1  # cosines with the vertical, of a floor's normal and a wall's
_NEAR_Z = 0.8  # the cosine within which an axis is taken to be the frame's own vertical
LEANING = 0.5  # and that within which it may be the vertical of a tilted sensor
_DISTINCT = 0.9
_Z = np.array([0.0, 0.0, 1.0])


class Sampled(Protocol):
    """A prepared cloud or a map."""

    def sample(self, most: int) -> tuple[Array, Array, Array]: ...


def likely_ups(cloud: Sampled, most: int) -> list[Array]:
    """Unit vectors in a scan's frame, the likeliest first. Most sensors are mounted with z roughly up."""
    points, normals, _ = cloud.sample(_SAMPLE)
    axes = vertical_axes(normals.astype(float), most)
    signed = [_above_floor(axis, points, normals) for axis in axes]
    upright = [axis * np.sign(axis[2]) for axis in axes if abs(axis[2]) > _NEAR_Z] or [_Z]
    leaning = [axis * np.sign(axis[2]) for axis in axes if abs(axis[2]) > LEANING]
    return _distinct([upright[0], *leaning, *signed, *(-axis for axis in signed)], most)


def up_of_map(cloud: Sampled) -> Array:
    """The z axis, unless the map is clearly thinnest along another axis of its surfaces."""
    points, normals, _ = cloud.sample(_SAMPLE)
    axes = vertical_axes(normals.astype(float), 3)
    if not axes or any(abs(axis[2]) > _LEVEL for axis in axes) and _is_thin(points, _Z, axes):
        return _Z
    axis = min(axes, key=lambda axis: float(np.std(points @ axis)))
    return axis * np.sign(axis[2]) if abs(axis[2]) > _NEAR_Z else _above_floor(axis, points, normals)


def may_be_inverted(cloud: Sampled, up: Array) -> bool:
    """Whether most level surfaces lie above the rest: under a large ceiling, or in a map made upside down."""
    points, normals, _ = cloud.sample(_SAMPLE)
    return bool(_above_floor(up, points, normals) @ up < 0)


def _is_thin(points: Array, axis: Array, axes: list[Array]) -> bool:
    """A building of several floors may be somewhat higher than it is wide."""
    return bool(np.std(points @ axis) < 3 * min(np.std(points @ other) for other in axes))


def vertical_axes(normals: Array, most: int) -> list[Array]:
    """Directions that most surfaces face along or across, best first: normals, or cross products of two."""
    trials = normals[evenly(len(normals), _TRIALS)]
    crosses = np.cross(trials, np.roll(trials, len(trials) // 3, axis=0))
    lengths = np.linalg.norm(crosses, axis=1)
    trials = np.vstack([trials, crosses[lengths > 0.5] / lengths[lengths > 0.5, None]])
    cosines = np.abs(trials @ normals.T)
    support = 2 * (cosines > _LEVEL).sum(axis=1) + (cosines < _UPRIGHT).sum(axis=1)
    return [
        _polish(axis, normals) for axis in _distinct(list(trials[np.argsort(-support)]), most, signed=False)
    ]


def _polish(axis: Array, normals: Array) -> Array:
    for _ in range(3):
        cosines = np.abs(normals @ axis)
        floors, walls = normals[cosines > _LEVEL], normals[cosines < _UPRIGHT]
        axis = np.linalg.eigh(floors.T @ floors - walls.T @ walls + np.outer(axis, axis))[1][:, 2]
    return np.ascontiguousarray(axis)  # as the kernels take it


def _above_floor(axis: Array, points: Array, normals: Array) -> Array:
    """The axis or its opposite: level surfaces mostly lie below the rest."""
    level, heights = np.abs(normals @ axis) > _DISTINCT, points @ axis
    if level.all() or not level.any():
        return axis
    return axis if heights[level].mean() < heights[~level].mean() else -axis


def _distinct(axes: list[Array], most: int, signed: bool = True) -> list[Array]:
    kept: list[Array] = []
    for axis in axes:
        if len(kept) < most and all(
            (axis @ other if signed else abs(axis @ other)) < _DISTINCT for other in kept
        ):
            kept.append(axis)
    return kept
