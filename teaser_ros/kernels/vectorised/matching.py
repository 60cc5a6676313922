"""Nearest descriptors."""

from __future__ import annotations

import numpy as np

from ..types import Floats, Floats2, Ints


def cheapest(queries: Floats2, targets: Floats2) -> tuple[Ints, Floats, Ints]:
    """By the first least dot product: each query's target and that product, and each target's query."""
    costs = queries @ targets.T
    rows = costs.argmin(axis=1)
    return rows, costs[np.arange(len(rows)), rows], (targets @ queries.T).argmin(axis=1)
