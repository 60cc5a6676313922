"""Registering the query's submap against one candidate's."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...budget import Budget
from ...clouds.icp import CLOSE, FINE
from ...geometry import inverse
from ...registration import register_clouds
from ...result import Reason, Result
from ...settings import Settings, resolve
from ...verdict import loops as verdict
from ...verdict.loops import LoopVerdict
from ...verdict.observability import Observability
from .alignment import Alignment, SubmapPair
from .candidates import Candidates
from .keyframe import Key
from .overhead import Overhead
from .path import Motion
from .steps import as_motion
from .submaps import Submap

_GUESSES = 6  # how many poses are refined
_PEAKS = 14  # how many correlation peaks they are chosen from, when the pose has been predicted
_UNEXPECTED_GUESSES = 2  # the best peaks are refined even far from the prediction, since it may be wrong
_NEARER_M = 2.5  # a neighbour of the candidate takes its place if it is this much nearer to the query
_DETOUR = 2.5  # that neighbour is sought along the path, within this many times the candidate's distance
_BEND_VARIANCES = 0.15**2, 0.02**2  # of the shift and turn between a 2D submap and its newest scan


class Attempt(NamedTuple):
    candidate: Key
    pair: SubmapPair
    winner: Alignment
    rivals: list[Alignment]  # the other poses that the odometry and the accepted loops admit
    expected: Motion | None  # by those, if the winner is among what they admit
    pinned: bool  # whether they leave no other place
    observability: Observability | None
    verdict: LoopVerdict  # from these two submaps alone

    @property
    def is_good(self) -> bool:
        return self.verdict.reason is Reason.OK

    @property
    def motion(self) -> Motion:
        pose = self.winner.pose
        return as_motion(pose, self.observability, self.pair) if self.observability else self.pair.near(pose)


class Verifier:
    """For one query."""

    def __init__(self, candidates: Candidates, settings: Settings, budget: Budget) -> None:
        self._candidates, self._settings, self._budget = candidates, settings, budget
        self._registered: dict[Key, Result] = {}

    def verify(self, candidate: Key, guess: Array | None = None, *, final: bool = False) -> Attempt | None:
        """None if no pose is found at all. Unless `final`, a nearer neighbour may replace the candidate."""
        candidates, site = self._candidates, self._candidates.site
        path = site.paths[candidate.run]
        index = path.index(candidate.id)
        target = site.submap(candidate, candidates.voxel_size, candidates.stretch(candidate.run, index))
        pair = SubmapPair(candidates.orientations[0], target, self._budget)
        expected = candidates.routes[candidate.run].expect(index)
        found = self._align(candidate, pair, guess, expected)
        if not found:
            return None
        admitted = [each for each in found if expected is None or expected.admits(each.pose)]
        if not admitted or verdict.is_outclassed(admitted[0].agreement, found[0].agreement):
            admitted, expected = found, None
        winner = admitted[0]
        if not final and verdict.is_promising(winner.agreement):
            pose, apart = path.poses[index] @ winner.pose, float(np.linalg.norm(winner.pose[:3, 3]))
            nearest, distance = candidates.nearest(candidate.run, index, pose[:3, 3], _DETOUR * apart)
            if distance < apart - _NEARER_M:
                neighbour = Key(candidate.run, path.ids[nearest])
                return self.verify(neighbour, inverse(path.poses[nearest]) @ pose, final=True)
        return self._judge(candidate, pair, admitted, expected)

    def stands_alone(self, attempt: Attempt) -> bool:
        """Whether `register_clouds`, which knows nothing of this search, accepts the same pose."""
        result = self._register(attempt.candidate, attempt.pair)
        return result.accepted and attempt.pair.same(result.T_target_source, attempt.winner.pose)

    @functools.cached_property
    def scene_repeats(self) -> bool:
        source = self._candidates.orientations[0]
        if verdict.is_any_corner(source.field_of_view, source.rectilinearity, source.ceiling):
            return True
        pair = SubmapPair(source, source, self._budget)
        copies = pair.align(self._overheads[0].guesses(source, _GUESSES))
        return any(
            verdict.is_self_similar(copy.agreement) for copy in copies if not pair.same(copy.pose, np.eye(4))
        )

    @functools.cached_property
    def _overheads(self) -> list[Overhead]:
        return [Overhead(each) for each in self._candidates.orientations]

    def _align(
        self, candidate: Key, pair: SubmapPair, guess: Array | None, expected: Motion | None
    ) -> list[Alignment]:
        """From a pose that is known closely; else from above; else, lacking gravity, from features."""
        if expected is not None and verdict.pins_pose(*expected[1:], pair.voxel_size):
            found = pair.align([expected.pose])
            if expected.admits(found[0].pose) and verdict.confidence_of(found[0].agreement, True) >= 1:
                return found
        guesses = [] if guess is None else [guess]
        for overhead in self._overheads:
            peaks = overhead.guesses(pair.target, _GUESSES if expected is None else _PEAKS)
            admitted = [
                pose for pose in peaks[_UNEXPECTED_GUESSES:] if expected is None or expected.admits(pose)
            ]
            guesses += (peaks[:_UNEXPECTED_GUESSES] + admitted)[:_GUESSES]
        found = pair.align(guesses)
        ends = map(self._candidates.site.station, (self._candidates.query, candidate))
        level = pair.source.cloud.planar or all(station.up_is_known for station in ends)
        if level or guess is not None or self._registered:
            return found
        if found and verdict.confidence_of(found[0].agreement, False) >= 1:
            return found
        return pair.align([self._register(candidate, pair).T_target_source, *(each.pose for each in found)])

    def _register(self, candidate: Key, pair: SubmapPair) -> Result:
        if candidate not in self._registered:
            motion = "planar" if pair.source.cloud.planar else "free"
            settings = resolve(self._settings, {"voxel_size": pair.voxel_size, "motion": motion})
            clouds = pair.source.cloud, pair.target.cloud
            self._registered[candidate] = register_clouds(*clouds, settings=settings, budget=self._budget)
            self._budget.check("refinement")
        return self._registered[candidate]

    def _judge(
        self, candidate: Key, pair: SubmapPair, found: list[Alignment], expected: Motion | None
    ) -> Attempt:
        (pose, agreement), *rivals = found
        pinned = expected is not None and verdict.pins_place(*expected[1:], pair.voxel_size)
        observability = None
        if verdict.confidence_of(agreement, pinned) >= 1:
            pose = pair.refine(pose, pair.near(pose), FINE)
            observability = pair.observability(pose, agreement)
            if pair.source.cloud.planar:  # a 2D submap bends, and the loop is about its newest scan
                scan = SubmapPair(self._scan, pair.target, self._budget)
                pose = scan.refine(pose, Motion(pose, *_BEND_VARIANCES), CLOSE, FINE)
        beyond_m = float(np.linalg.norm(pose[:3, 3])) - self._candidates.reach_m
        others = [rival.agreement for rival in rivals]
        outcome = verdict.judge_alignment(agreement, others, observability, beyond_m, pinned, self._settings)
        self._budget.lap("refinement")
        return Attempt(
            candidate, pair, Alignment(pose, agreement), rivals, expected, pinned, observability, outcome
        )

    @functools.cached_property
    def _scan(self) -> Submap:
        source = self._candidates.orientations[0]
        return Submap.of(source.views[:1], source.cloud.voxel_size, source.level[2])
