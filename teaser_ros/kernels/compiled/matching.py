"""Nearest descriptors. `vectorised.matching` states what it does."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..types import Floats, Floats2, Floats3, Ints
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
def _search(queries: Floats3, targets: Floats2, rows: Floats2, column_costs: Floats, columns: Ints) -> None:
    size = np.uint64(targets.shape[1])
    for start in range(0, len(targets), _CACHED):
        for block in range(len(queries)):
            state = load(rows, LANES * block), load(rows, rows.shape[1] + LANES * block)
            for target in range(start, min(start + _CACHED, len(targets)), _AT_ONCE):
                a = b = c = d = e = f = splat(0)
                t, one = np.uint64(target), np.uint64(1)
                for k in range(size):
                    lanes = load(queries, LANES * (block * np.int64(size) + np.int64(k)))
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
            store(rows, LANES * block, state[0])
            store(rows, rows.shape[1] + LANES * block, state[1])


def _padded(rows: Floats2, multiple: int) -> Floats2:
    """Repeats of the last row never win, since ties go to the first."""
    return np.concatenate([rows, np.repeat(rows[-1:], -len(rows) % multiple, axis=0)])


def cheapest(queries: Floats2, targets: Floats2) -> tuple[Ints, Floats, Ints]:
    lanes = _padded(queries, LANES).reshape(-1, LANES, queries.shape[1]).transpose(0, 2, 1).copy()
    padded = _padded(targets, _AT_ONCE)
    rows = np.zeros((2, LANES * len(lanes)), np.float32)
    rows[0] = np.inf
    column_costs, columns = np.full(len(padded), np.inf, np.float32), np.zeros(len(padded), np.int64)
    _search(lanes, padded, rows, column_costs, columns)
    row_costs, winners = rows[:, : len(queries)]
    return winners.astype(np.int64), row_costs, columns[: len(targets)]
