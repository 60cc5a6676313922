"""Grouping rows: equal points, and points in one voxel."""

from __future__ import annotations

import numpy as np

from ...arrays import in_range
from ..bitsets import pack
from ..types import (
    GRID_REACH,
    HASH_FACTOR,
    SKETCH_BITS,
    Bits,
    Doubles,
    Doubles2,
    Doubles3,
    Floats2,
    Ints,
    Ints2,
)


def screen(
    source: Doubles2, target: Doubles2
) -> tuple[Ints, Ints2, bool, Doubles3, Doubles2, tuple[float, float]]:
    """The finite rows; for each, the first index among them of its source and of its target point; and
    whether some row repeats both. Then, for both sides, what `_centred` gives."""
    kept = np.flatnonzero(in_range(source) & in_range(target))
    ids = np.stack([_first_indices(source[kept]), _first_indices(target[kept])], axis=1)
    repeats = bool((ids != np.arange(len(kept))[:, None]).all(axis=1).any())
    first, second = _centred(source, kept), _centred(target, kept)
    points, centres = np.array([first[0], second[0]]), np.array([first[1], second[1]])
    return kept, ids, repeats, points, centres, (first[2], second[2])


def _first_indices(points: Doubles2) -> Ints:
    if np.diff(np.sort(points[:, 0])).all():
        return np.arange(len(points))
    whole = (points + 0.0).view("V24").ravel()  # the sum turns -0.0 into 0.0
    _, firsts, groups = np.unique(whole, return_index=True, return_inverse=True)
    return firsts[groups]


def _centred(points: Doubles2, kept: Ints) -> tuple[Doubles2, Doubles, float]:
    """The kept rows less a centre, that centre, and the radius that holds three quarters of them.

    Both come from ranks in a sample, which a stray far point cannot move.
    """
    samples = min(len(kept), 31)
    if not samples:
        return np.zeros((0, 3)), np.zeros(3), 0.0
    sample = points[kept[np.arange(samples) * len(kept) // samples]]
    centre = np.sort(sample, axis=0)[samples // 2]
    radius = np.sort(np.linalg.norm(sample - centre, axis=1))[3 * samples // 4]
    return points[kept] - centre, centre, float(radius)


def voxels(
    points: Floats2 | Doubles2, corner: Doubles, size: float, flat: bool
) -> tuple[Ints, Doubles2, Ints]:
    """For each occupied voxel, in the order met: its key, its sums of (x, y, z, 1), and its first row.

    Coordinates are in voxels from `corner`, with z = 0 if `flat`. Rows that are not finite, exactly zero or
    beyond the grid's reach are left out.
    """
    raw = np.ascontiguousarray(points.T, dtype=float)
    with np.errstate(invalid="ignore", over="ignore"):
        moved = raw * (1 / size) - corner[:, None]
        if flat:
            moved[2] = raw[2] * 0.0
    rows = np.flatnonzero(raw.any(axis=0) & (np.abs(moved) < GRID_REACH).all(axis=0))
    moved = moved.take(rows, axis=1)
    x, y, z = (moved + GRID_REACH).astype(np.int64)
    keys = x << 42 | y << 21 | z
    # A scanner's consecutive points mostly share a voxel, so runs are summed before anything is sorted.
    runs = np.flatnonzero(np.diff(keys, prepend=-1))
    sums = np.vstack([np.add.reduceat(moved, runs, axis=1), np.diff(runs, append=len(keys))])
    keys, firsts, groups = np.unique(keys[runs], return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    totals = np.stack([np.bincount(groups, line, len(keys))[order] for line in sums], axis=1)
    return keys[order], totals.astype(float), rows[runs[firsts[order]]]


def voxel_sketch(points: Floats2 | Doubles2, shell: Doubles, size: float, flat: bool) -> Bits:
    """A bit set in which each occupied voxel sets the bit of its hash.

    Only the points count whose distance from the origin lies between the two numbers of `shell`.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        squares = np.einsum("ij,ij->i", points, points, dtype=float)
    x, y, z = np.floor(
        points[(squares > shell[0] ** 2) & (squares < shell[1] ** 2)].T.astype(float) * (1 / size)
    )
    keys = (x + y * np.e + (0.0 if flat else z * np.pi)).view(np.uint64) * np.uint64(HASH_FACTOR)
    marked = np.zeros(1 << SKETCH_BITS, bool)
    marked[(keys ^ keys >> np.uint64(32)) * np.uint64(HASH_FACTOR) >> np.uint64(64 - SKETCH_BITS)] = True
    return pack(marked)
