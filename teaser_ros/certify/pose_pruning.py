"""Dropping the matches that no good pose can explain.

Two residual vectors differ by at least as much as the two matches disagree on their distance. So:

- The inliers of one pose disagree by at most `β_i + β_j`: they form a clique of the **wide graph**.
- Matches that all disagree with each other by `√(β_i² + β_j²)` score at most 1 together, under any pose:
  for m of them, with `w = 1 / β²`, `Σ w_i |e_i|² >= Σ w_i w_j |e_i - e_j|² / Σ w >= m - 1`, over their pairs.
  So no set of matches scores more than it needs colours in the **narrow graph**, which has this limit.

A match is dropped if its neighbours in the wide graph need too few colours in the narrow one.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from .. import kernels
from ..arrays import Array
from ..kernels.bitsets import pack, sizes
from ..kernels.threads import ranges
from ..solver.graph import distance_graph, prune
from .pose_score import Scoring, Work

# With fewer matches left than this many times the score, searching is quicker than more pruning.
FEW_ENOUGH = 3.0
_WORTH_PEELING = 0.1  # the share of matches that one round of peeling must drop for another to follow
_PAIRS_PER_UNIT = 40  # of the graph, that take as long as one unit of work
_WORDS_PER_UNIT = 40  # of colouring, likewise
_WORK_PER_BLOCK = 2  # of colouring a match's neighbours among 64
_WORDS_PER_BATCH = 20_000_000
_LARGEST_BATCH = 256  # matches that are tested before any of them is dropped


def wide_graph(scoring: Scoring, work: Work) -> Array:
    return _graph(scoring, scoring.bounds, work)


def narrow_graph(scoring: Scoring, work: Work) -> Array:
    """Any two of these bounds add up to `√(β_i² + β_j²)` or more, and to just that if all are equal."""
    return _graph(scoring, scoring.bounds - (1 - math.sqrt(0.5 + 1e-12)) * scoring.bounds.min(), work)


def _graph(scoring: Scoring, bounds: Array, work: Work) -> Array:
    work.spend(len(bounds) ** 2 // (2 * _PAIRS_PER_UNIT))
    matches = scoring.as_matches()._replace(bounds=bounds + scoring.rounding)
    graph = distance_graph(matches, 1.0, work.threads, work.budget)
    if scoring.motion == "yaw":
        prune(graph, matches, 1.0, work.threads, work.budget)
    return graph


def well_connected(scoring: Scoring, wide: Array, work: Work) -> Array:
    """The rows that have enough neighbours among each other: our inliers first, and then by degree."""
    degrees = kernels.graph.degrees(wide)
    rows: Array = np.arange(len(wide))
    while True:
        work.spend(len(rows) * wide.shape[1] // _WORDS_PER_UNIT)
        before, rows = rows, kernels.clique.peel(wide, degrees, rows, scoring.inliers_needed - 1)
        if len(rows) >= (1 - _WORTH_PEELING) * len(before):
            break
    return rows[np.lexsort((-degrees[rows], ~scoring.inliers()[rows]))]


def hard_to_colour(scoring: Scoring, wide: Array, work: Work) -> Array:
    """The rows that a good pose may explain. They must be in the order of `well_connected`.

    The last go first: they are the easiest to rule out, and each that goes makes the rest easier.
    """
    narrow, alive, inliers = narrow_graph(scoring, work), np.ones(len(wide), bool), scoring.inliers()
    colours = scoring.inliers_needed - 2  # with these, and 1 for the match itself, the score falls short
    # A match that agrees with enough of our own inliers is not worth testing.
    own = pack(inliers[: np.flatnonzero(inliers)[-1] + 1])
    doubtful = np.flatnonzero(~inliers & (sizes(wide[:, : len(own)] & own) <= colours))[::-1]
    rows = np.arange(len(narrow))
    in_blocks = functools.partial(kernels.colours.block_colours, narrow[rows, rows // 64])
    whole = functools.partial(kernels.colours.colourable, narrow, colours=colours)
    for start, stop in ranges(len(doubtful), min(max(_WORDS_PER_BATCH // wide.size, 1), _LARGEST_BATCH)):
        tested, left = doubtful[start:stop], pack(alive[: np.flatnonzero(alive)[-1] + 1])
        neighbours = wide[tested, : len(left)] & left
        work.spend(neighbours.size * _WORK_PER_BLOCK)
        hard = np.concatenate(work.share(in_blocks, neighbours)) > colours
        alive[tested[~hard]] = False
        if hard.any() and np.count_nonzero(alive) > FEW_ENOUGH * scoring.least:
            easy, coloured = zip(*work.share(whole, neighbours[hard]), strict=True)
            alive[tested[hard][np.concatenate(easy)]] = False
            work.spent += sum(coloured) * (len(left) + 20) // _WORDS_PER_UNIT
    return np.flatnonzero(alive)
