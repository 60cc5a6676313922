"""The last step on the pose selected between two clouds: fine ICP, and how firmly the surfaces hold it."""

from __future__ import annotations

import math

from ..arrays import Array
from ..budget import Budget
from ..clouds.icp import FINE, ROUGH, IcpPair, icp, icp_equations
from ..geometry import apply
from ..verdict.observability import Observability, observability_of, position_deviation


def refine_pose(pair: IcpPair, guess: Array, budget: Budget) -> tuple[Array, Observability | None, float]:
    """The pose, what holds it, and the standard deviation that it leaves the smaller cloud's points."""
    pose = icp(pair, guess, FINE, budget)
    observability, deviation = observability_of(icp_equations(pair, pose, FINE), pair.motions), math.inf
    if observability is not None:
        points = pair.moving.sample(ROUGH.samples)[0]
        deviation = position_deviation(
            observability.precision, points if pair.swapped else apply(pose, points)
        )
    budget.lap("refinement")
    return pose, observability, deviation
