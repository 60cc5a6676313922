"""Adaptive voting (the paper's Algorithm 2), exact and in O(K log K)."""

from __future__ import annotations

import numpy as np

from .. import kernels
from ..arrays import Array

_FEW = 30  # values, below which the stable sort is as quick as any


def vote_each(values: Array, bounds: Array, method: str = "tls") -> Array:
    """For each line of `values`, the x that minimises the sum of min((x - value)² / bound², 1).

    With the method "consensus", an x that lies within the bound of as many values as any.
    """
    values, count, consensus = np.ascontiguousarray(values), len(bounds), method != "tls"
    ends = np.concatenate((values - bounds, values + bounds), axis=1)
    # Lower ends must come first among equals: intervals that touch share a point. Truncated least squares
    # can do with the quicker sort, unless an interval's own ends are equal.
    stable = consensus or count < _FEW or np.count_nonzero(ends[:, :count] == ends[:, count:])
    order = ends.argsort(axis=1, kind="stable" if stable else "quicksort")
    return kernels.voting.sweep(values, bounds, order, consensus)


def vote(values: Array, bounds: Array, method: str = "tls") -> float:
    return float(vote_each(values[None], bounds, method)[0])
