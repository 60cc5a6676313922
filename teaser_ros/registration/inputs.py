"""What every top function does first: settle the motion that gravity leaves, and start the clock."""

from __future__ import annotations

from typing import Any

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..errors import InputError
from ..geometry.frames import levelling
from ..settings import Settings, resolve

SOLVER_KERNELS = (
    "rows",
    "graph",
    "clique",
    "voting",
    "fit",
    "evidence",
    "neighbours",
    "surfaces",
    "visibility",
)
CLOUD_KERNELS = ("features", "matching", "shifts", "maps")
POSE_KERNELS = ("graph", "clique", "fit", "colours", "poses")
Levels = tuple[Array | None, Array | None]  # for source and target, the rotation that makes z point up


def with_gravity(settings: Settings, source: Any, target: Any) -> tuple[Settings, Levels]:
    """Where gravity is known, only yaw is left to search."""
    if source is None and target is None:
        return settings, (None, None)
    if settings.motion == "planar":
        raise InputError("motion = planar works in the xy plane and takes no gravity; use motion = yaw")
    if settings.motion == "free" and (source is None or target is None):
        raise InputError("give both source_gravity and target_gravity, or motion = yaw if the other has z up")
    levels = levelling(source, "source_gravity"), levelling(target, "target_gravity")
    return resolve(settings, {"motion": "yaw"}), levels


def start_budget(budget: Budget | None, settings: Settings, *families: str) -> Budget:
    """The caller's budget, or one that starts once these kernels and the certifier's have loaded."""
    if budget is not None and not isinstance(budget, Budget):
        raise InputError(f"budget must be a teaser_ros.Budget, not {type(budget).__name__}")
    kernels.ready(*families, *(() if settings.certifier == "none" else ("boxes",)))
    if settings.pose_certificate in ("accepted", "always"):
        kernels.ready(*POSE_KERNELS)
    return Budget(settings.timeout_s) if budget is None else budget


def warm_up(*, wait: bool = True) -> None:
    """Load every kernel now, so that no later call waits. On a new machine this compiles them, once.

    Without `wait`, they are compiled in the background, and NumPy answers meanwhile.
    """
    if wait:
        kernels.compile_all()
    kernels.ready(*kernels.__all__)
