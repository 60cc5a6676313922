"""Refusals that come before any pose is judged: a cloud that cannot be used, or a search that was stopped."""

from __future__ import annotations

from ..arrays import Array
from ..budget import Budget
from ..clouds.downsample import count_distinct, usable_sample
from ..clouds.prepared import PreparedCloud
from ..result import Reason
from .thresholds import THRESHOLDS
from .wording import too_low

_OPTIONAL_STAGES = {"error_bounds"}  # the scatter bounds stand in, and the pose is the same


def cloud_fault(cloud: PreparedCloud) -> Reason | None:
    """Why nothing can be registered with this cloud, if that is so."""
    return _first_fault(cloud)[0]


def failed_precondition(*clouds: PreparedCloud) -> str:
    """The test behind the first of these clouds' faults."""
    return next((test for _, test in map(_first_fault, clouds) if test), "")


def _first_fault(cloud: PreparedCloud) -> tuple[Reason | None, str]:
    counts, least = cloud.counts, THRESHOLDS.min_points
    least_voxels = least if cloud.planar else 2 * least
    if counts.voxels < least_voxels:
        test = too_low("Voxels that a cloud fills", counts.voxels, least_voxels)
        if counts.distinct < max(least, THRESHOLDS.crowded_voxel * counts.voxels):
            return Reason.TOO_FEW_POINTS, test
        return Reason.VOXEL_TOO_LARGE if counts.used >= least else Reason.VOXEL_TOO_SMALL, test
    if counts.kept < least:
        return Reason.VOXEL_TOO_SMALL, too_low("Voxels of a cloud that have neighbours", counts.kept, least)
    if (share := counts.supported / counts.voxels) < THRESHOLDS.min_supported_share:
        what = "Share of a cloud's voxels with enough neighbours for a normal"
        return Reason.VOXEL_TOO_SMALL, too_low(what, share, THRESHOLDS.min_supported_share)
    return None, ""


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
