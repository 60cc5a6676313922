"""Descriptors of neighbouring points are alike, so their matches go wrong together, in clumps."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array
from ..clouds.downsample import evenly

_PROBES = 300
_NEIGHBOURS = 5
_EXCESS, _SIGMAS = 2.0, 4.0  # by which the count must pass what independent matches give


def go_wrong_together(source: Array, target: Array) -> bool:
    """Whether wrong matches that are neighbours in the source tend to be neighbours in the target too."""
    from scipy.spatial import cKDTree  # slow to import, and seldom needed

    if len(source) <= 4 * _NEIGHBOURS:
        return False
    probes = evenly(len(source), _PROBES)
    nearest = cKDTree(source, balanced_tree=False).query(source[probes], 2)[1]
    beside = np.where(nearest[:, 0] == probes, nearest[:, 1], nearest[:, 0])
    around = cKDTree(target, balanced_tree=False).query(target[probes], _NEIGHBOURS + 1)[1]
    expected = len(probes) * _NEIGHBOURS / len(source)
    return bool((around == beside[:, None]).sum() > _EXCESS * expected + _SIGMAS * math.sqrt(expected + 1))
