"""Nearest descriptors. `vectorised.matching` states what it does."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..types import Flags2, Floats, Floats2, Ints
from .jit import inner, kernel
from .simd import LANES, below, least, load, lowest_bit, splat, store, where_below

_AT_ONCE = 6  # targets, whose running sums fill the registers of an AVX2 machine
_CACHED = 1536  # targets that stay in the cache while every query passes them


@inner
def _note(costs: Any, target: int, block: int, state: Any, column_costs: Floats, columns: Ints) -> Any:
    if below(costs, splat(column_costs[np.uint64(target)])):
        column_costs[target] = least(costs)
        columns[target] = LANES * block + lowest_bit(~below(splat(column_costs[target]), costs))
    best, winner = state
    return where_below(costs, best, costs, best), where_below(costs, best, splat(target), winner)


@kernel
def cheapest(
    all_queries: Floats2, all_targets: Floats2, query_rows: Ints, target_rows: Ints
) -> tuple[Ints, Floats, Ints]:
    """Both sides are padded with repeats of their last row, which never win, since ties go to the first."""
    size, blocks = all_targets.shape[1], (len(query_rows) + LANES - 1) // LANES
    count = (len(target_rows) + _AT_ONCE - 1) // _AT_ONCE * _AT_ONCE
    queries, targets = np.empty((blocks, size, LANES), np.float32), np.empty((count, size), np.float32)
    for index in range(np.uint64(LANES * blocks)):
        row = query_rows[min(int(np.int64(index)), len(query_rows) - 1)]
        for k in range(np.uint64(size)):
            queries[index // np.uint64(LANES), k, index % np.uint64(LANES)] = all_queries[row, k]
    for index in range(np.uint64(count)):
        row = target_rows[min(int(np.int64(index)), len(target_rows) - 1)]
        for k in range(np.uint64(size)):
            targets[index, k] = all_targets[row, k]
    row_costs, winners = np.full(LANES * blocks, np.inf, np.float32), np.zeros(LANES * blocks, np.float32)
    column_costs, columns = np.full(count, np.inf, np.float32), np.zeros(count, np.int64)
    for start in range(0, count, _CACHED):
        for block in range(blocks):
            state = load(row_costs, LANES * block), load(winners, LANES * block)
            for target in range(start, min(start + _CACHED, count), _AT_ONCE):
                a = b = c = d = e = f = splat(0)
                t, one = np.uint64(target), np.uint64(1)
                for k in range(np.uint64(size)):
                    lanes = load(queries, LANES * (block * size + np.int64(k)))
                    a += lanes * splat(targets[t, k])
                    b += lanes * splat(targets[t + one, k])
                    c += lanes * splat(targets[t + np.uint64(2), k])
                    d += lanes * splat(targets[t + np.uint64(3), k])
                    e += lanes * splat(targets[t + np.uint64(4), k])
                    f += lanes * splat(targets[t + np.uint64(5), k])
                state = _note(a, target, block, state, column_costs, columns)
                state = _note(b, target + 1, block, state, column_costs, columns)
                state = _note(c, target + 2, block, state, column_costs, columns)
                state = _note(d, target + 3, block, state, column_costs, columns)
                state = _note(e, target + 4, block, state, column_costs, columns)
                state = _note(f, target + 5, block, state, column_costs, columns)
            store(row_costs, LANES * block, state[0])
            store(winners, LANES * block, state[1])
    rows = np.empty(len(query_rows), np.int64)
    for each in range(len(rows)):
        rows[each] = target_rows[int(winners[each])]
    for each in range(count):
        columns[each] = query_rows[columns[each]]
    return rows, row_costs[: len(rows)], columns[: len(target_rows)]


@kernel
def few_cheapest(queries: Floats2, centres: Floats2, most: int) -> Flags2:
    probed = np.zeros((len(centres), len(queries)), np.bool_)
    block, costs = (
        np.empty((queries.shape[1], LANES), np.float32),
        np.empty((len(centres), LANES), np.float32),
    )
    column_costs, columns = np.full(len(centres), np.inf, np.float32), np.zeros(len(centres), np.int64)
    for start in range(0, len(queries), LANES):
        for lane in range(LANES):
            for k in range(np.uint64(len(block))):
                block[k, lane] = queries[min(start + lane, len(queries) - 1), k]
        for centre in range(len(centres)):
            cost = splat(0)
            for k in range(np.uint64(len(block))):
                cost += load(block, LANES * np.int64(k)) * splat(centres[centre, k])
            store(costs, LANES * centre, cost)
            _note(cost, centre, start // LANES, (cost, cost), column_costs, columns)
        limit = splat(-np.inf)
        for _ in range(most):
            following = splat(np.inf)
            for centre in range(len(centres)):
                cost = load(costs, LANES * centre)
                following = where_below(limit, cost, where_below(cost, following, cost, following), following)
            limit = following
        for centre in range(len(centres)):
            beyond = below(limit, load(costs, LANES * centre))
            for lane in range(np.uint64(min(LANES, len(queries) - start))):
                probed[centre, np.uint64(start) + lane] = not beyond >> lane & np.uint64(1)
    for centre in range(len(centres)):
        probed[centre, columns[centre]] = True
    return probed
