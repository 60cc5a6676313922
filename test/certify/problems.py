"""Rotation problems, and their costs computed from the definition."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation

from teaser_ros.simulation import random_rotation


def cost(source, target, bounds, rotations):
    """Of one rotation or a stack of them."""
    misses = ((target - source @ np.swapaxes(rotations, -1, -2)) ** 2).sum(axis=-1) / np.square(bounds)
    return np.minimum(misses, 1).sum(axis=-1)


def optimum(source, target, bounds, yaw=False):
    """The global minimiser, by least squares on every subset: one of them is its set of inliers."""
    subsets = np.array(list(itertools.product([0.0, 1.0], repeat=len(source))))
    moments = np.einsum("sk,ki,kj->sij", subsets / np.square(bounds), target, source)
    if yaw:
        angles = np.arctan2(moments[:, 1, 0] - moments[:, 0, 1], moments[:, 0, 0] + moments[:, 1, 1])
        rotations = Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()
    else:
        left, _, right = np.linalg.svd(moments)
        left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
        rotations = left @ right
    return rotations[cost(source, target, bounds, rotations).argmin()]


def turned(rotation, vector):
    return Rotation.from_rotvec(vector).as_matrix() @ rotation


def unit_vectors(rng, count):
    vectors = rng.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def planted(rng, count, outlier_ratio, sigma=0.01, truth=None):
    """Unit vectors whose first rows are outliers, also of unit length, so that length gives none away."""
    truth = random_rotation(rng) if truth is None else truth
    source = unit_vectors(rng, count)
    target = source @ truth.T + rng.normal(scale=sigma, size=(count, 3))
    wrong = round(count * outlier_ratio)
    target[:wrong] = unit_vectors(rng, wrong)
    return source, target, truth


def awkward(seed, yaw=False, most=8):
    """A small problem of any scale and shape, with a rotation to judge that is as often wrong as right."""
    rng = np.random.default_rng(seed)
    count = rng.integers(1, most + 1)

    def any_rotation():
        return turned(np.eye(3), [0, 0, rng.uniform(-np.pi, np.pi)]) if yaw else random_rotation(rng)

    squash = [[1, 1, 1], [1, 1, 1], [1, 1, 0], [1, 0.02, 0.02], [1, 0, 0]][rng.integers(5)]
    source = rng.normal(size=(count, 3)) * squash @ random_rotation(rng)
    bounds = rng.choice([1e-6, 0.01, 0.05, 0.3, 1.0, 5.0]) * rng.uniform(0.5, 2, size=count)
    truth, rival = any_rotation(), any_rotation()
    target = source @ truth.T + rng.normal(size=(count, 3)) * bounds[:, None] * rng.choice([0, 0.1, 0.3, 0.6])
    for row in np.flatnonzero(rng.random(count) < rng.choice([0, 0.3, 0.6, 1])):
        wrong = [rival @ source[row], any_rotation() @ source[row], -target[row], rng.normal(size=3)]
        target[row] = wrong[rng.integers(4)]
    if rng.random() < 0.3:
        (source, target)[rng.integers(2)][0] = 0.0
    if rng.random() < 0.3:
        source[-1], target[-1] = source[count // 2], target[count // 2]
    nudge = rng.normal(size=3) * ([0, 0, 1] if yaw else 1) * bounds[0] / 3
    given = [truth, rival, turned(truth, nudge), optimum(source, target, bounds, yaw)][rng.integers(4)]
    unit = 10.0 ** rng.integers(-4, 5)
    return source * unit, target * unit, bounds * unit, given
