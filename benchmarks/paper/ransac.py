"""The baseline: RANSAC on three matches, stopping at 99% confidence, with a final refit."""

from __future__ import annotations

import numpy as np

from teaser_ros.geometry import transform_from
from teaser_ros.result import Array

_BATCH = 100


def ransac(
    rng: np.random.Generator, source: Array, target: Array, bound: float, iterations: int, scaled: bool
) -> Array:
    """The 4×4 transform with the most inliers among at most `iterations` samples."""
    best = np.zeros(len(source), bool)
    for done in range(_BATCH, iterations + 1, _BATCH):
        samples = rng.integers(len(source), size=(_BATCH, 3))
        linear, shift = _fits(source[samples], target[samples], scaled)
        misses = linear @ source.T + shift[:, :, None] - target.T
        inliers = np.einsum("sik,sik->sk", misses, misses) <= bound**2
        if inliers.sum(axis=1).max() > best.sum():
            best = inliers[inliers.sum(axis=1).argmax()]
        if (1 - best.mean() ** 3) ** done < 0.01:
            break
    if best.sum() < 3:
        return np.eye(4)
    linear, shift = _fits(source[None, best], target[None, best], scaled)
    return transform_from(linear[0], shift[0])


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
