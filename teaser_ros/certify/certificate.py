"""From a rotation problem to its certificate. Certifiers only supply bounds; the judgement is made here."""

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
from .objective import Candidate, Objective, Proof, relative_gap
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

    `adopt` says which rotation: "never" keeps the problem's own, "always" takes the best one found, and
    "nearby" takes that only if it differs within the noise. The last serves registrations, whose pose must
    not be lost, so a problem that the certifier refuses is then inconclusive rather than an `InputError`.
    """
    if adopt not in ("never", "nearby", "always"):
        raise InputError(f"adopt must be never, nearby or always, not {adopt!r}")
    if settings.certifier == "none":
        return Certificate(clique_bound=problem.clique_bound)
    objective = _objective(problem, settings)
    given = objective.at(problem.rotation)

    def adopted(found: Candidate, otherwise: Candidate) -> Candidate:
        allowed = adopt == "always" or (adopt == "nearby" and objective.within_noise(given, found))
        return found if allowed else otherwise

    try:
        refuse_oversized(len(problem.bounds), settings)
        start = objective.polished(given)
        if adopt == "always" and settings.certifier == "douglas_rachford":  # which cannot search
            start = branch_and_bound(objective, start, start.cost, settings, budget).best
        claim = adopted(start, given)
        proof = _CERTIFIERS[settings.certifier](objective, start, claim.cost, settings, budget)
        claim = claim if proof.best is start else adopted(proof.best, claim)
    except (_Oversized, MissingExtraError) as refusal:
        if adopt != "nearby":
            raise
        refused = _judge(problem, objective, given, Proof(given, 0.0, 0), settings)
        return dataclasses.replace(refused, status=CertificateStatus.INCONCLUSIVE, detail=str(refusal))
    return _judge(problem, objective, claim, proof, settings)


def solve_relaxed(problem: RotationProblem, settings: Settings, budget: Budget) -> tuple[Certificate, float]:
    """The relaxation's own rounded solution, and how far that is from rank one. It needs no estimate."""
    refuse_oversized(len(problem.bounds), settings)
    objective = _objective(problem, settings)
    start = objective.at(problem.rotation)
    proof = semidefinite(objective, start, start.cost, settings, budget, until_rank_one=True)
    return _judge(problem, objective, proof.best, proof, settings), proof.rank_ratio


def _objective(problem: RotationProblem, settings: Settings) -> Objective:
    return Objective(problem.source, problem.target, problem.bounds, yaw=settings.motion != "free")


class _Oversized(InputError):
    """More vectors than the chosen certifier takes."""


def refuse_oversized(vectors: int, settings: Settings) -> None:
    """The relaxations need memory for K² blocks and time for K³; a subset would prove something else."""
    name = _SIZE_LIMITS.get(settings.certifier)
    if name and vectors > getattr(settings, name):
        raise _Oversized(
            f"{vectors:,} vectors are more than {name} = {getattr(settings, name):,}; "
            'use certifier="branch_and_bound", which takes any number'
        )


def _judge(
    problem: RotationProblem, objective: Objective, claim: Candidate, proof: Proof, settings: Settings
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
