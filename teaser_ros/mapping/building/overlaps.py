"""The edges of scans in no order: ICP between those that overlap in their group. In local coordinates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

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

_NEAREST = 40  # scans whose overlap with each one is measured
_MOST_EDGES = 12  # that each scan asks for
_LEAST_NEARBY = 0.12  # of the smaller scan
# In voxels. ICP's covariance knows nothing of scans that are bent, as fused depth images are.
_BIAS = 0.25


class Overlaps:
    def __init__(self, clouds: Sequence[PreparedCloud], motion: str) -> None:
        self._clouds, self._motion = clouds, motion
        self._radii = np.array([np.sqrt((cloud.sample(300)[0] ** 2).sum(axis=1).mean()) for cloud in clouds])
        self._shares: dict[tuple[int, int], float] = {}
        self._qualities: dict[tuple[int, int], tuple[float, float]] = {}  # the overlap and the fit
        self.edges: dict[tuple[int, int], Edge] = {}

    def link(self, scans: Sequence[int], poses: Array) -> None:
        """Measure the best overlaps of each scan of a group that have no edge yet."""
        members, positions = np.array(scans), poses[scans, :3, 3]
        for scan, position in zip(scans, positions, strict=True):
            distances = np.linalg.norm(positions - position, axis=1) / (
                self._radii[members] + self._radii[scan]
            )
            near = [other for other in members[np.argsort(distances)[:_NEAREST]].tolist() if other != scan]
            pairs = [(max(scan, other), min(scan, other)) for other in near]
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

    def fits(self, edges: Iterable[Edge]) -> Array:
        """Each scan's fit, as the mean over its accepted edges that is weighted by their overlap."""
        sums = np.zeros((len(self._clouds), 2))
        for edge in edges:
            if edge.accepted:
                key = edge.source, edge.target
                overlap, fit = self._qualities.get(key) or self._compare(key, edge.T_target_source)[:2]
                sums[list(key)] += overlap * fit, overlap
        with np.errstate(invalid="ignore"):
            return sums[:, 0] / sums[:, 1]

    def _compare(self, key: tuple[int, int], pose: Array) -> tuple[float, float, float | None]:
        pair = icp_pair(self._clouds[key[0]], self._clouds[key[1]], self._motion)
        agreement = compare(pair, pose, True, CLOSE.samples)
        return agreement.overlap, agreement.fit, agreement.conflict

    def _share(self, key: tuple[int, int], poses: Array) -> float:
        if key not in self._shares:
            pair = icp_pair(self._clouds[key[0]], self._clouds[key[1]], self._motion)
            self._shares[key] = share_nearby(pair, inverse(poses[key[1]]) @ poses[key[0]])
        return self._shares[key]

    def _measure(self, key: tuple[int, int], guess: Array) -> None:
        pair, pose = icp_pair(self._clouds[key[0]], self._clouds[key[1]], self._motion), guess
        for stage in (ROUGH, CLOSE, FINE._replace(samples=2500, steps=4)):
            pose = icp(pair, pose, stage, Budget())
        overlap, fit, conflict = self._compare(key, pose)
        change = pose - guess
        moved = np.linalg.norm(change[:3, 3]) + self._radii[key[0]] * np.linalg.norm(change[:3, :3], 2)
        if is_good_overlap(overlap, fit, conflict, float(moved)):
            self.edges[key], self._qualities[key] = self.edge_near(*key, pose, OVERLAP), (overlap, fit)
        else:
            self._shares[key] = 0.0  # so that another takes its place
