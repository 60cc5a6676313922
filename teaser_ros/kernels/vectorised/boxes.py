"""Lower bounds on the truncated cost over regions of rotations.

`pairs` is (8, K): the unit source vector, the unit target vector, `floor` = (|a| - |b|)² and `size` = |a||b|,
all in units of the noise bound. A squared residual is then `floor + size |b̂ - R â|²`, which does not cancel
however long the vectors are.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array

# For each term of a sum; eight times what the error analysis of summation and of Cholesky needs.
ROUNDING = 8 * 2.0**-52
# Far above the rounding of a cosine. A vector this close to mattering is looked at in full.
COSINE_MARGIN = 1e-12


def bound_regions(
    pairs: Array, centres: Array, inner: Array, outer: Array, yaw: bool, cutoff: float
) -> tuple[Array, Array]:
    """A lower bound over each region, and the cost at its centre, both (G, n).

    `centres` is (G, n, 3) rotation vectors, in groups that lie close together. A region is the rotations
    between `inner` and `outer` radians from its centre: about z only, if `yaw`. No work is spent on raising a
    bound that has reached `cutoff`.
    """
    shape, count = centres.shape[:2], pairs.shape[1]
    rotations = _rotations(centres.reshape(-1, 3))
    inner, outer = inner.ravel(), outer.ravel()
    region, vector = np.nonzero(_may_fit(pairs, rotations, outer))
    moved = (rotations.transpose(1, 0, 2) @ pairs[:3]).reshape(3, -1).take(region * count + vector, axis=1)
    near = pairs[3:].take(vector, axis=1)
    target, floor, size = near[:3], near[3], near[4]
    miss = target - moved
    sine2 = np.einsum("ij,ij->j", miss, miss) / 4
    at_centre = floor + 4 * size * sine2
    low, high = _residual_range(sine2, target + moved, floor, size, outer, region)
    slope = np.where(high <= 1, 1.0, (1 - low) / np.maximum(high - low, 1e-300))

    terms = np.empty((16, len(region)))
    terms[0], terms[1], terms[2] = low, np.minimum(at_centre, 1), low + slope * (at_centre - low)
    terms[3] = slope * size
    pull = terms[3] * moved
    terms[4:7] = pull[[1, 2, 0]] * miss[[2, 0, 1]] - pull[[2, 0, 1]] * miss[[1, 2, 0]]
    terms[7:] = (pull[:, None] * target).reshape(9, -1)
    members = np.bincount(region, minlength=len(rotations))
    sums = np.zeros((16, len(rotations)))
    if len(region):
        sums[:, members > 0] = np.add.reduceat(terms, (np.cumsum(members) - members)[members > 0], axis=1)
    sums[:3] += count - members

    rounding = ROUNDING * (count + 64)
    lower = sums[0] * (1 - rounding)
    weak = np.flatnonzero(lower < cutoff)
    lower[weak] = np.fmax(lower[weak], _chord_bound(sums[2:, weak], inner[weak], outer[weak], yaw, rounding))
    return lower.reshape(shape), sums[1].reshape(shape)


def _rotations(vectors: Array) -> Array:
    half = np.sqrt((vectors**2).sum(axis=1)) / 2
    cross = np.zeros((len(vectors), 3, 3))
    cross[:, [2, 0, 1], [1, 2, 0]] = vectors * (np.sin(half) / np.maximum(2 * half, 1e-300))[:, None]
    cross = cross - cross.transpose(0, 2, 1)
    return np.eye(3) + 2 * np.cos(half)[:, None, None] * cross + 2 * cross @ cross


def _may_fit(pairs: Array, rotations: Array, radii: Array) -> Array:
    """False where a vector is an outlier throughout a region: beyond its own cone, widened by the radius."""
    cone = 2 * np.arcsin(np.sqrt(np.clip((1 - pairs[6]) / (4 * pairs[7]), 0, 1)))
    of_vector = np.vstack([(pairs[3:6, None] * pairs[:3]).reshape(9, -1), -np.cos(cone), np.sin(cone)])
    of_region = np.column_stack([rotations.reshape(-1, 9), np.cos(radii), np.sin(radii)])
    return (of_region @ of_vector > -COSINE_MARGIN) | (cone >= np.pi - radii[:, None])


def _residual_range(
    sine2: Array, both: Array, floor: Array, size: Array, radii: Array, region: Array
) -> tuple[Array, Array]:
    """The least (at most 1) and greatest squared residual, from the sine and cosine of half the angle."""
    sine, cosine = np.sqrt(sine2), np.sqrt(np.einsum("ij,ij->j", both, both) / 4)
    turn_sine, turn_cosine = np.sin(radii / 2)[region], np.cos(radii / 2)[region]
    nearest = np.maximum(sine * turn_cosine - cosine * turn_sine, 0)
    farthest = np.where(cosine * turn_cosine <= sine * turn_sine, 1, sine * turn_cosine + cosine * turn_sine)
    return np.minimum(floor + 4 * size * nearest**2, 1), floor + 4 * size * farthest**2


def _chord_bound(sums: Array, inner: Array, outer: Array, yaw: bool, rounding: float) -> Array:
    """The least that the chords under min(x, 1) can add up to within each region.

    At the quaternion (v, w) from the centre they add up to `value + 2 w gᵀv + vᵀNv`. For any multiplier ν
    that makes N + νI positive definite, this is at least `value - ν|v|² - gᵀ(N + νI)⁻¹g`.
    """
    value, weight, gradient = sums[0], sums[1], 2 * sums[2:5].T
    moment = sums[5:].T.reshape(-1, 3, 3)
    diagonal = np.trace(moment, axis1=1, axis2=2) - rounding * weight
    curvature = 4 * diagonal[:, None, None] * np.eye(3) - 2 * (moment + moment.transpose(0, 2, 1))
    if yaw:
        gradient, curvature = gradient * [0, 0, 1], curvature[:, 2:, 2:] * np.eye(3)
    bends, axes = np.linalg.eigh(curvature)
    along2 = np.einsum("bi,bij->bj", gradient, axes) ** 2
    steepness, least = np.sqrt(along2.sum(axis=1)), bends[:, 0]
    near, far = np.sin(inner / 2), np.sin(outer / 2)
    on_edge = np.clip(least, steepness / far, steepness / np.maximum(near, 1e-100)) - least
    multipliers = np.array([on_edge, np.maximum(-2 * least, 0)]) + 1e-7 * weight + 1e-100
    drop = (along2 / (bends + multipliers[..., None])).sum(axis=2)
    drop += multipliers * np.where(multipliers > 0, far, near) ** 2
    return value * (1 - rounding) - drop.min(axis=0)
