"""Correspondences with a planted transform, as in the paper's experiments."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..geometry import apply, rotation_from_quaternion, transform_from


class PlantedMatches(NamedTuple):
    source: Array
    target: Array
    noise_bound: float
    T_target_source: Array
    inliers: Array


def random_rotation(rng: np.random.Generator) -> Array:
    return rotation_from_quaternion(rng.normal(size=4))


def random_transform(rng: np.random.Generator, reach: float = 1.0) -> Array:
    return transform_from(random_rotation(rng), in_ball(rng, 1, reach)[0])


def in_ball(rng: np.random.Generator, count: int, radius: float) -> Array:
    directions = rng.normal(size=(count, 3))
    lengths = radius * rng.random((count, 1)) ** (1 / 3)
    return directions * lengths / np.linalg.norm(directions, axis=1, keepdims=True)


def planted_matches(
    rng: np.random.Generator,
    count: int,
    outlier_ratio: float,
    *,
    shape: Array | None = None,
    scale: float = 1.0,
    sigma: float = 0.01,
) -> PlantedMatches:
    """`count` points of `shape` fitted into the unit cube (or of the cube itself), moved and corrupted.

    Noise is Gaussian, cut off at the bound of 5.54 sigma. Outliers are uniform in a ball of radius 5.
    """
    if shape is None:
        source = rng.random((count, 3))
    else:
        source = shape[rng.choice(len(shape), count, replace=count > len(shape))]
        source = (source - shape.min(axis=0)) / np.ptp(shape, axis=0).max()
    truth = random_transform(rng)
    truth[:3, :3] *= scale
    bound = 5.54 * sigma
    noise = rng.normal(scale=sigma, size=(count, 3))
    noise[np.linalg.norm(noise, axis=1) > bound] = 0.0
    target = apply(truth, source) + noise
    outliers, inliers = np.split(rng.permutation(count), [round(outlier_ratio * count)])
    target[outliers] = in_ball(rng, len(outliers), 5.0)
    return PlantedMatches(source, target, bound, truth, np.sort(inliers))
