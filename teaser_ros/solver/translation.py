"""Translation under truncated least squares, once scale and rotation are known."""

from __future__ import annotations

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..settings import Settings
from .matches import Matches
from .voting import vote_each

_STARTS = 64
_VOTERS = 100  # where a refit follows, a sample of a large set will do


def solve_translation(offsets: Array, bounds: Array, settings: Settings, budget: Budget) -> Array:
    """The translation that most of the (K, 3) `offsets`, each a target less its turned source, agree on."""
    voted = vote_each(offsets.T, bounds, settings.voting)
    if settings.translation_solver == "componentwise":
        return voted
    return _whole_vector(offsets, bounds, voted, budget)


def rough_translation(
    matches: Matches, rows: Array, rotation: Array, scale: float, settings: Settings, budget: Budget
) -> Array:
    """`solve_translation` on a sample of these rows, which is enough to start a refit."""
    source, target, bounds, _ = matches
    if len(rows) >= _VOTERS:
        rows = rows[:: len(rows) // _VOTERS + 1].copy()
    voted = kernels.voting.translation(
        source, target, bounds, rows, rotation, scale, settings.voting != "tls"
    )
    if settings.translation_solver == "componentwise":
        return voted
    return _whole_vector(target[rows] - scale * source[rows] @ rotation.T, bounds[rows], voted, budget)


def _whole_vector(offsets: Array, bounds: Array, voted: Array, budget: Budget) -> Array:
    """Local descent on the cost of whole vectors, from the axes' vote and from the best-placed offsets.

    Each axis can vote for a different group of rows, which this cannot. It never costs more than the vote.
    """

    def costs(centre: Array) -> Array:
        return np.minimum(((offsets - centre) ** 2).sum(axis=1) / bounds**2, 1)

    tried = offsets[:: len(offsets) // 2000 + 1]
    totals = [costs(offset).sum() for offset in tried if not budget.stops("translation")]
    best = voted
    for centre in (voted, *tried[np.argsort(totals, kind="stable")[:_STARTS]]):
        for _ in range(20):
            weights = (costs(centre) < 1) / bounds**2
            if not weights.any() or budget.stops("translation"):
                break
            before, centre = centre, weights @ offsets / weights.sum()
            if np.array_equal(before, centre):
                break
        if costs(centre).sum() < costs(best).sum():
            best = centre
    return best
