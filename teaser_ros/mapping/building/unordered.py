"""Scans in no order: register those that look alike, join them into groups, and then join the groups."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...clouds.prepared import PreparedCloud
from ...geometry import inverse, transform_from
from ...registration import register_clouds
from ...result import Reason, Result
from ...settings import Settings
from ...verdict.joins import judge_finished_join
from .auditing import Audit
from .edges import PAIR, Edge, EdgeTable
from .graph import PoseGraph, members_of, solve_graph
from .groups import Group
from .joining import Joiner, Proposal
from .overlaps import Overlaps
from .quality import ScanQuality, WeakLink, measure_scans
from .rules import Pair, PairRules, ordered
from .scans import Progress

_FIRST_PAIRS = 3  # for each scan: the scans that look most like it
_MORE_PAIRS = 6  # for each group in a later round, beside one for each of its scans
_FRUITLESS_ROUNDS = 3  # after which a group is left alone; each has twice the pairs of the one before
_RIVALS = 2  # of a refused registration's other poses, which a cycle may yet bear out
_MERGED_PARTNERS = 3  # the largest groups, that each other one is registered with as a whole
_AGREES = 8.0  # standard deviations, within which a pair's pose is the map's


class PairOutcome(NamedTuple):
    """What joining needs of a registration. Poses are between the scans' own frames."""

    poses: list[Array]  # the result's, and then its rivals'; none if it failed
    accepted: bool = False
    confidence: float = 0.0

    @classmethod
    def of(cls, result: Result) -> PairOutcome:
        poses = [each.T_target_source for each in (result, *result.alternatives)]  # type: ignore[attr-defined]
        return cls(poses if result.evidence.support else [], result.accepted, result.evidence.confidence)


# Registers each of the pairs, in any order.
Registrar = Callable[[Sequence[Pair]], Iterable[tuple[Pair, PairOutcome]]]


def register_here(clouds: Sequence[PreparedCloud], settings: Settings) -> Registrar:
    def register(pairs: Sequence[Pair]) -> Iterator[tuple[Pair, PairOutcome]]:
        for source, target in pairs:
            yield (
                (source, target),
                PairOutcome.of(register_clouds(clouds[source], clouds[target], settings=settings)),
            )

    return register


class Joined(NamedTuple):
    graph: PoseGraph  # between the scans' own frames
    quality: ScanQuality
    weak_links: list[WeakLink]


class UnorderedMapper:
    def __init__(
        self,
        clouds: Sequence[PreparedCloud],
        likeness: Array,
        register: Registrar,
        settings: Settings,
        rules: PairRules,
    ) -> None:
        self._clouds, self._likeness, self._register, self._settings = clouds, likeness, register, settings
        self._rules, self._joiner = rules, Joiner(clouds, settings)
        self._overlaps = Overlaps(clouds, settings.motion, rules.forbidden)
        self._registered = np.eye(len(clouds), dtype=bool)
        self._claim(rules.forbidden)
        self._done = 0  # pairs that have been registered
        self._fruitless: dict[frozenset[int], int] = {}  # rounds, by the scans of a group
        self._merged_tried: set[tuple[frozenset[int], ...]] = set()
        self._edges: dict[int, Edge] = {}  # by proposal
        self._overruled: list[Edge] = []  # pairs that would outvote a forced one

    def solve(self, given: Sequence[Edge], progress: Progress) -> Joined:
        """Join, check the groups against themselves, and undo what fails. `given` count as accepted pairs."""
        joiner = self._joiner
        for edge in given:
            self._propose(edge.source, edge.target, PairOutcome([edge.T_target_source], True, 1.0))
        self._register_pairs(self._claim(self._rules.forced) + self._first_pairs(), progress)
        joiner.join_all(accepted_only=True)
        while True:
            self._join_the_rest(progress)
            self._optimize()
            graph = self._optimize()
            audits = [Audit(joiner, group) for group in joiner.groups if len(group) > 1]
            if not (faults := [each for audit in audits for each in audit.faults(self._settings.strictness)]):
                break
            for side, rows in faults:
                joiner.undo(side, rows)
                self._overlaps.forget(side)
            joiner.join_all(accepted_only=True)
        sightings = np.vstack([np.zeros((0, 4), np.int64), *(audit.sightings for audit in audits)])
        quality = measure_scans(self._clouds, graph.poses, graph.edges, sightings)
        return Joined(self._in_own_frames(graph), quality, list(self._weak_links(audits)))

    def _join_the_rest(self, progress: Progress) -> None:
        """Refused pairs have waited until now, when the groups have grown enough to check them."""
        joiner, pairs = self._joiner, self._more_pairs()
        while True:
            self._register_pairs(pairs, progress)
            joins = joiner.join_all(accepted_only=True)
            self._optimize()
            if not joins + joiner.join_all(accepted_only=False):
                self._register_merged()
                joiner.join_all(accepted_only=False)
            if not (pairs := self._more_pairs()):
                return

    def _register_pairs(self, pairs: Sequence[Pair], progress: Progress) -> None:
        outcomes = {}
        for pair, outcome in self._register(pairs):
            outcomes[pair] = outcome
            progress("registering", self._done + len(outcomes), self._done + len(pairs))
        self._done += len(pairs)
        # In the order of the list, so that the map does not depend on which worker finished first.
        for pair in pairs:
            row = len(self._joiner.proposals)
            self._propose(*pair, outcomes[pair])
            if pair in self._rules.forced and outcomes[pair].poses:
                self._joiner.force(row)

    def _weak_links(self, audits: Iterable[Audit]) -> Iterator[WeakLink]:
        for cut in (cut for audit in audits for cut in audit.cuts):
            ends = self._joiner.proposals[cut.row][:2]
            if cut.row in self._joiner.forced:
                if judge_finished_join(cut.standing, self._settings.strictness) is not Reason.OK:
                    yield WeakLink(*ends, "forced, although free space contradicts it")
                elif not cut.standing.support.accepted:
                    yield WeakLink(*ends, "forced, and no pair was accepted")
            elif not cut.standing.support.accepted:
                yield WeakLink(*ends, "no pair was accepted, but the groups agree")

    def _first_pairs(self) -> list[Pair]:
        alike = np.argsort(np.where(self._registered, np.inf, -self._likeness), axis=1)[:, :_FIRST_PAIRS]
        return self._claim((scan, other) for scan, row in enumerate(alike.tolist()) for other in row)

    def _more_pairs(self) -> list[Pair]:
        """Between groups. Scans that were given one after the other go first, and then those most alike."""
        groups, pairs = self._joiner.groups, []
        for group in groups[1:]:
            scans = frozenset(group.scans)
            rounds = self._fruitless[scans] = self._fruitless.get(scans, -1) + 1
            if rounds >= _FRUITLESS_ROUNDS:
                continue
            members = np.array(sorted(scans))
            scores = self._likeness[members] + 2 * (
                np.abs(members[:, None] - np.arange(len(self._clouds))) == 1
            )
            scores[:, members] = scores[self._registered[members]] = -np.inf
            best = np.argsort(-scores, axis=None, kind="stable")[: (_MORE_PAIRS + len(group)) * 2**rounds]
            rows, others = np.unravel_index(best[np.isfinite(scores.flat[best])], scores.shape)
            pairs += self._claim(zip(members[rows].tolist(), others.tolist(), strict=True))
        return pairs

    def _claim(self, wanted: Iterable[Pair]) -> list[Pair]:
        pairs = sorted({ordered(*pair) for pair in wanted if not self._registered[pair]})
        for pair in pairs:
            self._registered[pair] = self._registered[pair[::-1]] = True
        return pairs

    def _propose(self, source: int, target: int, outcome: PairOutcome) -> None:
        size = self._clouds[source].voxel_size
        for rank, pose in enumerate(outcome.poses[: 1 if outcome.accepted else 1 + _RIVALS]):
            local = inverse(self._centre(target)) @ pose @ self._centre(source)
            local[:3, 3] /= size
            confidence = 0.0 if rank else outcome.confidence
            self._joiner.proposals.append(Proposal(source, target, local, outcome.accepted, confidence))

    def _centre(self, scan: int) -> Array:
        return transform_from(np.eye(3), self._clouds[scan].origin)

    def _register_merged(self) -> None:
        """Two groups may overlap enough as wholes, although no two of their scans do."""
        groups = self._joiner.groups
        for rank, target in enumerate(groups[:_MERGED_PARTNERS]):
            for source in groups[rank + 1 :] if len(target) > 1 else ():
                if (key := (frozenset(source.scans), frozenset(target.scans))) in self._merged_tried:
                    continue
                self._merged_tried.add(key)
                outcome = PairOutcome.of(register_clouds(source.cloud, target.cloud, settings=self._settings))
                for rank, pose in enumerate(outcome.poses[: 1 + _RIVALS]):
                    local = transform_from(pose[:3, :3], pose[:3, 3] / source.cloud.voxel_size)
                    found = self._joiner.between_groups(
                        source, target, local, outcome.confidence * (not rank)
                    )
                    if ordered(*found[:2]) not in self._rules.forbidden:
                        self._joiner.proposals.append(found)

    def _optimize(self) -> PoseGraph:
        """Spread each group's errors over its cycles."""
        joiner = self._joiner
        for group in joiner.groups:
            self._overlaps.link(group.scans, joiner.poses)
        graph = solve_graph(len(self._clouds), self._collect_edges())
        joiner.optimizations += 1
        for members in members_of(graph.groups):
            if len(members) > 1 or len(joiner.group_of[members[0]]) > 1:
                joiner.put(Group(members.tolist(), graph.poses[members], self._clouds))
        return graph

    def _collect_edges(self) -> list[Edge]:
        """The overlaps, the accepted pairs, and the poses that joined groups."""
        joiner, edges = self._joiner, dict(self._overlaps.edges)
        chosen = joiner.used | joiner.forced
        rows = [row for row, each in enumerate(joiner.proposals) if each.accepted or row in chosen]
        disagreeing, self._overruled = [], []
        forced = {joiner.group_of[joiner.proposals[row].source] for row in joiner.forced}
        for row in rows:
            source, target, pose, *_ = joiner.proposals[row]
            if joiner.group_of[source] is not joiner.group_of[target]:
                continue
            if row not in self._edges:
                self._edges[row] = self._overlaps.edge_near(source, target, pose, PAIR)
            key = ordered(source, target)
            if joiner.group_of[source] in forced and joiner.offsets([row])[0] >= 1:
                self._overruled.append(self._edges[row].rejected())
            elif key not in edges:
                edges[key] = self._edges[row]
            elif EdgeTable.of([self._edges[row]]).deviations(joiner.poses)[0] < _AGREES:
                edges[key] = dataclasses.replace(edges[key], kind=PAIR)
            else:
                disagreeing.append(self._edges[row])
        return [*edges.values(), *disagreeing]

    def _in_own_frames(self, graph: PoseGraph) -> PoseGraph:
        """With the accepted pairs that their groups contradicted, as rejected edges."""
        size, poses = self._clouds[0].voxel_size, graph.poses.copy()
        poses[:, :3, 3] *= size
        back = np.array([inverse(self._centre(scan)) for scan in range(len(poses))])
        apart = [
            self._overlaps.edge_near(*each[:3], PAIR).rejected()
            for each in self._joiner.proposals
            if each.accepted and graph.groups[each.source] != graph.groups[each.target]
        ]
        local = *graph.edges, *self._overruled, *apart
        edges = (edge.reframed(back[edge.source], back[edge.target], size) for edge in local)
        return PoseGraph(poses @ back, graph.groups, tuple(edges))
