"""Choosing mutually consistent matches: the largest clique of the compatibility graph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..kernels.bitsets import members, words_for
from ..kernels.threads import ranges
from ..settings import Settings

_WORK_PER_CALL = {"numba": 1_000_000, "numpy": 100_000}  # a few milliseconds


@dataclass(slots=True)
class Clique:
    members: Array  # ascending
    upper_bound: int  # no clique is larger; equal to the size when the search ended


def select_inliers(graph: Array, degrees: Array, settings: Settings, budget: Budget) -> Clique:
    """The matches that `settings.inlier_selection` keeps."""
    choice, count = settings.inlier_selection, len(graph)
    if choice == "exact":
        return _largest_clique(graph, degrees, settings.clique_work, budget)
    trivial = int(degrees.max()) + 1
    if choice == "none":
        return Clique(np.arange(count), trivial)
    if choice == "k_core":
        core, degree = innermost_core(graph, degrees, budget)
        if degree > settings.k_core_share * count:
            return Clique(core, trivial)
    return Clique(kernels.clique.greedy(graph, degrees)[0], trivial)


def _largest_clique(graph: Array, degrees: Array, work: int, budget: Budget) -> Clique:
    greedy, contenders = kernels.clique.greedy(graph, degrees)
    if contenders <= len(greedy):
        return Clique(greedy, len(greedy))
    # A hundred agreeing matches fix the pose. Proving that no clique has one more can take for ever in a
    # dense graph, so it gets about the time that the graph took.
    if len(greedy) >= 100:
        work = min(work, 8 * graph.size + 100_000)
    return improve(graph, degrees, greedy, work, budget)


def maximum_clique(graph: Array, work: int, budget: Budget) -> Clique:
    """Exact, unless `work` word operations or the budget run out first."""
    degrees = kernels.graph.degrees(graph)
    return improve(graph, degrees, kernels.clique.greedy(graph, degrees)[0], work, budget)


def improve(graph: Array, degrees: Array, known: Array, work: int, budget: Budget, beat: int = 0) -> Clique:
    """Look for a clique larger than the `known` one and than `beat`, by branch and bound on the k-core."""
    beat = max(beat, len(known))
    degrees = degrees.copy()
    core = _core(graph, degrees, np.arange(len(graph)), beat, budget)
    if len(core) <= beat:
        return Clique(known, beat)
    core = core[np.argsort(-degrees[core], kind="stable")]
    used = np.zeros(len(graph), bool)
    used[known] = True
    for _ in range(3 if len(core) > 256 else 0):  # look for a better start before the core is copied
        if work <= 0 or budget.stops("clique"):
            break
        grown = members(kernels.clique.grow(graph, core, used, 1)[1].ravel())
        work -= 2 * len(grown) * graph.shape[1]
        if len(grown) > beat:
            return improve(graph, degrees, grown, work, budget)
    bound = max(min(int(degrees[core[0]]) + 1, len(core)), beat)
    work -= int(degrees[core].sum())
    if work <= 0:
        return Clique(known, bound)
    induced = np.zeros((len(core), words_for(len(core))), np.uint64)
    for rows in ranges(len(core), max(2_000_000 // len(graph), 1)):
        if budget.stops("clique"):
            return Clique(known, bound)
        kernels.clique.induce(graph, core, induced, *rows)
    search = kernels.clique.Search(induced, beat)
    while work > 0 and not search.finished and not budget.stops("clique"):
        work -= search.advance(min(work, _WORK_PER_CALL[kernels.backend()]))
        bound = min(bound, search.upper_bound)
    return Clique(np.sort(core[search.best]) if len(search.best) else known, bound)


def _core(graph: Array, degrees: Array, kept: Array, least: int, budget: Budget) -> Array:
    """Those of `kept` that keep `least` neighbours among each other, or on a deadline some more."""
    while True:
        before, kept = len(kept), kernels.clique.peel(graph, degrees, kept, least)
        if len(kept) in (before, 0) or budget.stops("clique"):
            return kept


def innermost_core(graph: Array, degrees: Array, budget: Budget) -> tuple[Array, int]:
    """The k-core of the largest k that has one, and that k."""
    core, low, high = np.arange(len(graph)), 0, int(degrees.max())
    while low < high and not budget.stops("clique"):
        middle, trial = (low + high + 1) // 2, degrees.copy()
        inner = _core(graph, trial, core, middle, budget)
        if len(inner):
            core, degrees, low = inner, trial, int(trial[inner].min())
        else:
            high = middle - 1
    return core, low
