"""Unknown scale: a vote on ratios of lengths (TRIMs), and a sweep for when too few of them are right."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..kernels.threads import spread
from ..settings import Settings
from .clique import improve
from .estimate import scale_of, settle
from .graph import distance_graph
from .matches import Matches, model_of
from .voting import vote

_VOTERS = 200  # matches, all of whose pairs vote
_MOST_STEPS = 1500
_STEPS_PER_ROUND = 32


def trims(matches: Matches, pairs: Array) -> tuple[Array, Array]:
    """The ratio of lengths for each pair, and its bound. A pair that shares a point says nothing of scale."""
    first, second, bounds = kernels.fit.differences(*matches[:3], pairs, 1.0)
    below, above = np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1)
    usable = (below > 1e-12 * bounds) & (above > 0)
    return above[usable] / below[usable], bounds[usable] / below[usable]


def vote_scale(matches: Matches, pairs: Array | None, method: str) -> float:
    """The paper's estimate, from `pairs`, or from all pairs of few matches and as many of many."""
    ratios, bounds = trims(matches, _voting_pairs(len(matches.bounds)) if pairs is None else pairs)
    if not len(ratios):
        return 1.0
    scale = vote(ratios, bounds, method)
    return scale if scale > 0 else float(np.median(ratios))


def _voting_pairs(count: int) -> Array:
    if count <= _VOTERS:
        return np.stack(np.triu_indices(count, 1), axis=1)
    return np.random.default_rng(0).integers(count, size=(_VOTERS**2 // 2, 2))


def sweep_scale(matches: Matches, settings: Settings, budget: Budget) -> Iterator[float]:
    """Ever better scales, each that of the largest rigid clique so far. The caller stops when one convinces.

    Samples of the matches go first, since they are far quicker and usually enough.
    """
    count = len(matches.bounds)
    shuffled = np.random.default_rng(0).permutation(count)
    for size in [size for size in (250, 1000, 4000) if 2 * size <= count] + [count]:
        sample, best = matches.take(np.sort(shuffled[:size])), 2
        steps = _steps(sample, settings, budget)
        for start in range(0, len(steps), _STEPS_PER_ROUND):
            budget.check("scale")

            def attempt(scale: float, sample: Matches = sample, beat: int = best) -> tuple[int, float, float]:
                return _attempt(sample, scale, beat, settings, budget)

            found = spread(attempt, steps[start : start + _STEPS_PER_ROUND].tolist(), settings.threads)
            support, _, scale = max(found)
            if support > best:
                best = support
                yield scale


def _steps(matches: Matches, settings: Settings, budget: Budget) -> Array:
    """Scales close enough that the true inliers are a clique at one, or else each match's own favourite."""
    count = len(matches.bounds)
    ratios, bounds = trims(matches, _voting_pairs(count))
    if not len(ratios):
        return ratios
    step = float(np.quantile(bounds, 0.02))
    # Where the whole source would shrink to within the noise, any cluster of targets is a clique.
    low, high = max(float(ratios.min()) / 2, 2 * step), float(np.quantile(ratios, 0.98)) + step
    if high - low < _MOST_STEPS * step:
        return np.arange(low, high, step)
    favourites = []
    for anchor in range(min(count, _MOST_STEPS)):
        budget.check("scale")
        star = np.stack([np.full(count, anchor), np.arange(count)], axis=1)
        favourites.append(vote_scale(matches, star, settings.voting))
    return np.array(favourites)


def _attempt(
    matches: Matches, scale: float, beat: int, settings: Settings, budget: Budget
) -> tuple[int, float, float]:
    """The support, negated cost and refitted scale of the largest clique at this scale, if above `beat`."""
    graph = distance_graph(matches, scale, 1, budget)
    work = min(settings.clique_work, 300 * graph.size + 100_000)
    clique = improve(graph, kernels.graph.degrees(graph), np.zeros(0, np.int64), work, budget, beat).members
    if not len(clique):
        return 0, -math.inf, scale
    fit = settle(matches, clique, model_of(settings))
    found = scale_of(fit.pose, model_of(settings))
    return (fit.support, -fit.cost, found) if found > scale / 2 else (0, -math.inf, scale)
