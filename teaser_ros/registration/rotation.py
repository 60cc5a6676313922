"""Rotation alone, between paired vectors of which many may be wrong: the robust Wahba problem.

Each function minimises, or judges a rotation by, the sum of min(|target - R source|² / noise_bound², 1).
`source` and `target` are (K, 3), and `noise_bound` is a number or one per row. Rows that are not finite are
left out. Any field of `Settings` is a keyword; with `motion="yaw"` the rotation is about the z axis.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_bounds, as_paired_rows, in_range
from ..budget import Budget
from ..certify import RANK_ONE, certify_problem, refuse_oversized, solve_relaxed
from ..errors import InputError
from ..geometry import angle_between, as_rotation, nearest_yaw
from ..result import Certificate, RotationProblem, RotationResult
from ..settings import Settings, resolve
from ..solver.rotation import solve_rotation
from .inputs import start_budget

__all__ = ["RelaxationResult", "certify_rotation", "estimate_rotation", "estimate_rotation_sdp"]


@dataclass(frozen=True, eq=False)
class RelaxationResult(RotationResult):
    """A rotation rounded from the semidefinite relaxation's solution Z."""

    rank_ratio: float  # Z's second eigenvalue over its first; infinite if SCS never ran

    @property
    def tight(self) -> bool:
        """Whether Z has rank one. The proof of optimality is `certificate`, which does not rest on this."""
        return self.rank_ratio <= RANK_ONE


def estimate_rotation(
    source: ArrayLike,
    target: ArrayLike,
    *,
    noise_bound: ArrayLike | None = None,
    settings: Settings | None = None,
    budget: Budget | None = None,
    **changes: Any,
) -> RotationResult:
    """The best rotation: a guess by graduated non-convexity, which the certifier then repairs and proves."""
    settings = resolve(settings, changes)
    problem, rows = _problem(source, target, noise_bound, settings)
    budget = start_budget(budget, settings, "fit")
    guess, _ = solve_rotation(problem.source, problem.target, problem.bounds, settings, budget)
    certificate = certify_problem(
        dataclasses.replace(problem, rotation=guess), settings, budget, adopt="always"
    )
    return RotationResult(*_rotation_and_inliers(problem, rows, guess, certificate))


def certify_rotation(
    source: ArrayLike,
    target: ArrayLike,
    rotation: ArrayLike,
    *,
    noise_bound: ArrayLike | None = None,
    settings: Settings | None = None,
    budget: Budget | None = None,
    **changes: Any,
) -> Certificate:
    """Whether `rotation`, exactly as it is, is optimal. If it is refuted, `better_rotation` shows why."""
    settings = resolve(settings, changes)
    problem, _ = _problem(source, target, noise_bound, settings)
    given = as_rotation(rotation, "rotation")
    if settings.motion != "free":
        given, tilted = nearest_yaw(given), given
        if angle_between(given, tilted) > 1e-6:
            raise InputError(f"rotation must be about the z axis when motion is {settings.motion}")
    problem = dataclasses.replace(problem, rotation=given)
    certificate = certify_problem(problem, settings, start_budget(budget, settings), adopt="never")
    return _with_zero_angle(certificate)


def estimate_rotation_sdp(
    source: ArrayLike,
    target: ArrayLike,
    *,
    noise_bound: ArrayLike | None = None,
    settings: Settings | None = None,
    budget: Budget | None = None,
    **changes: Any,
) -> RelaxationResult:
    """The best rotation by the paper's semidefinite relaxation, with no guess. For few vectors; needs SCS."""
    settings = resolve(settings, {**changes, "certifier": "sdp"})
    problem, rows = _problem(source, target, noise_bound, settings)
    certificate, rank_ratio = solve_relaxed(problem, settings, start_budget(budget, settings))
    return RelaxationResult(*_rotation_and_inliers(problem, rows, problem.rotation, certificate), rank_ratio)


def _problem(
    source: ArrayLike, target: ArrayLike, noise_bound: ArrayLike | None, settings: Settings
) -> tuple[RotationProblem, Array]:
    """The problem on the finite rows, and which of the caller's those are."""
    if settings.estimate_scale:
        raise InputError("estimate_scale does not apply to a rotation alone; use register_correspondences")
    first, second = as_paired_rows(source, target, settings.max_correspondences)
    bounds = as_bounds(settings.noise_bound if noise_bound is None else noise_bound, len(first))
    finite = in_range(first) & in_range(second)
    rows, covers = np.arange(len(first)), f"the rotation between all {len(first):,} pairs of vectors"
    if not finite.all():
        rows = np.flatnonzero(finite)
        covers = f"the rotation between the {len(rows):,} finite pairs of vectors, of {len(first):,}"
        first, second, bounds = first[rows], second[rows], bounds[rows]
    refuse_oversized(len(rows), settings)
    return RotationProblem(first, second, bounds, np.eye(3), covers), rows


def _with_zero_angle(certificate: Certificate) -> Certificate:
    if certificate.rotation is None:
        return certificate
    return dataclasses.replace(certificate, angle_to_result_rad=0.0)


def _rotation_and_inliers(
    problem: RotationProblem, rows: Array, guess: Array, certificate: Certificate
) -> tuple[Array, Array, Certificate]:
    rotation = guess if certificate.rotation is None else certificate.rotation
    residuals = np.linalg.norm(problem.target - problem.source @ rotation.T, axis=1)
    return rotation, rows[residuals <= problem.bounds], _with_zero_angle(certificate)
