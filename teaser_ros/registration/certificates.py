"""The certificate of a result, made in the same call or as a second step."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..budget import Budget
from ..certify import certify_problem
from ..errors import InputError
from ..geometry import angle_between
from ..geometry.frames import LocalFrames
from ..result import Certificate, CertificateStatus, Result, RotationProblem
from ..settings import Settings, resolve
from .inputs import start_budget

_CERTIFYING = {
    *("certifier", "certificate_gap", "max_boxes", "timeout_s", "threads"),
    *("douglas_rachford_iterations", "douglas_rachford_gamma", "max_douglas_rachford_vectors"),
    *("sdp_iterations", "max_sdp_vectors"),
}


def certify_result(result: Result, *, budget: Budget | None = None, **changes: Any) -> Result:
    """A copy of `result` with its certificate: the second step, after a solve with `certifier="none"`."""
    if not isinstance(result, Result):
        raise InputError(f"result must be a teaser_ros.Result, not {type(result).__name__}")
    if result.settings.certifier == "none":
        changes = {"certifier": Settings.certifier} | changes
    settings = resolve(result.settings, changes)
    for name in changes.keys() - _CERTIFYING:
        if getattr(settings, name) != getattr(result.settings, name):
            raise InputError(f"{name} belongs to the solve, and cannot change for its certificate")
    return with_certificate(result, settings, start_budget(budget, settings))


def with_certificate(result: Result, settings: Settings, budget: Budget) -> Result:
    if settings.certifier == "none":
        return result
    before = budget.timings.get("certificate", 0.0)
    problem = result.rotation_problem
    certificate = (
        _nothing_to_prove(result, settings) if problem is None else _prove(problem, settings, budget)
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


def _prove(problem: RotationProblem, settings: Settings, budget: Budget) -> Certificate:
    certificate = certify_problem(problem, settings, budget, adopt="nearby")
    if problem.levels is None:
        return certificate
    frames = LocalFrames(np.zeros(3), np.zeros(3), *problem.levels)
    rotation, better = (
        None if local is None else frames.rotation(local)
        for local in (certificate.rotation, certificate.better_rotation)
    )
    return dataclasses.replace(certificate, rotation=rotation, better_rotation=better)
