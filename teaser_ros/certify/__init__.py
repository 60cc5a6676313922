"""What can be proved about an estimate: that its rotation is optimal, and how wrong it can be."""

from .certificate import certify_problem
from .contracts import error_bounds

__all__ = ["certify_problem", "error_bounds"]
