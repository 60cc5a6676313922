"""What can be proved about an estimate: that its rotation is optimal, and how wrong it can be."""

from .certificate import certify_problem, refuse_oversized, solve_relaxed
from .error_bounds import error_bounds
from .sdp import RANK_ONE

__all__ = ["RANK_ONE", "certify_problem", "error_bounds", "refuse_oversized", "solve_relaxed"]
