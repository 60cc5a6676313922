"""Least-squares fits to matches, each weighted by its inverse squared bound. Poses are 4×4."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...geometry import apply, nearest_rotation, nearest_yaw, transform_from
from ...geometry.frames import uncentred as uncentred
from ..bitsets import pack, unpack
from ..types import REFITS, SCALE, TILT, Bits2, Doubles, Doubles2, Doubles3, Ints, Ints2


def _best_rotation(h: Doubles2, model: int) -> Doubles2:
    return nearest_rotation(h) if model & TILT else nearest_yaw(h)


def squared_residuals(pose: Doubles2, source: Doubles2, target: Doubles2, bounds: Doubles) -> Doubles:
    """Each squared residual over its squared bound."""
    residuals = pose[:3, :3] @ source.T  # by columns, since arithmetic on rows of three is slow
    residuals += pose[:3, 3:]
    residuals -= target.T
    return np.einsum("ij,ij->j", residuals, residuals) / bounds**2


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
    pool = source.take(among, 0), target.take(among, 0), bounds[among]
    for _ in range(REFITS):
        pose = _fit(source.take(rows, 0), target.take(rows, 0), bounds[rows], model)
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
    fitted = unpack(sets, len(bounds))
    owners, pool = (fitted | unpack(among, len(bounds))).nonzero()
    # All sets are fitted at once, each in a row that is padded with matches of no weight.
    places = np.arange(len(pool)) - owners.searchsorted(owners)
    rows = np.zeros((len(sets), places.max(initial=0) + 1), np.int64)
    real, chosen = np.zeros((2, *rows.shape), bool)
    rows[owners, places], real[owners, places], chosen[owners, places] = pool, True, fitted[owners, pool]
    first, second = (np.ascontiguousarray(side.take(rows, 0).transpose(0, 2, 1)) for side in (source, target))
    poses, active, weights = np.tile(np.eye(4), (len(sets), 1, 1)), np.arange(len(sets)), bounds[rows] ** -2
    for _ in range(REFITS):
        ours, theirs, before = first[active], second[active], chosen[active]
        poses[active, :3] = moves = _fit_each(ours, theirs, weights[active] * before, model)
        residuals = moves[:, :, :3] @ ours + moves[:, :, 3:] - theirs
        costs = np.einsum("hij,hij->hj", residuals, residuals) * weights[active]
        chosen[active] = after = real[active] & (costs <= 1)
        if not len(active := active[(after.sum(axis=1) >= 2) & (after != before).any(axis=1)]):
            break
    fitted[owners, pool] = chosen[owners, places]
    sets[:] = pack(fitted)
    labels = (ids[own[inliers]].T.tolist() for own, inliers in zip(rows, chosen, strict=True))
    return poses, np.array([min(len(set(side)) for side in sides) for sides in labels], np.int64)


def _fit_each(source: Doubles3, target: Doubles3, weights: Doubles2, model: int) -> Doubles3:
    """`_fit` for (H, 3, K) points. Gives the top three rows of each pose."""
    weights = (weights / weights.sum(axis=1, keepdims=True))[..., None]
    start, end = source @ weights, target @ weights
    centred = source - start
    h = (target - end) @ (centred.transpose(0, 2, 1) * weights)
    if model & TILT:
        left, _, right = np.linalg.svd(h)
        left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
        linear = left @ right
    else:
        linear = np.array([nearest_yaw(each) for each in h])
    if model & SCALE:
        along, spread = (linear * h).sum(axis=(1, 2)), (centred**2 @ weights).sum(axis=(1, 2))
        scales = np.divide(along, spread, out=np.ones(len(h)), where=(along > 0) & (spread > 0))
        linear *= scales[:, None, None]
    return np.concatenate([linear, end - linear @ start], axis=2)
