"""Robust point-to-plane ICP, with the mean of both clouds' normals."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..geometry import apply, inverse, rotation_from_vector, skew, transform_from
from .compare import Agreement, compare
from .prepared import PreparedCloud


class Stage(NamedTuple):
    samples: int
    radius: float  # within which a neighbour counts
    softness: float  # the residual at which a pair has a quarter of its weight
    steps: int
    tolerance: float  # the movement at which it ends


_IDENTITY = np.eye(6)
ROUGH = Stage(300, 3.0, 1.0, 4, 0.15)
CLOSE = Stage(1200, 2.0, 0.5, 6, 0.04)
FINE = Stage(5000, 1.5, 0.25, 12, 0.008)


class Equations(NamedTuple):
    """`lines @ (shift, turn) ≈ misses`, weighted, for a small motion in the target's local frame."""

    points: Array  # (K, 3), in spatial order
    lines: Array  # (K, 6)
    misses: Array
    solid: Array  # whether each comes from filled patches in both clouds


class Aligner:
    """Moves the smaller cloud onto the larger. Poses are local `T_target_source`, whichever that is."""

    def __init__(self, source: PreparedCloud, target: PreparedCloud, freedom: Array) -> None:
        """`freedom` is 6×k: its columns span the motions that are allowed, in the target's frame."""
        self.source, self.target = source, target
        self.swapped = len(source.local) > len(target.local)
        self.moving, self.fixed = (target, source) if self.swapped else (source, target)
        self.freedom = freedom

    def align(self, pose: Array, stage: Stage, budget: Budget) -> Array:
        found = np.full(min(stage.samples, len(self.moving.local)), -1)
        for _ in range(stage.steps):
            if budget.stops("refinement"):
                break
            rows, change = self._rows(pose, stage, found)
            if len(rows) < 6:
                break
            normal, change = rows.T.dot(rows), change.dot(self.freedom)
            matrix, pull = change.T.dot(normal[:6, :6]).dot(change), normal[6, :6].dot(change)
            # The damping holds still what the geometry leaves free.
            matrix.flat[:: len(matrix) + 1] += 1e-4 * (matrix.diagonal() + len(rows))
            solution = np.linalg.solve(matrix, pull)
            step = self.freedom.dot(solution)
            pose = transform_from(rotation_from_vector(step[3:]), step[:3]).dot(pose)
            if math.sqrt(abs(solution.dot(pull)) / len(rows)) < stage.tolerance / 2:
                break
        return pose

    def nearby(self, pose: Array) -> float:
        """The share of the smaller cloud that a pose brings near the other; far cheaper than aligning."""
        points = self.moving.sample(ROUGH.samples)[0]
        found = np.full(len(points), -1)
        self.fixed.tree.nearest(points, inverse(pose) if self.swapped else pose, ROUGH.radius, found)
        return np.count_nonzero(found >= 0) / len(found)

    def agreement(self, pose: Array, signed: bool, stage: Stage) -> Agreement:
        return compare(
            self.moving, self.fixed, inverse(pose) if self.swapped else pose, signed, stage.samples
        )

    def equations(self, pose: Array, stage: Stage) -> Equations:
        found = np.full(min(stage.samples, len(self.moving.local)), -1)
        rows, change = self._rows(pose, stage, found)
        samples = rows[:, 7].astype(np.int64)
        points, _, solid = self.moving.sample(stage.samples)
        points = points[samples].astype(np.float64) if self.swapped else apply(pose, points[samples])
        return Equations(
            points, rows[:, :6] @ change, rows[:, 6], solid[samples] & self.fixed.solid[found[samples]]
        )

    def _rows(self, pose: Array, stage: Stage, found: Array) -> tuple[Array, Array]:
        """The equations in the fixed cloud's frame, and the map to those from motions in the target's."""
        points, normals, _ = self.moving.sample(stage.samples)
        change = _IDENTITY.copy()
        if self.swapped:
            pose = inverse(pose)
            change[:3, :3] = change[3:, 3:] = -pose[:3, :3]
            change[:3, 3:] = -skew(pose[:3, 3]) @ pose[:3, :3]
        self.fixed.tree.nearest(points, pose, stage.radius, found)
        rows = np.empty((len(points), 8))
        count = kernels.surfaces.plane_equations(
            points, normals, self.fixed.surface, self.fixed.normals, found, pose, stage.softness, rows
        )
        return rows[:count], change


def freedom_of(motion: str, up: Array) -> Array:
    if motion == "free":
        return np.eye(6)
    shifts = np.eye(6)[:, : 2 if motion == "planar" else 3]
    return np.column_stack([shifts, np.concatenate([np.zeros(3), up])])
