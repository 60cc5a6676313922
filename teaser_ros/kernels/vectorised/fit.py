"""Least-squares fits to matches, each weighted by its inverse squared bound. Poses are 4×4."""

from __future__ import annotations

import numpy as np

from ...geometry import apply, nearest_rotation, nearest_yaw, transform_from
from ..bitsets import members, pack
from ..types import REFITS, SCALE, TILT, Bits2, Doubles, Doubles2, Doubles3, Ints, Ints2


def _best_rotation(h: Doubles2, model: int) -> Doubles2:
    return nearest_rotation(h) if model & TILT else nearest_yaw(h)


def squared_residuals(pose: Doubles2, source: Doubles2, target: Doubles2, bounds: Doubles) -> Doubles:
    """Each squared residual over its squared bound."""
    residuals = apply(pose, source) - target
    return np.einsum("ij,ij->i", residuals, residuals) / bounds**2


def turn(source: Doubles2, target: Doubles2, bounds: Doubles, weights: Doubles, model: int) -> Doubles2:
    """The pose without translation that best turns vectors onto vectors."""
    return transform_from(_best_rotation((target.T * (weights / bounds**2)) @ source, model), 0.0)


def differences(
    source: Doubles2, target: Doubles2, bounds: Doubles, pairs: Ints2, scale: float
) -> tuple[Doubles2, Doubles2, Doubles]:
    """The translation-invariant measurements (TIMs) of these pairs of rows, the source's scaled."""
    i, j = pairs.T
    return scale * (source[j] - source[i]), target[j] - target[i], bounds[i] + bounds[j]


def principal_axes(
    points: Doubles2, bounds: Doubles, rows: Ints, pose: Doubles2
) -> tuple[Doubles, Doubles, Doubles2, float]:
    """Of these rows, moved: the centroid, the scatter's eigenvalues and vectors, and the total weight."""
    weights, moved = bounds[rows] ** -2, apply(pose, points[rows])
    centroid = weights @ moved / weights.sum()
    spreads, axes = np.linalg.eigh(((moved - centroid).T * weights) @ (moved - centroid))
    return centroid, spreads, axes, float(weights.sum())


def off_axis(points: Doubles2, bounds: Doubles, rows: Ints, spare: int, model: int) -> tuple[float, Doubles]:
    """The weighted squared distances of these rows from their long axis (the vertical, for a yaw), and that
    axis, once the `spare` furthest have been dropped one by one."""
    for left in range(spare, -1, -1):
        centroid, _, axes, _ = principal_axes(points, bounds, rows, np.eye(4))
        axis, offsets = axes[:, 2] if model & TILT else np.eye(3)[2], points[rows] - centroid
        distances = ((offsets**2).sum(axis=1) - (offsets @ axis) ** 2) / bounds[rows] ** 2
        rows = np.delete(rows, distances.argmax()) if left else rows
    return float(distances.sum()), axis


def misfit(
    source: Doubles2, target: Doubles2, bounds: Doubles, pose: Doubles2
) -> tuple[Doubles, Doubles2, float, float]:
    """Unweighted: the mean of (source, target, bound), the source's scatter, and the sums of the squared
    centred residuals and of the squared bounds. Only the pose's 3×3 corner is read."""
    rows = np.concatenate((source.T, target.T, bounds[None]))
    mean = rows.mean(axis=1)
    rows -= mean[:, None]
    residuals = rows[3:6] - pose[:3, :3] @ rows[:3]
    return mean, rows[:3] @ rows[:3].T, float(np.vdot(residuals, residuals)), float(bounds @ bounds)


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


def coincidences(pose: Doubles2, source: Doubles2, target: Doubles2, bounds: Doubles, shifts: Ints) -> int:
    """How many wrong pairings the pose explains, when the target's rows are rolled by each of `shifts`."""
    others = (np.arange(len(bounds)) + shifts[:, None]) % len(bounds)
    residuals = apply(pose, source) - target.take(others, axis=0)
    return int((np.einsum("sij,sij->si", residuals, residuals) <= bounds**2).sum())
