"""The baseline: RANSAC on three matches, stopping at 99% confidence, with a final refit."""

from __future__ import annotations

import numpy as np

from teaser_ros.arrays import Array
from teaser_ros.geometry import transform_from

_BATCH = 100


def ransac(
    rng: np.random.Generator, source: Array, target: Array, bound: float, iterations: int, scaled: bool
) -> Array:
    """The 4×4 transform with the most inliers among at most `iterations` samples."""
    # |La + t - b|² expands into terms of a match times terms of a sample, so scoring is one matrix product.
    products = (target[:, :, None] * source[:, None]).reshape(-1, 9)
    of_match = np.column_stack([products, source, target, (source**2).sum(axis=1), np.ones(len(source))]).T
    allowed = bound**2 - (target**2).sum(axis=1)
    best = np.zeros(len(source), bool)
    for done in range(_BATCH, iterations + 1, _BATCH):
        samples = rng.integers(len(source), size=(_BATCH, 3))
        linear, shift = _fits(source[samples], target[samples], scaled)
        inliers = _of_sample(linear, shift) @ of_match <= allowed
        counts = np.count_nonzero(inliers, axis=1)
        if counts.max() > best.sum():
            best = inliers[counts.argmax()]
        if (1 - best.mean() ** 3) ** done < 0.01:
            break
    if best.sum() < 3:
        return np.eye(4)
    linear, shift = _fits(source[None, best], target[None, best], scaled)
    return transform_from(linear[0], shift[0])


def _of_sample(linear: Array, shift: Array) -> Array:
    crossed, scale2 = np.einsum("sij,si->sj", linear, shift), (linear[:, 0] ** 2).sum(axis=1)
    return np.column_stack(
        [-2 * linear.reshape(-1, 9), 2 * crossed, -2 * shift, scale2, (shift**2).sum(axis=1)]
    )


def _fits(source: Array, target: Array, scaled: bool) -> tuple[Array, Array]:
    """Least squares for each of a stack of point sets."""
    start, end = source.mean(axis=1), target.mean(axis=1)
    centred = source - start[:, None]
    moments = (target - end[:, None]).transpose(0, 2, 1) @ centred
    left, _, right = np.linalg.svd(moments)
    left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
    linear = left @ right
    if scaled:
        spread = np.maximum((centred**2).sum(axis=(1, 2)), 1e-300)
        linear *= ((linear * moments).sum(axis=(1, 2)) / spread)[:, None, None]
    return linear, end - np.einsum("sij,sj->si", linear, start)
