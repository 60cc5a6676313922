"""The scale that TEASER++ would find, which is not quite the paper's."""

from __future__ import annotations

import numpy as np

from ..solver.matches import Matches
from ..solver.rotation import MOST_TIMS, tim_pairs
from ..solver.scale import trims, vote_scale


def teaserpp_scale(matches: Matches) -> float:
    """Adaptive voting, but a consensus set costs its plain squared residuals plus the others' bounds.

    The paper divides each residual by its bound and charges an outlier 1. The two can choose sets whose
    scales are a few percent apart, and programs that come from TEASER++ expect its numbers.
    """
    count = len(matches.bounds)
    if count * (count - 1) // 2 > MOST_TIMS:
        return vote_scale(matches, None, "tls")
    ratios, bounds = trims(matches, tim_pairs(count, "complete"))
    usable = bounds < 1e6  # points that all but coincide would swamp the running sums
    if not usable.any():
        return 1.0
    ratios, bounds = ratios[usable], bounds[usable]
    centre = float(np.median(ratios))
    order = np.concatenate([ratios - bounds, ratios + bounds]).argsort(kind="stable")
    change, which = np.where(order < len(ratios), 1.0, -1.0), order % len(ratios)
    value, bound = ratios[which] - centre, bounds[which]
    members, weight, weighted, total, squares, spared = (
        np.cumsum(change * term) for term in (1.0, bound**-2, value / bound**2, value, value**2, bound)
    )
    mean = weighted / np.where(weight > 0, weight, np.inf)
    cost = squares - 2 * total * mean + members * mean**2 - spared
    scale = centre + float(mean[np.where(members > 0, cost, np.inf).argmin()])
    return scale if scale > 0 else centre
