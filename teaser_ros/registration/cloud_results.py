"""From the pose selected between two clouds to a `Result`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.downsample import evenly
from ..geometry import apply, inverse, vector_from_rotation
from ..geometry.priors import Prior
from ..result import Alternative, Evidence, Result, RotationProblem
from ..settings import Settings
from ..solver.estimate import estimate_pose
from ..verdict.ambiguity import is_plausible
from ..verdict.candidates import Selection
from ..verdict.clouds import Verdict
from ..verdict.covariance import Precision
from ..verdict.observability import Observability
from ..verdict.preconditions import failed_precondition, why_no_pose
from .certificates import cloud_pose_problem
from .matched import MatchedClouds
from .preparation import CloudPair
from .results import finish, pose_fields, refusal, rotation_problem

_CERTIFIED_MATCHES = 300
_ALTERNATIVES = 3


class MatchFit(NamedTuple):
    pose: Array  # the one to publish: ICP's, or with `refine=False` the matches' own
    refined: Array  # ICP's
    offset: float  # the RMS distance between the inliers under those two
    rotation_problem: RotationProblem | None


def fit_matches(
    pair: CloudPair, matched: MatchedClouds, refined: Array, settings: Settings, budget: Budget
) -> MatchFit:
    """Run the paper's rotation and translation stages on the matches that the refined pose explains."""
    rows, pose, offset, problem = matched.inliers(refined), refined, 0.0, None
    if len(rows) >= 3:
        selected = rows[evenly(len(rows), _CERTIFIED_MATCHES)]
        estimate = estimate_pose(pair.level(matched.matches), selected, 1.0, settings, budget)
        problem = rotation_problem(estimate, pair.upright, len(matched.matches.bounds))
        if not settings.refine:
            pose = pair.upright.transform(estimate.fit.pose)
            offset = math.sqrt((apply(pose - refined, matched.matches.source[rows]) ** 2).sum() / len(rows))
    budget.lap("estimate")
    return MatchFit(pose, refined, offset, problem)


def make_result(
    pair: CloudPair,
    matched: MatchedClouds,
    selection: Selection,
    fit: MatchFit,
    observability: Observability | None,
    verdict: Verdict,
    settings: Settings,
    budget: Budget,
) -> Result:
    frames, matches, (winner, rivals) = pair.frames, matched.matches, selection[:2]
    rows = matched.inliers(fit.pose)
    points = frames.in_source(matches.source[rows]), frames.in_target(matches.target[rows])
    precision = _widen(observability.precision, fit) if observability else None
    evidence = Evidence(
        matches=len(matches.bounds),
        support=winner.support,
        rival_support=rivals[0].support if rivals else 0,
        chance_support=verdict.chance_support,
        confidence=verdict.confidence,
        rmse=frames.unit * winner.agreement.rmse,
        overlap=winner.agreement.overlap,
        conflict=winner.agreement.conflict,
        conditioning=observability.conditioning if observability else 0.0,
        free_directions=tuple(map(str, verdict.free_directions)),
        dropped_rows=pair.dropped_rows,
        failed_test=verdict.failed_test,
    )
    return finish(
        verdict.reason,
        settings,
        budget,
        inliers=matched.rows[0][rows],
        target_inliers=matched.rows[1][rows],
        evidence=evidence,
        alternatives=tuple(
            Alternative(frames.transform(rival.pose), rival.support, rival.agreement.overlap)
            for rival in rivals[:_ALTERNATIVES]
            if rival.support >= 3 or is_plausible(rival.agreement)
        ),
        warnings=pair.warnings,
        rotation_problem=fit.rotation_problem,
        pose_problem=cloud_pose_problem(matches, frames, pair.upright),
        **pose_fields(
            fit.pose, 1.0, points, frames.unit * matches.bounds[rows], precision, frames, settings, budget
        ),
    )


def refuse(pair: CloudPair | None, prior: Prior | None, settings: Settings, budget: Budget) -> Result:
    """With no pose to report, the guess is the prior, or else brings the clouds' middles together."""
    guess = np.eye(4) if prior is None else prior.T_target_source
    if pair is None:
        return refusal(why_no_pose(budget), guess, Evidence(), settings, budget)
    if prior is None:
        guess = pair.frames.transform(pair.upright.transform(guess))
    evidence = Evidence(dropped_rows=pair.dropped_rows, failed_test=failed_precondition(*pair[:2]))
    return refusal(why_no_pose(budget, *pair[:2]), guess, evidence, settings, budget, *pair.warnings)


def _widen(precision: Precision, fit: MatchFit) -> Precision:
    """An unrefined pose is uncertain by as much as refining would move it."""
    if fit.pose is fit.refined:
        return precision
    motion = fit.pose @ inverse(fit.refined)
    moved = [apply(motion, precision.pivot) - precision.pivot, vector_from_rotation(motion[:3, :3])]
    extra = np.diag(np.repeat([part @ part / 3 for part in moved], 3))
    return precision._replace(covariance=precision.covariance + extra)
