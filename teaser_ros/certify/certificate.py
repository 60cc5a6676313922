"""The rotation certificate. Each certifier supplies a lower bound, and the status is decided here."""

from __future__ import annotations

import dataclasses
import math

from ..budget import Budget
from ..errors import InputError, MissingExtraError
from ..geometry import angle_between
from ..result import Certificate, CertificateStatus, RotationProblem
from ..settings import Settings
from .branch_and_bound import branch_and_bound
from .douglas_rachford import douglas_rachford
from .objective import CostedRotation, Objective, Proof, relative_gap
from .sdp import semidefinite

_CERTIFIERS = {
    "branch_and_bound": branch_and_bound,
    "douglas_rachford": douglas_rachford,
    "sdp": semidefinite,
}
_SIZE_LIMITS = {"douglas_rachford": "max_douglas_rachford_vectors", "sdp": "max_sdp_vectors"}


def certify_problem(
    problem: RotationProblem, settings: Settings, budget: Budget, *, adopt: str
) -> Certificate:
    """Prove a rotation optimal for `problem`, with `settings.certifier`.

    `adopt` says which rotation is certified. "never" keeps the problem's own, and "always" takes the best one
    found. "nearby" takes the best only if it is within the noise of the problem's own. Registrations use
    that, and must keep their pose, so there a problem that is too large is inconclusive and raises nothing.
    """
    if adopt not in ("never", "nearby", "always"):
        raise InputError(f"adopt must be never, nearby or always, not {adopt!r}")
    if settings.certifier == "none":
        return Certificate(clique_bound=problem.clique_bound)
    objective = _build_objective(problem, settings)
    given = objective.at(problem.rotation)

    def choose(found: CostedRotation, otherwise: CostedRotation) -> CostedRotation:
        allowed = adopt == "always" or (adopt == "nearby" and objective.within_noise(given, found))
        return found if allowed else otherwise

    try:
        refuse_oversized(len(problem.bounds), settings)
        start = objective.polished(given)
        if adopt == "always" and settings.certifier == "douglas_rachford":  # it cannot repair a guess
            start = branch_and_bound(objective, start, start.cost, settings, budget).best
        claim = choose(start, given)
        proof = _CERTIFIERS[settings.certifier](objective, start, claim.cost, settings, budget)
        claim = claim if proof.best is start else choose(proof.best, claim)
    except (_TooManyVectors, MissingExtraError) as refusal:
        if adopt != "nearby":
            raise
        refused = _make_certificate(problem, objective, given, Proof(given, 0.0, 0), settings)
        return dataclasses.replace(refused, status=CertificateStatus.INCONCLUSIVE, detail=str(refusal))
    return _make_certificate(problem, objective, claim, proof, settings)


def solve_relaxed(problem: RotationProblem, settings: Settings, budget: Budget) -> tuple[Certificate, float]:
    """The relaxation's own rounded solution, and how far that is from rank one. It needs no estimate."""
    refuse_oversized(len(problem.bounds), settings)
    objective = _build_objective(problem, settings)
    start = objective.at(problem.rotation)
    proof = semidefinite(objective, start, start.cost, settings, budget, until_rank_one=True)
    return _make_certificate(problem, objective, proof.best, proof, settings), proof.rank_ratio


def _build_objective(problem: RotationProblem, settings: Settings) -> Objective:
    return Objective(problem.source, problem.target, problem.bounds, yaw=settings.motion != "free")


class _TooManyVectors(InputError):
    """More vectors than the chosen certifier takes."""


def refuse_oversized(vectors: int, settings: Settings) -> None:
    """The relaxations take K² memory and K³ time. They get no subset, which would be another problem."""
    name = _SIZE_LIMITS.get(settings.certifier)
    if name and vectors > getattr(settings, name):
        raise _TooManyVectors(
            f"{vectors:,} vectors are more than {name} = {getattr(settings, name):,}; "
            'use certifier="branch_and_bound", which takes any number'
        )


def _make_certificate(
    problem: RotationProblem, objective: Objective, claim: CostedRotation, proof: Proof, settings: Settings
) -> Certificate:
    gap = relative_gap(claim.cost, proof.lower_bound)
    refuted = relative_gap(claim.cost, proof.best.cost) > settings.certificate_gap
    status, detail = CertificateStatus.INCONCLUSIVE, proof.limit or "rounding leaves the gap open"
    if objective.count == 0:
        detail = "no vector's cost depends on the rotation, so there is nothing to prove"
    elif gap <= settings.certificate_gap:
        status, detail = CertificateStatus.CERTIFIED, ""
    elif refuted:
        degrees = math.degrees(angle_between(claim.rotation, proof.best.rotation))
        detail = f"a rotation {degrees:.3g}° away costs less: {proof.best.cost + objective.constant:.6g}"
    elif proof.timed_out:
        status, detail = CertificateStatus.TIMED_OUT, "the deadline passed, or the call was cancelled"
    about_axis = objective.yaw and settings.certifier == "branch_and_bound"
    return Certificate(
        status=status,
        method=settings.certifier,
        covers=problem.covers + (", among rotations about the vertical only" if about_axis else ""),
        detail=detail,
        cost=claim.cost + objective.constant,
        lower_bound=proof.lower_bound + objective.constant * (1 - 1e-12),
        gap=gap,
        vectors=len(problem.bounds),
        iterations=proof.iterations,
        gap_history=tuple(relative_gap(claim.cost, bound) for bound in proof.lower_bounds),
        rotation=claim.rotation,
        better_rotation=proof.best.rotation if refuted else None,
        clique_bound=problem.clique_bound,
    )
