"""Adaptive voting."""

from __future__ import annotations

import numpy as np

from ..types import Doubles, Doubles2, Ints, Ints2


def sweep(values: Doubles2, bounds: Doubles, order: Ints2, consensus: bool) -> Doubles:
    """For each line of K values, the best of the sets of intervals `value ± bound` that share a point.

    `order` sorts the K lower ends followed by the K upper ends. The answer is the weighted mean of the set
    with the least truncated cost, or with `consensus` the middle of what the largest set shares.
    """
    return np.array([_winner(*line, bounds, consensus) for line in zip(values, order, strict=True)])


def translation(
    source: Doubles2,
    target: Doubles2,
    bounds: Doubles,
    rows: Ints,
    rotation: Doubles2,
    scale: float,
    consensus: bool,
) -> Doubles:
    """`sweep` on each axis of these rows' targets, less their turned and scaled sources.

    It is for a few rows: compiled, its time may grow with the square of their number.
    """
    offsets, allowed = target[rows].T - (scale * rotation) @ source[rows].T, bounds[rows]
    ends = np.concatenate((offsets - allowed, offsets + allowed), axis=1)
    return sweep(offsets, allowed, ends.argsort(axis=1, kind="stable"), consensus)


def _winner(values: Doubles, order: Ints2, bounds: Doubles, consensus: bool) -> float:
    count = len(bounds)
    rows, signs = order % count, np.where(order < count, 1, -1)
    sizes = signs.cumsum()
    ends = values[rows] - signs * bounds[rows]
    # Each run of overlapping intervals has its own centre and sums, so far values cannot cancel near ones.
    starts = np.flatnonzero((sizes == 1) & (signs == 1))
    runs = np.cumsum((sizes == 1) & (signs == 1)) - 1
    centres = ends[(starts + np.append(starts[1:], 2 * count)) // 2][runs]
    offsets = (values[rows] - centres).astype(np.longdouble)
    own = signs / bounds[rows].astype(np.longdouble) ** 2
    sums = np.cumsum([own, own * offsets, own * offsets**2], axis=1)
    weight, first, second = sums - (sums[:, starts - 1] * (starts > 0))[:, runs]
    live = (sizes > 0) & (weight > 0)
    mean = first / np.where(live, weight, 1)
    spread = np.maximum(second - first * mean, 0)
    costs = np.where(live, (spread / (count + 1) if consensus else spread) - sizes, np.inf)
    best = np.argmax(costs <= costs.min() + 1e-9)
    return float((ends[best] + ends[best + 1]) / 2 if consensus else centres[best] + mean[best])
