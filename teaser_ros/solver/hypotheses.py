"""Many poses from one graph, since the largest clique is often not the true one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..kernels.bitsets import members, unpack
from .matches import Matches

NEAR_INLIER = 4.0  # a match within twice its bound of a pose speaks for no other
_BATCH = 20


class Hypotheses(NamedTuple):
    """Best supported first."""

    poses: Array  # (H, 4, 4)
    inliers: Array  # (H, words) bit sets
    supports: Array  # (H,)

    def rows(self, index: int) -> Array:
        return members(self.inliers[index])


def grow_hypotheses(
    matches: Matches, graph: Array, seeds: Array, used: Array, most: int, model: int, budget: Budget
) -> Hypotheses:
    """Grow a clique from each of `seeds` that is not `used`, and fit it. What it explains becomes used."""
    parts = [(np.zeros((0, 4, 4)), graph[:0], np.zeros(0, np.int64))]
    batch = max(min(_BATCH, 20_000_000 // graph.size), 1)
    while most > 0 and not budget.stops("hypotheses"):
        grown, sets = kernels.clique.grow(graph, seeds, used, min(batch, most, len(parts) ** 2))
        if not len(grown):
            break
        # Whatever agrees with a pose agrees with its seed, so only the seed's neighbours are tried.
        poses, supports = kernels.fit.settle_each(*matches, sets, graph[grown], model)
        used |= unpack(np.bitwise_or.reduce(sets), len(used))
        used |= kernels.fit.squared_residuals(poses[supports.argmax()], *matches[:3]) <= NEAR_INLIER
        parts.append((poses, sets, supports))
        most -= len(grown)
    poses, sets, supports = (np.concatenate(part) for part in zip(*parts, strict=True))
    order = np.argsort(-supports, kind="stable")
    return Hypotheses(poses[order], sets[order], supports[order])


def by_degree(degrees: Array, eligible: Array) -> Array:
    """Seeds, best connected first."""
    seeds = eligible.nonzero()[0]
    return seeds[(-degrees[seeds]).argsort(kind="stable")]
