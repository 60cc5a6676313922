"""Turns and shifts that might map a scene onto itself.

Matches alone can miss them: they favour the pose that puts both sensors at one position, since what is seen
alike is described alike.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..geometry import apply, rotation_from_vector, transform_from
from .downsample import evenly
from .prepared import PreparedCloud

_SAMPLE = 1200
_FACING, _PARALLEL, _PERPENDICULAR = 0.8, 0.98, 0.2  # cosines
_SQUARE = 3  # voxels by which the sides of a square room may differ
_PROBES = 150  # for each axis
_LINE_WIDTH = 2.0  # the width of the line along which a probe slides, in voxels
_NEAREST, _FURTHEST = 6, 400  # shifts, in voxels
_PEAK_SHARE = 0.3  # of the probes that land without a shift
_PEAKS = 4  # for each axis


def likely_turns(cloud: PreparedCloud, axis: Array | None) -> list[Array]:
    """Half and quarter turns, in local coordinates, of the box that the main planes span.

    With `axis`, only those about it. Whether the cloud really has one is for the caller to test.
    """
    points, normals, _ = cloud.sample(_SAMPLE)
    axes = main_axes(normals, axis)
    if axes is None:
        return []
    ordered = np.sort(points @ axes.T, axis=0)
    low, high = ordered[len(ordered) // 100], ordered[-1 - len(ordered) // 100]
    centre, sides = (low + high) / 2 @ axes, high - low
    turns = []
    for index in range(3 if axis is None else 1):
        square = abs(sides[index - 1] - sides[index - 2]) < _SQUARE
        for angle in (math.pi, math.pi / 2, -math.pi / 2) if square else (math.pi,):
            rotation = rotation_from_vector(angle * axes[index])
            turns.append(transform_from(rotation, centre - rotation @ centre))
    return turns


def likely_shifts(
    small: PreparedCloud, large: PreparedCloud, T_large_small: Array, signed: bool, budget: Budget
) -> Iterator[Array]:
    """Other poses of `small`, a whole number of bays along a main axis, as in a row of pillars or racks.

    Surfaces that face an axis slide along it. At a repeat, many of them land on such a surface again.
    """
    points, normals, _ = small.sample(_SAMPLE)
    points, normals = apply(T_large_small, points), normals @ T_large_small[:3, :3].T
    axes = main_axes(normals, None)
    if axes is None:
        return
    surfaces = _within_reach(large, points)
    for index in range(3):
        if budget.stops("refinement"):
            return
        frame = np.roll(axes, -index, axis=0).astype(np.float32)
        probes = _facing(points, normals, frame, signed, _PROBES)
        landings = _facing(*surfaces, frame, signed, len(large.surface))
        for shift in _peak_shifts(_votes_by_shift(probes, landings)):
            yield transform_from(np.eye(3), shift * frame[0]) @ T_large_small


def _within_reach(cloud: PreparedCloud, points: Array) -> tuple[Array, Array]:
    """The surface points and normals that `points` could slide to, which is little of a large map."""
    low, high = points.min(axis=0) - _FURTHEST - _LINE_WIDTH, points.max(axis=0) + _FURTHEST + _LINE_WIDTH
    inside = np.ones(len(cloud.surface), bool)
    for column, least, most in zip(cloud.surface.T, low.tolist(), high.tolist(), strict=True):
        inside &= (column > least) & (column < most)
    return (cloud.surface, cloud.normals) if inside.all() else (cloud.surface[inside], cloud.normals[inside])


class _AxisPoints(NamedTuple):
    line_ids: Array  # a number for the line along the axis that each point is on, and the way that it faces
    positions: Array  # along it


def _facing(points: Array, normals: Array, frame: Array, signed: bool, most: int) -> _AxisPoints:
    """Up to `most` of the points that face the frame's first axis."""
    cosines = normals @ frame[0]
    rows = np.flatnonzero(np.abs(cosines) > _FACING)
    rows = rows[evenly(len(rows), most)]
    turned = frame @ points.take(rows, axis=0).T
    first, second = np.floor(turned[1:] / _LINE_WIDTH).astype(np.int64)
    return _AxisPoints((first << 26) + 2 * second + (signed & (cosines[rows] > 0)), turned[0])


def _votes_by_shift(probes: _AxisPoints, landings: _AxisPoints) -> Array:
    """For each shift from -_FURTHEST to _FURTHEST, how many probes come within a voxel of a landing."""
    order = np.argsort(landings.line_ids)
    starts, stops = (
        np.searchsorted(landings.line_ids[order], probes.line_ids, side) for side in ("left", "right")
    )
    counts = stops - starts
    probe = np.repeat(np.arange(len(counts)), counts)
    landing = order[np.arange(len(probe)) + np.repeat(stops - np.cumsum(counts), counts)]
    shifts = np.floor(landings.positions[landing] - probes.positions[probe]).astype(np.int64) + _FURTHEST
    near = (shifts >= 0) & (shifts < 2 * _FURTHEST)
    lands = np.zeros((len(counts), 2 * _FURTHEST + 1), bool)
    lands[probe[near], shifts[near]] = lands[probe[near], shifts[near] + 1] = True
    return lands.sum(axis=0)


def _peak_shifts(votes: Array) -> Iterator[int]:
    """The shifts at the highest peaks, which it removes from `votes`."""
    least = _PEAK_SHARE * max(votes[_FURTHEST], 10)
    votes[_FURTHEST - _NEAREST + 1 : _FURTHEST + _NEAREST] = 0
    for _ in range(_PEAKS):
        peak = int(votes.argmax())
        if votes[peak] < least:
            return
        votes[max(peak - 3, 0) : peak + 4] = 0
        yield peak - _FURTHEST


def main_axes(normals: Array, first: Array | None) -> Array | None:
    """As rows: the commonest normal unless `first` is given, the commonest across it, and the third."""
    first = commonest_normal(normals) if first is None else first
    across = normals[np.abs(normals @ first) < _PERPENDICULAR]
    if not len(across):
        return None
    second = commonest_normal(across)
    second = second - (second @ first) * first
    second /= np.linalg.norm(second)
    return np.array([first, second, np.cross(first, second)])


def commonest_normal(normals: Array) -> Array:
    """The direction, of either sign, that most of the normals share."""
    alike = np.abs(normals[:: len(normals) // 40 + 1] @ normals.T) > _PARALLEL
    group = normals[alike[alike.sum(axis=1).argmax()]].astype(float)
    return np.linalg.eigh(group.T @ group)[1][:, 2]
