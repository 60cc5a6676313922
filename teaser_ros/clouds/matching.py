"""Matches between two sets of descriptors. Time grows with the larger cloud, never with the product."""

from __future__ import annotations

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..kernels.threads import ranges, spread
from .downsample import evenly

_QUERIES = 2500
_MATCHES = 4200
_PAIRS_PER_CALL = 1_000_000
_EXACT_PAIRS = 3_000_000
_CELLS, _PROBES = 32, 4
_MOST_CHOICES = 6


def match(source: Array, target: Array, unit: bool, threads: int, budget: Budget) -> tuple[Array, Array]:
    """Places in `source` and in `target`. `unit` says that all descriptors have length 1.

    A sample of the smaller set asks the whole larger one. Between like-sized sets the answers of the larger
    come for free, and are added. A small set gets several answers each, from interleaved shares of the other.
    """
    if len(source) > len(target):
        second, first = match(target, source, unit, threads, budget)
        return first, second
    alike = len(target) <= 4 * len(source)
    asking = evenly(len(source), _QUERIES if alike else _MATCHES)
    queries, targets = _as_costs(source[asking], target, unit)
    shares = int(np.clip(_MATCHES // (len(asking) * (1 + alike)), 1, min(_MOST_CHOICES, len(target))))
    rows, columns = [], np.empty(len(target), np.int64)
    for share in range(shares):
        answers, columns[share::shares] = _cheapest(queries, targets[share::shares], threads, budget)
        rows.append(np.stack([asking, answers * shares + share]))
    if alike:
        answering = evenly(len(target), _MATCHES - shares * len(asking))
        rows.append(np.stack([asking[columns[answering]], answering]))
    first, second = np.concatenate(rows, axis=1)
    return np.divmod(np.unique(first * len(target) + second), len(target))


def _as_costs(queries: Array, targets: Array, unit: bool) -> tuple[Array, Array]:
    """Vectors whose dot products rank as the descriptors' distances do."""
    if unit:
        return -queries, targets
    centre = queries.mean(axis=0)
    queries, targets = queries - centre, targets - centre
    size = np.abs(queries).max() or np.float32(1)
    queries, targets = queries / size, targets / size
    first, second = (side**2 @ np.ones((side.shape[1], 1), np.float32) for side in (queries, targets))
    return np.hstack([-2 * queries, first, np.ones_like(first)]), np.hstack(
        [targets, np.ones_like(second), second]
    )


def _cheapest(queries: Array, targets: Array, threads: int, budget: Budget) -> tuple[Array, Array]:
    """The best target for each query, and the best query for each target, or nearly so in a large search."""
    groups = [(np.arange(len(queries)), np.arange(len(targets)))]
    if len(queries) * len(targets) > _EXACT_PAIRS and min(len(queries), len(targets)) > 10 * _CELLS:
        groups = _cells(queries, targets, threads, budget)
    calls = [
        (asking, asked[start:stop])
        for asking, asked in groups
        for start, stop in ranges(len(asked), max(_PAIRS_PER_CALL // len(asking), 1))
    ]

    def search(call: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        budget.check("matching")
        return kernels.matching.cheapest(queries.take(call[0], axis=0), targets.take(call[1], axis=0))

    rows, columns, least = (
        np.zeros(len(queries), np.int64),
        np.zeros(len(targets), np.int64),
        np.full(len(queries), np.inf),
    )
    for (asking, asked), (best, costs, askers) in zip(calls, spread(search, calls, threads), strict=True):
        better = costs < least[asking]
        rows[asking[better]], least[asking[better]] = asked[best[better]], costs[better]
        columns[asked] = asking[askers]
    return rows, columns


def _cells(queries: Array, targets: Array, threads: int, budget: Budget) -> list[tuple[Array, Array]]:
    """Each target joins the cell of the nearest of a few queries. A query asks only its nearest cells."""
    pivots = queries[evenly(len(queries), _CELLS)]

    def assign(part: tuple[int, int]) -> Array:
        budget.check("matching")
        return kernels.matching.cheapest(targets[part[0] : part[1]], pivots)[0]

    cells = np.concatenate(spread(assign, ranges(len(targets), _PAIRS_PER_CALL // _CELLS), threads))
    members = [asked for cell in range(_CELLS) if len(asked := (cells == cell).nonzero()[0])]
    centres = np.array([targets[asked[:: len(asked) // 32 + 1]].mean(axis=0) for asked in members])
    costs = np.einsum("qd,cd->cq", queries, centres)
    probed = costs <= np.sort(costs, axis=0)[min(_PROBES, len(members)) - 1]
    probed[np.arange(len(members)), costs.argmin(axis=1)] = True
    return [(asking.nonzero()[0], asked) for asking, asked in zip(probed, members, strict=True)]
