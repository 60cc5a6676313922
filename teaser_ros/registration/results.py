"""Putting a `Result` together from what the stages found in local coordinates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..certify import error_bounds
from ..geometry.frames import LocalFrames
from ..result import (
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
from ..verdict.preconditions import unless_stopped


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
    frames: LocalFrames,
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
    estimate: Estimate, frames: LocalFrames, matches: int, clique_bound: CliqueBound | None = None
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


def finish(reason: Reason, settings: Settings, budget: Budget, **fields: Any) -> Result:
    budget.lap("verdict")
    if (final := unless_stopped(reason, budget)) is not reason:
        fields["evidence"] = replace(fields["evidence"], failed_test="")
    return Result(
        reason=final,
        settings=settings,
        timings=dict(budget.timings),
        cut_short=tuple(budget.cut_short),
        **fields,
    )
