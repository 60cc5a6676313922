"""Adaptive voting (the paper's Algorithm 2), exact and in O(K log K)."""

from __future__ import annotations

from typing import Literal

import numpy as np

from .. import kernels
from ..arrays import Array


def vote_each(values: Array, bounds: Array, method: str = "tls") -> Array:
    """For each line of `values`, the x that minimises the sum of min((x - value)² / bound², 1).

    With the method "consensus", an x that lies within the bound of as many values as any.
    """
    values = np.ascontiguousarray(values)
    ends = np.concatenate((values - bounds, values + bounds), axis=1)
    # Lower ends must come first among equals: intervals that touch share a point.
    order = ends.argsort(axis=1, kind="stable" if method != "tls" or len(bounds) < 30 else _safe_sort(ends))
    if method == "tls":
        return kernels.voting.sweep(values, bounds, order, False)
    firsts = kernels.voting.sweep(values, bounds, order, True)[:, None]
    lower, upper = np.split(ends, 2, axis=1)
    slack = 4 * np.spacing(np.abs(firsts))
    lasts = np.where((lower <= firsts + slack) & (upper >= firsts - slack), upper, np.inf).min(axis=1)
    return (firsts[:, 0] + np.where(lasts < np.inf, lasts, firsts[:, 0])) / 2


def _safe_sort(ends: Array) -> Literal["stable", "quicksort"]:
    """The quicker sort does for truncated least squares, unless an interval's own ends are equal."""
    count = ends.shape[1] // 2
    return "stable" if np.count_nonzero(ends[:, :count] == ends[:, count:]) else "quicksort"


def vote(values: Array, bounds: Array, method: str = "tls") -> float:
    return float(vote_each(values[None], bounds, method)[0])
