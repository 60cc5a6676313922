"""Matches as the stages take them: finite, each once, and centred."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..kernels.types import SCALE, TILT
from ..settings import Settings


class Matches(NamedTuple):
    source: Array  # (N, 3)
    target: Array
    bounds: Array  # (N,)
    ids: Array  # (N, 2), below N: matches that share a source or a target point share its number

    def take(self, rows: Array) -> Matches:
        return Matches(self.source[rows], self.target[rows], self.bounds[rows], numbered(*self.ids[rows].T))


@dataclass(slots=True)
class Screened:
    matches: Matches
    rows: Array  # the caller's row for each match
    source_centre: Array
    target_centre: Array
    source_radius: float  # holds most of the points
    target_radius: float
    dropped: int
    repeated: int


def screen(source: Array, target: Array, bounds: Array) -> Screened:
    """Drop the rows that are not finite, keep the first of equal rows, and centre both sides."""
    rows, ids, repeats, points, centres, radii = kernels.rows.screen(source, target)
    finite = len(rows)
    if repeats:
        rows = rows[np.sort(np.unique(ids[:, 0] * finite + ids[:, 1], return_index=True)[1])]
        _, ids, _, points, centres, radii = kernels.rows.screen(source[rows], target[rows])
    matches = Matches(points[0], points[1], bounds if len(rows) == len(bounds) else bounds[rows], ids)
    return Screened(matches, rows, centres[0], centres[1], *radii, len(source) - finite, finite - len(rows))


def numbered(source_points: Array, target_points: Array) -> Array:
    """`Matches.ids`, from any integers that name each match's two points."""
    sides = [np.unique(side, return_inverse=True)[1] for side in (source_points, target_points)]
    return np.stack(sides, axis=1).astype(np.int64, copy=False)


def model_of(settings: Settings) -> int:
    return TILT * (settings.motion == "free") | SCALE * settings.estimate_scale
