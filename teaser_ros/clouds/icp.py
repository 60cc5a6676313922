"""Robust point-to-plane ICP, with the mean of both clouds' normals."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..geometry import apply, inverse, rotation_from_vector, skew, transform_from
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
_DAMPING = 1e-4  # holds still what the geometry leaves free
_IDENTITY = np.eye(6)


class IcpPair:
    """ICP moves the smaller cloud onto the larger. Poses are local `T_target_source`, whichever that is."""

    def __init__(self, source: PreparedCloud, target: PreparedCloud, motions: Array) -> None:
        """`motions` is 6×k: its columns span the motions that are allowed, in the target's frame."""
        self.source, self.target, self.motions = source, target, motions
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
    pose, nearest = guess, np.full(min(stage.samples, len(pair.moving.local)), -1)
    for _ in range(stage.steps):
        if budget.stops("refinement"):
            break
        rows, change = _linearise(pair, pose, stage, nearest)
        if len(rows) < 6:
            break
        normal, change = rows.T.dot(rows), change.dot(pair.motions)
        hessian, gradient = change.T.dot(normal[:6, :6]).dot(change), normal[6, :6].dot(change)
        hessian.flat[:: len(hessian) + 1] += _DAMPING * (hessian.diagonal() + len(rows))
        solution = np.linalg.solve(hessian, gradient)
        step = pair.motions.dot(solution)
        pose = transform_from(rotation_from_vector(step[3:]), step[:3]).dot(pose)
        if math.sqrt(abs(solution.dot(gradient)) / len(rows)) < stage.tolerance / 2:
            break
    return pose


def icp_equations(pair: IcpPair, pose: Array, stage: Stage) -> Equations:
    nearest = np.full(min(stage.samples, len(pair.moving.local)), -1)
    rows, change = _linearise(pair, pose, stage, nearest)
    used = rows[:, 7].astype(np.int64)
    points, normals, solid = pair.moving.sample(stage.samples)
    points = points[used].astype(np.float64) if pair.swapped else apply(pose, points[used])

    def both_normals() -> Array:
        first, second = normals[used], pair.fixed.normals[nearest[used]]
        source, target = (second, first) if pair.swapped else (first, second)
        source = source @ pose[:3, :3].T
        return np.array([source * np.sign((source * target).sum(axis=1, keepdims=True)), target])

    solid = solid[used] & pair.fixed.solid[nearest[used]]
    return Equations(points, rows[:, :6] @ change, rows[:, 6], solid, both_normals)


def _linearise(pair: IcpPair, pose: Array, stage: Stage, nearest: Array) -> tuple[Array, Array]:
    """The equations in the fixed cloud's frame, and the map to that frame from motions in the target's."""
    (points, normals, _), fixed = pair.moving.sample(stage.samples), pair.fixed
    pose, change = pair.directed(pose), _IDENTITY.copy()
    if pair.swapped:
        change[:3, :3] = change[3:, 3:] = -pose[:3, :3]
        change[:3, 3:] = -skew(pose[:3, 3]) @ pose[:3, :3]
    fixed.tree.nearest(points, pose, stage.radius, nearest)
    rows = np.empty((len(points), 8))
    count = kernels.surfaces.plane_equations(
        points, normals, fixed.surface, fixed.normals, nearest, pose, stage.kernel_width, rows
    )
    return rows[:count], change


def allowed_motions(motion: str, up: Array) -> Array:
    """Columns of (shift, turn) that span what the setting `motion` allows."""
    if motion == "free":
        return np.eye(6)
    shifts = np.eye(6)[:, : 2 if motion == "planar" else 3]
    return np.column_stack([shifts, np.concatenate([np.zeros(3), up])])
