"""A result, or the lack of one, as a `Registration`.

Every number is cast: Jazzy's generated code aborts the process on an integer in a float's place.
"""

from __future__ import annotations

import array
import math
import time
from collections.abc import Mapping

import numpy as np
from diagnostic_msgs.msg import KeyValue
from std_msgs.msg import Header
from teaser_ros_interfaces import msg

from .. import covariance_for_gtsam, covariance_for_ros, information_for_g2o
from ..arrays import Array
from ..io.pointcloud2 import stamp_ns
from ..result import (
    Alternative,
    Certificate,
    CertificateStatus,
    ErrorBounds,
    Evidence,
    PoseCertificate,
    Result,
)
from . import geometry
from .certifying import Answer

# Zeros would claim that the identity is certain.
_UNKNOWN_COVARIANCE = 1e12 * np.eye(6)


def registration(answer: Answer, source: Header, target: Header, arrived: float) -> msg.Registration:
    """`arrived` is on the monotonic clock."""
    message = (
        _from_result(answer) if isinstance(answer, Result) else _from_refusal(answer.reason, str(answer))
    )
    message.header = geometry.header(stamp_ns(source), target.frame_id)
    message.child_frame_id = source.frame_id
    message.source_header, message.target_header = source, target
    message.pose = message.source_in_target
    message.latency_s = time.monotonic() - arrived
    return message


def pose_certificate(proof: PoseCertificate, header: Header, child: str, age_s: float) -> msg.PoseCertificate:
    return msg.PoseCertificate(
        header=header,
        child_frame_id=child,
        status=proof.status.value,
        covers=proof.covers,
        detail=proof.detail,
        age_s=float(age_s),
        rotation_rad=float(proof.rotation_rad),
        translation=float(proof.translation),
        anchor=[] if proof.anchor is None else [geometry.point(proof.anchor)],
        cost=float(proof.cost),
        lower_bound=float(proof.lower_bound),
        matches=int(proof.matches),
        better_pose=[] if proof.better_pose is None else [geometry.pose(proof.better_pose)],
    )


def key_values(values: Mapping[str, object]) -> list[KeyValue]:
    return [KeyValue(key=key, value=str(value)) for key, value in values.items()]


def _from_refusal(reason: str, text: str) -> msg.Registration:
    return msg.Registration(
        reason=reason,
        message=text,
        source_in_target=geometry.pose_with_covariance(np.eye(4), _UNKNOWN_COVARIANCE),
        covariance_gtsam=geometry.flat(_UNKNOWN_COVARIANCE),
        evidence=_evidence(Evidence()),
        certificate=_certificate(Certificate()),
        error_bounds=_error_bounds(ErrorBounds()),
        details=key_values(_pose_certificate(PoseCertificate())),
    )


def _from_result(result: Result) -> msg.Registration:
    times = {f"time.{stage}": f"{seconds:.6f}" for stage, seconds in result.timings.items()}
    return msg.Registration(
        accepted=result.accepted,
        reason=result.reason.value,
        message=result.advice,
        scale=float(result.scale),
        source_in_target=geometry.pose_with_covariance(result.T_target_source, covariance_for_ros(result)),
        covariance_gtsam=geometry.flat(covariance_for_gtsam(result)),
        information_g2o=geometry.flat(information_for_g2o(result)),
        evidence=_evidence(result.evidence),
        certificate=_certificate(result.certificate),
        error_bounds=_error_bounds(result.error_bounds),
        alternatives=[_alternative(rival) for rival in result.alternatives],
        inliers=_indices(result.inliers),
        target_inliers=_indices(result.target_inliers),
        voxel_size=float(result.settings.voxel_size or 0),
        noise_bound=float(result.settings.noise_bound or 0),
        compute_time_s=float(sum(result.timings.values())),
        cut_short=list(result.cut_short),
        warnings=list(result.warnings),
        details=key_values(times | _pose_certificate(result.pose_certificate)),
    )


def _pose_certificate(proof: PoseCertificate) -> dict[str, object]:
    """Numbers keep all their digits, since rounding a bound could make it false. Matrices go row by row."""
    values: dict[str, object] = {"status": proof.status.value}
    if proof.status is not CertificateStatus.NOT_REQUESTED:
        for name in ("rotation_rad", "translation", "cost", "lower_bound", "gap", "covers", "detail"):
            values[name] = getattr(proof, name)
    for name, numbers in (("anchor", proof.anchor), ("better_pose", proof.better_pose)):
        if numbers is not None:
            values[name] = " ".join(map(str, numbers.ravel().tolist()))
    return {f"pose_certificate.{name}": value for name, value in values.items()}


def _indices(rows: Array) -> array.array[int]:
    return array.array("I", np.asarray(rows, np.uint32).tobytes())


def _float_or_nan(share: float | None) -> float:
    return math.nan if share is None else float(share)


def _evidence(evidence: Evidence) -> msg.Evidence:
    return msg.Evidence(
        matches=int(evidence.matches),
        support=int(evidence.support),
        rival_support=int(evidence.rival_support),
        chance_support=float(evidence.chance_support),
        confidence=float(evidence.confidence),
        rmse=float(evidence.rmse),
        overlap=_float_or_nan(evidence.overlap),
        conflict=_float_or_nan(evidence.conflict),
        conditioning=float(evidence.conditioning),
        free_directions=list(evidence.free_directions),
        dropped_rows=int(evidence.dropped_rows),
        repeated_rows=int(evidence.repeated_rows),
    )


def _certificate(certificate: Certificate) -> msg.Certificate:
    message = msg.Certificate(
        status=certificate.status.value,
        method=certificate.method,
        covers=certificate.covers,
        detail=certificate.detail,
        cost=float(certificate.cost),
        lower_bound=float(certificate.lower_bound),
        gap=float(certificate.gap),
        vectors=int(certificate.vectors),
        iterations=int(certificate.iterations),
        angle_to_result_rad=float(certificate.angle_to_result_rad),
    )
    if certificate.rotation is not None:
        message.rotation = [geometry.quaternion(certificate.rotation)]
    if certificate.better_rotation is not None:
        message.better_rotation = [geometry.quaternion(certificate.better_rotation)]
    if (bound := certificate.clique_bound) is not None:
        message.clique_bound = [
            msg.CliqueBound(
                max_inliers=int(bound.max_inliers),
                lower_bound=float(bound.lower_bound),
                inliers=int(bound.inliers),
                cost=float(bound.cost),
                tight=bool(bound.tight),
            )
        ]
    return message


def _error_bounds(bounds: ErrorBounds) -> msg.ErrorBounds:
    return msg.ErrorBounds(
        method=bounds.method,
        scale=float(bounds.scale),
        rotation_rad=float(bounds.rotation_rad),
        translation=float(bounds.translation),
        anchor=[] if bounds.anchor is None else [geometry.point(bounds.anchor)],
        checked=list(bounds.checked),
        assumed=list(bounds.assumed),
    )


def _alternative(rival: Alternative) -> msg.Alternative:
    return msg.Alternative(
        pose=geometry.pose(rival.T_target_source),
        scale=float(np.linalg.norm(rival.T_target_source[:3, 0])),
        support=int(rival.support),
        overlap=_float_or_nan(rival.overlap),
    )
