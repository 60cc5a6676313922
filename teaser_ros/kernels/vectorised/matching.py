"""Nearest descriptors."""

from __future__ import annotations

import numpy as np

from ..types import Flags2, Floats, Floats2, Ints


def cheapest(
    all_queries: Floats2, all_targets: Floats2, query_rows: Ints, target_rows: Ints
) -> tuple[Ints, Floats, Ints]:
    """Among these rows, by the first least dot product: each query's target and that product, and each
    target's query."""
    queries, targets = all_queries[query_rows], all_targets[target_rows]
    costs = queries @ targets.T
    best, best_queries = costs.argmin(axis=1), (targets @ queries.T).argmin(axis=1)
    return target_rows[best], costs[np.arange(len(best)), best], query_rows[best_queries]


def few_cheapest(queries: Floats2, centres: Floats2, most: int) -> Flags2:
    """For each centre, the queries that have it among their `most` cheapest, and its own cheapest query."""
    costs = centres @ queries.T
    probed = costs <= np.sort(costs, axis=0)[most - 1]
    probed[np.arange(len(centres)), costs.argmin(axis=1)] = True
    return probed
