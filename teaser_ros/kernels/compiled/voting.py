"""Adaptive voting. `vectorised.voting` states what it does."""

from __future__ import annotations

import numpy as np

from ..types import Doubles, Doubles2, Ints2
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
        for end in order[line]:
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
                    if consensus:
                        winners[line] = centre
    return winners
