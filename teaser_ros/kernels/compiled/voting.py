"""Adaptive voting. `vectorised.voting` states what each function does."""

from __future__ import annotations

import numpy as np

from ..types import Doubles, Doubles2, Ints, Ints2
from .jit import kernel


@kernel
def sweep(values: Doubles2, bounds: Doubles, order: Ints2, consensus: bool) -> Doubles:
    """The running sums are kept about the latest end, where no term is large enough to cancel."""
    count = len(bounds)
    winners = np.zeros(len(values))
    active, indices = np.empty(count, np.int64), np.empty(count, np.int64)
    for line in range(len(values)):
        size, best, centre = 0, np.inf, 0.0
        weight = first = second = heaviest = 0.0
        for event in range(2 * count):
            end = order[line, event]
            row = end if end < count else end - count
            step = values[line, row] + (bounds[row] if end >= count else -bounds[row]) - centre
            centre += step
            second += step * (step * weight - 2 * first)
            first -= step * weight
            own, offset = 1 / bounds[row] ** 2, values[line, row] - centre
            if end < count:
                active[size], indices[row] = row, size
                size += 1
            else:
                size -= 1
                active[indices[row]], indices[active[size]] = active[size], indices[row]
                own = -own
            weight, first, second = weight + own, first + own * offset, second + own * offset**2
            heaviest = max(heaviest, weight)
            if weight < 1e-4 * heaviest or size == 0:  # what is left would be mostly rounding: count afresh
                weight = first = second = 0.0
                for index in range(size):
                    own, offset = 1 / bounds[active[index]] ** 2, values[line, active[index]] - centre
                    weight, first, second = weight + own, first + own * offset, second + own * offset**2
                heaviest = weight
            if size:
                spread = second - first * first / weight
                cost = (spread / (count + 1) if consensus else spread) - size
                if cost < best - 1e-9:
                    best, winners[line] = cost, centre + first / weight
                    if consensus:  # the largest set begins at a lower end, and an upper end comes next
                        closing = order[line, event + 1] % count
                        lower, upper = (
                            values[line, row] - bounds[row],
                            values[line, closing] + bounds[closing],
                        )
                        winners[line] = (lower + upper) / 2
    return winners


@kernel
def translation(
    source: Doubles2,
    target: Doubles2,
    bounds: Doubles,
    rows: Ints,
    rotation: Doubles2,
    scale: float,
    consensus: bool,
) -> Doubles:
    """An insertion sort is stable, and quickest for a few values."""
    count = len(rows)
    offsets, allowed = np.empty((3, count)), np.empty(count)
    order, ends = np.empty((3, 2 * count), np.int64), np.empty(2 * count)
    for axis in range(3):
        for index in range(count):
            offsets[axis, index], allowed[index] = target[rows[index], axis], bounds[rows[index]]
            for other in range(3):
                offsets[axis, index] -= scale * rotation[axis, other] * source[rows[index], other]
        for end in range(2 * count):
            index = end if end < count else end - count
            value, slot = offsets[axis, index] + (allowed[index] if end >= count else -allowed[index]), end
            while slot and value < ends[slot - 1]:
                ends[slot], order[axis, slot] = ends[slot - 1], order[axis, slot - 1]
                slot -= 1
            ends[slot], order[axis, slot] = value, end
    return sweep(offsets, allowed, order, consensus)
