"""Ruling out rotations whatever the shift, which spares the search in six dimensions most of its boxes.

Under a rotation R, each match asks for the shift `q - R p`. Join two matches if their shifts may come closer
than `√(β_i² + β_j²)` under some rotation of a cube. As `pose_pruning` explains, no pose with its rotation in
that cube then scores more than this graph needs colours.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from .. import kernels
from ..arrays import Array
from ..kernels.threads import ranges
from ..kernels.vectorised.poses import ROUNDING, turns_and_jacobians
from .pose_score import Scoring, Work

_REACH_RAD = 3.25  # the half-side of the cube that holds every rotation vector
_FIRST_CELLS = 8  # along each side of it
# At each size but the last, a cell is split if it needs under this many times the colours that would do.
_WORTH_SPLITTING = (3.0, 2.0, 1.7, 1.5, 1.5)
_SMALLEST_MOVE = 0.4  # noise bounds: a cell whose side moves a typical inlier less is not split
_LARGEST_GRID = 64**3  # cells; a larger one is not split either
_BLOCK_PER_COLOUR = 16  # a block holds this many times the matches that each colour must take
_LARGEST_BLOCK = 512
_MOST_PAIRS = 4_000_000  # in all blocks together, which bounds the memory
_PAIRS_PER_UNIT = 120
_WORK_PER_CALL = 1 << 17
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


class OpenRotations:
    """The cells of a grid over rotation vectors in which a good pose may still lie."""

    def __init__(self, grid: Array, corner: Array, side: float) -> None:
        self._corner, self._side = corner, side
        edges = [start + side * np.arange(count + 1) for start, count in zip(corner, grid.shape, strict=True)]
        x, y, z = (np.maximum(each[:-1] ** 2, each[1:] ** 2) for each in edges)
        farthest = math.sqrt((x[:, None, None] + y[:, None] + z).max(where=grid, initial=0.0))
        self.widest_rad = min(farthest * (1 + 1e-12), math.pi)
        # A summed-area table: each entry counts the open cells that lie before it on all three axes.
        self._sums = np.pad(grid, (1, 0)).astype(np.int32)
        for axis in range(3):
            self._sums.cumsum(axis=axis, out=self._sums)

    def meet(self, centres: Array, half: Array) -> Array:
        """For each box of rotation vectors, whether it overlaps an open cell."""
        low = np.floor((centres - half - self._corner) / self._side)
        high = np.maximum(np.ceil((centres + half - self._corner) / self._side), low + 1)
        ends = np.clip([low, high], 0, np.subtract(self._sums.shape, 1)).astype(np.int64)
        x, y, z = ends.transpose(2, 0, 1).copy()
        _, rows, columns = self._sums.shape
        sums = self._sums.take((x[:, None, None] * rows + y[:, None]) * columns + z)
        for _ in range(3):
            sums = sums[1] - sums[0]
        return sums > 0


def open_rotations(scoring: Scoring, work: Work) -> OpenRotations | None:
    """None if the matches are too many for this to be of use."""
    count, needed = len(scoring.bounds), scoring.inliers_needed
    size = min(64 * math.ceil(_BLOCK_PER_COLOUR * count / needed / 64), _LARGEST_BLOCK)
    size = min(size, 64 * math.ceil(count / 64))
    if count * size > _MOST_PAIRS or count / size * 4 > needed:
        return None
    work.spend(count * size)
    pairs = _Pairs(scoring, size)
    smallest_side = _SMALLEST_MOVE * float(np.median(scoring.bounds)) / max(scoring.lever(), 1e-30)
    grid: Array = np.ones((_FIRST_CELLS,) * 3, bool)
    cells, corner, side = np.argwhere(grid), np.full(3, -_REACH_RAD), 2 * _REACH_RAD / _FIRST_CELLS
    for worth in (*_WORTH_SPLITTING, 0.0):
        centres = corner + (cells + 0.5) * side
        nearest = np.linalg.norm(np.maximum(np.abs(centres) - side / 2, 0), axis=1)
        colours = np.where(nearest > math.pi, 0, needed)  # a longer vector repeats a shorter one's rotation
        tested = (nearest <= math.pi) & (nearest > 0)
        colours[tested] = pairs.colours(centres[tested], math.sqrt(3) * side / 2, work)
        grid[tuple(cells.T)] = colours >= needed
        # A cell beside the identity has many colours only because it is large, so its parts are worth a try.
        promising = (colours < worth * needed) | ((nearest < 2 * side) & (worth > 0))
        cells = cells[(colours >= needed) & promising]
        grid, first = _cropped(grid)
        cells, corner = cells - first, corner + first * side
        if not len(cells) or side < smallest_side or grid.size > _LARGEST_GRID:
            break
        cells, side = (2 * cells[:, None] + _CORNERS).reshape(-1, 3), side / 2
        grid = grid.repeat(2, axis=2).repeat(2, axis=1).repeat(2, axis=0)
    return OpenRotations(grid, corner, side)


def _cropped(grid: Array) -> tuple[Array, Array]:
    """The part of `grid` that holds all its open cells, and the index at which that starts."""
    used = [np.flatnonzero(grid.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    return grid[tuple(slice(each[0], each[-1] + 1) for each in used)], np.array([each[0] for each in used])


class _Pairs:
    """The matches dealt out into blocks, and what is known of each pair within a block."""

    def __init__(self, scoring: Scoring, size: int) -> None:
        count = len(scoring.bounds)
        rows = np.arange(size * math.ceil(count / size)).reshape(size, -1).T
        real, rows = rows < count, np.minimum(rows, count - 1)
        points, targets = scoring.points[rows], scoring.targets[rows]
        self._blocks = np.concatenate([points, targets], axis=2).swapaxes(1, 2).astype(np.float32, order="C")
        sizes = np.linalg.norm(points, axis=2) + np.linalg.norm(targets, axis=2) + scoring.bounds[rows]
        bounds, slack = (
            np.where(real, scoring.bounds[rows], np.nan),
            scoring.rounding[rows] + ROUNDING * sizes,
        )
        first, second = (_distances(side) for side in (points, targets))
        # The difference of two shifts has one part that no rotation changes, and one at right angles to it.
        self._radial = (first - second) ** 2
        room = (np.hypot(bounds[:, :, None], bounds[:, None]) + slack[:, :, None] + slack[:, None]) ** 2
        room -= self._radial
        self._room = np.sqrt(np.where(room >= 0, room, np.nan))  # NaN is under no limit, so it parts a pair
        self._lever = np.sqrt(first * second)
        self._padding = ROUNDING * (sizes[:, :, None] + sizes[:, None])

    def colours(self, centres: Array, radius: float, work: Work) -> Array:
        """For each ball of rotation vectors, a bound on the score of any pose with its rotation there."""
        across = self._room + 2 * math.sin(radius / 2) * self._lever
        limits = ((np.sqrt(self._radial + across**2) + self._padding) ** 2).astype(np.float32)
        each = limits.size // _PAIRS_PER_UNIT + limits.shape[0] * limits.shape[1] // 4
        colours = np.zeros(len(centres), np.int64)

        def count_colours(rotations: Array) -> Array:
            return kernels.colours.rotation_colours(rotations, self._blocks, limits)

        for start, stop in ranges(len(centres), max(_WORK_PER_CALL // each, 1)):
            work.spend((stop - start) * each)
            rotations = turns_and_jacobians(centres[start:stop])[0] + np.eye(3)
            colours[start:stop] = np.concatenate(work.share(count_colours, rotations))
        return colours


def _distances(blocks: Array) -> Array:
    """Between every two points of each block."""
    return np.sqrt(sum((axis[:, :, None] - axis[:, None]) ** 2 for axis in np.moveaxis(blocks, 2, 0).copy()))
