"""What a sensor saw from where: the empty space in front of a cloud, and a viewpoint where none is given."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array

_CELL = 2.0  # voxels, at the cloud's median range
_SAMPLE = 1500
_VISIBLE = 0.55


class Sight(NamedTuple):
    """The range of the nearest surface in each direction from `eye`, on the faces of a cube."""

    eye: Array
    depths: Array  # (6, side, side), infinite where nothing was seen


def sight_from(points: Array, slants: Array, lone: Array, eye: Array) -> Sight | None:
    """None if much of the cloud is hidden from `eye`, as in a map: no one sensor there has seen it.

    Each cell takes the nearest depth of those around it, so that an edge is never called empty space.
    `lone` points have no normal, but they too stopped a ray.
    """
    typical = np.median(np.linalg.norm(points[:: len(points) // 200 + 1] - eye, axis=1))
    side = int(np.clip(2 * typical / _CELL, 8, 200))
    depths, hidden = np.full((6, side, side), np.inf, np.float32), np.empty(len(points))
    kernels.visibility.project(points, eye, depths, hidden)
    if np.mean(hidden < 3 + 2 / np.maximum(slants, 0.1)) < _VISIBLE:
        return None
    kernels.visibility.project(lone, eye, depths, np.empty(len(lone)))
    safe = depths.copy()
    for lines in (safe, safe.transpose(0, 2, 1)):
        before = lines.copy()
        np.minimum(lines[:, 1:], before[:, :-1], out=lines[:, 1:])
        np.minimum(lines[:, :-1], before[:, 1:], out=lines[:, :-1])
    return Sight(eye, np.where(depths < np.inf, safe, depths))


def facing(points: Array, normals: Array, eye: Array) -> tuple[Array, Array]:
    """The normals, each turned to the side that `eye` is on, and the cosine at which it sees each."""
    rays = eye.astype(np.float32) - points
    cosines = np.einsum("ij,ij->i", rays, normals) / np.sqrt(np.einsum("ij,ij->i", rays, rays) + 1e-12)
    return normals * np.copysign(1, cosines, dtype=np.float32)[:, None], np.abs(cosines)


def find_viewpoint(points: Array, normals: Array, origin: Array, mean: Array) -> tuple[Array, bool]:
    """A place to turn the normals to, and whether it is the frame's `origin`, where sensors put themselves.

    Scenes are mostly seen from their hollow side. The origin is believed if it sees most surfaces from that
    side, unless it is the `mean` of the raw points, which says only that someone has centred them. Raw points
    crowd towards their sensor, and where that shows clearly, it decides.
    """
    step = len(points) // _SAMPLE + 1
    points, normals = points[::step].astype(float), normals[::step]
    centre = points.mean(axis=0)
    radius = float(np.sqrt(((points - centre) ** 2).sum(axis=1).mean()))
    eye, turned = _hollow_side(points, normals, centre, radius)
    distance = np.linalg.norm(origin - centre) / radius
    agreeing = np.mean(((origin - points) * turned).sum(axis=1) > 0)
    believed = agreeing > 0.6 if distance < 0.7 else distance < 6 and agreeing > 0.75
    crowding = (mean - centre) / radius
    towards = crowding @ (origin - centre) / (radius * distance + 1e-12)
    if distance > 1 and abs(towards) > max(0.2, 0.95 * np.linalg.norm(crowding)):
        believed = towards > 0 and (believed or distance < 2.5)  # a sensor that looks one way
    elif not believed and np.linalg.norm(origin - mean) < 0.3 * radius:  # open country has no hollow side
        believed = _stands_clear(points, normals, origin)
    return (origin, True) if believed and np.abs(origin - mean).max() > 0.1 else (eye, False)


def _hollow_side(points: Array, normals: Array, centre: Array, radius: float) -> tuple[Array, Array]:
    """A place there, and the normals turned to it."""
    offsets = points - centre
    pull, depth = np.tanh(-5 * (offsets * normals).sum(axis=1) / radius) @ normals, 0.5
    for _ in range(4):
        direction = pull / (np.linalg.norm(pull) + 1e-12)
        reach = min(depth * (float((offsets @ direction).std()) + 0.02 * radius), 1.5 * radius)
        eye = centre + reach * direction
        turned, _ = facing(points, normals, eye)
        pull = turned.sum(axis=0)
        if np.linalg.norm(pull) < 0.2 * len(points):  # surfaces on all sides: the eye is among them
            break
        depth = 5.0
    return eye, turned


def _stands_clear(points: Array, normals: Array, eye: Array) -> bool:
    """Whether `eye` is off the surfaces nearest to it, unlike the origin of a robot's base on the ground."""
    ranges = np.linalg.norm(points - eye, axis=1)
    near = ranges <= np.quantile(ranges, 0.2)
    return bool(np.quantile(facing(points[near], normals[near], eye)[1], 0.25) > 0.1)
