"""From the pose selected among a caller's correspondences to a `Result`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..certify import error_bounds
from ..deferred import defer
from ..geometry.frames import LocalFrames
from ..result import Alternative, CliqueBound, ErrorBounds, Evidence, PoseProblem, Result, RotationProblem
from ..settings import Settings
from ..solver.search import Found
from ..verdict.covariance import UNKNOWN, in_callers_frame
from ..verdict.matches import Claim, MatchVerdict, precision_of
from ..verdict.preconditions import unless_stopped, why_no_pose
from ..verdict.wording import too_low
from .certificates import match_pose_problem
from .problem import Problem
from .results import refusal, rotation_problem

_MIRROR_WARNING = "The matches fit a mirror image: is one axis flipped?"


@dataclass(slots=True)
class Judged:
    found: Found
    claim: Claim
    verdict: MatchVerdict


def refuse(problem: Problem, settings: Settings, budget: Budget) -> Result:
    screened = problem.screened
    count = len(screened.rows)
    test = too_low("Usable matches", count, 3) if count < 3 else ""
    evidence = Evidence(
        count, dropped_rows=screened.dropped, repeated_rows=screened.repeated, failed_test=test
    )
    guess = problem.prior.T_target_source if problem.prior else problem.frames.transform(np.eye(4))
    return refusal(why_no_pose(budget), guess, evidence, settings, budget)


def make_result(problem: Problem, judged: Judged, settings: Settings, budget: Budget) -> Result:
    """The fields that only describe the answer would cost a small problem as much as solving it, so they are
    left to `_Details`."""
    found, claim, verdict = judged.found, judged.claim, judged.verdict
    if (reason := unless_stopped(verdict.reason, budget)) is not verdict.reason:
        verdict = replace(verdict, reason=reason, failed_test="")
    details = _Details(problem, found, claim, verdict, settings)
    rotation, translation = _callers_pose(claim, problem.frames)
    rows = problem.screened.rows.take(claim.inliers)
    fields: dict[str, Any] = {
        "rotation": rotation,
        "translation": translation,
        "scale": claim.scale,
        "reason": reason,
        "inliers": rows,
        "target_inliers": rows,
        "settings": settings,
        "warnings": (_MIRROR_WARNING,) if found.mirror else (),
    }
    if settings.error_bounds != "scatter":  # the paper's bounds are slow, so the deadline must cover them
        fields["error_bounds"] = details.error_bounds(budget)
    budget.lap("verdict")
    fields["timings"], fields["cut_short"] = budget.timings.copy(), tuple(budget.cut_short)
    return defer(Result, details, fields)


def _callers_pose(claim: Claim, frames: LocalFrames) -> tuple[Array, Array]:
    """The rotation and the translation between the caller's frames, as new arrays."""
    pose = frames.between_origins(claim.pose)
    linear, translation = kernels.fit.uncentred(pose, frames.source_origin, frames.target_origin)
    return linear if claim.scale == 1 else linear / claim.scale, translation


@dataclass(slots=True)
class _Details:
    """Each method gives the field of `Result` with its name, from arrays that no caller is ever handed."""

    problem: Problem
    found: Found
    claim: Claim
    verdict: MatchVerdict
    settings: Settings

    def inlier_points(self) -> Array:
        return np.concatenate(self._inliers(), axis=1).reshape(-1, 2, 3)

    def covariance(self) -> Array:
        if self.verdict.spread is None:
            return UNKNOWN.copy()
        precision = precision_of(self.claim, self.verdict.spread, self.settings)
        return in_callers_frame(precision, self.problem.frames, self._pose()[1])

    def error_bounds(self, budget: Budget | None = None) -> ErrorBounds:
        bounds, scale = self.claim.bounds[self.claim.inliers], self.claim.scale
        return error_bounds(*self._inliers(), bounds, *self._pose(), scale, self.settings, budget or Budget())

    def evidence(self) -> Evidence:
        claim, verdict, screened = self.claim, self.verdict, self.problem.screened
        costs = kernels.fit.squared_residuals(claim.pose, claim.source, claim.target, claim.bounds)
        bounds = claim.bounds[claim.inliers]
        return Evidence(
            matches=len(screened.rows),
            support=claim.support,
            rival_support=claim.rival_support,
            chance_support=verdict.chance_support,
            confidence=verdict.confidence,
            rmse=math.sqrt(costs[claim.inliers].dot(bounds * bounds) / len(bounds))
            if len(bounds)
            else math.inf,
            conditioning=verdict.spread.conditioning if verdict.spread else 0.0,
            free_directions=tuple(map(str, verdict.free_directions)),
            dropped_rows=screened.dropped,
            repeated_rows=screened.repeated,
            failed_test=verdict.failed_test,
        )

    def alternatives(self) -> tuple[Alternative, ...]:
        frames = self.problem.frames
        return tuple(Alternative(frames.transform(pose), support) for pose, support in self.found.rivals)

    def rotation_problem(self) -> RotationProblem | None:
        count, explained, most = len(self.claim.bounds), len(self.claim.inliers), self.found.most_inliers
        bound = None
        if most is not None and most >= explained:
            cost = count - explained + self.claim.cost
            bound = CliqueBound(most, explained, cost, float(count - most), most == explained)
        return rotation_problem(self.found.estimate, self.problem.frames, count, bound)

    def pose_problem(self) -> PoseProblem:
        problem = self.problem
        return match_pose_problem(
            problem.source, problem.target, problem.bounds, problem.frames, problem.limits.gate
        )

    def _pose(self) -> tuple[Array, Array]:
        return _callers_pose(self.claim, self.problem.frames)

    def _inliers(self) -> tuple[Array, Array]:
        """Their source and target points, in the caller's frames."""
        rows = self.problem.screened.rows[self.claim.inliers]
        return self.problem.source.take(rows, axis=0), self.problem.target.take(rows, axis=0)
