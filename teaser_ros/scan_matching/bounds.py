"""Branch and bound over every level pose of some points in a map, for one at which few of them miss it.

A point misses if no point of the map is within `tolerance`. Lengths are in voxels, and frames are level.
Boxes of (x, y, yaw) are bounded on grids, for 64 heights at once. What is left is bounded on exact distances.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..geometry import transform_from
from .map import Map

_SLAB = 0.8  # tolerances of height for each bit of a cell
_RADIUS_CELLS = (2.7, 3.4, 4.3)  # the radii of the grids that share one size of cell
_CELL = 0.6  # tolerances
_SIZES = 6  # of cell, each twice the one before
_TILE_BOXES = 110  # first boxes along a side of a tile, which has grids of its own
_KEPT_TILES = 6  # a map with more has its grids made anew for each proof, so that memory does not grow
_REACH_STEP = 256.0  # a tile's grids are made for a multiple of this reach, so that scans can share them
_FIRST_HALF_SIDE = 10.7  # of the first boxes, in cells of the finest grid
_CHUNK, _EXACT_CHUNK = 32_768, 256  # boxes
_EXACT_COST = 60  # of an exact box, in boxes on the grids
_SMALLEST = 0.02  # of the tolerance: a box that moves the points less is not split
_ROUNDING = 1e-6  # of the largest coordinate, which allows for float32
_POINTS_PER_CALL = 250_000


class Neighbourhood(NamedTuple):
    """The poses that need not be ruled out."""

    position: Array
    yaw: float
    radius: float
    angle: float

    def holds(self, boxes: Array, half: Array) -> Array:
        """For boxes of (x, y, z, yaw) with these half sides, whether all of each lies in it."""
        turn = np.abs((boxes[:, 3] - self.yaw + math.pi) % math.tau - math.pi) + half[3]
        reach = np.linalg.norm(np.abs(boxes[:, :3] - self.position) + half[:3], axis=1)
        return (reach <= self.radius) & (turn <= self.angle)


class Outcome(NamedTuple):
    ruled_out: bool  # whether every pose outside the neighbourhood has more misses than were allowed
    boxes: int
    work: int
    rival: Array | None = None  # (x, y, z, yaw) of one that has not
    rival_misses: int = 0


class Pyramid:
    """Level grids of a map. A cell's bit is set if a point within the grid's radius of the cell, at that
    bit's heights, may lie on the map. Heights wrap around after 64 bits, which only ever hides a miss."""

    def __init__(self, site: Map, tolerance: float, rounding: float, low: Array, high: Array) -> None:
        """It holds the map's points between two corners."""
        self.slab, self.cell = _SLAB * tolerance, _CELL * tolerance
        marks, grids, rows = self._marked(site, tolerance + rounding, low, high), [], []
        for size in range(_SIZES):
            cell = self.cell * 2**size
            for radius in _RADIUS_CELLS:
                grids.append(grid := _dilated(marks, radius))
                border = (len(grid) - len(marks)) // 2
                slack = radius * cell - tolerance - rounding
                rows.append([slack, 1 / cell, *(border - low / cell), *grid.shape])
            marks = np.pad(marks, [(0, side % 2) for side in marks.shape])
            marks = marks[::2, ::2] | marks[1::2, ::2] | marks[::2, 1::2] | marks[1::2, 1::2]
        table, firsts = np.array(rows), np.cumsum([0] + [grid.size for grid in grids[:-1]])
        self.slacks, self.to_cells = (
            table[:, 0],
            table[:, 1:4],
        )  # how far off a point may be, to read each grid
        self.layout = np.column_stack([firsts, table[:, 4:]]).astype(np.int64)
        self.words = np.concatenate([grid.ravel() for grid in grids])

    def _marked(self, site: Map, tolerance: float, low: Array, high: Array) -> Array:
        """Bit b stands for heights from b to b + 2 slabs, as the sensor's and the point's are rounded."""
        points, level = site.surfaces.points, site.level
        marks = np.zeros(((high - low) / self.cell).astype(np.int64) + 2, np.uint64)
        for start in range(0, len(points), _POINTS_PER_CALL):
            x, y, z = level @ points[start : start + _POINTS_PER_CALL].T
            inside = (x >= low[0]) & (x <= high[0]) & (y >= low[1]) & (y <= high[1])
            x, y, z = x[inside], y[inside], z[inside]
            first = np.ceil((z - tolerance) / self.slab - 2).astype(np.int64)
            count = np.floor((z + tolerance) / self.slab).astype(np.int64) - first + 1
            run, shift = (2 ** np.minimum(count, 62) - 1).astype(np.uint64), (first % 64).astype(np.uint64)
            words = run << shift | run >> (np.uint64(64) - shift) % np.uint64(64)
            cells = (((x - low[0]) / self.cell).astype(np.int64), ((y - low[1]) / self.cell).astype(np.int64))
            np.bitwise_or.at(marks.reshape(-1), cells[0] * marks.shape[1] + cells[1], words)
        return marks


def _dilated(marks: Array, radius: float) -> Array:
    """Each cell takes the bits of all that come within `radius` cells of it. An empty border is added."""
    reach = math.ceil(radius)
    rows = np.pad(marks, reach + 1)
    widened, grid, width = rows.copy(), np.zeros_like(rows), 0
    for offset in range(reach, -1, -1):
        while width < math.ceil(math.sqrt(radius**2 - max(offset - 1, 0) ** 2)):
            width += 1
            widened[:, width:] |= rows[:, :-width]
            widened[:, :-width] |= rows[:, width:]
        grid[offset:] |= widened[: len(rows) - offset]
        grid[: len(rows) - offset] |= widened[offset:]
    return grid


class PoseBounds:
    """`points` are level, and around their sensor."""

    def __init__(self, points: Array, site: Map, tolerance: float) -> None:
        self._points = points[np.argsort(np.hypot(points[:, 0], points[:, 1]), kind="stable")].astype(float)
        self._ranges = np.hypot(self._points[:, 0], self._points[:, 1])
        self._typical = max(float(np.median(self._ranges)), tolerance)
        self._site, self._tolerance = site, tolerance
        self._rounding = _ROUNDING * (float(np.abs(site.bounds).max()) + 1e3)
        self._to_map = transform_from(site.level.T, np.zeros(3))

    def misses(self, pose: Array) -> int:
        """At one pose (x, y, z, yaw)."""
        return int((self._distances(pose[None], self._tolerance + 1) > self._tolerance).sum())

    def rule_out(self, around: Neighbourhood, allowed: int, most_work: float, budget: Budget) -> Outcome:
        """Whether every pose outside a neighbourhood has more than `allowed` misses, short of all."""
        boxes = work = 0
        for pyramid, first in self._first_boxes():
            stack: list[tuple[Array, Array | None, Array]] = [first]
            while stack:
                budget.check("pose_certificate")
                centres, heights, half = stack.pop()
                size = _EXACT_CHUNK if heights is None else _CHUNK
                if len(centres) > size:
                    stack.append((centres[size:], None if heights is None else heights[size:], half))
                    centres = centres[:size]
                boxes, work = (
                    boxes + len(centres),
                    work + len(centres) * (_EXACT_COST if heights is None else 1),
                )
                if work > most_work:
                    return Outcome(False, boxes, work)
                if heights is not None:
                    stack += self._on_grids(pyramid, centres, heights[:size].copy(), half, allowed)
                    continue
                centres = centres[~around.holds(centres, half)]
                slack = self._slack(half)
                distances = self._distances(centres, self._tolerance + slack.max() + 1e-3)
                at_centre = (distances > self._tolerance).sum(axis=1)
                at_centre[around.holds(centres, np.zeros(4))] = allowed + 1
                if len(centres) and at_centre.min() <= allowed:
                    return Outcome(False, boxes, work, centres[at_centre.argmin()], int(at_centre.min()))
                centres = centres[(distances > self._tolerance + slack).sum(axis=1) <= allowed]
                if len(centres) and slack.max() < _SMALLEST * self._tolerance + self._rounding:
                    return Outcome(False, boxes, work)
                if len(centres):
                    centres, half, _ = self._split(centres, half)
                    stack.append((centres, None, half))
        return Outcome(True, boxes, work)

    def _first_boxes(self) -> Iterator[tuple[Pyramid, tuple[Array, Array, Array]]]:
        """They hold every pose at which any point is near the map, tile by tile."""
        side = 2 * _FIRST_HALF_SIDE * _CELL * self._tolerance
        near = self._ranges[-1] + self._tolerance + 1
        reach, (low, high) = _REACH_STEP * math.ceil(near / _REACH_STEP), self._site.bounds[:, :2]
        lines = (np.arange(low[k] - reach, high[k] + reach + side, side) for k in range(2))
        tiles = list(
            itertools.product(*(np.array_split(line, len(line) // _TILE_BOXES + 1) for line in lines))
        )
        turns = max(math.ceil(math.tau * self._typical / side), 2)
        yaws, half = np.arange(turns) * (math.tau / turns), np.array([side / 2, side / 2, 0, math.pi / turns])
        every_height = np.uint64(1 if self._site.planar else 2**64 - 1)
        for tile, (xs, ys) in enumerate(tiles):
            corners = np.array([[xs[0], ys[0]], [xs[-1], ys[-1]]]) + np.c_[[-1, 1]] * (reach + side)
            held = np.clip(corners, low - 1, high + 1)
            make = functools.partial(Pyramid, self._site, self._tolerance, self._rounding, *held)
            name = "pyramid", self._tolerance, reach, tile
            pyramid = self._site.keep(name, make) if len(tiles) <= _KEPT_TILES else make()
            xs, ys = (
                line[(line > low[k] - near - side) & (line < high[k] + near + side)]
                for k, line in enumerate((xs, ys))
            )
            for some in np.array_split(xs, len(xs) * len(ys) * turns // _CHUNK + 1):
                centres = np.stack(np.meshgrid(some, ys, [0.0], yaws, indexing="ij"), axis=-1).reshape(-1, 4)
                yield pyramid, (centres, np.full(len(centres), every_height), half)

    def _on_grids(
        self, pyramid: Pyramid, centres: Array, heights: Array, half: Array, allowed: int
    ) -> list[tuple[Array, Array | None, Array]]:
        """The boxes that remain of these: smaller ones, or exact ones once the grids are no sharper."""
        slack = self._slack(half)
        grids = np.searchsorted(pyramid.slacks, slack)
        points, grids = self._points[grids < len(pyramid.slacks)], grids[grids < len(pyramid.slacks)]
        shifts = np.floor(points[:, 2] / pyramid.slab).astype(np.int64) % 64
        tables = (
            np.hstack([points[:, :2], pyramid.to_cells[grids]]),
            np.column_stack([pyramid.layout[grids], shifts]),
        )
        kernels.misses.rule_out(pyramid.words, *tables, centres.take([0, 1, 3], 1), allowed, heights)
        centres, heights = centres.compress(heights != 0, 0), heights[heights != 0]
        if not len(centres):
            return []
        if np.median(slack) > pyramid.slacks[0]:
            centres, half, parts = self._split(centres, half)
            return [(centres, np.repeat(heights, parts), half)]
        if self._site.planar:
            return [(centres, None, half)]
        reach = np.array([self._points[:, 2].max(), self._points[:, 2].min()])
        lowest, highest = (
            self._site.bounds[:, 2] - reach + [-self._tolerance, self._tolerance]
        ) // pyramid.slab
        slabs = np.arange(int(lowest) - 1, int(highest) + 2)
        box, slab = np.nonzero(heights[:, None] >> (slabs % 64).astype(np.uint64) & np.uint64(1))
        centres = centres[box] + np.outer((slabs[slab] + 0.5) * pyramid.slab, [0, 0, 1, 0])
        return [(centres, None, half + [0, 0, pyramid.slab / 2, 0])]

    def _slack(self, half: Array) -> Array:
        """How far each point can be, anywhere in a box, from where the box's centre puts it."""
        level = math.hypot(half[0], half[1]) + self._ranges * half[3]
        return np.hypot(level, half[2]) + self._rounding

    def _split(self, centres: Array, half: Array) -> tuple[Array, Array, int]:
        """Halve the position, the height or the angle, whichever is least certain."""
        widest = int(np.argmax([math.hypot(half[0], half[1]), half[2], half[3] * self._typical]))
        axes = [[0, 1], [2], [3]][widest]
        half, offsets = half.copy(), np.zeros((2 ** len(axes), 4))
        half[axes] /= 2
        offsets[:, axes] = np.array(list(itertools.product((-1, 1), repeat=len(axes)))) * half[axes]
        return (centres[:, None] + offsets).reshape(-1, 4), half, len(offsets)

    def _distances(self, poses: Array, within: float) -> Array:
        """From each point at each pose to the map, or infinity beyond `within`."""
        turned = np.exp(1j * poses[:, 3:]) * (self._points[:, 0] + 1j * self._points[:, 1])
        moved = np.stack(np.broadcast_arrays(turned.real, turned.imag, self._points[:, 2]), axis=2)
        moved = (moved + poses[:, None, :3]).reshape(-1, 3) @ self._to_map[:3, :3].T
        nearest, surfaces = np.full(len(moved), -1), self._site.surfaces
        surfaces.tree.nearest(moved.astype(np.float32), np.eye(4), within, nearest)
        moved -= surfaces.points.take(nearest, 0)
        distances = np.where(nearest >= 0, np.sqrt(np.einsum("ij,ij->i", moved, moved)), np.inf)
        return distances.reshape(len(poses), len(self._points))
