"""A map's report as one HTML file. The user's text goes into its tables, and never into a Plotly label."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...arrays import Array
from ...geometry import inverse, pose_error
from . import figures
from .map_views import REFERENCE_COLOUR, GroupView, MapView
from .markup import columns, document, facts, paragraph, section, table, text
from .views import SOURCE_COLOUR, TARGET_COLOUR, thin_at_random

_MOST_POINTS = 200_000  # in the main group's views; the others get a quarter
_WIDTH_PX = 1250


def render(view: MapView) -> str:
    summary = view.summary
    parts = [
        f'<h1 class="{"accepted" if summary.is_whole else "refused"}">{text(summary.headline)}</h1>',
        facts(summary.facts()),
        paragraph("Drag to move, scroll to zoom, and double-click to go back.", "remark"),
    ]
    for group in view.groups:
        for number, (name, plane) in enumerate(group.planes):
            figure = _group_figure(f"group{group.group}-{number}", group, plane)
            parts.append(section(f"{view.title(group)}, {name}", f'<div class="view">{figure}</div>'))
    parts.append(section("Each scan's fit", f'<div class="view">{_fits_figure(view)}</div>'))
    parts.append(section("Doubtful or unmeasured", _concerns(view)))
    parts.append(
        columns(
            section("Each scan, the worst fit first", _scans(view)),
            section("Rejected edges", _rejected(view)),
        )
    )
    return document(summary.headline, "\n".join(parts))


def _group_figure(name: str, group: GroupView, plane: list[int]) -> str:
    points = thin_at_random(group.points, _MOST_POINTS // (4 if group.group else 1))
    dense = len(points) > 20_000
    marker = {
        "size": 1.5 if dense else 2.5,
        "color": "#222",
        "opacity": 0.25 if dense and len(group.planes) > 1 else 0.7,
    }
    traces = [_trace(points[:, plane], "map", mode="markers", marker=marker)]
    for line in group.lines:
        style = {"color": line.colour, "width": 1.5 * line.width, "dash": "dash" if line.dashed else "solid"}
        mode = "lines+markers" if line.dots else "lines"
        traces.append(
            _trace(
                line.points[:, plane],
                line.name,
                mode=mode,
                line=style,
                marker={"size": 5, "color": line.colour},
            )
        )
    pointed = {
        "text": group.scans.astype(str),
        "hovertemplate": "scan %{text}<extra></extra>",
        "hoverinfo": None,
    }
    traces.append(
        _trace(group.positions[:, plane], "", mode="markers", opacity=0, showlegend=False, **pointed)
    )
    extent = np.ptp(group.box[:, plane], axis=0) + 1e-9
    across, up = (
        {
            "title": {"text": group.label(axis)},
            "range": group.box[:, axis] + 0.02 * extent.max() * np.array([-1, 1]),
            "zeroline": False,
        }
        for axis in plane
    )
    height = np.clip(_WIDTH_PX * extent[1] / extent[0] + 120, 260, 520 if group.group else 820)
    return figures.flat(name, traces, int(height), xaxis=across, yaxis={**up, "scaleanchor": "x"})


def _fits_figure(view: MapView) -> str:
    built, numbers = view.summary.built, np.arange(len(view.summary.names))
    fits, main = np.column_stack([numbers, built.fits]), built.groups == 0
    dots = {"mode": "markers", "hoverinfo": "x+y"}
    traces = [_trace(fits[main], "fit", marker={"size": 4, "color": TARGET_COLOUR}, **dots)]
    if not main.all():
        marker = {"size": 6, "symbol": "x", "color": SOURCE_COLOUR}
        traces.append(_trace(np.nan_to_num(fits[~main]), "not in the main map", marker=marker, **dots))
    axes: dict[str, Any] = {
        "xaxis": {"title": {"text": "scan"}},
        "yaxis": {"title": {"text": "fit"}, "range": [-0.05, 1.05]},
    }
    if view.summary.comparisons:
        errors, name = np.column_stack([numbers, view.errors()]), "distance from the reference"
        traces.append(
            _trace(errors, name, mode="lines", line={"color": REFERENCE_COLOUR}, yaxis="y2", hoverinfo="x+y")
        )
        axes["yaxis2"] = {
            "title": {"text": "distance"},
            "overlaying": "y",
            "side": "right",
            "rangemode": "tozero",
            "showgrid": False,
        }
    return figures.flat("fits", traces, 280, **axes)


def _trace(points: Array, name: str, **style: Any) -> dict[str, Any]:
    x, y = np.ascontiguousarray(points.T, np.float32)
    return {"type": "scattergl", "x": x, "y": y, "name": name, "hoverinfo": "skip", **style}


def _scans(view: MapView) -> str:
    built, names, unit = view.summary.built, view.summary.names, view.summary.unit
    measures = (built.fits, "{:.0%}"), (built.residuals, "{:.2g}" + unit), (built.conflicts, "{:.1%}")
    rows = [
        (
            str(scan),
            names[scan],
            str(built.groups[scan]),
            *(form.format(values[scan]) if np.isfinite(values[scan]) else "" for values, form in measures),
        )
        for scan in np.argsort(built.fits).tolist()
        if scan not in built.skipped
    ]
    return f'<div class="long">{table(("Scan", "Name", "Group", "Fit", "Residual", "Conflict"), rows)}</div>'


def _concerns(view: MapView) -> str:
    names = view.summary.names
    rows = [
        (names[first], names[last] * (last != first), kind, cause)
        for first, last, kind, cause in view.summary.concerns
    ]
    if not rows:
        return paragraph("No step or scan is in doubt.")
    return f'<div class="long">{table(("From", "To", "Kind", "Cause"), rows)}</div>'


def _rejected(view: MapView) -> str:
    built, names, rows = view.summary.built, view.summary.names, []
    for edge in [edge for edge in built.edges if not edge.accepted]:
        off = "in different groups"
        if built.groups[edge.source] == built.groups[edge.target]:
            solved = inverse(built.poses[edge.target]) @ built.poses[edge.source]
            off = "{:.1f}°, {:.3g}".format(*pose_error(edge.T_target_source, solved))
        rows.append((names[edge.source], names[edge.target], edge.kind, off))
    if not rows:
        return paragraph("No edge contradicts the map.")
    return f'<div class="long">{table(("From", "To", "Kind", "Away from the map"), rows)}</div>'
