"""Arithmetic on neighbour lists, with one column for each pair.

Points and normals come as rows of four, as `clouds.normals.padded` makes them.
"""

from __future__ import annotations

import numpy as np

from ..types import SPARE_INDICES, Floats2, Indices, Ints


def own_ends(values: Floats2, start: int, ends: Ints) -> Floats2:
    return np.repeat(values[start : start + len(ends) - 1, :3].T, np.diff(ends), axis=1)


def far_ends(values: Floats2, found: Indices) -> Floats2:
    return np.ascontiguousarray(values.take(found[:-SPARE_INDICES], axis=0).T[:3])


def summed(values: Floats2, ends: Ints) -> Floats2:
    """Over each point's pairs, along the last axis."""
    sums = np.zeros((*values.shape[:-1], len(ends) - 1))
    filled = np.diff(ends) > 0
    if filled.any():
        sums[..., filled] = np.add.reduceat(values, ends[:-1][filled], axis=-1)
    return sums


def dots(first: Floats2, second: Floats2) -> Floats2:
    return np.einsum("ij,ij->j", first, second)
