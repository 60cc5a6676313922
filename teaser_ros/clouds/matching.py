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
    """Indices into `source` and `target`. `unit` says that all descriptors have length 1.

    A sample of the smaller set finds its nearest neighbours in the larger. Where the sets are of like size,
    the neighbours in the other direction come at no cost and are added. Each descriptor of a small set gets
    several neighbours, one from each interleaved share of the other set.
    """
    if len(source) > len(target):
        second, first = match(target, source, unit, threads, budget)
        return first, second
    alike = len(target) <= 4 * len(source)
    query_rows = evenly(len(source), _QUERIES if alike else _MATCHES)
    queries, targets = _as_costs(source.take(query_rows, axis=0), target, unit)
    shares = int(np.clip(_MATCHES // (len(query_rows) * (1 + alike)), 1, min(_MOST_CHOICES, len(target))))
    rows, columns = [], np.empty(len(target), np.int64)
    for share in range(shares):
        part = np.ascontiguousarray(targets[share::shares])
        nearest, columns[share::shares] = _cheapest(queries, part, threads, budget)
        rows.append(np.stack([query_rows, nearest * shares + share]))
    if alike:
        reverse_rows = evenly(len(target), _MATCHES - shares * len(query_rows))
        rows.append(np.stack([query_rows[columns[reverse_rows]], reverse_rows]))
    first, second = np.concatenate(rows, axis=1)
    codes = np.sort(first * len(target) + second)
    return np.divmod(codes[np.diff(codes, prepend=-1) > 0], len(target))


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
        (query_rows, target_rows[start:stop])
        for query_rows, target_rows in groups
        for start, stop in ranges(len(target_rows), max(_PAIRS_PER_CALL // len(query_rows), 1))
    ]

    def search(call: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        budget.check("matching")
        return kernels.matching.cheapest(queries, targets, *call)

    rows, columns, least = (
        np.zeros(len(queries), np.int64),
        np.zeros(len(targets), np.int64),
        np.full(len(queries), np.inf, np.float32),
    )
    for (query_rows, target_rows), (best, costs, best_queries) in zip(
        calls, spread(search, calls, threads), strict=True
    ):
        better = (costs < least[query_rows]).nonzero()[0]
        improved = query_rows[better]
        rows[improved], least[improved], columns[target_rows] = best[better], costs[better], best_queries
    return rows, columns


def _cells(queries: Array, targets: Array, threads: int, budget: Budget) -> list[tuple[Array, Array]]:
    """Each target joins the cell of the nearest of a few queries. A query searches only its nearest cells."""
    pivots = evenly(len(queries), _CELLS)

    def assign(part: tuple[int, int]) -> Array:
        budget.check("matching")
        return kernels.matching.cheapest(targets, queries, np.arange(*part), pivots)[0]

    chosen = np.concatenate(spread(assign, ranges(len(targets), _PAIRS_PER_CALL // _CELLS), threads))
    order = chosen.astype(np.int16).argsort(kind="stable")
    members = np.split(order, np.diff(chosen[order]).nonzero()[0] + 1)
    samples = [target_rows[:: len(target_rows) // 32 + 1] for target_rows in members]
    sizes = np.array([len(sample) for sample in samples])
    sums = np.add.reduceat(targets.take(np.concatenate(samples), axis=0), sizes.cumsum() - sizes)
    centres = sums / sizes[:, None].astype(np.float32)
    probed = kernels.matching.few_cheapest(queries, centres, min(_PROBES, len(members)))
    cells = zip(probed, members, strict=True)
    return [(query_rows.nonzero()[0], target_rows) for query_rows, target_rows in cells]
