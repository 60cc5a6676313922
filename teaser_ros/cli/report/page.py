"""The report as one HTML file."""

from __future__ import annotations

import html

import numpy as np

from ...geometry import pose_error
from ...result import CertificateStatus, Result
from .. import wording
from . import figures
from .markup import columns, document, facts, paragraph, section, table, text
from .views import DriveView, PairScene, PairView


def render(pair: PairView, drive: DriveView | None) -> str:
    title = drive.tally if drive else wording.verdict(pair.result)
    return document(title, (_drive(drive, pair) if drive else "") + _pair(pair))


def _drive(drive: DriveView, pair: PairView) -> str:
    path = figures.trajectory(np.reshape(drive.positions, (-1, 3)), np.reshape(drive.breaks, (-1, 3)))
    shown = "the last one" if pair.result.accepted else "the first one that was refused"
    return (
        f"<h1>{text(drive.tally)}</h1>{facts(drive.names)}"
        + columns(
            section("Trajectory, from its first position", f'<div class="view">{path}</div>'),
            section("Pairs", f'<div class="long">{table(drive.HEADINGS, drive.rows)}</div>'),
        )
        + paragraph(f"The pair below is {shown}.", "remark")
    )


def _pair(pair: PairView) -> str:
    result, scene = pair.result, PairScene.of(pair)
    drawn = (
        f"Drag to turn, scroll to zoom. Drawn: {len(scene.before):,} source points, {len(scene.target):,} "
    )
    drawn += f"target points, and {len(scene.matches):,} of {len(result.inliers):,} inlier matches."
    after = "After" if result.accepted else "After, under the best guess"
    parts = [
        f'<h1 class="{"accepted" if result.accepted else "refused"}">{text(wording.verdict(result))}</h1>',
        paragraph(result.advice),
        *(paragraph(f"Warning: {warning}", "refused") for warning in result.warnings),
        facts([("Certificate", wording.certificate(result)), *pair.names, *wording.facts(result)]),
        columns(
            section("Before", f'<div class="view">{figures.before(scene)}</div>'),
            section(after, f'<div class="view">{figures.after(scene)}</div>'),
        ),
        paragraph(" ".join([drawn, *scene.remarks]), "remark"),
        columns(
            section("What is proved", _certificate(result)),
            section("Rival poses", _rivals(result)),
            section("T_target_source", f"<pre>{html.escape(wording.matrix(result))}</pre>"),
            section("Time for each stage", _timings(result)),
        ),
    ]
    return "\n".join(parts)


def _certificate(result: Result) -> str:
    """The details behind the sentence at the top. A refused pose gets no rotation certificate to lean on."""
    proof, rotation = result.pose_certificate, result.certificate
    sentences = []
    if proof.matches:
        sentences.append(f"The pose certificate covers {proof.covers}.")
        sentences.append(
            f"This pose costs {proof.cost:.6g}, and none costs less than {proof.lower_bound:.6g}."
        )
    if proof.anchor is not None:
        centroid = ", ".join(f"{value:.9g}" for value in proof.anchor.round(3))
        sentences.append(
            f"Distances are measured at the inliers' centroid, ({centroid}) in the source's frame."
        )
    if result.accepted and rotation.status is not CertificateStatus.NOT_REQUESTED:
        sentences.append(wording.rotation_certificate(rotation))
    if bound := rotation.clique_bound:
        sentences.append(
            f"This pose explains {bound.inliers:,} matches, and no rigid motion can explain more than "
            f"{bound.max_inliers:,}."
        )
    caveat = (
        "No certificate proves that the pose which fits the matches best is the true one. Whether to act "
        "on the pose is for the verdict to say."
    )
    return "".join(map(paragraph, sentences)) + paragraph(caveat, "remark")


def _rivals(result: Result) -> str:
    if not result.alternatives:
        return paragraph("No different pose has support of its own.")
    rows = [("Result", f"{result.evidence.support:,}", _share(result.evidence.overlap), "")]
    for place, rival in enumerate(result.alternatives, 1):
        degrees, distance = pose_error(rival.T_target_source, result.T_target_source)
        rows.append(
            (f"Rival {place}", f"{rival.support:,}", _share(rival.overlap), f"{degrees:.1f}°, {distance:.3g}")
        )
    return table(("Pose", "Support", "Overlap", "Away from the result"), rows)


def _share(value: float | None) -> str:
    return "" if value is None else f"{value:.0%}"


def _timings(result: Result) -> str:
    total = sum(result.timings.values())
    rows = (
        f"<tr><th>{text(stage)}</th><td>{seconds * 1000:,.1f} ms</td>"
        f'<td><meter value="{seconds / (total or 1):.4f}"></meter></td></tr>'
        for stage, seconds in [*result.timings.items(), ("total", total)]
    )
    return f"<table>{''.join(rows)}</table>"
