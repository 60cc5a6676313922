"""Fast point feature histograms, for a range of points with their neighbour lists."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix

from ..types import BINS, Floats2, Indices, Ints
from .lists import dots, far_ends, own_ends, summed


def histograms(
    points: Floats2, normals: Floats2, start: int, ends: Ints, found: Indices, signed: bool, out: Floats2
) -> None:
    """Write each point's histograms of three angles to its neighbours, in the frame of the steeper normal.

    Unless `signed`, a point's normal is turned to the side that its neighbours are on, and theirs follow it.
    """
    counts = np.diff(ends)
    directions = far_ends(points, found) - own_ends(points, start, ends)
    first, second = own_ends(normals, start, ends), far_ends(normals, found)
    if not signed:
        first *= np.repeat(
            np.where(summed(dots(first, directions), ends) < 0, -1, 1).astype(np.float32), counts
        )
        second *= np.copysign(np.float32(1), dots(first, second))
    directions /= np.sqrt(dots(directions, directions) + np.float32(1e-12))
    between, own, theirs = dots(first, second), dots(first, directions), dots(second, directions)
    twist = sum(
        directions[i] * (first[i - 2] * second[i - 1] - first[i - 1] * second[i - 2]) for i in range(3)
    )
    swap = np.abs(own) < np.abs(theirs)
    lead, follow = np.where(swap, -theirs, own), np.where(swap, -own, theirs)
    sine = np.sqrt(np.abs(1 - lead * lead) + np.float32(1e-6))
    sector = np.rint(np.arctan2(follow - lead * between, between * sine) * np.float32(11 / (2 * np.pi)))
    bins = (
        5.5 + 5.49 * np.where(np.abs(twist) < sine, twist / sine, 0),
        16.5 + 5.49 * lead,
        27.5 + np.where(np.abs(sector) < 4.5, sector, -5),
    )
    bases = np.repeat(BINS * np.arange(len(counts)), counts)
    filled = sum(np.bincount(bases + part.astype(np.int32), minlength=BINS * len(counts)) for part in bins)
    out[start : start + len(counts)] = np.reshape(filled, (-1, BINS)) / np.maximum(counts, 1)[:, None]


def blend(simple: Floats2, start: int, ends: Ints, found: Indices, own_share: float, out: Floats2) -> None:
    """Add the neighbours' mean histogram to a point's own, and write the root of that, of length 1."""
    part, counts = slice(start, start + len(ends) - 1), np.diff(ends)
    lists = csr_matrix((np.ones(ends[-1], np.float32), found[: ends[-1]], ends), (len(counts), len(simple)))
    sums = lists @ simple + (own_share * counts[:, None]).astype(np.float32) * simple[part]
    out[part] = np.sqrt(sums / (sums.sum(axis=1, keepdims=True) + np.float32(1e-20)))
