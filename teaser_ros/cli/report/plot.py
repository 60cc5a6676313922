"""A still picture of the clouds before and after, by Matplotlib, which needs no display."""

from __future__ import annotations

import textwrap
import warnings
from typing import Any, BinaryIO

import numpy as np

from ...arrays import Array
from .. import wording
from ..console import printable
from .views import (
    BREAKS,
    MATCH_COLOUR,
    SOURCE_COLOUR,
    TARGET_COLOUR,
    DriveView,
    PairScene,
    PairView,
    bulk_of,
    match_lines,
    view_axes,
)


def save(stream: BinaryIO, kind: str, pair: PairView, drive: DriveView | None) -> None:
    from matplotlib.figure import Figure

    scene = PairScene.of(pair)
    figure = Figure(figsize=(18 if drive else 12, 8.5), constrained_layout=True)
    grid = figure.add_gridspec(2, 3 if drive else 2, height_ratios=(3, 1))
    after = "After" if pair.result.accepted else "After, under the best guess"
    planes = view_axes(scene.target)
    for row, plane in enumerate(planes):
        for column, (title, source) in enumerate((("Before", scene.before), (after, scene.poses[0]))):
            axes = figure.add_subplot(grid[row, column])
            _clouds(axes, f"{title}, from the side" if row else title, source, scene.target, plane)
            if not row and not column:
                axes.plot(
                    *match_lines(scene.matches)[:, plane].T,
                    color=MATCH_COLOUR,
                    lw=0.4,
                    label="inlier matches",
                )
                axes.legend(loc="upper right", markerscale=5 if len(scene.target) > 3000 else 1)
    if drive:
        _path(figure.add_subplot(grid[:, 2]), drive, planes[0])
    figure.suptitle(_caption(pair, scene), fontsize=11)
    save_figure(figure, stream, kind)


def save_figure(figure: Any, stream: BinaryIO, kind: str) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a file's name in a script that the font lacks
        figure.savefig(stream, format=kind, dpi=130)


def _path(axes: Any, drive: DriveView, plane: list[int]) -> None:
    axes.plot(*np.reshape(drive.positions, (-1, 3))[:, plane].T, ".-", color=TARGET_COLOUR)
    if drive.breaks:
        axes.plot(
            *np.array(drive.breaks)[:, plane].T, "X", ms=9, mec="black", color=SOURCE_COLOUR, label=BREAKS
        )
        axes.legend(loc="upper right")
    _label(axes, f"Trajectory: {drive.tally}", plane)


def _caption(pair: PairView, scene: PairScene) -> str:
    names = "   ".join(f"{label}: {printable(name)[-60:]}" for label, name in pair.names)
    verdict = f"{wording.verdict(pair.result)}: {wording.motion(pair.result)}; {wording.support(pair.result)}"
    lines = [*textwrap.wrap(verdict, 140), names, *scene.remarks]
    return "\n".join(lines).replace("$", r"\$")  # dollars would start a formula


def _clouds(axes: Any, title: str, source: Array, target: Array, plane: list[int]) -> None:
    for cloud, name, colour in ((target, "target", TARGET_COLOUR), (source, "source", SOURCE_COLOUR)):
        low, high = bulk_of(cloud)
        points = cloud[((cloud >= low) & (cloud <= high)).all(axis=1)]
        size = 1.2 if len(target) > 3000 else 6
        axes.plot(
            *points[:, plane].T, ".", ms=size, mew=0, alpha=0.8, color=colour, label=name, rasterized=True
        )
    _label(axes, title, plane)


def _label(axes: Any, title: str, plane: list[int]) -> None:
    axes.set(title=title, xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
    axes.set_aspect("equal", adjustable="datalim")
