"""A still picture of the clouds before and after, by Matplotlib, which needs no display."""

from __future__ import annotations

import textwrap
import warnings
from typing import Any, BinaryIO

import numpy as np

from ...arrays import Array
from .. import wording
from ..console import printable
from .views import MATCH_COLOUR, SOURCE_COLOUR, TARGET_COLOUR, DriveView, PairView, Scene, match_lines


def save(stream: BinaryIO, kind: str, pair: PairView, drive: DriveView | None) -> None:
    from matplotlib.figure import Figure

    scene = Scene.of(pair)
    figure = Figure(figsize=(18 if drive else 12, 6.5), constrained_layout=True)
    before, after, *path = figure.subplots(1, 3 if drive else 2)
    plane = _widest_axes(scene.target)
    _clouds(before, "Before", scene.before, scene.target, plane)
    before.plot(*match_lines(scene.matches)[:, plane].T, color=MATCH_COLOUR, lw=0.4, label="inlier matches")
    before.legend(loc="upper right", markerscale=5 if len(scene.target) > 3000 else 1)
    _clouds(
        after,
        "After" if pair.result.accepted else "After, under the best guess",
        scene.poses[0],
        scene.target,
        plane,
    )
    if drive:
        positions = np.reshape(drive.positions, (-1, 3))
        path[0].plot(*positions[:, plane].T, ".-", color=TARGET_COLOUR)
        _label(path[0], f"Trajectory: {drive.tally}", plane)
    figure.suptitle(_caption(pair, scene), fontsize=11)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a file's name in a script that the font lacks
        figure.savefig(stream, format=kind, dpi=130)


def _caption(pair: PairView, scene: Scene) -> str:
    names = "   ".join(f"{label}: {printable(name)[-60:]}" for label, name in pair.names)
    verdict = f"{wording.verdict(pair.result)}: {wording.motion(pair.result)}; {wording.support(pair.result)}"
    lines = [*textwrap.wrap(verdict, 140), names, *scene.remarks]
    return "\n".join(lines).replace("$", r"\$")  # dollars would start a formula


def _widest_axes(points: Array) -> list[int]:
    """From above for a LiDAR, and from the front for a camera."""
    thinnest = 2 - int(np.argmin(points.std(axis=0)[::-1])) if len(points) else 2
    return [axis for axis in range(3) if axis != thinnest]


def _clouds(axes: Any, title: str, source: Array, target: Array, plane: list[int]) -> None:
    for points, name, colour in ((target, "target", TARGET_COLOUR), (source, "source", SOURCE_COLOUR)):
        size = 1.2 if len(target) > 3000 else 6
        axes.plot(
            *points[:, plane].T, ".", ms=size, mew=0, alpha=0.8, color=colour, label=name, rasterized=True
        )
    _label(axes, title, plane)


def _label(axes: Any, title: str, plane: list[int]) -> None:
    axes.set(title=title, xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
    axes.set_aspect("equal", adjustable="datalim")
