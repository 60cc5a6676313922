"""The edges of a pose graph, and how far a set of poses is from satisfying them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...geometry import inverse, skew

TRACKED, ODOMETRY, LOOP, PAIR, OVERLAP = "tracked", "odometry", "loop", "pair", "overlap"
STEPS = (TRACKED, ODOMETRY)  # the kinds that follow a drive from scan to scan


@dataclass(frozen=True, eq=False)
class Edge:
    """A measured pose between two scans, which are counted from 0. `covariance` is as in `Result`."""

    source: int
    target: int
    T_target_source: Array
    covariance: Array
    kind: str = LOOP  # docs/mapping.md lists them
    accepted: bool = True  # False if the rest of the map contradicts it

    @property
    def rotation(self) -> Array:
        return self.T_target_source[:3, :3]

    def rejected(self) -> Edge:
        return dataclasses.replace(self, accepted=False)

    def reframed(self, T_source_new: Array, T_target_new: Array, unit: float = 1.0) -> Edge:
        """The same measurement between other frames on the two scans, after lengths are scaled by `unit`."""
        pose, scale = self.T_target_source.copy(), np.repeat([unit, 1.0], 3)
        pose[:3, 3] *= unit
        lever = np.eye(6)
        lever[:3, 3:] = -skew(pose[:3, :3] @ T_source_new[:3, 3])
        change = np.kron(np.eye(2), T_target_new[:3, :3].T) @ (lever * scale)
        return dataclasses.replace(
            self,
            T_target_source=inverse(T_target_new) @ pose @ T_source_new,
            covariance=change @ self.covariance @ change.T,
        )


class EdgeTable(NamedTuple):
    """Edges as arrays, so that thousands can be checked at once."""

    sources: Array
    targets: Array
    poses: Array
    whitening: Array  # (E, 6, 6): turns an error into standard deviations

    @classmethod
    def of(cls, edges: Sequence[Edge]) -> EdgeTable:
        ends = np.array([(edge.source, edge.target) for edge in edges], np.int64).reshape(-1, 2)
        poses = np.reshape([edge.T_target_source for edge in edges], (-1, 4, 4))
        covariances = np.reshape([edge.covariance for edge in edges], (-1, 6, 6))
        return cls(ends[:, 0], ends[:, 1], poses, np.linalg.inv(np.linalg.cholesky(covariances)))

    def select(self, rows: Sequence[int] | Array) -> EdgeTable:
        return EdgeTable(*(column[rows] for column in self))

    def deviations(self, poses: Array) -> Array:
        """Each edge's Mahalanobis distance from what the scans' `poses` imply."""
        return self.deviations_from(np.linalg.inv(poses[self.targets]) @ poses[self.sources])

    def angles(self, poses: Array) -> Array:
        """By which each edge is turned from what the scans' `poses` imply."""
        implied = poses[self.targets, :3, :3].transpose(0, 2, 1) @ poses[self.sources, :3, :3]
        return np.arccos(np.clip(((implied * self.poses[:, :3, :3]).sum(axis=(1, 2)) - 1) / 2, -1, 1))

    def deviations_from(self, T_target_source: Array) -> Array:
        from scipy.spatial.transform import Rotation

        if not len(self.poses):
            return np.zeros(0)
        turns = T_target_source[:, :3, :3] @ self.poses[:, :3, :3].transpose(0, 2, 1)
        errors = np.hstack(
            [(T_target_source - self.poses)[:, :3, 3], Rotation.from_matrix(turns).as_rotvec()]
        )
        return np.linalg.norm(np.einsum("eij,ej->ei", self.whitening, errors), axis=1)
