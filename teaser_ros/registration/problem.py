"""Between a caller's correspondences and the stages: stating the problem, and reporting the answer."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..errors import InputError
from ..geometry.frames import LocalFrames, levelled
from ..geometry.priors import Prior, PriorGate
from ..result import Alternative, CliqueBound, Evidence, Result, RotationProblem
from ..settings import Settings
from ..solver.estimate import scale_of
from ..solver.graph import caller_pairs
from ..solver.matches import Matches, Screened, model_of, screen
from ..solver.rotation import tim_pairs
from ..solver.scale import sweep_scale, vote_scale
from ..solver.search import Found, Limits
from ..verdict.matches import Claim, MatchVerdict
from ..verdict.preconditions import why_no_pose
from ..verdict.wording import too_low
from .certificates import match_pose_problem
from .inputs import Levels
from .results import finish, pose_fields, refusal, rotation_problem


class Problem(NamedTuple):
    source: Array  # the caller's rows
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
    limits = Limits(one_to_one, one_to_one and 2 * len(matches.ids) > _pairings(matches))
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


def candidate_scales(problem: Problem, settings: Settings, budget: Budget) -> Iterator[float]:
    """The known scale; or the paper's vote, and then the better scales that a sweep finds."""
    if len(problem.matches.bounds) < 3 or (problem.pairs is not None and not len(problem.pairs)):
        return
    if not settings.estimate_scale:
        yield 1.0
        return
    voted = vote_scale(problem.matches, problem.pairs, settings.voting)
    budget.lap("scale")
    yield voted
    if problem.pairs is None:
        for scale in sweep_scale(problem.matches, settings, budget):
            budget.lap("scale")
            yield scale
        budget.lap("scale")


def make_claim(problem: Problem, found: Found, settings: Settings) -> Claim:
    fit, screened = found.estimate.fit, problem.screened
    scale = scale_of(fit.pose, model_of(settings))
    radius = min(scale * screened.source_radius, screened.target_radius)
    rival = found.rivals[0][1] if found.rivals else 0
    return Claim(
        *problem.matches[:3],
        fit.pose,
        scale,
        *fit[1:],
        rival_support=rival,
        agreement=found.agreement,
        radius=radius,
        all_to_all=problem.limits.all_to_all,
        mirror=found.mirror,
        within_prior=problem.limits.admits(fit.pose),
    )


def refuse(problem: Problem, settings: Settings, budget: Budget) -> Result:
    screened = problem.screened
    count = len(screened.rows)
    test = too_low("Usable matches", count, 3) if count < 3 else ""
    evidence = Evidence(
        count, dropped_rows=screened.dropped, repeated_rows=screened.repeated, failed_test=test
    )
    guess = problem.prior.T_target_source if problem.prior else problem.frames.transform(np.eye(4))
    return refusal(why_no_pose(budget), guess, evidence, settings, budget)


def make_result(
    problem: Problem, found: Found, verdict: MatchVerdict, settings: Settings, budget: Budget
) -> Result:
    fit, screened, frames = found.estimate.fit, problem.screened, problem.frames
    rows, bounds = screened.rows[fit.inliers], problem.matches.bounds[fit.inliers]
    points = problem.source.take(rows, axis=0), problem.target.take(rows, axis=0)
    scale = scale_of(fit.pose, model_of(settings))
    fields = pose_fields(fit.pose, scale, points, bounds, verdict.precision, frames, settings, budget)
    residuals = kernels.fit.squared_residuals(fit.pose, *problem.matches[:3])[fit.inliers]
    evidence = Evidence(
        matches=len(screened.rows),
        support=fit.support,
        rival_support=found.rivals[0][1] if found.rivals else 0,
        chance_support=verdict.chance_support,
        confidence=verdict.confidence,
        rmse=math.sqrt(residuals.dot(bounds * bounds) / len(rows)) if len(rows) else math.inf,
        conditioning=verdict.conditioning,
        free_directions=tuple(map(str, verdict.free_directions)),
        dropped_rows=screened.dropped,
        repeated_rows=screened.repeated,
        failed_test=verdict.failed_test,
    )
    return finish(
        verdict.reason,
        settings,
        budget,
        inliers=rows,
        target_inliers=rows,
        evidence=evidence,
        alternatives=tuple(Alternative(frames.transform(pose), support) for pose, support in found.rivals),
        warnings=("The matches fit a mirror image: is one axis flipped?",) if found.mirror else (),
        rotation_problem=_rotation_problem(problem, found),
        pose_problem=match_pose_problem(*problem[:3], frames, problem.limits.gate),
        **fields,
    )


def _rotation_problem(problem: Problem, found: Found) -> RotationProblem | None:
    fit, count, bound = found.estimate.fit, len(problem.matches.bounds), None
    if found.most_inliers is not None and found.most_inliers >= len(fit.inliers):
        most, explained = found.most_inliers, len(fit.inliers)
        bound = CliqueBound(
            most, explained, count - explained + fit.cost, float(count - most), most == explained
        )
    return rotation_problem(found.estimate, problem.frames, count, bound)
