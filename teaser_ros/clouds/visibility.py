"""The free space between a sensor and its cloud, and an estimate of the viewpoint where none is given."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array

_CELL = 2.0  # voxels, at the cloud's median range
_CELLS_PER_SIDE = 8, 200
_VISIBLE_SHARE, _VISIBLE_SMOOTH_SHARE = 0.55, 0.85  # of a cloud that one sensor saw
_HIDDEN_DEPTH, _CELL_DEPTH = 3, 2  # voxels behind the nearest point of a cell; a slanted surface spans more

# The tests of whether the sensor stood at the origin. Distances are in RMS radii of the cloud.
_INSIDE, _OUTSIDE, _NEARBY, _FAR = 0.7, 1, 2.5, 6  # from the cloud's centre
_AGREEING_INSIDE, _AGREEING_OUTSIDE = 0.6, 0.75  # the share of the surfaces that it sees from the hollow side
_CROWDING, _CROWDING_COSINE = 0.2, 0.95  # how far the raw points' mean is pulled towards it, and how straight
_NEAR_MEAN = 0.3
_CAMERA_RANGE, _CAMERA_COSINE = 3, 0.88  # a depth camera's cloud lies along its frame's z axis
_CENTRED = 0.1  # voxels from the raw points' mean
_SURROUNDED = 0.2  # the length of the mean normal, below which surfaces lie on all sides


class DepthCubeMap(NamedTuple):
    """The range of the nearest surface in each direction from `viewpoint`, on the faces of a cube."""

    viewpoint: Array
    depths: Array  # (6, side, side), infinite where nothing was seen


def build_depth_map(
    points: Array, incidence: Array, smooth: Array, lone: Array, viewpoint: Array
) -> DepthCubeMap | None:
    """None if much of the cloud is hidden from `viewpoint`, as in a map: no one sensor there has seen it.

    Each cell takes the nearest depth of those around it, so that an edge is never called free space.
    `lone` points have no normal, but they too stopped a ray. Rain hides much without stopping many rays, so
    it is enough if the `smooth` surfaces do not hide each other.
    """
    typical = np.median(np.linalg.norm(points[:: len(points) // 200 + 1] - viewpoint, axis=1))
    side = int(np.clip(2 * typical / _CELL, *_CELLS_PER_SIDE))

    def project(rows: Array | slice) -> tuple[Array, float]:
        """The depths of these points, and the share of them that is visible."""
        depths, hidden = np.full((6, side, side), np.inf, np.float32), np.empty(len(points[rows]))
        kernels.visibility.project(points[rows], viewpoint, depths, hidden)
        visible = hidden < _HIDDEN_DEPTH + _CELL_DEPTH / np.maximum(incidence[rows], 0.1)
        return depths, np.count_nonzero(visible) / max(len(visible), 1)

    depths, visible = project(slice(None))
    if visible < _VISIBLE_SHARE and project(smooth)[1] < _VISIBLE_SMOOTH_SHARE:
        return None
    kernels.visibility.project(lone, viewpoint, depths, np.empty(len(lone)))
    safe = depths.copy()
    for face_rows in (safe, safe.transpose(0, 2, 1)):
        before = face_rows.copy()
        np.minimum(face_rows[:, 1:], before[:, :-1], out=face_rows[:, 1:])
        np.minimum(face_rows[:, :-1], before[:, 1:], out=face_rows[:, :-1])
    return DepthCubeMap(viewpoint, np.where(depths < np.inf, safe, depths))


def cosines_to(viewpoint: Array, points: Array, normals: Array) -> Array:
    """Between each normal and the ray from its point to `viewpoint`."""
    rays = np.array(points.T, order="C")  # by columns, since sums over rows of three are slow
    x, y, z = viewpoint.astype(points.dtype)[:, None] - rays
    return (x * normals[:, 0] + y * normals[:, 1] + z * normals[:, 2]) / np.sqrt(
        x * x + y * y + z * z + 1e-12
    )


def find_viewpoint(points: Array, normals: Array, origin: Array, mean: Array) -> tuple[Array, bool]:
    """A viewpoint to turn the normals to, and whether it is the frame's `origin`, as in a raw scan.

    Scenes are mostly seen from their hollow side. The origin is believed if it sees most surfaces from that
    side, unless it is the `mean` of the raw points, which says only that someone has centred them. Raw points
    crowd towards their sensor, and where that shows clearly, it decides.
    """
    points = points.astype(float)
    centre = points.mean(axis=0)
    radius = float(np.sqrt(((points - centre) ** 2).sum(axis=1).mean()))
    viewpoint, turned = _hollow_side(points, normals, centre, radius)
    distance = np.linalg.norm(origin - centre) / radius
    agreeing = np.mean(((origin - points) * turned).sum(axis=1) > 0)
    # At the end of a long hall the sensor is far from the middle of the surfaces, but not from its points.
    inside = min(distance, np.linalg.norm(origin - mean) / radius) < _INSIDE
    believed = agreeing > _AGREEING_INSIDE if inside else distance < _FAR and agreeing > _AGREEING_OUTSIDE
    believed |= (
        _OUTSIDE < distance < _CAMERA_RANGE and (centre - origin)[2] > _CAMERA_COSINE * distance * radius
    )
    crowding = (mean - centre) / radius
    towards = crowding @ (origin - centre) / (radius * distance + 1e-12)
    if distance > _OUTSIDE and abs(towards) > max(_CROWDING, _CROWDING_COSINE * np.linalg.norm(crowding)):
        believed = towards > 0 and (believed or distance < _NEARBY)  # a sensor that looks one way
    elif (
        not believed and np.linalg.norm(origin - mean) < _NEAR_MEAN * radius
    ):  # open country has no hollow side
        believed = _stands_clear(points, normals, origin)
    return (origin, True) if believed and np.abs(origin - mean).max() > _CENTRED else (viewpoint, False)


def _hollow_side(points: Array, normals: Array, centre: Array, radius: float) -> tuple[Array, Array]:
    """A viewpoint on the concave side of the surfaces, and the normals turned to it."""
    offsets = points - centre
    pull, depth = np.tanh(-5 * (offsets * normals).sum(axis=1) / radius) @ normals, 0.5
    for _ in range(4):
        direction = pull / (np.linalg.norm(pull) + 1e-12)
        reach = min(depth * (float((offsets @ direction).std()) + 0.02 * radius), 1.5 * radius)
        viewpoint = centre + reach * direction
        turned = normals * np.copysign(1, cosines_to(viewpoint, points, normals))[:, None]
        pull = np.ones(len(turned)) @ turned
        if np.linalg.norm(pull) < _SURROUNDED * len(points):
            break  # there are surfaces on all sides, and the viewpoint is among them
        depth = 5.0
    return viewpoint, turned


def _stands_clear(points: Array, normals: Array, viewpoint: Array) -> bool:
    """Whether `viewpoint` is off the surfaces nearest to it, unlike a robot's base on the ground."""
    ranges = np.linalg.norm(points - viewpoint, axis=1)
    near = ranges <= np.quantile(ranges, 0.2)
    return bool(np.quantile(np.abs(cosines_to(viewpoint, points[near], normals[near])), 0.25) > 0.1)
