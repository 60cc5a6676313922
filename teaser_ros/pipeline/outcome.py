"""Putting a `Result` together from what the stages found in local coordinates."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..certify import certify_problem, error_bounds
from ..geometry import angle_between
from ..hints import Frames
from ..result import (
    Certificate,
    CertificateStatus,
    CliqueBound,
    ErrorBounds,
    Evidence,
    Reason,
    Result,
    RotationProblem,
)
from ..settings import Settings
from ..solver.estimate import Estimate
from ..verdict.covariance import UNKNOWN, Precision, in_callers_frame


def stopped(budget: Budget) -> Reason:
    return Reason.CANCELLED if budget.cancelled else Reason.TIMEOUT


def refusal(
    reason: Reason, guess: Array, evidence: Evidence, settings: Settings, budget: Budget, *warnings: str
) -> Result:
    """The result of a search that could not start, or had nothing when it was stopped."""
    none = np.zeros(0, np.int64)
    return Result(
        rotation=guess[:3, :3].copy(),
        translation=guess[:3, 3].copy(),
        scale=1.0,
        reason=reason,
        inliers=none,
        target_inliers=none,
        inlier_points=np.zeros((0, 2, 3)),
        covariance=UNKNOWN.copy(),
        error_bounds=ErrorBounds(),
        evidence=evidence,
        settings=settings,
        timings=dict(budget.timings),
        cut_short=tuple(budget.cut_short),
        warnings=warnings,
    )


def pose_fields(
    pose: Array,
    scale: float,
    inlier_points: tuple[Array, Array],
    bounds: Array,
    precision: Precision | None,
    frames: Frames,
    settings: Settings,
    budget: Budget,
) -> dict[str, Any]:
    """The fields that describe a local `pose`. The inliers' points and bounds are in the caller's frames."""
    matrix = frames.transform(pose)
    rotation, translation = matrix[:3, :3] / scale, matrix[:3, 3].copy()
    source, target = inlier_points
    return {
        "rotation": rotation,
        "translation": translation,
        "scale": scale,
        "inlier_points": np.concatenate(inlier_points, axis=1).reshape(-1, 2, 3),
        "covariance": in_callers_frame(precision, frames, translation) if precision else UNKNOWN.copy(),
        "error_bounds": error_bounds(source, target, bounds, rotation, translation, scale, settings, budget),
    }


def rotation_problem(
    estimate: Estimate, frames: Frames, matches: int, clique_bound: CliqueBound | None = None
) -> RotationProblem | None:
    """What the certificate will be about."""
    count = len(estimate.tims[2])
    if not count:
        return None
    covers = (
        f"the coarse rotation, on {count} differences between the matches selected from {matches}; "
        "not that selection, nor the translation or any refinement"
    )
    source_level, target_level = frames.source_level, frames.target_level
    levels = None if source_level is None or target_level is None else (source_level, target_level)
    return RotationProblem(*estimate.tims, estimate.tim_rotation, covers, clique_bound, levels)


def finished(reason: Reason, settings: Settings, budget: Budget, **fields: Any) -> Result:
    """A search that was cut short may have missed a rival, so it is never accepted."""
    budget.lap("verdict")
    return Result(
        reason=stopped(budget) if budget.cut_short else reason,
        settings=settings,
        timings=dict(budget.timings),
        cut_short=tuple(budget.cut_short),
        **fields,
    )


def with_certificate(result: Result, settings: Settings, budget: Budget) -> Result:
    if settings.certifier == "none":
        return result
    before = budget.timings.get("certificate", 0.0)
    problem = result.rotation_problem
    certificate = (
        _nothing_to_prove(result, settings) if problem is None else _proved(problem, settings, budget)
    )
    if certificate.rotation is not None:
        angle = angle_between(certificate.rotation, result.rotation)
        certificate = dataclasses.replace(certificate, angle_to_result_rad=angle)
    budget.lap("certificate")
    return dataclasses.replace(
        result,
        certificate=certificate,
        settings=settings,
        timings=result.timings | {"certificate": budget.timings["certificate"] - before},
        cut_short=tuple(dict.fromkeys([*result.cut_short, *budget.cut_short])),
    )


def _nothing_to_prove(result: Result, settings: Settings) -> Certificate:
    status = CertificateStatus.TIMED_OUT if result.cut_short else CertificateStatus.INCONCLUSIVE
    return Certificate(status, settings.certifier, detail="the search found no matches to fit a rotation to")


def _proved(problem: RotationProblem, settings: Settings, budget: Budget) -> Certificate:
    certificate = certify_problem(problem, settings, budget, adopt="nearby")
    if problem.levels is None:
        return certificate
    frames = Frames(np.zeros(3), np.zeros(3), *problem.levels)
    rotation, better = (
        None if local is None else frames.rotation(local)
        for local in (certificate.rotation, certificate.better_rotation)
    )
    return dataclasses.replace(certificate, rotation=rotation, better_rotation=better)
