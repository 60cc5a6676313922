"""How well each scan agrees with the finished map, and which of the map's links are in doubt."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...clouds.compare import compare
from ...clouds.icp import CLOSE
from ...clouds.prepared import PreparedCloud
from ...geometry import inverse
from ...verdict.joins import conflict_of
from .edges import Edge
from .groups import icp_pair


class WeakLink(NamedTuple):
    """Two scans whose relative pose the map relies on, although no accepted registration confirms it."""

    source: int
    target: int
    cause: str


class ScanQuality(NamedTuple):
    """One number for each scan, or NaN. `BuiltMap` explains them."""

    fits: Array
    residuals: Array
    conflicts: Array


def measure_scans(
    clouds: Sequence[PreparedCloud], poses: Array, edges: Iterable[Edge], sightings: Array
) -> ScanQuality:
    """Under the solved local `poses`. A scan's edges count by their overlap."""
    sums, seen = np.zeros((len(clouds), 3)), np.zeros((len(clouds), 2))
    for edge in edges:
        if edge.accepted:
            pair = icp_pair(clouds[edge.source], clouds[edge.target], "free")
            found = compare(pair, inverse(poses[edge.target]) @ poses[edge.source], True, CLOSE.samples)
            if found.overlap:
                sums[[edge.source, edge.target]] += found.overlap * np.array([found.fit, found.rmse**2, 1])
    for end in (0, 1):
        np.add.at(seen, sightings[:, end], sightings[:, 2:])
    with np.errstate(invalid="ignore"):
        fits, squares = (sums[:, :2] / sums[:, 2:]).T
    conflicts = np.array([conflict_of(*counts) if counts[1] else np.nan for counts in seen])
    return ScanQuality(fits, clouds[0].voxel_size * np.sqrt(squares), conflicts)
