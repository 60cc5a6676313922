"""A still picture of a map, by Matplotlib."""

from __future__ import annotations

from typing import Any, BinaryIO

import numpy as np

from ...arrays import Array
from .map_views import REFERENCE_COLOUR, GroupView, MapView
from .plot import save_figure
from .views import SOURCE_COLOUR, TARGET_COLOUR

_WIDTH = 13.0  # inches
_PIXELS = 1400  # of the cloud's picture, along its longer side


def save(stream: BinaryIO, kind: str, view: MapView) -> None:
    from matplotlib.figure import Figure

    main, *others = view.groups
    extent = np.ptp(main.box, axis=0) + 1e-9
    heights = [
        float(np.clip(_WIDTH * extent[up] / extent[across], 1.6, 10)) for _, (across, up) in main.planes
    ]
    heights += [3.5] * bool(others) + [1.6]
    figure = Figure(figsize=(_WIDTH, sum(heights) + 0.7 * len(heights)), constrained_layout=True)
    rows = figure.add_gridspec(len(heights), max(len(others), 1), height_ratios=heights)
    for row, (name, plane) in enumerate(main.planes):
        axes = figure.add_subplot(rows[row, :])
        _draw(axes, main, plane, f"{view.title(main)}, {name}")
        if not row:
            axes.legend(loc="upper right")
    for column, group in enumerate(others):
        _draw(
            figure.add_subplot(rows[-2, column]),
            group,
            group.planes[0][1],
            f"{view.title(group)}, in its own frame",
        )
    _draw_fits(figure.add_subplot(rows[-1, :]), view)
    compared = view.summary.comparisons.get(0)
    figure.suptitle(
        view.summary.headline + (f"; {compared.rms:.3g} RMS from the reference" if compared else "")
    )
    save_figure(figure, stream, kind)


def _draw(axes: Any, group: GroupView, plane: list[int], title: str) -> None:
    image, extent = _density(group.points[:, plane], group.box[:, plane])
    axes.imshow(image.T, "Greys", vmin=0, vmax=1, origin="lower", extent=extent)
    for line in group.lines:
        style = ("." if line.dots else "") + ("--" if line.dashed else "-")
        axes.plot(*line.points[:, plane].T, style, color=line.colour, lw=line.width, ms=4, label=line.name)
    axes.set(title=title, xlabel=group.label(plane[0]), ylabel=group.label(plane[1]))
    axes.set_aspect("equal", adjustable="datalim")


def _density(points: Array, box: Array) -> tuple[Array, list[float]]:
    """Darker where more points lie behind each other, as on a wall that is seen from above."""
    cell = (np.ptp(box, axis=0).max() or 1.0) / min(_PIXELS, 200 + 3 * np.sqrt(len(points)))
    edges = [np.arange(low - 5 * cell, high + 6 * cell, cell) for low, high in box.T]
    logarithms = np.log1p(np.histogramdd(points, edges)[0])
    darkest = np.quantile(logarithms[logarithms > 0], 0.98) if logarithms.any() else 1.0
    return logarithms / darkest, [float(side[end]) for side in edges for end in (0, -1)]


def _draw_fits(axes: Any, view: MapView) -> None:
    built, numbers = view.summary.built, np.arange(len(view.summary.names))
    main = built.groups == 0
    axes.plot(numbers[main], built.fits[main], ".", ms=3, color=TARGET_COLOUR)
    if not main.all():
        axes.plot(
            numbers[~main],
            np.nan_to_num(built.fits[~main]),
            "x",
            ms=4,
            color=SOURCE_COLOUR,
            label="not in the main map",
        )
        axes.legend(loc="lower right")
    axes.set(title="Each scan's fit", xlabel="scan", ylabel="fit", ylim=(-0.05, 1.05))
    if view.summary.comparisons:
        errors = axes.twinx()
        errors.plot(numbers, view.errors(), color=REFERENCE_COLOUR, lw=1)
        errors.set_ylabel("distance from the reference", color=REFERENCE_COLOUR)
        errors.set_ylim(bottom=0)
