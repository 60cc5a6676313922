"""Matches between two sets of descriptors. Time grows with the larger cloud, never with the product."""

from __future__ import annotations

import numpy as np

from .. import kernels
from ..budget import Budget
from ..kernels.threads import ranges, spread
from ..result import Array
from .downsample import evenly

_QUERIES = 2500
_MATCHES = 4500
_TARGETS_PER_CALL = 1536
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
    """The best target for each query, and the best query for each target."""

    def search(part: tuple[int, int]) -> tuple[Array, Array, Array]:
        budget.check("matching")
        rows, costs, columns = kernels.matching.cheapest(queries, targets[part[0] : part[1]])
        return rows + part[0], costs, columns

    calls = 2 * -(-len(targets) // (2 * _TARGETS_PER_CALL))  # an even number of equal ones, for two cores
    found = spread(search, ranges(len(targets), -(-len(targets) // calls)), threads)
    rows, costs, columns = zip(*found, strict=True)
    return np.array(rows)[np.argmin(costs, axis=0), np.arange(len(queries))], np.concatenate(columns)
