"""The edges of scans in no order: ICP between those that overlap in their group. In local coordinates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...budget import Budget
from ...clouds.compare import compare, share_nearby
from ...clouds.icp import CLOSE, FINE, ROUGH, icp, icp_equations
from ...clouds.prepared import PreparedCloud
from ...geometry import inverse
from ...geometry.frames import LocalFrames
from ...verdict.covariance import in_callers_frame
from ...verdict.joins import is_good_overlap
from ...verdict.observability import observability_of
from .edges import OVERLAP, Edge
from .groups import icp_pair
from .rules import Pair, ordered

_NEAREST = 40  # scans whose overlap with each one is measured
_MOST_EDGES = 12  # that each scan asks for
_LEAST_NEARBY = 0.12  # of the smaller scan
# In voxels. ICP's covariance knows nothing of scans that are bent, as fused depth images are.
_BIAS = 0.25


class Overlaps:
    def __init__(self, clouds: Sequence[PreparedCloud], motion: str, forbidden: frozenset[Pair]) -> None:
        self._clouds, self._motion, self._forbidden = clouds, motion, forbidden
        self._radii = np.array([np.sqrt((cloud.sample(300)[0] ** 2).sum(axis=1).mean()) for cloud in clouds])
        self._shares: dict[tuple[int, int], float] = {}
        self.edges: dict[tuple[int, int], Edge] = {}

    def link(self, scans: Sequence[int], poses: Array) -> None:
        """Measure the best overlaps of each scan of a group that have no edge yet."""
        members, positions = np.array(scans), poses[scans, :3, 3]
        for scan, position in zip(scans, positions, strict=True):
            distances = np.linalg.norm(positions - position, axis=1) / (
                self._radii[members] + self._radii[scan]
            )
            near = [other for other in members[np.argsort(distances)[:_NEAREST]].tolist() if other != scan]
            pairs = [pair for other in near if (pair := ordered(scan, other)) not in self._forbidden]
            for pair in sorted(pairs, key=lambda pair: -self._share(pair, poses))[:_MOST_EDGES]:
                if pair not in self.edges and self._shares[pair] > _LEAST_NEARBY:
                    self._measure(pair, inverse(poses[pair[1]]) @ poses[pair[0]])

    def edge_near(self, source: int, target: int, guess: Array, kind: str) -> Edge:
        """An edge at a pose that is already refined, however well the scans fit."""
        pair = icp_pair(self._clouds[source], self._clouds[target], self._motion)
        observability = observability_of(icp_equations(pair, guess, FINE), pair.motions)
        radius = max(min(self._radii[source], self._radii[target]), 1.0)
        covariance = np.diag(np.repeat([_BIAS, _BIAS / radius], 3) ** 2)
        if observability is None:
            return Edge(source, target, guess, 25 * covariance, kind)
        precision = observability.precision._replace(
            covariance=observability.precision.covariance + covariance
        )
        covariance = in_callers_frame(precision, LocalFrames(np.zeros(3), np.zeros(3)), guess[:3, 3])
        return Edge(source, target, guess, covariance, kind)

    def forget(self, side: Array) -> None:
        """Drop what was measured between the scans that `side` marks and the others."""
        for table in (self.edges, self._shares):
            for key in [key for key in table if side[key[0]] != side[key[1]]]:
                del table[key]

    def _share(self, key: tuple[int, int], poses: Array) -> float:
        if key not in self._shares:
            pair = icp_pair(self._clouds[key[0]], self._clouds[key[1]], self._motion)
            self._shares[key] = share_nearby(pair, inverse(poses[key[1]]) @ poses[key[0]])
        return self._shares[key]

    def _measure(self, key: tuple[int, int], guess: Array) -> None:
        pair, pose = icp_pair(self._clouds[key[0]], self._clouds[key[1]], self._motion), guess
        for stage in (ROUGH, CLOSE, FINE._replace(samples=2500, steps=4)):
            pose = icp(pair, pose, stage, Budget())
        found = compare(pair, pose, True, CLOSE.samples)
        change = pose - guess
        moved = np.linalg.norm(change[:3, 3]) + self._radii[key[0]] * np.linalg.norm(change[:3, :3], 2)
        held = found.structure * len(pair.moving.local)
        if is_good_overlap(found.overlap, found.fit, found.conflict, float(moved), held):
            self.edges[key] = self.edge_near(*key, pose, OVERLAP)
        else:
            self._shares[key] = 0.0  # so that another takes its place
