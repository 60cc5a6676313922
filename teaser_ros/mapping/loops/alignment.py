"""Refining a guessed pose between two submaps by ICP, and measuring how well they then agree."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...budget import Budget
from ...clouds.icp import CLOSE, FINE, ROUGH, IcpPair, Stage, allowed_motions, icp_equations
from ...geometry import (
    angle_between,
    apply,
    inverse,
    rotation_from_vector,
    skew,
    transform_from,
    vector_from_rotation,
)
from ...geometry.frames import LocalFrames
from ...verdict.loops import LOOP_THRESHOLDS as LIMITS
from ...verdict.loops import SubmapAgreement
from ...verdict.observability import Observability, observability_of
from .path import Motion
from .submaps import Submap

_WIDE = Stage(400, 4.0, 1.5, 6, 0.15)
_GUESS_VOXELS, _GUESS_RAD = 2.0, 0.1
_RESIDUAL_VARIANCE = 0.5  # in squared voxels; more than one point's, since neighbours err together
_NEAR, _ON_SURFACE = 2.0, 0.6  # voxels: to the nearest point, and to its plane
_OFF_SURFACE, _FREE_MARGIN = 1.0, 1.5  # voxels
_LEAST_COMPARED = 10  # keeps a few points from giving a large conflict
# In voxels and radians: two poses that ICP brought to one minimum, and two that are no rivals.
_REPEATED, _SAME = (0.3, 0.005), (4.0, 0.1)


class Alignment(NamedTuple):
    pose: Array  # T_target_source
    agreement: SubmapAgreement


class SubmapPair:
    """Two submaps of one voxel size. Poses are `T_target_source`, in metres."""

    def __init__(self, source: Submap, target: Submap, budget: Budget) -> None:
        self.source, self.target, self._budget = source, target, budget
        self.voxel_size = source.cloud.voxel_size
        self.frames = LocalFrames(source.cloud.origin, target.cloud.origin, unit=self.voxel_size)
        motions = allowed_motions("planar" if source.cloud.planar else "free", np.array([0.0, 0.0, 1.0]))
        self._icp = IcpPair(source.cloud, target.cloud, motions)

    def align(self, guesses: Iterable[Array]) -> list[Alignment]:
        """The different poses that the guesses lead to, the best first."""
        found: list[Alignment] = []
        for guess in guesses:
            self._budget.check("refinement")
            pose = self.refine(guess, self.near(guess), _WIDE, ROUGH, CLOSE)
            if not any(self._same(pose, other.pose, _REPEATED) for other in found):
                found.append(Alignment(pose, self.compare(pose)))
        different: list[Alignment] = []
        for each in sorted(found, key=lambda alignment: -alignment.agreement.score):
            if not any(self.same(each.pose, other.pose) for other in different):
                different.append(each)
        return different

    def refine(self, pose: Array, expected: Motion, *stages: Stage) -> Array:
        """ICP that is also drawn to an expected pose, which keeps it from sliding along a corridor."""
        local, aim, motions = self.local(pose), self.local(expected.pose), self._icp.motions
        sensor = -self.frames.source_origin / self.voxel_size
        weights = _RESIDUAL_VARIANCE / np.repeat(
            [expected.shift_variance / self.voxel_size**2, expected[2]], 3
        )
        at_sensor = np.eye(6)
        for stage in stages:
            for _ in range(stage.steps):
                jacobian, residuals = icp_equations(self._icp, local, stage)[1:3]
                position = apply(local, sensor)
                at_sensor[:3, 3:] = -skew(position)
                turn = vector_from_rotation(aim[:3, :3] @ local[:3, :3].T)
                pull = weights * np.concatenate([apply(aim, sensor) - position, turn])
                hessian = jacobian.T @ jacobian + (at_sensor.T * weights) @ at_sensor
                gradient = motions.T @ (residuals @ jacobian + pull @ at_sensor)
                solution = np.linalg.lstsq(motions.T @ hessian @ motions, gradient, rcond=None)[0]
                step = motions @ solution
                local = transform_from(rotation_from_vector(step[3:]), step[:3]) @ local
                if abs(solution @ gradient) < (len(residuals) + 1) * (stage.tolerance / 2) ** 2:
                    break
        return self.frames.transform(local)

    def near(self, guess: Array) -> Motion:
        """A guess with the uncertainty that ICP can make up for."""
        return Motion(guess, (_GUESS_VOXELS * self.voxel_size) ** 2, _GUESS_RAD**2)

    def observability(self, pose: Array, agreement: SubmapAgreement) -> Observability | None:
        """ICP's covariance knows nothing of distorted scans and bent submaps, so a floor is added to it."""
        equations = icp_equations(self._icp, self.local(pose), FINE)
        # A LiDAR's lone rings have normals that could make a corridor look firm, but not one as firm as this.
        if self.source.cloud.planar or agreement.structure > LIMITS.firm_structure:
            equations = equations._replace(solid=np.ones(len(equations.solid), bool))
        found = observability_of(equations, self._icp.motions)
        if found is None:
            return None
        shift = LIMITS.icp_shift_voxels**2 + (LIMITS.icp_shift_m / self.voxel_size) ** 2
        turn = (LIMITS.icp_turn_2d if self.source.cloud.planar else LIMITS.icp_turn) ** 2
        covariance = found.precision.covariance + np.diag(np.repeat([shift, turn], 3))
        return found._replace(precision=found.precision._replace(covariance=covariance))

    def same(self, first: Array, second: Array) -> bool:
        return self._same(first, second, _SAME)

    def _same(self, first: Array, second: Array, limits: tuple[float, float]) -> bool:
        near = np.linalg.norm(first[:3, 3] - second[:3, 3]) < limits[0] * self.voxel_size
        return bool(near and angle_between(first[:3, :3], second[:3, :3]) < limits[1])

    def local(self, pose: Array) -> Array:
        frames = self.frames
        shift = (apply(pose, frames.source_origin) - frames.target_origin) / frames.unit
        return transform_from(pose[:3, :3], shift)

    def compare(self, pose: Array) -> SubmapAgreement:
        """Each side's upright surfaces, against the other's surfaces and free space."""
        local = self.local(pose)
        forward = _compare(self.source, self.target, pose, local)
        backward = _compare(self.target, self.source, inverse(pose), inverse(local))
        return SubmapAgreement(
            overlap=max(forward.overlap, backward.overlap),
            conflict=max(forward.conflict, backward.conflict),
            support=min(forward.support, backward.support),
            structure=min(forward.structure, backward.structure),
            rmse=max(forward.rmse, backward.rmse),
        )


def _compare(seen: Submap, seeing: Submap, pose: Array, local_pose: Array) -> SubmapAgreement:
    rows, other = seen.sample, seeing.cloud
    if not len(rows) or not len(other.local):
        return SubmapAgreement(0.0, 0.0, 0.0, 0.0, np.inf)
    points, nearest = seen.cloud.surface[rows], np.full(len(rows), -1)
    other.tree.nearest(points, local_pose, _NEAR, nearest)
    normals = other.normals[nearest]
    heights = np.einsum("ij,ij->i", apply(local_pose, points) - other.surface[nearest], normals)
    on = (nearest >= 0) & (np.abs(heights) < _ON_SURFACE)
    apart = apply(
        pose, seen.cloud.origin + other.voxel_size * points[(nearest < 0) | (np.abs(heights) > _OFF_SURFACE)]
    )
    violations = int(seeing.saw_through(apart, _FREE_MARGIN * other.voxel_size).sum())
    count, weight = int(on.sum()), len(seen.upright) / len(rows)
    facing = normals[on] @ seeing.level[:2].T
    return SubmapAgreement(
        overlap=count / len(rows),
        conflict=violations / (count + violations + _LEAST_COMPARED),
        support=weight * count,
        structure=float(np.linalg.eigvalsh(facing.T @ facing)[0]) / max(count, 1),
        rmse=float(np.sqrt(np.mean(heights[on] ** 2))) if count else np.inf,
    )
