"""Counts and sums over a pose's matches, on which its verdict and its error bounds rest. Poses are 4×4."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.distance import cdist

from ...geometry import apply
from ..types import Doubles, Doubles2, Ints


def largest(values: Doubles, rows: Ints) -> float:
    """The largest value in these rows, or of all if there are no rows."""
    return float((values[rows] if len(rows) else values).max())


def coincidences(pose: Doubles2, source: Doubles2, target: Doubles2, bounds: Doubles, shifts: Ints) -> int:
    """How many wrong pairings the pose explains, when the target's rows are rolled by each of `shifts`."""
    others = (np.arange(len(bounds)) + shifts[:, None]) % len(bounds)
    residuals = apply(pose, source) - target.take(others, axis=0)
    return int((np.einsum("sij,sij->si", residuals, residuals) <= bounds**2).sum())


def count_clumps(points: Doubles2, rows: Ints, radius: float, most: float) -> int:
    """How many balls of this radius it takes to cover these rows, chosen greedily, up to `most`."""
    left, count = points[rows].tolist(), 0
    while left and count < most:
        centre, count = left[0], count + 1
        left = [point for point in left[1:] if math.dist(point, centre) > radius]
    return count


def shared_neighbours(source: Doubles2, target: Doubles2, few: int) -> int:
    """How many rows have their nearest in the source among their `few` nearest in the target.

    Repeated points share their ranks. Time and memory grow with the square of the rows.
    """
    first, second = (cdist(side, side, "sqeuclidean") for side in (source, target))
    np.fill_diagonal(first, np.inf)
    beside = second[np.arange(len(first)), first.argmin(axis=1), None]
    return int(
        np.count_nonzero((second < beside).sum(axis=1) + (second <= beside).sum(axis=1) <= 2 * few + 1)
    )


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
