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
from ..hints import Frames, Prior, levelled, within_noise
from ..result import Alternative, CliqueBound, Evidence, Reason, Result, RotationProblem
from ..settings import Settings
from ..solver.estimate import scale_of
from ..solver.graph import caller_pairs
from ..solver.matches import Matches, Screened, model_of, screen
from ..solver.rotation import tim_pairs
from ..solver.scale import sweep_scale, vote_scale
from ..solver.search import Found, Limits
from ..verdict.matches import Claim, Verdict, judge_matches
from .outcome import finished, pose_fields, refusal, rotation_problem, stopped


class Problem(NamedTuple):
    source: Array  # the caller's rows
    target: Array
    screened: Screened
    matches: Matches  # in local coordinates
    frames: Frames
    limits: Limits
    pairs: Array | None  # the TIMs, where no clique is to choose them
    prior: Prior | None


def stated(
    source: Array,
    target: Array,
    bounds: Array,
    levels: list[Any],
    prior: Prior | None,
    tim_graph: Any,
    one_to_one: bool,
    settings: Settings,
) -> Problem:
    if settings.motion == "planar":
        source, target = (np.column_stack([side[:, :2], np.zeros(len(side))]) for side in (source, target))
    screened = screen(source, target, bounds)
    frames = Frames(screened.source_centre, screened.target_centre, *levels)
    matches = screened.matches
    if frames.source_level is not None:
        first, second = map(levelled, matches[:2], levels)
        matches = matches._replace(source=first, target=second)
    # In all-to-all matches, nearly every pairing of their points is itself a match.
    limits = Limits(one_to_one, one_to_one and 2 * len(matches.ids) > _pairings(matches))
    if prior is not None:
        if settings.estimate_scale:
            raise InputError("a prior is a rigid pose, so it cannot go with estimate_scale")
        expected, reach = prior.reach(source[screened.rows])
        possible = np.linalg.norm(expected - target[screened.rows], axis=1) <= reach + matches.bounds
        noise = float(np.median(bounds)) if len(bounds) else 0.0
        limits = limits._replace(
            possible=possible, admits=within_noise(prior, frames, noise, screened.source_radius)
        )
    pairs = None
    if tim_graph is not None:
        pairs = caller_pairs(tim_graph, screened.rows, len(source))
    elif settings.inlier_selection == "none":
        pairs = tim_pairs(len(screened.rows), settings.rotation_tims)
    return Problem(source, target, screened, matches, frames, limits, pairs, prior)


def _pairings(matches: Matches) -> int:
    return len(np.unique(matches.ids[:, 0])) * len(np.unique(matches.ids[:, 1]))


def scales(problem: Problem, settings: Settings, budget: Budget) -> Iterator[float]:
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


def judged(problem: Problem, found: Found, settings: Settings) -> Verdict:
    fit, screened = found.estimate.fit, problem.screened
    scale = scale_of(fit.pose, model_of(settings))
    radius = min(scale * screened.source_radius, screened.target_radius)
    rival = found.rivals[0][1] if found.rivals else 0
    scene = found.agreement, radius, problem.limits.all_to_all
    claim = Claim(*problem.matches[:3], fit.pose, scale, *fit[1:], rival, *scene)
    verdict = judge_matches(claim, problem.frames, settings)
    if found.mirror:
        return verdict._replace(reason=Reason.NO_CONSENSUS, confidence=0.0)
    if problem.limits.admits is not None and not problem.limits.admits(fit.pose):
        return verdict._replace(reason=Reason.OUTSIDE_PRIOR)
    return verdict


def merit(found: Found, verdict: Verdict) -> tuple[float, int]:
    return verdict.confidence, found.estimate.fit.support


def refused(problem: Problem, settings: Settings, budget: Budget) -> Result:
    screened = problem.screened
    reason = stopped(budget) if budget.cut_short else Reason.TOO_FEW_POINTS
    evidence = Evidence(len(screened.rows), dropped_rows=screened.dropped, repeated_rows=screened.repeated)
    guess = problem.prior.T_target_source if problem.prior else problem.frames.transform(np.eye(4))
    return refusal(reason, guess, evidence, settings, budget)


def reported(problem: Problem, found: Found, verdict: Verdict, settings: Settings, budget: Budget) -> Result:
    fit, screened, frames = found.estimate.fit, problem.screened, problem.frames
    rows, bounds = screened.rows[fit.inliers], problem.matches.bounds[fit.inliers]
    points = problem.source.take(rows, axis=0), problem.target.take(rows, axis=0)
    scale = scale_of(fit.pose, model_of(settings))
    fields = pose_fields(fit.pose, scale, points, bounds, verdict.precision, frames, settings, budget)
    misses = kernels.fit.misses(fit.pose, *problem.matches[:3])[fit.inliers]
    evidence = Evidence(
        matches=len(screened.rows),
        support=fit.support,
        rival_support=found.rivals[0][1] if found.rivals else 0,
        chance_support=verdict.chance_support,
        confidence=verdict.confidence,
        rmse=math.sqrt(misses.dot(bounds * bounds) / len(rows)) if len(rows) else math.inf,
        conditioning=verdict.conditioning,
        free_directions=verdict.free_directions,
        dropped_rows=screened.dropped,
        repeated_rows=screened.repeated,
    )
    return finished(
        verdict.reason,
        settings,
        budget,
        inliers=rows,
        target_inliers=rows,
        evidence=evidence,
        alternatives=tuple(Alternative(frames.transform(pose), support) for pose, support in found.rivals),
        warnings=("The matches fit a mirror image: is one axis flipped?",) if found.mirror else (),
        rotation_problem=_rotation_problem(problem, found),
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
