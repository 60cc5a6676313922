"""An exhaustive search for a level scan in a level map: correlate their views from above, at every yaw.

Lengths are in voxels. The map's image is cut into tiles, so time and memory follow the area that it covers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..kernels.threads import spread

SCAN_CELLS = 20  # from the sensor to most of what it sees; this sets the size of a cell
_REACH = 32  # cells from the sensor, beyond which the scan is not drawn
_SIDE = 256  # of a tile, of which a margin of `_REACH` is shared with its neighbours
_YAWS, _YAWS_PER_GROUP = 80, 4
_BLOCK = 4  # cells; each block gives at most one peak for each group of yaws
_PEAKS_PER_TILE = 32
_BLUR, _BACKGROUND = 0.7, 3.0  # in cells
_SATURATION = 3  # layers of upright surface that count in one cell
_VOTERS = 120
_OTHER_FLOOR = 0.8  # of the best height's votes
_BITS = 21
_CHUNK = 1_000_000  # points


class Peaks(NamedTuple):
    """Best first."""

    positions: Array  # (K, 3) of the sensor
    yaws: Array
    scores: Array

    def take(self, rows: Array) -> Peaks:
        return Peaks(*(part[rows] for part in self))


class Window(NamedTuple):
    """The part of the search that a prior leaves."""

    centre: Array  # (2,)
    radius: float
    yaw: float
    yaw_reach: float


class TopView:
    """A map from above, at one size of cell."""

    def __init__(self, points: Array, level: Array, cell: float, planar: bool) -> None:
        """`level` is the rotation after which z points up."""
        self.cell, self._planar = cell, planar
        parts = np.split(points, range(_CHUNK, len(points), _CHUNK))
        self._layers = _unique(np.concatenate([_unique(layer_keys(part @ level.T, cell)) for part in parts]))
        self._cells, self._weights = _upright_cells(self._layers, planar)
        self._tiles: list[tuple[Array, Array]] | None = None

    def search(self, scan: Array, window: Window | None, most: int, threads: int, budget: Budget) -> Peaks:
        """The best different poses of `scan`, whose sensor is at its origin."""
        from scipy import fft

        yaws = np.arange(_YAWS) * (2 * math.pi / _YAWS)
        if window is not None and window.yaw_reach < math.pi:
            steps = _YAWS_PER_GROUP * math.ceil(window.yaw_reach / yaws[_YAWS_PER_GROUP] + 0.25)
            yaws = window.yaw + (np.arange(2 * steps) - steps) * yaws[1]
        side, tiles = self._tiles_for(window)
        outline = _outline(scan, self.cell, self._planar)

        def correlate(group: Array) -> list[Array]:
            spectra = fft.rfft2(_draw_turned(outline, group, side)).conj()
            found = []
            for corner, spectrum in tiles:
                budget.check("search")
                columns = fft.ifft(spectra * spectrum, axis=1, overwrite_x=True)[:, _REACH:-_REACH]
                scores = fft.irfft(columns, side, axis=2)[:, :, _REACH:-_REACH]
                turn, x, y = _block_peaks(scores)
                cells = np.column_stack([x, y]) + corner + _REACH + 0.5
                found.append(np.column_stack([cells * self.cell, group[turn], scores[turn, x, y]]))
            return found

        groups = spread(correlate, list(yaws.reshape(-1, _YAWS_PER_GROUP)), threads)
        rows = np.vstack([np.zeros((0, 4)), *(part for group in groups for part in group)])
        if window is not None:
            rows = rows[np.linalg.norm(rows[:, :2] - window.centre, axis=1) < window.radius + 2 * self.cell]
        rows = _suppress(rows[rows[:, 3] > 0], self.cell, most)
        peaks = Peaks(rows[:, :3] * [1, 1, 0], rows[:, 2], rows[:, 3])
        return peaks if self._planar or not len(rows) else self._with_heights(peaks, scan)

    def _tiles_for(self, window: Window | None) -> tuple[int, list[tuple[Array, Array]]]:
        """The side of a tile, and each tile's first cell and spectrum."""
        step = _SIDE - 2 * _REACH
        if window is not None and 2 * window.radius / self.cell < step - 16:
            side = 2 * _REACH + 16 * (int(2 * window.radius / self.cell / 16) + 1)
            corner = np.floor(window.centre / self.cell).astype(np.int64) - side // 2
            return side, [(corner, self._spectrum(corner, side))]
        if self._tiles is None:  # two threads may both do this, with the same outcome
            first = self._cells.min(axis=0, initial=2**_BITS) - _REACH // 4
            # The sensor may stand some way from the nearest upright surface.
            near = [self._cells + [x, y] - first for x in (-8, 8) for y in (-8, 8)]
            corners = np.unique(np.vstack(near) // step, axis=0) * step + first - _REACH
            self._tiles = [(corner, self._spectrum(corner, _SIDE)) for corner in corners]
        return _SIDE, self._tiles

    def _spectrum(self, corner: Array, side: int) -> Array:
        """The local mean is taken off, so that dense clutter does not attract every scan."""
        from scipy import fft, ndimage

        rows = slice(*np.searchsorted(self._cells[:, 0], [corner[0], corner[0] + side]))
        cells, image = self._cells[rows] - corner, np.zeros((side, side), np.float32)
        inside = (cells[:, 1] >= 0) & (cells[:, 1] < side)
        image[cells[inside, 0], cells[inside, 1]] = self._weights[rows][inside]
        blurred, background = (ndimage.gaussian_filter(image, sigma) for sigma in (_BLUR, _BACKGROUND))
        return fft.rfft2(blurred - background)

    def _with_heights(self, peaks: Peaks, scan: Array) -> Peaks:
        """Each point votes for the heights that put it on a surface of its cell. Each floor gives a peak."""
        voters = scan[np.linalg.norm(scan[:, :2], axis=1) < _REACH * self.cell]
        voters = voters[:: len(voters) // _VOTERS + 1]
        turned = np.exp(1j * peaks.yaws)[:, None] * (voters[:, 0] + 1j * voters[:, 1])
        moved = np.stack(np.broadcast_arrays(turned.real, turned.imag, voters[:, 2]), axis=2)
        keys = layer_keys((moved + peaks.positions[:, None]).reshape(-1, 3), self.cell)
        starts, stops = (np.searchsorted(self._layers, (keys >> _BITS) + k << _BITS) for k in (0, 1))
        counts = stops - starts
        voter = np.repeat(np.arange(len(keys)), counts)
        lifts = (
            self._layers[np.arange(len(voter)) + np.repeat(stops - np.cumsum(counts), counts)] - keys[voter]
        )
        if not len(lifts):
            return peaks
        lowest = lifts.min() - 2
        span = lifts.max() - lowest + 3
        ballots = voter // len(voters) * span + lifts - lowest
        # A cell full of foliage agrees with any height, so its votes weigh less.
        votes = np.bincount(ballots, counts[voter] ** -0.5, len(peaks.yaws) * span).reshape(-1, span)
        votes = votes[:, 1:-1] + 0.5 * (votes[:, :-2] + votes[:, 2:])
        best = votes.max(axis=1, keepdims=True)
        below, middle, above = votes[:, :-2], votes[:, 1:-1], votes[:, 2:]
        peak, layer = np.nonzero((middle > below) & (middle >= above) & (middle >= _OTHER_FLOOR * best))
        below, middle, above = below[peak, layer], middle[peak, layer], above[peak, layer]
        heights = (layer + lowest + 2 + 0.5 * (above - below) / (2 * middle - above - below)) * self.cell / 2
        positions = np.column_stack([peaks.positions[peak, :2], heights])
        scores = peaks.scores[peak] * middle / len(voters)
        return Peaks(positions, peaks.yaws[peak], scores).take(np.argsort(-scores, kind="stable"))


def _unique(keys: Array) -> Array:
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def layer_keys(points: Array, cell: float) -> Array:
    """For each point, one integer for its cell and its layer. Layers are half a cell high."""
    x, y, z = (
        np.clip(np.floor(points * (np.array([1, 1, 2]) / cell)), -(2**19), 2**19).astype(np.int64).T + 2**20
    )
    return x << 2 * _BITS | y << _BITS | z


def is_upright(layers: Array) -> Array:
    """Of sorted keys: whether another lies one to two cells above or below, as on a wall but not a floor."""
    above, below = (
        np.searchsorted(layers, layers + k + 3) - np.searchsorted(layers, layers + k) for k in (2, -4)
    )
    return above + below > 0


def _upright_cells(layers: Array, planar: bool) -> tuple[Array, Array]:
    columns, counts = np.unique(
        (layers if planar else layers[is_upright(layers)]) >> _BITS, return_counts=True
    )
    cells = np.column_stack(np.divmod(columns, 2**_BITS)) - 2**20
    return cells, np.ones(len(cells)) if planar else np.minimum(counts - 1, _SATURATION) / _SATURATION


def _outline(scan: Array, cell: float, planar: bool) -> Array:
    """The scan's upright surfaces within reach, as one complex position, in cells, for each cell."""
    layers, first = np.unique(layer_keys(scan, cell), return_index=True)
    if not planar:
        upright = is_upright(layers)
        layers, first = layers[upright], first[upright]
    _, cells, counts = np.unique(layers >> _BITS, return_inverse=True, return_counts=True)
    x, y = (np.bincount(cells, scan[first, axis]) / counts / cell for axis in (0, 1))
    return (x + 1j * y)[np.hypot(x, y) < _REACH - 1]


def _draw_turned(outline: Array, yaws: Array, side: int) -> Array:
    turned = np.exp(1j * yaws)[:, None] * outline
    x, y = (np.rint(part).astype(np.int64) % side for part in (turned.real, turned.imag))
    images = np.zeros((len(yaws), side, side), np.float32)
    np.add.at(images, (np.arange(len(yaws))[:, None], x, y), 1)
    return images


def _block_peaks(scores: Array) -> tuple[Array, Array, Array]:
    """The indices (yaw, x, y) of the best score in each of the best blocks."""
    best = scores.max(axis=0)
    count = len(best) // _BLOCK
    pooled = best.reshape(count, _BLOCK, -1).max(axis=1).T.reshape(count, _BLOCK, count).max(axis=1).T.ravel()
    blocks = np.argpartition(-pooled, min(_PEAKS_PER_TILE, len(pooled) - 1))[:_PEAKS_PER_TILE]
    row, column = np.divmod(blocks, count)
    within = (
        best.reshape(count, _BLOCK, count, _BLOCK)[row, :, column].reshape(len(blocks), -1).argmax(axis=1)
    )
    x, y = _BLOCK * row + within // _BLOCK, _BLOCK * column + within % _BLOCK
    return scores[:, x, y].argmax(axis=0), x, y


def _suppress(rows: Array, cell: float, most: int) -> Array:
    """Of rows (x, y, yaw, score), the best that are not within about two cells and 10° of a better one."""
    rows = rows[np.argsort(-rows[:, 3], kind="stable")[: 4 * most]]
    positions, headings = (rows[:, 0] + 1j * rows[:, 1]) / cell, np.exp(1j * rows[:, 2])
    near = (np.abs(positions[:, None] - positions) < 2.3) & (np.abs(headings[:, None] - headings) < 0.18)
    return rows[~np.tril(near, -1).any(axis=1)][:most]
