"""A result in plain words, for the terminal, the report and the plot alike."""

from __future__ import annotations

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


def certificate(proof: Certificate) -> str:
    if proof.status is CertificateStatus.NOT_REQUESTED:
        return "Not requested."
    if proof.status is CertificateStatus.CERTIFIED:
        return (
            f"Certified: the rotation is the best fit to the selected matches, to a gap of {proof.gap:.1g}."
        )
    if proof.status is CertificateStatus.TIMED_OUT:
        return "Timed out: the deadline passed before the rotation was proved the best."
    why = f" ({proof.detail.rstrip('.')})" if proof.detail else ""
    return f"Inconclusive: the rotation was not proved the best{why}."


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
