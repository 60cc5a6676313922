"""Robust point-to-plane ICP, with the mean of both clouds' normals."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..geometry import apply, inverse, skew
from .prepared import PreparedCloud


class Stage(NamedTuple):
    samples: int
    radius: float  # within which a neighbour counts
    kernel_width: float  # the residual at which a pair has a quarter of its weight
    steps: int
    tolerance: float  # the movement at which it ends


ROUGH = Stage(300, 3.0, 1.0, 4, 0.15)
CLOSE = Stage(1200, 2.0, 0.5, 6, 0.04)
FINE = Stage(5000, 1.5, 0.25, 12, 0.008)


class IcpPair:
    """ICP moves the smaller cloud onto the larger. Poses are local `T_target_source`, whichever that is."""

    def __init__(self, source: PreparedCloud, target: PreparedCloud, motions: Array) -> None:
        """`motions` is 6×k: its columns span the motions that are allowed, in the target's frame."""
        self.source, self.target, self.motions = source, target, np.array(motions, order="C")
        self.swapped = len(source.local) > len(target.local)
        self.moving, self.fixed = (target, source) if self.swapped else (source, target)

    def directed(self, pose: Array) -> Array:
        """From `T_target_source` to `T_fixed_moving`, or back."""
        return inverse(pose) if self.swapped else pose


class Equations(NamedTuple):
    """`jacobian @ (shift, turn) ≈ residuals`, weighted, for a small motion in the target's local frame."""

    points: Array  # (K, 3), in spatial order
    jacobian: Array  # (K, 6)
    residuals: Array
    solid: Array  # whether each comes from filled patches in both clouds
    normals: Callable[[], Array] | None = None  # (2, K, 3), each cloud's own; made only if they are needed


def icp(pair: IcpPair, guess: Array, stage: Stage, budget: Budget) -> Array:
    """The pose near `guess` at which the clouds' surfaces fit best."""
    moved, motions = np.array(pair.directed(guess), order="C"), pair.motions
    if pair.swapped and motions.shape[1] < 6:
        motions = _motions_in_source(moved) @ motions
    nearest = np.full(min(stage.samples, len(pair.moving.local)), -1)
    converge(lambda: _linearise(pair, moved, stage, nearest), moved, motions, stage, budget)
    return pair.directed(moved)


def converge(
    linearise: Callable[[], Array], pose: Array, motions: Array, stage: Stage, budget: Budget
) -> None:
    """ICP's loop, which moves `pose` in place. `linearise` gives the equations at the pose as it stands."""
    for _ in range(stage.steps):
        if budget.stops("refinement") or len(rows := linearise()) < 6:
            break
        if kernels.surfaces.take_step(rows, motions, pose) < stage.tolerance / 2:
            break


def icp_equations(pair: IcpPair, pose: Array, stage: Stage) -> Equations:
    moved, nearest = pair.directed(pose), np.full(min(stage.samples, len(pair.moving.local)), -1)
    rows = _linearise(pair, moved, stage, nearest)
    jacobian = rows[:, :6] @ _motions_in_source(moved) if pair.swapped else rows[:, :6].copy()
    used = rows[:, 7].astype(np.int64)
    points, normals, solid = pair.moving.sample(stage.samples)
    points = points[used].astype(np.float64) if pair.swapped else apply(pose, points[used])

    def both_normals() -> Array:
        first, second = normals[used], pair.fixed.normals[nearest[used]]
        source, target = (second, first) if pair.swapped else (first, second)
        source = source @ pose[:3, :3].T
        return np.array([source * np.sign((source * target).sum(axis=1, keepdims=True)), target])

    solid = solid[used] & pair.fixed.solid[nearest[used]]
    return Equations(points, jacobian, rows[:, 6], solid, both_normals)


def _linearise(pair: IcpPair, T_fixed_moving: Array, stage: Stage, nearest: Array) -> Array:
    """The equations in the fixed cloud's frame. `nearest` carries the neighbours from step to step."""
    (points, normals, _), fixed = pair.moving.sample(stage.samples), pair.fixed
    fixed.tree.nearest(points, T_fixed_moving, stage.radius, nearest)
    rows = np.empty((len(points), 8))
    count = kernels.surfaces.plane_equations(
        points, normals, fixed.surface, fixed.normals, nearest, T_fixed_moving, stage.kernel_width, rows
    )
    return rows[:count]


def _motions_in_source(T_source_target: Array) -> Array:
    """From a small motion of the source in the target's frame, to that of the target in the source's."""
    rotation, change = T_source_target[:3, :3], np.zeros((6, 6))
    change[:3, :3] = change[3:, 3:] = -rotation
    change[:3, 3:] = -skew(T_source_target[:3, 3]) @ rotation
    return change


def allowed_motions(motion: str, up: Array) -> Array:
    """Columns of (shift, turn) that span what the setting `motion` allows."""
    if motion == "free":
        return np.eye(6)
    shifts = np.eye(6)[:, : 2 if motion == "planar" else 3]
    return np.column_stack([shifts, np.concatenate([np.zeros(3), up])])
