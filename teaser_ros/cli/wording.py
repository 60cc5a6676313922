"""A result in plain words, for the terminal, the report and the plot alike."""

from __future__ import annotations

import decimal
import math

import numpy as np

from ..geometry import angle_between
from ..result import Certificate, CertificateStatus, Result


def verdict(result: Result) -> str:
    return "Accepted" if result.accepted else f"Not accepted ({result.reason})"


def motion(result: Result) -> str:
    degrees = math.degrees(angle_between(result.rotation, np.eye(3)))
    scale = f", scale {result.scale:.6g}" if result.scale != 1 else ""
    return f"turns {degrees:.2f}°, moves {np.linalg.norm(result.translation):.4g}{scale}"


def support(result: Result) -> str:
    evidence = result.evidence
    parts = [f"{len(result.inliers):,} inliers among {evidence.matches:,} matches"]
    if evidence.overlap is not None:
        parts.append(f"overlap {evidence.overlap:.0%}")
    if math.isfinite(evidence.rmse):
        parts.append(f"RMSE {evidence.rmse:.3g}")
    return ", ".join([*parts, f"confidence {evidence.confidence:.2f} (1 is needed)"])


def certificate(result: Result) -> str:
    """One sentence: the pose certificate, or else the rotation's, which is no evidence for a refused pose."""
    if result.pose_certificate.status is not CertificateStatus.NOT_REQUESTED:
        return pose_certificate(result)
    if not result.accepted:
        return "None, since the pose was not accepted."
    if result.certificate.status is CertificateStatus.NOT_REQUESTED:
        return "Not requested."
    return f"Not requested for the pose. {rotation_certificate(result.certificate)}"


def pose_certificate(result: Result) -> str:
    proof = result.pose_certificate
    if proof.status is CertificateStatus.CERTIFIED and proof.lower_bound > proof.cost + 1:  # a scan in a map
        return f"Certified: no other place fits as well. This covers {proof.covers}."
    if proof.status is CertificateStatus.CERTIFIED:
        at_scale = " of this scale" if result.settings.estimate_scale else ""
        return (
            f"Certified: every pose{at_scale} that fits all {proof.matches:,} matches as well lies within "
            f"{_rounded_up(math.degrees(proof.rotation_rad))}° and a distance of "
            f"{_rounded_up(proof.translation)} of this one. This is a bound on rivals, and not its error."
        )
    if proof.status is CertificateStatus.TIMED_OUT:
        return "Timed out: the deadline passed before all other poses were ruled out."
    return f"Inconclusive: {proof.detail}."


def rotation_certificate(proof: Certificate) -> str:
    if proof.status is CertificateStatus.CERTIFIED:
        return f"The rotation is the best fit to the selected matches alone, to a gap of {proof.gap:.1g}."
    why = f": {proof.detail.rstrip('.')}" if proof.detail else ""
    return f"The rotation was not proved the best fit to the selected matches{why}."


def _rounded_up(bound: float) -> str:
    """Two digits, and never less than the bound."""
    return f"{float(decimal.Context(prec=2, rounding=decimal.ROUND_UP).create_decimal(bound)):g}"


def facts(result: Result) -> list[tuple[str, str]]:
    """What follows the verdict, each with its label."""
    evidence, settings = result.evidence, result.settings
    sizes = (("voxel size", settings.voxel_size), ("noise bound", settings.noise_bound))
    rows = (("dropped as not finite or zero", evidence.dropped_rows), ("repeated", evidence.repeated_rows))
    lines = [
        ("Pose", motion(result)),
        ("Support", support(result)),
        ("Unfixed", "; ".join(evidence.free_directions)),
        ("Settings", ", ".join(f"{name} {size:.4g}" for name, size in sizes if size)),
        ("Rows", ", ".join(f"{count:,} {kind}" for kind, count in rows if count)),
        ("Cut short", ", ".join(result.cut_short)),
    ]
    return [(label, text) for label, text in lines if text]


def matrix(result: Result) -> str:
    """Nine decimals, since a rounded rotation moves map coordinates in the millions by a visible amount."""
    cells = [[f"{value:.9f}" for value in row] for row in (result.T_target_source.round(9) + 0.0).tolist()]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)
