"""Fast point feature histograms, for a range of points with their neighbour lists."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix

from ..types import BINS, Floats2, Indices, Ints
from .lists import Lists, dots, pieces

_EDGES = np.cos((np.arange(5) + 0.5) * 2 * np.pi / 11).astype(
    np.float32
)  # between the sectors of a half turn


def histograms(
    points: Floats2, normals: Floats2, start: int, ends: Ints, found: Indices, signed: bool, out: Floats2
) -> None:
    """Write each point's histograms of three angles to its neighbours, in the frame of the steeper normal.

    Unless `signed`, a point's normal is turned to the side that its neighbours are on, and theirs follow it.
    """
    for lists in pieces(start, ends, found):
        bases = lists.repeated(BINS * np.arange(len(lists.counts)))
        bins = (bases + _bins(points, normals, lists, signed)).ravel()
        filled = np.bincount(bins, minlength=BINS * len(lists.counts)).reshape(-1, BINS)
        out[lists.rows] = filled / np.maximum(lists.counts, 1)[:, None]


def _bins(points: Floats2, normals: Floats2, lists: Lists, signed: bool) -> Ints:
    """(3, pairs). It chooses by multiplying, since `np.where` and `np.arctan2` are many times slower."""
    directions, second = lists.offsets(points), lists.far_ends(normals)
    first = lists.repeated(normals[lists.rows, :3].T)
    if not signed:
        first *= lists.repeated(np.where(lists.summed(dots(first, directions)) < 0, -1, 1).astype(np.float32))
        second *= np.copysign(np.float32(1), dots(first, second))
    directions *= 1 / np.sqrt(dots(directions, directions) + np.float32(1e-12))
    between, own, theirs = dots(first, second), dots(first, directions), dots(second, directions)
    (x, y, z), (u, v, w), (p, q, r) = directions, first, second
    twist = x * (v * r - w * q) + y * (w * p - u * r) + z * (u * q - v * p)
    swap = (own + theirs) * (np.abs(own) < np.abs(theirs))
    lead, follow = own - swap, theirs - swap
    sine = np.sqrt(np.abs(1 - lead * lead) + np.float32(1e-6))
    across, along = follow - lead * between, between * sine
    cosine = along / np.sqrt(across * across + along * along + np.float32(1e-30))
    sector = (cosine < _EDGES[:, None]).view(np.int8).sum(axis=0, dtype=np.int8)
    bins = np.empty((3, len(lead)), np.int8)
    bins[0] = 5.5 + 5.49 * (twist / sine) * (np.abs(twist) < sine)
    bins[1] = 16.5 + 5.49 * lead
    bins[2] = 27 + sector - 2 * sector * ((across < 0) | (sector == 5))
    return bins


def blend(simple: Floats2, start: int, ends: Ints, found: Indices, own_share: float, out: Floats2) -> None:
    """Add the neighbours' mean histogram to a point's own, and write the root of that, of length 1."""
    part, counts = slice(start, start + len(ends) - 1), np.diff(ends)
    lists = csr_matrix((np.ones(ends[-1], np.float32), found[: ends[-1]], ends), (len(counts), len(simple)))
    sums = lists @ simple + (own_share * counts[:, None]).astype(np.float32) * simple[part]
    out[part] = np.sqrt(sums / (sums.sum(axis=1, keepdims=True) + np.float32(1e-20)))
