"""Guesses at the pose between two submaps, from correlating their outlines at every turn and shift."""

from __future__ import annotations

import functools
import math

import numpy as np

from ...arrays import Array
from ...geometry import apply, rotation_from_vector, transform_from
from .submaps import Submap

_CELLS = 128  # along the image's side
_CELL_VOXELS = 2.0
_TURNS = 90
_REACH = 32  # the largest shift, in cells
_BLUR, _BACKGROUND = 0.9, 4.0  # in cells: walls are blurred, and their surroundings subtracted
_APART_TURNS, _APART_CELLS = 4, 3  # between two peaks
_LEAST_PEAK_SHARE = 0.4  # of the highest
_COLUMN_VOXELS = 3.0  # the width of the columns whose lowest points vote on the height


@functools.cache
def _band_pass() -> Array:
    """Without it, clutter such as a wood would attract every pose."""
    from scipy import fft

    squares = fft.fftfreq(_CELLS)[:, None] ** 2 + fft.rfftfreq(_CELLS) ** 2
    narrow, wide = (np.exp(-2 * (math.pi * width) ** 2 * squares) for width in (_BLUR, _BACKGROUND))
    return (narrow - wide).astype(np.float32)


def _spectra(submap: Submap, yaws: Array) -> Array:
    from scipy import fft

    cell = _CELL_VOXELS * submap.cloud.voxel_size
    outline = submap.outline(cell / 2) @ np.array([1, 1j]) / cell
    turned = np.exp(1j * yaws)[:, None] * outline[np.abs(outline) < _CELLS / 2]
    x, y = (np.floor(part).astype(np.int64) % _CELLS for part in (turned.real, turned.imag))
    images = np.zeros((len(yaws), _CELLS, _CELLS), np.float32)
    images[np.arange(len(yaws))[:, None], x, y] = 1
    return fft.rfft2(images)


class Overhead:
    """A source submap, drawn from above at every turn."""

    def __init__(self, source: Submap) -> None:
        self._source = source
        self._yaws = np.arange(_TURNS) * math.tau / _TURNS
        self._spectra = _spectra(source, self._yaws).conj()

    def guesses(self, target: Submap, most: int) -> list[Array]:
        """Different `T_target_source`, the best first."""
        from scipy import fft

        shifts = np.arange(-_REACH, _REACH + 1)
        products = self._spectra * (_spectra(target, np.zeros(1)) * _band_pass())
        scores = fft.irfft(fft.ifft(products, axis=1, overwrite_x=True)[:, shifts], axis=2)
        scores = np.ascontiguousarray(scores[:, :, shifts])
        cell, least = _CELL_VOXELS * target.cloud.voxel_size, max(_LEAST_PEAK_SHARE * scores.max(), 1e-3)
        poses: list[Array] = []
        while len(poses) < most:
            turn, x, y = np.unravel_index(scores.argmax(), scores.shape)
            if scores[turn, x, y] < least:
                break
            turns = np.arange(turn - _APART_TURNS, turn + _APART_TURNS + 1) % _TURNS
            before, peak, after = scores[turns[_APART_TURNS - 1 : _APART_TURNS + 2], x, y]
            between = 0.5 * (after - before) / max(2 * peak - before - after, 1e-9)  # a parabola's top
            yaw = (turn + between) * math.tau / _TURNS
            level_pose = transform_from(rotation_from_vector([0, 0, yaw]), [shifts[x], shifts[y], 0])
            level_pose[:2, 3] *= cell
            poses.append(self._lifted(level_pose, target))
            near_x, near_y = (slice(max(at - _APART_CELLS, 0), at + _APART_CELLS + 1) for at in (x, y))
            scores[turns, near_x, near_y] = 0
        return poses

    def _lifted(self, level_pose: Array, target: Submap) -> Array:
        """Between the sensors' frames, at the height that brings the lowest points together."""
        pose = level_pose @ transform_from(self._source.level, np.zeros(3))
        if not target.cloud.planar:
            width = _COLUMN_VOXELS * target.cloud.voxel_size
            ours, low = _lowest(apply(pose, _some_points(self._source)), width)
            theirs, other_low = _lowest(_some_points(target) @ target.level.T, width)
            _, first, second = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
            if len(first):
                pose[2, 3] = np.median(other_low[second] - low[first])
        return transform_from(target.level.T, np.zeros(3)) @ pose


def _some_points(submap: Submap) -> Array:
    return submap.cloud.origin + submap.cloud.voxel_size * submap.cloud.sample(5000)[0]


def _lowest(points: Array, width: float) -> tuple[Array, Array]:
    """The occupied columns, and the lowest height in each."""
    points = points[np.argsort(points[:, 2])]
    columns, first = np.unique(np.floor(points[:, :2] / width) @ [2.0**24, 1], return_index=True)
    return columns, points[first, 2]
