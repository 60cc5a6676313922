"""Adaptive voting (the paper's Algorithm 2), exact and in O(K log K)."""

from __future__ import annotations

import numpy as np

from .. import kernels
from ..result import Array


def vote_each(values: Array, bounds: Array, method: str = "tls") -> Array:
    """For each line of `values`, the x that minimises the sum of min((x - value)² / bound², 1).

    With the method "consensus", an x that lies within the bound of as many values as any.
    """
    values = np.ascontiguousarray(values)
    ends = np.concatenate((values - bounds, values + bounds), axis=1)
    if method == "tls":
        return kernels.voting.sweep(values, bounds, _opened_first(ends), False)
    # Intervals that only touch share a point, so lower ends must come first among equals.
    firsts = kernels.voting.sweep(values, bounds, ends.argsort(axis=1, kind="stable"), True)[:, None]
    lower, upper = np.split(ends, 2, axis=1)
    slack = 4 * np.spacing(np.abs(firsts))
    lasts = np.where((lower <= firsts + slack) & (upper >= firsts - slack), upper, np.inf).min(axis=1)
    return (firsts[:, 0] + np.where(lasts < np.inf, lasts, firsts[:, 0])) / 2


def _opened_first(ends: Array) -> Array:
    """The order of the ends. A bound lost in rounding gives two equal ends, which need a stable sort."""
    count = ends.shape[1] // 2
    lost = np.count_nonzero(ends[:, :count] == ends[:, count:])
    return ends.argsort(axis=1, kind="stable" if lost else None)


def vote(values: Array, bounds: Array, method: str = "tls") -> float:
    return float(vote_each(values[None], bounds, method)[0])
