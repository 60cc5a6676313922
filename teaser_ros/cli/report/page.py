"""The report as one HTML file. All text reaches the page through `_text`."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

import numpy as np

from ...geometry import pose_error
from ...result import CertificateStatus, Result
from .. import wording
from ..console import printable
from . import figures
from .views import DriveView, PairView, Scene

# The browser itself then holds the page to being offline.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; "
    "img-src data: blob:"
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 1300px;
       margin: 0 auto; padding: 12px 24px 48px; }
html { overflow-y: scroll; }
h1 { margin-bottom: 0; } h2 { font-size: 1.15em; margin: 1.4em 0 .3em; } p { margin: .3em 0; }
.accepted { color: #12693c; } .refused { color: #b3261e; } .remark { color: #566270; }
.columns { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr));
           gap: 0 28px; }
.columns > * { min-width: 0; } .view { border: 1px solid #d5dbe2; }
.long { max-height: 520px; overflow: auto; }
table { border-collapse: collapse; } th { white-space: nowrap; } pre { overflow-x: auto; margin: 0; }
th, td { text-align: left; vertical-align: top; padding: 2px 16px 2px 0; } td { overflow-wrap: anywhere; }
meter { width: 180px; }
"""


def render(pair: PairView, drive: DriveView | None) -> str:
    title = drive.tally if drive else wording.verdict(pair.result)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>teaser: {_text(title)}</title><style>{_STYLE}</style>"
        f"<script>{figures.library()}</script></head>"
        f"<body>{_drive(drive, pair) if drive else ''}{_pair(pair)}</body></html>\n"
    )


def _drive(drive: DriveView, pair: PairView) -> str:
    path = figures.trajectory(np.reshape(drive.positions, (-1, 3)))
    shown = "the last one" if pair.result.accepted else "the first one that was refused"
    return (
        f"<h1>{_text(drive.tally)}</h1>{_facts(drive.names)}"
        + _columns(
            _section("Trajectory, from its first position", f'<div class="view">{path}</div>'),
            _section("Pairs", f'<div class="long">{_table(drive.HEADINGS, drive.rows)}</div>'),
        )
        + _paragraph(f"The pair below is {shown}.", "remark")
    )


def _pair(pair: PairView) -> str:
    result, scene = pair.result, Scene.of(pair)
    drawn = (
        f"Drag to turn, scroll to zoom. Drawn: {len(scene.before):,} source points, {len(scene.target):,} "
    )
    drawn += f"target points, and {len(scene.matches):,} of {len(result.inliers):,} inlier matches."
    after = "After" if result.accepted else "After, under the best guess"
    parts = [
        f'<h1 class="{"accepted" if result.accepted else "refused"}">{_text(wording.verdict(result))}</h1>',
        _paragraph(result.advice),
        *(_paragraph(f"Warning: {warning}", "refused") for warning in result.warnings),
        _facts([("Certificate", wording.certificate(result)), *pair.names, *wording.facts(result)]),
        _columns(
            _section("Before", f'<div class="view">{figures.before(scene)}</div>'),
            _section(after, f'<div class="view">{figures.after(scene)}</div>'),
        ),
        _paragraph(" ".join([drawn, *scene.remarks]), "remark"),
        _columns(
            _section("What is proved", _certificate(result)),
            _section("Rival poses", _rivals(result)),
            _section("T_target_source", f"<pre>{html.escape(wording.matrix(result))}</pre>"),
            _section("Time for each stage", _timings(result)),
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
    return "".join(map(_paragraph, sentences)) + _paragraph(caveat, "remark")


def _rivals(result: Result) -> str:
    if not result.alternatives:
        return _paragraph("No different pose has support of its own.")
    rows = [("Result", f"{result.evidence.support:,}", _share(result.evidence.overlap), "")]
    for place, rival in enumerate(result.alternatives, 1):
        degrees, distance = pose_error(rival.T_target_source, result.T_target_source)
        rows.append(
            (f"Rival {place}", f"{rival.support:,}", _share(rival.overlap), f"{degrees:.1f}°, {distance:.3g}")
        )
    return _table(("Pose", "Support", "Overlap", "Away from the result"), rows)


def _share(value: float | None) -> str:
    return "" if value is None else f"{value:.0%}"


def _timings(result: Result) -> str:
    total = sum(result.timings.values())
    rows = (
        f"<tr><th>{_text(stage)}</th><td>{seconds * 1000:,.1f} ms</td>"
        f'<td><meter value="{seconds / (total or 1):.4f}"></meter></td></tr>'
        for stage, seconds in [*result.timings.items(), ("total", total)]
    )
    return f"<table>{''.join(rows)}</table>"


def _text(value: object) -> str:
    return html.escape(printable(value))


def _paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{_text(text)}</p>'


def _section(heading: str, markup: str) -> str:
    return f"<section><h2>{_text(heading)}</h2>{markup}</section>"


def _columns(*sections: str) -> str:
    return f'<div class="columns">{"".join(sections)}</div>'


def _facts(facts: Iterable[tuple[str, str]]) -> str:
    rows = (f"<tr><th>{_text(label)}</th><td>{_text(text)}</td></tr>" for label, text in facts)
    return f"<table>{''.join(rows)}</table>"


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"
