"""The frame of a group of scans in no order. Its floor, and how the scans were held, tell where up is."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...clouds.gravity import vertical_axes
from ...clouds.prepared import PreparedCloud
from ...geometry import apply, inverse, transform_from
from ...geometry.frames import levelling
from ...io.crs import CoordinateSystem
from .survey import Survey

_SAMPLES = 6000  # of the whole group
_LEVEL, _UPRIGHT = 0.985, 0.03  # cosines with the vertical, of a floor's normal and of a plumb wall's
_LEAST_SURFACE = 0.04  # the share of the samples that makes a floor, or walls
_MOST_SCANS = 0.6
_HELD, _SLOPE, _PLUMB = np.cos(np.radians([35, 15, 1]))
_THINNER = 0.7  # than along any other axis
_ONE_SIDED = 3.0  # times as much faces up as down, where there is no ceiling
_LOW_SENSOR = 0.67  # of the scene's height; a sensor that sees only a ceiling is at the far end from it
_Z = np.array([0.0, 0.0, 1.0])


def sensor_of(cloud: PreparedCloud) -> Array:
    """In the scan's own frame. Its middle, if that is unknown."""
    return cloud.origin + (cloud.voxel_size * cloud.depth_map.viewpoint if cloud.depth_map else 0)


def framed(survey: Survey, members: Array, poses: Array) -> tuple[Array, CoordinateSystem | None]:
    """In the frame of the first scan that has a coordinate system, or else of the first scan.

    That frame is turned upright, unless the scan's file or the setting `motion` says that it is.
    """
    headers = [survey.headers[scan] for scan in members]
    located = [place for place, header in enumerate(headers) if header.crs and header.crs.records]
    header = headers[anchor := located[0] if located else 0]
    poses = inverse(poses[anchor]) @ poses
    if header.pose is not None and not np.allclose(header.pose, np.eye(4)):
        poses = header.pose @ poses
    elif not located and len(members) > 1 and survey.settings.motion == "free":
        poses = upright_frame([survey.clouds[scan] for scan in members], poses) @ poses
    return poses, header.crs


def upright_frame(clouds: Sequence[PreparedCloud], poses: Array) -> Array:
    """`T_upright_first`, for `poses` that are `T_first_scan`. It is the identity where nothing shows up."""
    most = max(_SAMPLES // len(clouds), 100)
    placed = list(zip(clouds, poses, strict=True))
    points = np.vstack([apply(T, each.origin + each.voxel_size * each.sample(most)[0]) for each, T in placed])
    normals = np.vstack([each.sample(most)[1] @ T[:3, :3].T for each, T in placed])
    sensors = np.array([apply(T, sensor_of(each)) for each, T in placed])
    held = _common_direction(poses[:, :3, 2])
    if (axis := _floor_axis(points, normals, held)) is None:
        return np.eye(4)
    # A scanner's z axis usually points up, and a camera's y axis down.
    hints = [each for each in (held, _common_direction(-poses[:, :3, 1]), _Z) if each is not None]
    up = _upwards(axis, hints, points, normals, sensors)
    # A levelled scanner knows the vertical better than ground that slopes. Only walls can overrule it.
    own = _Z if held is None else held
    own = own * np.sign(own @ up)
    walls = [np.mean(np.abs(normals @ each) < _UPRIGHT) for each in (own, up)]
    if own @ up > _SLOPE and walls[1] < walls[0] + _LEAST_SURFACE:
        up = own
    turn = np.eye(3) if up[2] > _PLUMB else levelling(-up)
    return transform_from(turn, sensors[0] - turn @ sensors[0])


def _common_direction(directions: Array) -> Array | None:
    middle = np.median(directions, axis=0)
    middle /= np.linalg.norm(middle) + 1e-12
    return middle if np.mean(directions @ middle > _HELD) > _MOST_SCANS else None


def _floor_axis(points: Array, normals: Array, held: Array | None) -> Array | None:
    """Near the scans' common z axis if they have one, and else the one along which the scene is thinnest."""
    axes = vertical_axes(normals, 3)
    if held is not None:
        axes = [axis for axis in axes if abs(axis @ held) > _HELD]
    else:
        extents = np.array([np.std(points @ axis) for axis in axes])
        axes = [axis for axis, own in zip(axes, extents, strict=True) if np.sum(_THINNER * extents < own) < 2]
    return next((axis for axis in axes if np.mean(np.abs(normals @ axis) > _LEVEL) > _LEAST_SURFACE), None)


def _upwards(axis: Array, hints: list[Array], points: Array, normals: Array, sensors: Array) -> Array:
    """The side that more level surfaces face, if that is clearly the ground or no hint lies along `axis`."""
    facing = sorted(((np.mean(normals @ each > _LEVEL), each) for each in (axis, -axis)), key=lambda x: x[0])
    (less, _), (more, up) = facing
    low, high = np.quantile(points @ up, [0.02, 0.98])
    if more > _ONE_SIDED * less and np.median(sensors @ up) < low + _LOW_SENSOR * (high - low):
        return up
    return next((up * np.sign(hint @ up) for hint in hints if abs(hint @ up) > _HELD), up)
