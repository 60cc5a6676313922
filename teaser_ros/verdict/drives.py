"""The verdict on a scan that is tracked in a local map of the scans before it."""

from __future__ import annotations

from ..clouds.maps import Placement
from ..result import Reason

# In patches, and as a share. With less, a bare room can be fitted between two houses.
_SEARCHED_SUPPORT, _SEARCHED_FIT = 30, 0.5
_BETTER_FIT, _CONVINCING_FIT = 0.1, 0.7


def stands_without_odometry(placement: Placement, planar: bool) -> bool:
    """For a pose that was searched for around a mere guess, which rules out far less than odometry does."""
    return planar or (placement.support >= _SEARCHED_SUPPORT and placement.fit >= _SEARCHED_FIT)


def is_convincing(reason: Reason, placement: Placement | None) -> bool:
    """Whether a pose that a guess led to fits so well that no second guess need be tried."""
    return reason is Reason.OK and placement is not None and placement.fit >= _CONVINCING_FIT


def keeps_its_course(reason: Reason, followed: Placement | None, searched: Placement | None) -> bool:
    """Whether the pose that constant velocity led to stays, against the best that a search found.

    In a passage, a scan fits a little better wherever an earlier one was taken, since their beams then meet.
    """
    if reason is not Reason.OK or followed is None:
        return False
    return searched is None or searched.fit < followed.fit + _BETTER_FIT


def judge_followed(pair_reason: Reason, step_is_measured: bool) -> Reason:
    """For a scan of a chain that fits its local map, although it was refused against the scan before.

    A deadline or a wrong setting is still the answer. So is a free direction that no odometry fills.
    """
    overruled = (
        Reason.NO_CONSENSUS,
        Reason.AMBIGUOUS,
        Reason.LOW_OVERLAP,
        Reason.INCONSISTENT,
        Reason.DEGENERATE,
    )
    return Reason.OK if pair_reason in overruled and step_is_measured else pair_reason
