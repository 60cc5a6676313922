"""A finished group, checked against itself one join at a time. In local coordinates.

Each join splits the group into two sides. Only registrations of single pairs speak for it. The edges from ICP
between the sides exist because of the join, so they are left out, however many there are.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ... import kernels
from ...arrays import Array
from ...clouds.prepared import PreparedCloud
from ...geometry import inverse
from ...result import Reason
from ...verdict.joins import Standing, conflict_of, judge_finished_join, judge_rival_join
from .groups import Group
from .joining import Joiner

_NEAREST, _SAMPLES = 40, 400  # scans that each sensor is asked about, and points of each
_JOINS_PER_DRIFT = 8  # over more joins than this, drift may exceed what counts as the same pose


class Cut(NamedTuple):
    """A join, as the finished group shows it."""

    row: int  # of the proposal that made it
    side: Array  # (K,) whether each scan lies on the side of that proposal's source
    agreeing: list[int]  # the proposals between the two sides that agree with the map
    standing: Standing


class Fault(NamedTuple):
    side: Array
    rows: list[int]  # the proposals that may not join the two sides again


def sightings(clouds: Sequence[PreparedCloud], poses: Array, scans: Array, among: Array) -> Array:
    """Rows of four: one of `scans`, one of its nearest `among`, and how many of the latter's samples lie in
    the former's free space and in its view."""
    rows = []
    for scan in scans.tolist():
        if (view := clouds[scan].depth_map) is not None:
            others = among[among != scan]
            distances = np.linalg.norm(poses[others, :3, 3] - poses[scan, :3, 3], axis=1)
            others = others[distances.argsort()[:_NEAREST]]
            for other, pose in zip(others.tolist(), inverse(poses[scan]) @ poses[others], strict=True):
                points = clouds[other].sample(_SAMPLES)[0]
                counts = kernels.visibility.free_space_violations(view.viewpoint, view.depths, points, pose)
                rows.append((scan, other, *counts))
    return np.array(rows, np.int64).reshape(-1, 4)


class Audit:
    def __init__(self, joiner: Joiner, group: Group) -> None:
        import networkx

        self._joiner, self._scans = joiner, np.array(group.scans)
        self._rows = np.array(
            [
                row
                for row, each in enumerate(joiner.proposals)
                if joiner.group_of[each.source] is joiner.group_of[each.target] is group
            ],
            np.int64,
        )
        proposals = [joiner.proposals[row] for row in self._rows]
        self._ends = np.array([each[:2] for each in proposals], np.int64).reshape(-1, 2)
        self._tree = networkx.Graph()
        self._tree.add_edges_from(
            (*joiner.proposals[row][:2], {"row": row}) for row in self._rows.tolist() if row in joiner.used
        )
        offsets = joiner.offsets(self._rows.tolist())
        self._agrees = offsets < 1
        self._contests = ~self._agrees & np.array([each.accepted for each in proposals], bool)
        for place in np.flatnonzero(self._contests):
            ends = self._ends[place].tolist()
            if all(map(self._tree.has_node, ends)) and networkx.has_path(self._tree, *ends):
                joins = networkx.shortest_path_length(self._tree, *ends)
                self._contests[place] = offsets[place] > joins / _JOINS_PER_DRIFT
        self.sightings = sightings(joiner.clouds, joiner.poses, self._scans, self._scans)
        self.cuts = list(self._cuts())

    def faults(self, strictness: float) -> list[Fault]:
        """The join that free space or a rival rules out most clearly, or else all that a rival equals."""
        wrong, tied = [], []
        for cut in self.cuts:
            if cut.row in self._joiner.forced:
                continue
            conflict = cut.standing.conflict or 0.0
            if judge_finished_join(cut.standing, strictness) is not Reason.OK:
                wrong.append((conflict, Fault(cut.side, cut.agreeing)))
            for rows, rival in self._rivals(cut):
                reason = judge_rival_join(cut.standing, rival)
                if reason is Reason.INCONSISTENT:
                    wrong.append((conflict - (rival.conflict or 0.0), Fault(cut.side, cut.agreeing)))
                elif reason is Reason.AMBIGUOUS:
                    tied.append(Fault(cut.side, cut.agreeing + rows))
        return [max(wrong, key=lambda each: each[0])[1]] if wrong else tied

    def _cuts(self) -> Iterator[Cut]:
        import networkx

        for ends in list(networkx.bridges(self._tree)):
            row, side = self._tree.edges[ends]["row"], np.zeros(len(self._joiner.clouds), bool)
            rest = networkx.restricted_view(self._tree, [], [ends])
            side[list(networkx.node_connected_component(rest, self._joiner.proposals[row].source))] = True
            agreeing = sorted({row, *self._rows[self._agrees & _across(side, self._ends)].tolist()})
            conflict = _conflict(self.sightings[_across(side, self.sightings)])
            yield Cut(row, side, agreeing, Standing(self._joiner.support(agreeing), conflict))

    def _rivals(self, cut: Cut) -> Iterator[tuple[list[int], Standing]]:
        """The other poses between the two sides for which a pair was accepted."""
        across, joiner = _across(cut.side, self._ends), self._joiner
        if not (across & self._contests).any():
            return
        moving, fixed = self._scans[cut.side[self._scans]], self._scans[~cut.side[self._scans]]
        source, target = (
            Group(scans.tolist(), joiner.poses[scans], joiner.clouds) for scans in (moving, fixed)
        )
        contesting = set(self._rows[self._contests].tolist())
        for cluster in joiner.cluster(source, target, self._rows[across & ~self._agrees].tolist()):
            if cluster.rows[0] in contesting and cluster.support.can_rival(cut.standing.support):
                poses = joiner.poses.copy()
                poses[moving] = cluster.pose @ poses[moving]
                seen = [sightings(joiner.clouds, poses, *each) for each in ((moving, fixed), (fixed, moving))]
                yield cluster.rows, Standing(cluster.support, _conflict(np.vstack(seen)))


def _across(side: Array, ends: Array) -> Array:
    return side[ends[:, 0]] != side[ends[:, 1]]


def _conflict(seen: Array) -> float | None:
    return conflict_of(*seen[:, 2:].sum(axis=0).tolist()) if len(seen) else None
