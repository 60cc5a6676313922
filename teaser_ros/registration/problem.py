"""A caller's correspondences as the stages take them, and the stages' answer as the verdict takes it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..errors import InputError
from ..geometry.frames import LocalFrames, levelled
from ..geometry.priors import Prior, PriorGate
from ..settings import Settings
from ..solver.estimate import scale_of
from ..solver.graph import caller_pairs
from ..solver.matches import Matches, Screened, model_of, screen
from ..solver.rotation import tim_pairs
from ..solver.scale import sweep_scale, vote_scale
from ..solver.search import Found, Limits
from ..verdict.matches import Claim
from .inputs import Levels

_NO_LIMITS = Limits()


@dataclass(slots=True)
class Problem:
    source: Array  # a copy of the caller's rows
    target: Array
    bounds: Array
    screened: Screened
    matches: Matches  # in local coordinates
    frames: LocalFrames
    limits: Limits
    pairs: Array | None  # the TIMs, where no clique is to choose them
    prior: Prior | None


def build_problem(
    source: Array,
    target: Array,
    bounds: Array,
    levels: Levels,
    prior: Prior | None,
    tim_graph: Any,
    one_to_one: bool,
    settings: Settings,
) -> Problem:
    if settings.motion == "planar":
        source, target = (np.column_stack([side[:, :2], np.zeros(len(side))]) for side in (source, target))
    screened = screen(source, target, bounds)
    frames = LocalFrames(screened.source_centre, screened.target_centre, *levels)
    matches = screened.matches
    if frames.source_level is not None:
        first, second = map(levelled, matches[:2], levels)
        matches = matches._replace(source=first, target=second)
    # In all-to-all matches, nearly every pairing of their points is itself a match.
    limits = Limits(True, 2 * len(matches.ids) > _pairings(matches)) if one_to_one else _NO_LIMITS
    if prior is not None:
        if settings.estimate_scale:
            raise InputError("a prior is a rigid pose, so it cannot go with estimate_scale")
        noise = float(np.median(bounds)) if len(bounds) else 0.0
        limits = limits._replace(gate=PriorGate(prior, frames, noise, screened.source_radius))
    pairs = None
    if tim_graph is not None:
        pairs = caller_pairs(tim_graph, screened.rows, len(source))
    elif settings.inlier_selection == "none":
        pairs = tim_pairs(len(screened.rows), settings.rotation_tims)
    return Problem(source, target, bounds, screened, matches, frames, limits, pairs, prior)


def _pairings(matches: Matches) -> int:
    return len(np.unique(matches.ids[:, 0])) * len(np.unique(matches.ids[:, 1]))


def candidate_scales(problem: Problem, settings: Settings, budget: Budget) -> Iterable[float]:
    """The known scale; or the paper's vote, and then the better scales that a sweep finds."""
    if len(problem.matches.bounds) < 3 or (problem.pairs is not None and not len(problem.pairs)):
        return ()
    return _estimated_scales(problem, settings, budget) if settings.estimate_scale else (1.0,)


def _estimated_scales(problem: Problem, settings: Settings, budget: Budget) -> Iterator[float]:
    voted = vote_scale(problem.matches, problem.pairs, settings.voting)
    budget.lap("scale")
    yield voted
    if problem.pairs is None:
        for scale in sweep_scale(problem.matches, settings, budget):
            budget.lap("scale")
            yield scale
        budget.lap("scale")


def make_claim(problem: Problem, found: Found, settings: Settings) -> Claim:
    (pose, inliers, support, cost), screened = found.estimate.fit, problem.screened
    source, target, bounds, _ = problem.matches
    scale = scale_of(pose, model_of(settings))
    rival_support = found.rivals[0][1] if found.rivals else 0
    radius = min(scale * screened.source_radius, screened.target_radius)
    return Claim(
        source,
        target,
        bounds,
        pose,
        scale,
        inliers,
        support,
        cost,
        rival_support,
        found.agreement,
        radius,
        problem.limits.all_to_all,
        found.mirror,
        problem.limits.admits(pose),
    )
