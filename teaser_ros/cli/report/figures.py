"""The report's Plotly figures. Plotly reads tags in its labels, so no text of the user's goes into one."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...arrays import Array
from .views import BREAKS, MATCH_COLOUR, SOURCE_COLOUR, TARGET_COLOUR, PairScene, match_lines

_CONFIG = {"displaylogo": False, "responsive": True, "scrollZoom": True, "showSendToCloud": False}


def library() -> str:
    from plotly.offline import get_plotlyjs

    return get_plotlyjs()


def before(scene: PairScene) -> str:
    lines = _trace(
        match_lines(scene.matches), "inlier matches", mode="lines", line={"color": MATCH_COLOUR, "width": 2}
    )
    traces = [
        _dots(scene.target, "target", TARGET_COLOUR),
        _dots(scene.before, "source", SOURCE_COLOUR),
        lines,
    ]
    return _html("before", traces)


def after(scene: PairScene) -> str:
    labels = ["Result", *(f"Rival {place}" for place in range(1, len(scene.poses)))]
    traces = [_dots(scene.target, "target", TARGET_COLOUR)]
    traces += [_dots(points, "source", SOURCE_COLOUR, visible=i == 0) for i, points in enumerate(scene.poses)]
    buttons = [
        {
            "label": label,
            "method": "restyle",
            "args": [{"visible": [True, *(other == label for other in labels)]}],
        }
        for label in labels
    ]
    menu = {"type": "buttons", "direction": "right", "buttons": buttons, "x": 0, "xanchor": "left", "y": 1}
    return _html("after", traces, updatemenus=[menu] if len(buttons) > 1 else [])


def trajectory(positions: Array, breaks: Array) -> str:
    traces = [_trace(positions - positions[:1], "accepted poses", mode="lines+markers", marker={"size": 3})]
    if len(breaks):
        marker = {"size": 5, "symbol": "x", "color": SOURCE_COLOUR}
        traces.append(_trace(breaks - positions[:1], BREAKS, mode="markers", marker=marker))
    return _html("trajectory", traces)


def flat(name: str, traces: list[dict[str, Any]], height_px: int, **axes: Any) -> str:
    """A 2D figure, which the mouse moves and zooms."""
    layout = {
        "margin": {"l": 60, "r": 60, "t": 30, "b": 45},
        "legend": {"orientation": "h", "itemsizing": "constant", "x": 0, "y": 1, "yanchor": "bottom"},
        "dragmode": "pan",
        **axes,
    }
    return _embed(name, traces, layout, height_px)


def _dots(points: Array, name: str, colour: str, **more: Any) -> dict[str, Any]:
    # Plotly draws each marker as a mesh, and a square has the fewest triangles by far.
    marker = {"symbol": "square", "size": 1.2 if len(points) > 3000 else 2.5, "color": colour}
    return _trace(points, name, mode="markers", marker=marker, **more)


def _trace(points: Array, name: str, **style: Any) -> dict[str, Any]:
    x, y, z = np.ascontiguousarray(points.T, np.float32)
    return {"type": "scatter3d", "x": x, "y": y, "z": z, "name": name, "hoverinfo": "skip", **style}


def _html(name: str, traces: list[dict[str, Any]], **more: Any) -> str:
    layout = {
        "margin": dict.fromkeys("lrtb", 0),
        "legend": {"orientation": "h", "itemsizing": "constant", "x": 0, "y": 0, "yanchor": "bottom"},
        "scene": {**_box(traces), "camera": {"eye": {"x": -0.55, "y": -1.05, "z": 0.95}}},
        **more,
    }
    return _embed(name, traces, layout, 520)


def _embed(name: str, traces: list[dict[str, Any]], layout: dict[str, Any], height_px: int) -> str:
    from plotly.graph_objects import Figure

    return Figure(traces, {"template": "none", **layout}).to_html(
        _CONFIG, include_plotlyjs=False, full_html=False, div_id=name, default_height=f"{height_px}px"
    )


def _box(traces: list[dict[str, Any]]) -> dict[str, Any]:
    """Equal units on all axes, in a box that stays put when a rival is shown and is never flat."""
    points = np.concatenate([np.column_stack([trace[axis] for axis in "xyz"]) for trace in traces])
    points = points[np.isfinite(points).all(axis=1)].astype(float)
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else np.zeros((2, 3))
    middle, longest = (low + high) / 2, (high - low).max() or 1.0
    half = np.maximum(high - low, longest / 10) * 0.52
    axes = {
        f"{axis}axis": {"range": [middle[i] - half[i], middle[i] + half[i]]} for i, axis in enumerate("xyz")
    }
    ratio = dict(zip("xyz", (1.6 * half / np.linalg.norm(half)).tolist(), strict=True))
    axes["zaxis"]["nticks"] = 3  # type: ignore[assignment]
    return {**axes, "aspectmode": "manual", "aspectratio": ratio}
