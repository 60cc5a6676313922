"""The certificates of a result, made in the same call or as a second step."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_bounds, as_paired_rows
from ..budget import Budget
from ..certify import certify_problem, certify_whole_pose
from ..deferred import with_fields
from ..errors import InputError
from ..geometry import angle_between, as_rotation, as_transform, nearest_yaw, transform_from
from ..geometry.frames import LocalFrames
from ..geometry.priors import PriorGate
from ..result import (
    Certificate,
    CertificateStatus,
    MapProblem,
    PoseCertificate,
    PoseProblem,
    Result,
    RotationProblem,
)
from ..settings import Settings, resolve
from ..solver.matches import Matches
from ..verdict.rivals import with_better_pose
from .inputs import POSE_KERNELS, start_budget, with_gravity

_CERTIFYING = {
    *("certifier", "certificate_gap", "max_boxes", "timeout_s", "threads"),
    *("douglas_rachford_iterations", "douglas_rachford_gamma", "max_douglas_rachford_vectors"),
    *("sdp_iterations", "max_sdp_vectors"),
    *("pose_certificate", "certified_rotation_rad", "certified_translation", "pose_certificate_work"),
}
_MOST_TILT_RAD = 1e-6  # that rounding can explain, in a pose that should only turn about the vertical


def certify_pose(
    source: ArrayLike,
    target: ArrayLike,
    T_target_source: ArrayLike,
    noise_bound: ArrayLike | None = None,
    *,
    source_gravity: ArrayLike | None = None,
    target_gravity: ArrayLike | None = None,
    settings: Settings | None = None,
    budget: Budget | None = None,
    **changes: Any,
) -> PoseCertificate:
    """Prove that every rigid transform which fits the matches as well as `T_target_source` lies close to it.

    Row i of the (N, 3) `source` matches row i of `target`. `noise_bound` is the largest error of a right row:
    one number, or one for each. `certified_rotation_rad` and `certified_translation` say how close is close
    enough. With `estimate_scale=True` the pose may include a scale, which is held fixed. Gravity is as in
    `register_correspondences`, and any field of `Settings` is a keyword too.
    """
    settings, levels = with_gravity(resolve(settings, changes), source_gravity, target_gravity)
    first, second = as_paired_rows(source, target, settings.max_correspondences)
    bounds = as_bounds(settings.noise_bound if noise_bound is None else noise_bound, len(first))
    problem = PoseProblem(first, second, bounds, _levels_of(LocalFrames(np.zeros(3), np.zeros(3), *levels)))
    pose, scale = _as_pose(T_target_source, problem, settings)
    budget = start_budget(budget, resolve(settings, {"certifier": "none"}), *POSE_KERNELS)
    return certify_whole_pose(problem, pose, scale, settings, budget)


def _as_pose(value: ArrayLike, problem: PoseProblem, settings: Settings) -> tuple[Array, float]:
    """The matrix and its scale, if it is a pose of the kind that `settings` allow."""
    pose = as_transform(value, "T_target_source")
    volume = float(np.linalg.det(pose[:3, :3]))
    scale = volume ** (1 / 3) if volume > 0 else 1.0
    rotation = as_rotation(pose[:3, :3] / scale, "the rotation of T_target_source")
    if not settings.estimate_scale and abs(scale - 1) > 1e-2:
        raise InputError(
            f"T_target_source scales by {scale:.6g}; pass estimate_scale=True to hold that fixed"
        )
    if settings.motion != "free":
        source_level, target_level = problem.levels or (np.eye(3), np.eye(3))
        upright = target_level @ rotation @ source_level.T
        if angle_between(upright, nearest_yaw(upright)) > _MOST_TILT_RAD:
            raise InputError(f"T_target_source must turn about the vertical when motion is {settings.motion}")
    return pose, scale if settings.estimate_scale else 1.0


def certify_result(
    result: Result, *, pose: bool = False, budget: Budget | None = None, **changes: Any
) -> Result:
    """A copy of `result` with its rotation certificate, and with `pose=True` its pose certificate too.

    If that finds a different pose which fits the caller's correspondences as well, the copy is `ambiguous`.
    """
    if not isinstance(result, Result):
        raise InputError(f"result must be a teaser_ros.Result, not {type(result).__name__}")
    if not isinstance(pose, bool | np.bool_):
        raise InputError(f"pose must be True or False, not {type(pose).__name__}; see also certify_pose")
    if result.settings.certifier == "none":
        changes = {"certifier": Settings.certifier} | changes
    settings = resolve(result.settings, changes | ({"pose_certificate": "always"} if pose else {}))
    for name in changes.keys() - _CERTIFYING:
        if getattr(settings, name) != getattr(result.settings, name):
            raise InputError(f"{name} belongs to the solve, and cannot change for its certificate")
    return with_certificate(result, settings, start_budget(budget, settings))


def with_certificate(result: Result, settings: Settings, budget: Budget) -> Result:
    """`result` with the certificates that `settings` ask for."""
    if settings.certifier != "none":
        result = with_rotation_certificate(result, settings, budget)
    if wants_pose_certificate(result, settings):
        result = with_better_pose(with_pose_certificate(result, settings, budget))
    return uncertified_if_refused(result, settings)


def uncertified_if_refused(result: Result, settings: Settings) -> Result:
    """The best fit to wrong matches can be proved optimal too, and a reader would take that for a good pose.

    The figures of the proofs stay. `pose_certificate="always"` asks for their statuses as well.
    """
    if result.accepted or settings.pose_certificate == "always":
        return result
    detail = f"the proof holds, but the registration was refused as {result.reason}"
    proofs = {name: getattr(result, name) for name in ("certificate", "pose_certificate")}
    return with_fields(
        result,
        **{
            name: dataclasses.replace(proof, status=CertificateStatus.INCONCLUSIVE, detail=detail)
            for name, proof in proofs.items()
            if proof.status is CertificateStatus.CERTIFIED
        },
    )


def certifying_accepted_poses(settings: Settings) -> Settings:
    """What `pose_certificate="auto"` means to the node and to `teaser register`."""
    if settings.pose_certificate == "auto" and settings.certifier != "none":
        return resolve(settings, {"pose_certificate": "accepted"})
    return settings


def wants_pose_certificate(result: Result, settings: Settings) -> bool:
    if isinstance(result.pose_problem, MapProblem):  # it is the one that matters there
        settings = certifying_accepted_poses(settings)
    return settings.pose_certificate == "always" or (
        settings.pose_certificate == "accepted" and result.accepted
    )


def with_pose_certificate(result: Result, settings: Settings, budget: Budget) -> Result:
    """This leaves the verdict as it is."""
    if isinstance(result.pose_problem, MapProblem):
        proof = result.pose_problem.prove(settings, budget)
        if proof.status is CertificateStatus.CERTIFIED:
            result = with_fields(result, pose_problem=None)  # the map is large
    elif result.pose_problem is None and result.pose_certificate.status is CertificateStatus.CERTIFIED:
        return result
    elif result.pose_problem is None and result.accepted:
        detail = "the pose was found from surfaces, so there are no matches to prove it on"
        proof = PoseCertificate(CertificateStatus.INCONCLUSIVE, detail=detail)
    elif result.pose_problem is None:
        status = CertificateStatus.TIMED_OUT if result.cut_short else CertificateStatus.INCONCLUSIVE
        proof = PoseCertificate(status, detail="the search found no pose to certify")
    else:
        proof = certify_whole_pose(
            result.pose_problem, result.T_target_source, result.scale, settings, budget
        )
    return _after_stage(result, "pose_certificate", proof, settings, budget)


def with_rotation_certificate(result: Result, settings: Settings, budget: Budget) -> Result:
    problem = result.rotation_problem
    proof = (
        _nothing_to_prove(result, settings)
        if problem is None
        else _certify_rotation(problem, settings, budget)
    )
    if proof.rotation is not None:
        proof = dataclasses.replace(proof, angle_to_result_rad=angle_between(proof.rotation, result.rotation))
    return _after_stage(result, "certificate", proof, settings, budget)


def _after_stage(result: Result, stage: str, proof: Any, settings: Settings, budget: Budget) -> Result:
    """The stage has the name of the field that it fills."""
    before = budget.timings.get(stage, 0.0)
    budget.lap(stage)
    return with_fields(
        result,
        settings=settings,
        timings=result.timings | {stage: budget.timings[stage] - before},
        cut_short=tuple(dict.fromkeys([*result.cut_short, *budget.cut_short])),
        **{stage: proof},
    )


def cloud_pose_problem(matches: Matches, frames: LocalFrames, upright: LocalFrames) -> PoseProblem:
    """All descriptor matches between two clouds, given in the local coordinates of `frames`."""
    points = frames.in_source(matches.source), frames.in_target(matches.target)
    return PoseProblem(*points, frames.unit * matches.bounds, _levels_of(upright))


def match_pose_problem(
    source: Array, target: Array, bounds: Array, frames: LocalFrames, gate: PriorGate | None
) -> PoseProblem:
    """A caller's correspondences. They are copied, since other fields of the result come from them."""
    admits = None if gate is None else functools.partial(_admits, gate)
    return PoseProblem(source.copy(), target.copy(), bounds.copy(), _levels_of(frames), True, admits)


def _admits(gate: PriorGate, T_target_source: Array) -> bool:
    """The gate takes local poses, so it is given local frames that only centre the source."""
    centre = gate.frames.source_origin
    centred = gate._replace(frames=LocalFrames(centre, np.zeros(3)))
    return centred.admits(T_target_source @ transform_from(np.eye(3), centre))


def _levels_of(frames: LocalFrames) -> tuple[Array, Array] | None:
    source_level, target_level = frames.source_level, frames.target_level
    return None if source_level is None or target_level is None else (source_level, target_level)


def _nothing_to_prove(result: Result, settings: Settings) -> Certificate:
    status = CertificateStatus.TIMED_OUT if result.cut_short else CertificateStatus.INCONCLUSIVE
    return Certificate(status, settings.certifier, detail="the search found no matches to fit a rotation to")


def _certify_rotation(problem: RotationProblem, settings: Settings, budget: Budget) -> Certificate:
    certificate = certify_problem(problem, settings, budget, adopt="nearby")
    if problem.levels is None:
        return certificate
    frames = LocalFrames(np.zeros(3), np.zeros(3), *problem.levels)
    rotation, better = (
        None if local is None else frames.rotation(local)
        for local in (certificate.rotation, certificate.better_rotation)
    )
    return dataclasses.replace(certificate, rotation=rotation, better_rotation=better)
