"""Least-squares fits to matches, each weighted by its inverse squared bound. Poses are 4×4."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...geometry import apply, nearest_rotation, nearest_yaw, transform_from
from ...geometry.frames import uncentred as uncentred
from ..bitsets import members, pack
from ..types import REFITS, SCALE, TILT, Bits2, Doubles, Doubles2, Doubles3, Ints, Ints2


def _best_rotation(h: Doubles2, model: int) -> Doubles2:
    return nearest_rotation(h) if model & TILT else nearest_yaw(h)


def squared_residuals(pose: Doubles2, source: Doubles2, target: Doubles2, bounds: Doubles) -> Doubles:
    """Each squared residual over its squared bound."""
    residuals = apply(pose, source) - target
    return np.einsum("ij,ij->i", residuals, residuals) / bounds**2


def degrees_apart(
    pose: Doubles2, source: Doubles2, target: Doubles2, bounds: Doubles, limit: float, degrees: Ints
) -> tuple[int, int]:
    """The highest of `degrees` where `squared_residuals` is beyond `limit`, or -1; and the sum of all."""
    apart = squared_residuals(pose, source, target, bounds) > limit
    return int(degrees[apart].max(initial=-1)), int(degrees.sum())


def turn(
    source: Doubles2, target: Doubles2, bounds: Doubles, weights: Doubles, model: int
) -> tuple[Doubles2, float]:
    """The 3×3 rotation that best turns vectors onto vectors, and the largest of its `squared_residuals`.

    Empty `weights` count as ones.
    """
    rotation = _best_rotation((target.T * ((weights if len(weights) else 1) / bounds**2)) @ source, model)
    costs = squared_residuals(transform_from(rotation, 0.0), source, target, bounds)
    return rotation, float(costs.max(initial=0.0))


def differences(
    source: Doubles2, target: Doubles2, bounds: Doubles, pairs: Ints2, scale: float
) -> tuple[Doubles2, Doubles2, Doubles]:
    """The translation-invariant measurements (TIMs) of these pairs of rows, the source's scaled."""
    i, j = pairs.T
    return scale * (source[j] - source[i]), target[j] - target[i], bounds[i] + bounds[j]


def principal_axes(
    points: Doubles2, bounds: Doubles, rows: Ints, pose: Doubles2
) -> tuple[Sequence[float], Sequence[float], Sequence[Sequence[float]], float]:
    """Of these rows, moved: the centroid, the scatter's eigenvalues and vectors, and the total weight.

    They are plain numbers, which a compiled kernel hands back far more quickly than arrays.
    """
    weights, moved = bounds[rows] ** -2, apply(pose, points[rows])
    centroid = weights @ moved / weights.sum()
    spreads, axes = np.linalg.eigh(((moved - centroid).T * weights) @ (moved - centroid))
    return centroid.tolist(), spreads.tolist(), axes.T.tolist(), float(weights.sum())


def off_axis(
    points: Doubles2, bounds: Doubles, rows: Ints, spare: int, model: int
) -> tuple[float, Sequence[float]]:
    """The weighted squared distances of these rows from their long axis (the vertical, for a yaw), and that
    axis, once the `spare` furthest have been dropped one by one."""
    for left in range(spare, -1, -1):
        centroid, _, axes, _ = principal_axes(points, bounds, rows, np.eye(4))
        axis, arms = axes[2] if model & TILT else (0.0, 0.0, 1.0), points[rows] - centroid
        distances = ((arms**2).sum(axis=1) - (arms @ axis) ** 2) / bounds[rows] ** 2
        rows = np.delete(rows, distances.argmax()) if left else rows
    return float(distances.sum()), axis


def _fit(source: Doubles2, target: Doubles2, bounds: Doubles, model: int) -> Doubles2:
    weights = bounds**-2
    weights /= weights.sum()
    start, end = weights @ source, weights @ target
    centred = source - start
    h = ((target - end).T * weights) @ centred
    linear = _best_rotation(h, model)
    if model & SCALE:
        along, spread = (linear * h).sum(), weights @ (centred**2).sum(axis=1)
        linear *= along / spread if along > 0 and spread > 0 else 1.0
    return transform_from(linear, end - linear @ start)


def settle(
    source: Doubles2, target: Doubles2, bounds: Doubles, ids: Ints2, rows: Ints, among: Ints, model: int
) -> tuple[Doubles2, Ints, int, float]:
    """Fit `rows`, take the pose's inliers `among` some rows, and repeat until they stay.

    Gives the pose, its inliers, how many distinct points those hold on the side with fewer, and their cost.
    """
    pool = source[among], target[among], bounds[among]
    for _ in range(REFITS):
        pose = _fit(source[rows], target[rows], bounds[rows], model)
        costs = squared_residuals(pose, *pool)
        before, rows = rows, among[costs <= 1]
        if len(rows) < 2 or np.array_equal(before, rows):
            break
    support = min(len(set(side)) for side in ids[rows].T.tolist())
    return pose, rows, support, float(costs[costs <= 1].sum())


def settle_from(
    source: Doubles2,
    target: Doubles2,
    bounds: Doubles,
    ids: Ints2,
    rotation: Doubles2,
    scale: float,
    translation: Doubles,
    fallback: Ints,
    model: int,
) -> tuple[Doubles2, Ints, int, float]:
    """`settle` among all rows, from the inliers of a pose, or from `fallback` if it has fewer than two."""
    pose = transform_from(scale * rotation, translation)
    rows = np.flatnonzero(squared_residuals(pose, source, target, bounds) <= 1)
    return settle(
        source, target, bounds, ids, rows if len(rows) >= 2 else fallback, np.arange(len(ids)), model
    )


def settle_each(
    source: Doubles2, target: Doubles2, bounds: Doubles, ids: Ints2, sets: Bits2, among: Bits2, model: int
) -> tuple[Doubles3, Ints]:
    """`settle` for each of `sets`, which become the inliers. Gives the poses and their supports."""
    poses, supports = np.empty((len(sets), 4, 4)), np.empty(len(sets), np.int64)
    for each, (bits, reach) in enumerate(zip(sets, among, strict=True)):
        poses[each], inliers, supports[each], _ = settle(
            source, target, bounds, ids, members(bits), members(bits | reach), model
        )
        flags = np.zeros(len(bounds), bool)
        flags[inliers] = True
        sets[each] = pack(flags)
    return poses, supports
