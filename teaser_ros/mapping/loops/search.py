"""One query for loops: propose candidates, register each, and let the loops check each other."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...budget import Budget
from ...clouds.icp import FINE
from ...geometry import inverse
from ...registration import register_clouds
from ...result import Reason, Result
from ...settings import Settings
from ...verdict import loops as verdict
from ...verdict.observability import Observability
from .alignment import Alignment, SubmapPair
from .consistency import Ledger, Record, Routes
from .keyframe import Key
from .overhead import Overhead
from .path import Motion
from .results import loop_result
from .site import Site
from .steps import as_motion

_MOST_CANDIDATES = 3  # that one query registers
_MOST_PREDICTED = 2  # of those, from the odometry and earlier loops
_LOOKED_THROUGH = 40  # of the keyframes that look most like the query
_LIKENESS_SHARE = 0.85  # of the best one's similarity, which a further candidate needs
_GUESSES = 6
_VISIT_M = 10.0  # keyframes within this much travel of each other are one candidate
_REACH_M, _REACH_VOXELS = 6.0, 20.0  # the most between a loop's two sensors, whichever is more
_NEARER_M = 2.5  # a neighbour of the candidate takes its place if it is this much nearer to the query


@dataclass(frozen=True, eq=False)
class Loop:
    """A keyframe that shows the query's place. The pose is GTSAM's `BetweenFactor(candidate, query)`."""

    candidate_id: int
    candidate_run: str
    result: Result  # the query is its source, and the candidate its target
    confirmed_by: int = 0  # the other loops that close a tight cycle with this one
    contradicted: bool = False  # by the odometry or by other loops; then it is not accepted

    @property
    def T_candidate_query(self) -> Array:
        return self.result.T_target_source

    @property
    def confirmed(self) -> bool:
        return self.confirmed_by > 0


class Attempt(NamedTuple):
    candidate: Key
    pair: SubmapPair
    winner: Alignment
    rivals: list[Alignment]  # the other poses that the odometry and the accepted loops admit
    expected: Motion | None  # by those
    observability: Observability | None
    motion: Motion
    reason: Reason  # from these two submaps alone


class Search:
    def __init__(
        self,
        site: Site,
        ledger: Ledger,
        query: Key,
        runs: list[str],
        min_travel_m: float,
        settings: Settings,
        budget: Budget,
    ) -> None:
        self._site, self._query, self._settings, self._budget = site, query, settings, budget
        self._station, own = site.station(query), site.paths[query.run]
        self._size = settings.voxel_size or self._station.voxel_size
        self._reach = max(_REACH_M, _REACH_VOXELS * self._size)
        self._source = site.submap(query, self._size)
        self._orientations = site.orientations(query, self._source)
        records, paths = ledger.around(query, own), site.paths
        self._routes = {run: Routes(query, own, run, paths[run], records.get(run, [])) for run in runs}
        self._eligible = {run: paths[run].planar == self._station.planar for run in runs}
        if query.run in runs:
            self._eligible[query.run] &= np.abs(own.travel - own.travel[own.index(query.id)]) > min_travel_m

    def run(self) -> tuple[list[Loop], list[Record]]:
        """Every candidate that was registered, the accepted first; and the loops that are worth keeping."""
        attempts: list[Attempt] = []
        if len(self._source.upright):
            for candidate, guess in self.candidates(attempts):
                if attempt := self._register(candidate, guess):
                    attempts.append(attempt)
        attempts.sort(key=lambda each: (each.reason is not Reason.OK, -each.winner.agreement.score))
        loops, records = [], []
        for at, attempt in enumerate(attempts):
            if not any(self._repeats(attempt, better) for better in attempts[:at]):
                loop, record = self._judge(attempt, attempts)
                loops.append(loop)
                records += [record] if record else []
        return sorted(loops, key=lambda loop: not loop.result.accepted), records

    def candidates(self, attempts: list[Attempt]) -> Iterator[tuple[Key, Array | None]]:
        """Those that are predicted, with their poses, and then those that look alike."""
        tried: list[Key] = []
        for candidate, prediction in self._predicted()[:_MOST_PREDICTED]:
            tried.append(candidate)
            yield candidate, prediction.pose
        found = [attempt.candidate for attempt in attempts if attempt.reason is Reason.OK]
        for candidate in self._alike():
            if len(tried) + bool(found) >= _MOST_CANDIDATES:
                break
            if not any(self._same_visit(candidate, other) for other in tried + found):
                tried.append(candidate)
                yield candidate, None

    def _predicted(self) -> list[tuple[Key, Motion]]:
        """For each route, the keyframe nearest to where it puts the query; the surest first."""
        found = []
        for run, routes in self._routes.items():
            seen = set()
            for route in routes.all:
                index, distance = self._nearest(run, route.far, routes.position(route))
                if distance < self._reach and (index, route.trusted) not in seen:
                    seen.add((index, route.trusted))
                    key = Key(run, self._site.paths[run].ids[index])
                    found.append((not route.trusted, key, routes.predict(route, index)))
        different: list[tuple[Key, Motion]] = []
        for _, key, motion in sorted(found, key=lambda each: (each[0], each[2].shift_variance)):
            sure = motion.shift_variance < self._reach**2
            if sure and not any(self._same_visit(key, other) for other, _ in different):
                different.append((key, motion))
        return different

    def _alike(self) -> Iterator[Key]:
        """By the place descriptor, without those that the odometry puts far away."""
        rows = self._site.rows_of(self._eligible)
        if not len(rows):
            return
        matches = [match for each in self._orientations for match in self._site.places.search(each, rows)]
        matches.sort(key=lambda match: -match.similarity)
        for key, similarity in matches[:_LOOKED_THROUGH]:
            if similarity < _LIKENESS_SHARE * matches[0].similarity:
                return
            routes, index = self._routes[key.run], self._site.paths[key.run].index(key.id)
            own = next(routes.to(index), None)
            if own is not None and own.record is None:
                by_odometry = routes.predict(own, index)
                beyond = max(np.linalg.norm(by_odometry.pose[:3, 3]) - 2 * self._reach, 0.0)
                if not verdict.cycle_closes(beyond, 0.0, *by_odometry[1:]):
                    continue
            yield key

    def _nearest(
        self, run: str, beside: int, position: Array, within_m: float = math.inf
    ) -> tuple[int, float]:
        """The eligible keyframe nearest to a position, in the segment of `beside` and near it in travel."""
        path = self._site.paths[run]
        near = (path.segments == path.segments[beside]) & (
            np.abs(path.travel - path.travel[beside]) < within_m
        )
        offsets = path.poses[:, :3, 3] - position
        squares = np.where(near & self._eligible[run], np.einsum("ij,ij->i", offsets, offsets), np.inf)
        return int(squares.argmin()), math.sqrt(squares.min())

    def _same_visit(self, first: Key, second: Key) -> bool:
        if first.run != second.run:
            return False
        path = self._site.paths[first.run]
        a, b = path.index(first.id), path.index(second.id)
        return bool(path.segments[a] == path.segments[b] and abs(path.travel[a] - path.travel[b]) < _VISIT_M)

    @functools.cached_property
    def _overheads(self) -> list[Overhead]:
        return [Overhead(each) for each in self._orientations]

    def _register(self, candidate: Key, guess: Array | None, *, final: bool = False) -> Attempt | None:
        path = self._site.paths[candidate.run]
        index = path.index(candidate.id)
        target = self._site.submap(candidate, self._size, _stretch(self._eligible[candidate.run], index))
        pair, expected = (
            SubmapPair(self._source, target, self._budget),
            self._routes[candidate.run].expect(index),
        )
        guesses, found = [] if guess is None else [guess], []
        if expected is not None and verdict.pins_pose(*expected[1:], self._size):
            found = [each for each in pair.align([expected.pose]) if expected.admits(each.pose)]
        if not (found and verdict.is_plausible(found[0].agreement)):
            guesses += [pose for each in self._overheads for pose in each.guesses(target, _GUESSES)]
            found = pair.align(guesses)
        if not found:
            return None
        admitted = [each for each in found if expected is None or expected.admits(each.pose)]
        if not admitted or verdict.is_outclassed(admitted[0].agreement, found[0].agreement):
            admitted, expected = found, None
        winner = admitted[0]
        pose = path.poses[index] @ winner.pose
        nearest, distance = self._nearest(candidate.run, index, pose[:3, 3], 3 * self._reach)
        nearer = distance < np.linalg.norm(winner.pose[:3, 3]) - _NEARER_M
        if nearer and not final and verdict.is_promising(winner.agreement):
            neighbour = Key(candidate.run, path.ids[nearest])
            return self._register(neighbour, inverse(path.poses[nearest]) @ pose, final=True)
        return self._attempt(candidate, pair, winner, admitted[1:], expected)

    def _attempt(
        self,
        candidate: Key,
        pair: SubmapPair,
        winner: Alignment,
        rivals: list[Alignment],
        expected: Motion | None,
    ) -> Attempt:
        observability, pose = None, winner.pose
        if verdict.is_plausible(winner.agreement):
            pose = pair.refine(pose, pair.near(pose), FINE)
            observability = pair.observability(pose)
        near = np.linalg.norm(pose[:3, 3]) < self._reach
        others = [rival.agreement for rival in rivals]
        reason = verdict.judge_alignment(winner.agreement, others, observability, bool(near), self._settings)
        motion = pair.near(pose) if observability is None else as_motion(pose, observability, pair)
        self._budget.lap("refinement")
        return Attempt(
            candidate, pair, winner._replace(pose=pose), rivals, expected, observability, motion, reason
        )

    def _record(self, attempt: Attempt) -> Record:
        return Record(self._query, attempt.candidate, attempt.motion, False)

    def _agree(self, first: Attempt, second: Attempt) -> bool:
        run = first.candidate.run
        return run != second.candidate.run or self._routes[run].agree(
            self._record(first), self._record(second)
        )

    def _repeats(self, attempt: Attempt, better: Attempt) -> bool:
        same = attempt.candidate == better.candidate
        return same or (
            self._same_visit(attempt.candidate, better.candidate) and self._agree(attempt, better)
        )

    def _judge(self, attempt: Attempt, attempts: list[Attempt]) -> tuple[Loop, Record | None]:
        reason, record, confirming, contradicted = attempt.reason, None, 0, False
        if reason is Reason.OK:
            votes = self._routes[attempt.candidate.run].votes(self._record(attempt), self._size)
            elsewhere = [
                other.winner.agreement
                for other in attempts
                if other.observability is not None and not self._agree(attempt, other)
                if other.expected is not None or attempt.expected is None
            ]
            support = verdict.LoopSupport(
                len(votes.confirming),
                votes.confirmed_over_m,
                votes.contradicting,
                votes.odometry_contradicts,
                attempt.expected is not None and verdict.cycle_is_tight(*attempt.expected[1:], self._size),
            )
            reason = verdict.judge_loop(
                attempt.winner.agreement,
                elsewhere,
                support,
                lambda: self._stands_alone(attempt),
                self._settings,
            )
            confirming, contradicted = support.confirming, support.contradicted
            if reason is not Reason.AMBIGUOUS and not support.odometry_contradicts:
                record = self._record(attempt)._replace(accepted=reason is Reason.OK)
        ends = [self._site.station(key).position for key in (self._query, attempt.candidate)]
        result = loop_result(attempt[1:4], attempt.observability, reason, ends, self._settings, self._budget)
        return Loop(attempt.candidate.id, attempt.candidate.run, result, confirming, contradicted), record

    def _stands_alone(self, attempt: Attempt) -> bool:
        """Whether `register_clouds`, which knows nothing of this search, accepts the same pose."""
        source, target = attempt.pair.source, attempt.pair.target
        planar = source.cloud.planar
        if planar and attempt.winner.pose[2, 2] < 0:  # one scanner is upside down
            return False
        motion = "planar" if planar else "free"
        settings = dataclasses.replace(self._settings, voxel_size=self._size, motion=motion, certifier="none")
        budget = self._budget
        result = register_clouds(source.cloud, target.cloud, settings=settings, budget=budget)
        return result.accepted and attempt.pair.same(result.T_target_source, attempt.winner.pose)


def _stretch(eligible: Array, index: int) -> range:
    """The unbroken range of eligible keyframes around one."""
    gaps = np.flatnonzero(~eligible)
    return range(gaps[gaps < index].max(initial=-1) + 1, gaps[gaps > index].min(initial=len(eligible)))
