"""Placing the query's submap in one candidate's."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...arrays import Array
from ...budget import Budget
from ...geometry import inverse
from ...geometry.priors import Prior
from ...result import Reason
from ...scan_matching.evidence import ON, TRACKING, Overlay, measure, overlay, polish, sides_seen
from ...scan_matching.motion import even_covariance
from ...scan_matching.place import LOOP_PLACES, MOSTLY, PROMISING, Placement, follow, place, repeats_of
from ...scan_matching.rule import RULES
from ...scan_matching.search import Scope, count_places
from ...scan_matching.verdict import (
    DEGENERATE,
    Ruling,
    is_contradicted,
    is_repeat,
    lead_needed,
    with_min_overlap,
)
from ...settings import Settings
from .candidates import Candidates
from .keyframe import Key
from .submaps import Submap

_SEARCHED_REACHES = 1.5
_PINNING_M = 0.7
_USUAL_FIT, _CLEAN_FIT = 0.85, 0.96  # of any true loop, and of one in which next to nothing conflicts
_NEARER_M = 2.5  # a neighbour of the candidate takes its place if it is this much nearer to the query
_DETOUR = 2.5  # that neighbour is sought along the path, within this many times the candidate's distance
_BEND_VARIANCES = 0.15**2, 0.02**2  # of the shift and turn between a 2D submap and its newest scan
_SUBMAP_SLACK = 0.015  # of the scan's slack: the errors of the steps that the two submaps are made of
_CHANGED_PATCHES = 1.5  # fewer may be noise

_CONTRADICTED = Ruling(Reason.INCONSISTENT, "The candidate's surfaces lie where the query saw free space.")
_OTHER_SIDE = Ruling(Reason.INCONSISTENT, "The two saw opposite faces of what they seem to share.")
OTHER_CONTENTS = Ruling(Reason.INCONSISTENT, "The walls agree, but what stands between them does not.")


class Trial(NamedTuple):
    candidate: Key
    target: Submap
    placement: Placement  # from these two submaps, and the prediction if it is `expected`
    measured: Prior  # T_candidate_query
    expected: bool  # it lies where the odometry and the accepted loops put it
    pinned: bool  # and it is on the query's own path, where those leave no room for another place
    surprise: float  # in nats, under that prediction

    @property
    def confidence(self) -> float:
        return self.placement.ruling.confidence

    @property
    def is_promising(self) -> bool:
        return self.confidence > PROMISING


class Verifier:
    """For one query."""

    def __init__(self, candidates: Candidates, settings: Settings, budget: Budget) -> None:
        self._candidates, self._settings, self._budget = candidates, settings, budget
        self._query = candidates.submap

    def verify(self, candidate: Key, guess: Array | None = None, *, final: bool = False) -> Trial | None:
        """None if no pose is found at all. Unless `final`, a nearer neighbour may replace the candidate."""
        candidates = self._candidates
        path = candidates.site.paths[candidate.run]
        index = path.index(candidate.id)
        target = candidates.submap_of(candidate, candidates.voxel_size)
        prior = candidates.routes[candidate.run].expect(index)
        placement, expected = self._place(target, prior, guess)
        if placement.measured is None:
            return None
        pinned = bool(
            expected and prior and prior.deviation < _PINNING_M and candidates.is_on_own_path(candidate)
        )
        surprise = (
            prior.surprise(placement.measured[0], self._query.scan.slack) if expected and prior else 0.0
        )
        trial = Trial(candidate, target, placement, placement.measured, expected, pinned, surprise)
        if not trial.is_promising:
            return trial
        pose, apart = path.poses[index] @ trial.measured[0], math.hypot(*trial.measured[0][:3, 3])
        nearest, distance = candidates.nearest(candidate.run, index, pose[:3, 3], _DETOUR * apart)
        if not final and distance < apart - _NEARER_M:
            neighbour = Key(candidate.run, path.ids[nearest])
            return self.verify(neighbour, inverse(path.poses[nearest]) @ pose, final=True)
        sides = sides_seen(self._query.scan, target.map, placement.found[0])
        if veto := self._veto(trial, apart, *sides):
            return trial._replace(placement=placement._replace(ruling=veto))
        return trial._replace(measured=self._refined(trial, *sides))

    def _place(self, target: Submap, expected: Prior | None, guess: Array | None) -> tuple[Placement, bool]:
        """Where it is expected. A candidate that only looks alike is also searched all over."""
        scan, strictness = self._query.scan, self._settings.strictness
        scope = Scope(expected, [] if guess is None else [guess], partial=True)
        scope = scope._replace(radius=_SEARCHED_REACHES * self._candidates.reach_m)
        if expected and expected.deviation < self._candidates.reach_m / 4:
            placement = follow(scan, target.map, expected, _USUAL_FIT, strictness, MOSTLY)
            lead = placement.ruling.confidence * placement.ruling.needed
            if placement.sure and lead >= lead_needed(LOOP_PLACES, RULES[scan.planar], strictness):
                return placement, True
        if expected:
            placement = place(scan, target.map, scope, strictness, 1, self._budget)
            if guess is not None or placement.ruling.confidence > PROMISING:
                return placement, True
        places = count_places(scan, target.map, None) * self._candidates.visits
        scope = scope._replace(prior=None, places=places)
        return place(scan, target.map, scope, strictness, 1, self._budget), False

    def _veto(self, trial: Trial, apart_m: float, same_side: float, other_side: float) -> Ruling | None:
        """What no further evidence can mend."""
        winner, beyond_m = trial.placement.found[0], apart_m - self._candidates.reach_m
        if beyond_m > 0:
            return Ruling(Reason.LOW_OVERLAP, f"The sensors are {beyond_m:.1f} m too far apart for a loop.")
        if trial.placement.observability is None or trial.placement.free_directions:
            return DEGENERATE
        if not (
            ruling := with_min_overlap(Ruling(Reason.OK, ""), winner, self._settings.min_overlap)
        ).accepted:
            return ruling
        query, target = self._query, trial.target
        thin_walls = query.scan.planar and winner.fit > _CLEAN_FIT  # whose two faces do lie together
        if other_side > max(same_side / 2, _CHANGED_PATCHES) and not thin_walls:
            return _OTHER_SIDE
        back = overlay(target.scan, query.map, inverse(winner.pose), (), rays=True)
        if is_contradicted(back, query.scan.planar):
            return _CONTRADICTED
        if query.scan.planar or trial.pinned:
            return None
        if trial.placement.sure:  # then no rays have been cast yet
            winner = overlay(query.scan, target.map, winner.pose, (), rays=True)
        differ = _have_other_contents((query, winner), (target, back)) or self._is_another_bay(trial)
        return OTHER_CONTENTS if differ else None

    def _is_another_bay(self, trial: Trial) -> bool:
        """In a scene that repeats, only small things tell its bays apart, so look at half the voxel size."""
        candidates, winner = self._candidates, trial.placement.found[0]
        copies = repeats_of(self._query.scan, trial.target.map, winner, self._budget)
        if not any(is_repeat(copy, winner, RULES[False]) for copy in copies):
            return False
        size, pose = candidates.voxel_size / 2, winner.pose
        query = candidates.site.submap(candidates.query, size)
        target = candidates.submap_of(trial.candidate, size)
        ways = (query, target, pose), (target, query, inverse(pose))
        return all(overlay(a.scan, b.map, T, (), rays=True).fit < _CLEAN_FIT for a, b, T in ways)

    def _refined(self, trial: Trial, same_side: float, other_side: float) -> Prior:
        scan, site, measured = self._query.scan, trial.target.map, trial.measured
        if scan.planar:  # a 2D submap bends, and the loop is about its newest scan
            newest = self._query.parts[0][1]
            alone = measure(newest, site, overlay(newest, site, measured[0], TRACKING[1:]))[0]
            measured = Prior(measured[0], even_covariance(*_BEND_VARIANCES, True)).fused(alone)
        else:
            measured = polish(scan.cloud, site, measured)
        # Where ICP pairs the two faces of a thin post or wall, it is pulled off by up to a voxel.
        pull = scan.voxel_size * other_side / max(same_side + other_side, 1.0)
        spread = _SUBMAP_SLACK * scan.slack + even_covariance(pull**2, 0.0, scan.planar)
        return Prior(measured[0], measured.covariance + spread)


def _have_other_contents(*sides: tuple[Submap, Overlay]) -> bool:
    """Whether each submap has things in the other's free space, and fewer that stand in both.

    If only one has, they may just have left.
    """
    moved = min(found.misses for _, found in sides)
    if moved < _CHANGED_PATCHES:
        return False
    stayed = max(submap.scan.weights @ (submap.contents & (found.states == ON)) for submap, found in sides)
    return bool(moved > stayed)
