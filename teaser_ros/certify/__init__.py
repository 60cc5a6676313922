"""What can be proved about an estimate: that no other pose fits as well, and how wrong it can be."""

from .certificate import certify_problem, refuse_oversized, solve_relaxed
from .pose import certify_whole_pose
from .sdp import RANK_ONE
from .worst_case import error_bounds

__all__ = [
    "RANK_ONE",
    "certify_problem",
    "certify_whole_pose",
    "error_bounds",
    "refuse_oversized",
    "solve_relaxed",
]
