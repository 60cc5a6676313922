"""A robot's path on its map, seen from above."""

from __future__ import annotations

import textwrap
from typing import Any, BinaryIO

import numpy as np

from ...arrays import Array
from ...io.nav2 import OccupancyGrid
from ..console import printable
from .plot import save_figure
from .views import SOURCE_COLOUR, TARGET_COLOUR, usable

_MOST_POINTS = 400_000


class PathView:
    """The line breaks wherever a scan has no pose, so that it never shows a path that was not measured."""

    def __init__(self, map: OccupancyGrid | Array) -> None:
        self._map = map
        self._path: list[Array] = []
        self._unproved: list[Array] = []
        self._marks: dict[str, list[Array]] = {"found": [], "lost": []}
        self._is_tracking = False

    def add(self, T_map_base: Array | None, state: str, certified: bool) -> None:
        if T_map_base is not None:
            self._last = T_map_base[:2, 3]
            if not certified:
                self._unproved.append(self._last)
            if not self._is_tracking:
                self._marks["found"].append(self._last)
            self._is_tracking = True
        elif self._is_tracking and state != "tracking":
            self._marks["lost"].append(self._last)
            self._is_tracking = False
        self._path.append(np.full(2, np.nan) if T_map_base is None else self._last)

    def save(self, stream: BinaryIO, kind: str, title: str) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 9), constrained_layout=True)
        axes = figure.subplots()
        self._draw_map(axes)
        axes.plot(*np.reshape(self._path, (-1, 2)).T, ".-", ms=3, color=TARGET_COLOUR, label="accepted poses")
        if self._unproved:
            x, y = np.transpose(self._unproved)
            axes.plot(x, y, "o", ms=5, mfc="white", color=TARGET_COLOUR, label="not certified")
        for (name, places), style in zip(self._marks.items(), ("o", "X"), strict=True):
            if places:
                axes.plot(*np.transpose(places), style, ms=9, mec="black", color=SOURCE_COLOUR, label=name)
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.set_title(
            textwrap.fill(printable(title), 100).replace("$", r"\$")
        )  # dollars would start a formula
        axes.set_aspect("equal", adjustable="datalim")
        axes.legend(loc="upper right")
        save_figure(figure, stream, kind)

    def _draw_map(self, axes: Any) -> None:
        """Faint dots, so that a wall, which has many above each other, is darker than the ground."""
        is_grid = isinstance(self._map, OccupancyGrid)
        points = self._map.points() if isinstance(self._map, OccupancyGrid) else usable(self._map)
        points = points[:: len(points) // _MOST_POINTS + 1]
        is_flat = is_grid or not np.ptp(points[:, 2])
        size, alpha = (2.5, 1.0) if is_flat else (1.5, 0.12)
        axes.plot(*points[:, :2].T, ".", ms=size, mew=0, alpha=alpha, color="0.2", rasterized=True)
