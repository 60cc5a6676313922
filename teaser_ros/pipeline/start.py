"""Starting the clock of one call."""

from __future__ import annotations

from .. import kernels
from ..budget import Budget
from ..errors import InputError
from ..settings import Settings


def started(budget: Budget | None, settings: Settings, *families: str) -> Budget:
    """The caller's budget, or one that starts once these kernels and the certifier's have loaded."""
    if budget is not None and not isinstance(budget, Budget):
        raise InputError(f"budget must be a teaser_ros.Budget, not {type(budget).__name__}")
    kernels.ready(*families, *(() if settings.certifier == "none" else ("boxes",)))
    return Budget(settings.timeout_s) if budget is None else budget
