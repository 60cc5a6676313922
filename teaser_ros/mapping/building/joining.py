"""Joining groups by the poses that pairs of their scans propose, the best supported first."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...clouds.prepared import PreparedCloud
from ...geometry import apply, inverse
from ...result import Reason
from ...settings import Settings
from ...verdict.joins import JoinEvidence, JoinSupport, judge_join, judge_rivals
from .groups import Group, fit_groups, upright_axis

_SAME_SHIFT, _SAME_TURN = 7.0, 0.2  # in voxels where a pair meets, and radians: two poses close a cycle
_MOST_RIVALS = 8


class Proposal(NamedTuple):
    """A pose between two scans, in their local coordinates."""

    source: int
    target: int
    pose: Array
    accepted: bool
    confidence: float  # as in `Evidence`; 0 for a registration's rival poses


class Cluster(NamedTuple):
    """Proposals that agree on the pose between two groups."""

    source: Group
    target: Group
    pose: Array
    rows: list[int]  # among all proposals; the first gave the pose
    support: JoinSupport


def _disagreement(differences: Array, meetings: Array) -> Array:
    """For differences of two poses, at the points where each pair meets: under 1 if they are the same."""
    shifts = np.linalg.norm(np.einsum("nij,nj->ni", differences, meetings), axis=1)
    turns = np.linalg.norm(differences[:, :3, :3], axis=(1, 2)) / np.sqrt(2)
    return np.maximum(shifts / _SAME_SHIFT, turns / _SAME_TURN)


class Joiner:
    def __init__(self, clouds: Sequence[PreparedCloud], settings: Settings) -> None:
        self.clouds, self._settings = clouds, settings
        self.proposals: list[Proposal] = []
        self.group_of: dict[int, Group] = {}
        self.poses = np.tile(np.eye(4), (len(clouds), 1, 1))  # T_group_scan
        self.used: set[int] = set()  # the proposals that joined two groups
        self.forced: set[int] = set()  # those of them that the user asked for
        self.optimizations = 0
        self._contradicted: set[int] = set()  # proposals; a group that grows only contradicts them more
        self._undone: set[int] = set()  # proposals that the finished map has ruled out
        # A proposal's support and its groups' sizes, when it was last judged.
        self._tried: dict[int, tuple[int, ...]] = {}
        self._clusters: dict[tuple[Group, Group, int], list[Cluster]] = {}
        for scan in range(len(clouds)):
            self.put(Group([scan], np.eye(4)[None], clouds))

    @property
    def groups(self) -> list[Group]:
        """The largest first."""
        return sorted(dict.fromkeys(self.group_of.values()), key=len, reverse=True)

    def put(self, group: Group) -> None:
        self.group_of.update(dict.fromkeys(group.scans, group))
        self.poses[group.scans] = group.poses

    def join_all(self, *, accepted_only: bool) -> int:
        """Returns the number of joins."""
        joins = 0
        while any(self._try(cluster) for cluster in self._ranked(accepted_only)):
            joins += 1
        return joins

    def offsets(self, rows: Sequence[int]) -> Array:
        """How far these proposals within groups are from the groups' poses. Under 1, they agree."""
        proposals = [self.proposals[row] for row in rows]
        sources = self.poses[[each.source for each in proposals]]
        targets = self.poses[[each.target for each in proposals]]
        proposed = targets @ np.reshape([each.pose for each in proposals], (-1, 4, 4))
        return _disagreement(proposed - sources, np.tile(np.eye(4)[3], (len(rows), 1)))

    def force(self, row: int) -> None:
        """Join by this proposal, whatever speaks against it."""
        source, target, pose, *_ = self.proposals[row]
        if self.group_of[source] is not self.group_of[target]:
            between = self.poses[target] @ pose @ inverse(self.poses[source])
            self.put(self.group_of[target].joined(self.group_of[source], between))
            self.used.add(row)
        self.forced.add(row)

    def undo(self, side: Array, rows: Sequence[int]) -> None:
        """Split off the scans that `side` marks. The proposals `rows` will join nothing again."""
        for group in self.groups:
            scans = np.array(group.scans)
            if side[scans].any() and not side[scans].all():
                for part in (scans[side[scans]], scans[~side[scans]]):
                    self.put(Group(part.tolist(), self.poses[part], self.clouds))
        self.used.difference_update(rows)
        # What the wrong join contradicted gets another hearing.
        self._undone.update(rows)
        self._contradicted = set(self._undone)
        self._tried.clear()

    def between_groups(self, source: Group, target: Group, pose: Array, confidence: float) -> Proposal:
        """A pose between two merged clouds, as one between their nearest scans."""
        offsets = (pose @ source.poses)[:, None, :3, 3] - target.poses[None, :, :3, 3]
        first, second = np.unravel_index(np.linalg.norm(offsets, axis=2).argmin(), offsets.shape[:2])
        between = inverse(target.poses[second]) @ pose @ source.poses[first]
        return Proposal(source.scans[first], target.scans[second], between, False, confidence)

    def _ranked(self, accepted_only: bool) -> list[Cluster]:
        between: dict[tuple[Group, Group], list[int]] = defaultdict(list)
        for row, proposal in enumerate(self.proposals):
            first, second = self.group_of[proposal.source], self.group_of[proposal.target]
            if first is not second and row not in self._contradicted:
                between[(first, second) if first.scans[0] > second.scans[0] else (second, first)].append(row)
        known, self._clusters = self._clusters, {}
        for (source, target), rows in between.items():
            if not accepted_only or any(self.proposals[row].accepted for row in rows):
                key = source, target, hash(tuple(rows))
                self._clusters[key] = known.get(key) or self.cluster(source, target, rows)
        clusters = [
            cluster
            for found in self._clusters.values()
            for cluster in found
            if cluster.support.accepted or not accepted_only
        ]
        return sorted(clusters, key=lambda cluster: -cluster.support.weight)

    def cluster(self, source: Group, target: Group, rows: list[int]) -> list[Cluster]:
        """Two proposals agree if they close a cycle with the poses within the two groups."""
        rows = sorted(
            rows, key=lambda row: (not self.proposals[row].accepted, -self.proposals[row].confidence)
        )
        poses, meetings = np.zeros((len(rows), 4, 4)), np.zeros((len(rows), 4))
        for place, row in enumerate(rows):
            moving, fixed, pose, *_ = self.proposals[row]
            if moving not in source.scans:
                moving, fixed, pose = fixed, moving, inverse(pose)
            poses[place] = self.poses[fixed] @ pose @ inverse(self.poses[moving])
            meetings[place] = self.poses[moving, :, 3]
        clusters, free = [], np.ones(len(rows), bool)
        while free.any():
            first = int(free.argmax())
            agreeing = free & (_disagreement(poses - poses[first], meetings) < 1)
            free &= ~agreeing
            members = [rows[place] for place in np.flatnonzero(agreeing)]
            clusters.append(Cluster(source, target, poses[first], members, self.support(members)))
        return clusters

    def support(self, rows: list[int]) -> JoinSupport:
        proposals = [self.proposals[row] for row in rows]
        return JoinSupport(
            pairs=len({frozenset(each[:2]) for each in proposals}),
            accepted=sum(each.accepted for each in proposals),
            confidences=tuple(each.confidence for each in proposals),
        )

    def _rivals(self, cluster: Cluster, pose: Array, axis: Array | None) -> Iterator[JoinEvidence]:
        """Of the other poses between the same two groups. A refused pair is no rival to an accepted one."""
        clusters = next(found for key, found in self._clusters.items() if key[:2] == cluster[:2])
        others = [
            each
            for each in clusters
            if each is not cluster and each.support.accepted >= cluster.support.accepted
        ]
        sample = cluster.source.cloud.sample(100)[0]
        for other in sorted(others, key=lambda each: -each.support.weight)[:_MOST_RIVALS]:
            found, evidence = fit_groups(other.source, other.target, other.pose, self._settings.motion, axis)
            if np.linalg.norm(apply(found, sample) - apply(pose, sample), axis=1).mean() > _SAME_SHIFT:
                yield evidence

    def _try(self, cluster: Cluster) -> bool:
        source, target, guess, rows, support = cluster
        state = support.pairs, len(source), len(target), self.optimizations
        if not support.is_worth_trying or self._tried.get(rows[0]) == state:
            return False
        self._tried[rows[0]] = state
        axis = upright_axis(self.groups)
        pose, evidence = fit_groups(source, target, guess, self._settings.motion, axis)
        reason = judge_join(evidence, support, self._settings)
        if reason is Reason.OK and not support.is_strong:
            reason = judge_rivals(evidence, self._rivals(cluster, pose, axis))
        if reason is Reason.INCONSISTENT:
            self._contradicted.update(rows)
        elif reason is Reason.OK:
            self.used.add(rows[0])
            larger = len(target) >= len(source)
            self.put(target.joined(source, pose) if larger else source.joined(target, inverse(pose)))
        return reason is Reason.OK
