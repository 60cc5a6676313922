"""Place recognition: a polar image of the upright surfaces around the sensor, compared at every turn.

It follows Kim and Kim's Scan Context, but draws where structure is rather than how high, since heights depend
on the sensor's field of view. A query is drawn from many viewpoints, which finds revisits in another lane.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .keyframe import Key
from .submaps import Submap

_RINGS, _SECTORS, _HARMONICS, _INVARIANT_HARMONICS = 20, 64, 16, 6
_RADIUS_M = 60.0
_EVEN_RINGS_M = 3.0  # beyond this, rings widen with their radius, so that one image suits rooms and streets
_MEAN_WEIGHT = 0.5  # of each ring's mean, which all places have much in common
_VIEWPOINTS = np.array([(x, y) for x in range(-2, 3) for y in range(-2, 3) if abs(x * y) < 4], float)
_VIEWPOINT_VOXELS, _LEAST_VIEWPOINT_M = 4.0, 0.8  # between neighbouring viewpoints
_SHORTLIST = 150  # keyframes that are compared at every turn and from every viewpoint
_RING_WIDTH = math.log1p(_RADIUS_M / _EVEN_RINGS_M) / _RINGS
_WIDTHS_M = _EVEN_RINGS_M * _RING_WIDTH * np.exp(_RING_WIDTH * np.arange(_RINGS))


class Match(NamedTuple):
    key: Key
    similarity: float  # up to 1


def describe_place(submap: Submap) -> Array:
    """The image's Fourier coefficients around each ring, as real numbers."""
    return _spectra(submap, submap.up, np.zeros((1, 2)))[0].view(np.float32).ravel()


def _spectra(submap: Submap, up: Array, viewpoints: Array) -> Array:
    """(viewpoints, harmonics, rings), each of unit length."""
    cell = 2 * submap.scan.voxel_size
    x, y = (submap.outline(up, cell).T[:, None] - viewpoints.T[..., None]).astype(np.float32)
    rings = np.minimum(np.log1p(np.hypot(x, y) / _EVEN_RINGS_M) / _RING_WIDTH, _RINGS)
    sectors = ((np.arctan2(y, x) / math.tau + 0.5) * _SECTORS).astype(np.int64) % _SECTORS
    shape = len(viewpoints), _SECTORS, _RINGS + 2
    bins = ((np.arange(shape[0])[:, None] * _SECTORS + sectors) * shape[2] + rings.astype(np.int64)).ravel()
    outer = (rings % 1).ravel()  # each cell is shared between the two nearest rings
    counts = np.bincount(bins, 1 - outer, math.prod(shape)) + np.bincount(bins + 1, outer, math.prod(shape))
    images = np.sqrt(np.minimum(counts.reshape(shape)[..., :_RINGS] * cell / _WIDTHS_M, 1))
    spectra = np.fft.rfft(images, axis=1)[:, :_HARMONICS]
    spectra[:, 0] *= _MEAN_WEIGHT
    return np.ascontiguousarray(_unit(spectra), np.complex64)


def _unit(arrays: Array) -> Array:
    return arrays / (np.linalg.norm(arrays, axis=(1, 2), keepdims=True) + 1e-12)


def _invariants(spectra: Array) -> Array:
    """What no turn changes."""
    return _unit(np.abs(spectra[:, :_INVARIANT_HARMONICS])).reshape(len(spectra), -1)


class PlaceIndex:
    def __init__(self) -> None:
        self.keys: list[Key] = []
        self.rows: dict[Key, int] = {}
        self._spectra = np.zeros((0, _HARMONICS, _RINGS), np.complex64)
        self._invariants = np.zeros((0, _INVARIANT_HARMONICS * _RINGS), np.float32)
        angles = np.outer(np.arange(_HARMONICS), np.arange(_SECTORS)) * math.tau / _SECTORS
        self._turns = np.stack([np.cos(angles), np.sin(angles)], 1).reshape(-1, _SECTORS).astype(np.float32)

    def get(self, key: Key) -> Array:
        return self._spectra[self.rows[key]].view(np.float32).ravel().copy()

    def put(self, key: Key, place: Array) -> None:
        row = self.rows.setdefault(key, len(self.keys))
        self.keys[row : row + 1] = [key]
        if row == len(self._spectra):
            room = (0, row // 2 + 16)
            self._spectra = np.pad(self._spectra, (room, (0, 0), (0, 0)))
            self._invariants = np.pad(self._invariants, (room, (0, 0)))
        self._spectra[row] = place.astype(np.float32).view(np.complex64).reshape(_HARMONICS, _RINGS)
        self._invariants[row] = _invariants(self._spectra[row : row + 1])

    def remove(self, key: Key) -> None:
        """The last row moves into the gap."""
        row, last = self.rows.pop(key), self.keys.pop()
        if last != key:
            self.keys[row], self.rows[last] = last, row
            for table in (self._spectra, self._invariants):
                table[row] = table[len(self.keys)]

    def search(self, query: Submap, up: Array, rows: Array) -> list[Match]:
        """The keyframes among `rows` that look most like the query, best first."""
        spacing = max(_VIEWPOINT_VOXELS * query.scan.voxel_size, _LEAST_VIEWPOINT_M)
        spectra = _spectra(query, up, spacing * _VIEWPOINTS)
        if len(rows) > _SHORTLIST:
            likeness = (_invariants(spectra) @ self._invariants[: len(self.keys)].T).max(axis=0)[rows]
            rows = rows[np.argpartition(-likeness, _SHORTLIST)[:_SHORTLIST]]
        products = self._spectra[rows].transpose(1, 0, 2) @ spectra.conj().transpose(1, 2, 0)
        by_harmonic = np.ascontiguousarray(products.transpose(1, 2, 0)).view(np.float32)
        similarities = (by_harmonic @ self._turns).max(axis=(1, 2))
        return [Match(self.keys[rows[at]], float(similarities[at])) for at in np.argsort(-similarities)]
