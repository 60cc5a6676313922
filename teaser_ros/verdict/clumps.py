"""Descriptors of neighbouring points are alike, so their matches go wrong together, in clumps.

One corner of a room then gathers dozens of matches with another. But such matches are also a sample of the
two clouds, and under a wrong pose the rest of those surfaces do not fit.
"""

from __future__ import annotations

import math

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..clouds.compare import Agreement, compare
from ..clouds.downsample import evenly
from ..clouds.icp import IcpPair
from ..clouds.prepared import prepare
from ..geometry import apply, transform_from
from .score import score_of
from .thresholds import THRESHOLDS as LIMITS

_PROBES, _FEW = 300, 200
_NEIGHBOURS = 5
_SAMPLES = 2000
_SPACING_RANK = 4  # the distance to this neighbour is the voxel size at which the points form surfaces
_EXCESS, _SIGMAS = 2.0, 4.0  # by which the count must pass what independent matches give


def go_wrong_together(source: Array, target: Array) -> bool:
    """Whether wrong matches that are neighbours in the source tend to be neighbours in the target too."""
    if len(source) <= 4 * _NEIGHBOURS:
        return False
    if len(source) <= _FEW:
        shared = kernels.evidence.shared_neighbours(source, target, _NEIGHBOURS)
    else:
        shared = _shared_in_trees(source, target)
    expected = min(len(source), _PROBES) * _NEIGHBOURS / len(source)
    return shared > _EXCESS * expected + _SIGMAS * math.sqrt(expected + 1)


def _shared_in_trees(source: Array, target: Array) -> int:
    """`kernels.evidence.shared_neighbours` for some probes, where all distances would take too long."""
    from scipy.spatial import cKDTree  # slow to import, and seldom needed

    probes = evenly(len(source), _PROBES)
    nearest = cKDTree(source, balanced_tree=False).query(source[probes], 2)[1]
    beside = np.where(nearest[:, 0] == probes, nearest[:, 1], nearest[:, 0])
    around = cKDTree(target, balanced_tree=False).query(target[probes], _NEIGHBOURS + 1)[1]
    return int((around == beside[:, None]).sum())


def agreement_of_points(source: Array, target: Array, T_target_source: Array) -> Agreement | None:
    """How the matched points agree as two sparse clouds, in their own frames. None if they are too few."""
    from scipy.spatial import cKDTree

    sides = [side[np.unique(side @ [1.0, np.e, np.pi], return_index=True)[1]] for side in (source, target)]
    if min(map(len, sides)) < 2 * LIMITS.min_points:
        return None
    size = max(
        float(np.median(cKDTree(side).query(side[evenly(len(side), _PROBES)], [_SPACING_RANK + 1])[0]))
        for side in sides
    )
    first, second = (prepare(side, size, None, False, 1, Budget()) for side in sides)
    if min(len(first.local), len(second.local)) < LIMITS.min_points:
        return None
    pose = transform_from(
        T_target_source[:3, :3], (apply(T_target_source, first.origin) - second.origin) / size
    )
    return compare(IcpPair(first, second, np.eye(6)), pose, False, _SAMPLES)


def worth_of_a_region(agreement: Agreement, clumps: int, rival_share: float) -> float:
    """What each region of inliers counts for: about 1 where the surfaces fit and nothing rivals the pose."""
    conflict = LIMITS.usual_conflict if agreement.conflict is None else agreement.conflict
    return (1 + conflict / LIMITS.usual_conflict) ** -LIMITS.conflict_power * math.exp(
        LIMITS.score_weight * score_of(clumps, agreement) - LIMITS.rival_weight * rival_share
    )
