"""Refusals that come before any pose is judged: a cloud that cannot be used, or a search that was stopped."""

from __future__ import annotations

from ..arrays import Array
from ..budget import Budget
from ..clouds.downsample import count_distinct, usable_sample
from ..clouds.prepared import PreparedCloud
from ..result import Reason
from .thresholds import THRESHOLDS

_OPTIONAL_STAGES = {"error_bounds"}  # the scatter bounds stand in, and the pose is the same


def cloud_fault(cloud: PreparedCloud) -> Reason | None:
    """Why nothing can be registered with this cloud, if that is so."""
    counts, least = cloud.counts, THRESHOLDS.min_points
    if counts.voxels < (least if cloud.planar else 2 * least):
        if counts.distinct < max(least, THRESHOLDS.crowded_voxel * counts.voxels):
            return Reason.TOO_FEW_POINTS
        return Reason.VOXEL_TOO_LARGE if counts.used >= least else Reason.VOXEL_TOO_SMALL
    if counts.kept < least or counts.supported < THRESHOLDS.min_supported_share * counts.voxels:
        return Reason.VOXEL_TOO_SMALL
    return None


def unless_stopped(reason: Reason, budget: Budget) -> Reason:
    """A search that was cut short may have missed a rival, so its verdict does not stand."""
    if _OPTIONAL_STAGES.issuperset(budget.cut_short):
        return reason
    return Reason.CANCELLED if budget.cancelled else Reason.TIMEOUT


def why_no_pose(budget: Budget, *clouds: PreparedCloud) -> Reason:
    """The reason for a search that found nothing to judge."""
    return unless_stopped(next(filter(None, map(cloud_fault, clouds)), Reason.TOO_FEW_POINTS), budget)


def is_empty(points: Array) -> bool:
    """A quick test on raw points, of whether a cloud would be refused at any voxel size."""
    return count_distinct(usable_sample(points, 2000)) < THRESHOLDS.min_points
