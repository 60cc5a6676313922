"""The proof that no pose far from ours scores as well, or the search that finds one that does."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import OutOfTime
from ..geometry import rotation_from_vector, transform_from
from ..solver.hypotheses import NEAR_INLIER, by_degree, grow_hypotheses
from .pose_boxes import BoxSearch, TooFine, pose_at
from .pose_chords import Enclosure, shrink
from .pose_pruning import FEW_ENOUGH, hard_to_colour, well_connected, wide_graph
from .pose_rotations import open_rotations
from .pose_score import OutOfWork, Region, Scoring, Work, region_to

_TIE = 1e-9  # scores that differ by less than this share are equally good
_LARGEST_LENGTH = 1e12  # in units of the smallest bound; the kernels square lengths in float32
_SMALL_GRAPH = 1500  # matches, whose graph costs too little to do without
_WORTH_A_ROUND = 0.2  # the share of matches that colouring must drop for another round to follow
_HYPOTHESES = 12  # cliques that are fitted in the hope of a rival
_PROMISING_SUPPORT = 0.7  # of our score: a hypothesis with fewer inliers is not polished
_WORK_TO_POLISH = 10  # for each match
# Tightening may spend this share of the work so far, or this much work if that is more.
_TIGHTENING_SHARE, _TIGHTENING_WORK = 0.25, 1_000_000
# One step of it keeps this share of both the angle and the distance, or this share of one alone.
_BOTH_TIGHTER, _ONE_TIGHTER = 0.8, 0.6


@dataclass(frozen=True, eq=False)
class Findings:
    enclosure: Enclosure
    rival: Array | None  # a pose outside the claim that scores as well as ours
    neighbour: Array | None  # one within the claim that does, with inliers of its own
    obstacle: type[Exception] | None  # what stopped the search
    boxes: int


class _Refuted(Exception):
    """A rival has been found."""


def search_poses(scoring: Scoring, claim: Region, gap: float, work: Work) -> Findings:
    """Confine all poses that score as well as ours to `claim`, and then to less while that is cheap."""
    search, obstacle = _PoseSearch(scoring, claim, work), None
    try:
        search.try_nearby_rivals()
        if scoring.least > 0:
            search.drop_matches()
            search.bound_the_shift()
            search.confine()
            search.tighten(gap)
    except (_Refuted, OutOfWork, OutOfTime, TooFine) as stop:
        obstacle = type(stop)
    boxes = search.boxes.boxes if search.boxes else 0
    return Findings(search.enclosure(), search.rival, search.neighbour, obstacle, boxes)


class _PoseSearch:
    """`known` is true at every moment, so the search can be stopped at any."""

    def __init__(self, scoring: Scoring, claim: Region, work: Work) -> None:
        self.all_matches = self.scoring = scoring
        self.claim, self.work = claim, work
        self.known = Enclosure(Region(math.pi, math.inf), float(len(scoring.bounds)))
        self.boxes: BoxSearch | None = None
        self.rival: Array | None = None
        self.neighbour: Array | None = None
        self.rival_score = self.neighbour_score = scoring.own * (1 - _TIE)
        self.reached = Region(0.0, 0.0)  # by good poses, so no tightening can go below it

    def enclosure(self) -> Enclosure:
        if self.boxes is not None:
            region, best_score = self.boxes.enclosure()
            self.known = Enclosure(self.known.region.common(region), min(self.known.best_score, best_score))
        return self.known

    def try_nearby_rivals(self) -> None:
        """Our pose's own local optimum, and a half turn about the line that its inliers may lie on."""
        self.work.spend(0)
        scoring = self.scoring
        inliers = scoring.points[scoring.inliers()]
        axis = np.linalg.eigh(inliers.T @ inliers)[1][:, 2] if scoring.motion == "free" else np.eye(3)[2]
        self.consider(scoring.polished(np.eye(4)))
        self.consider(transform_from(rotation_from_vector(math.pi * axis), 0.0))
        if self.rival is not None:  # a pose so easily beaten probably has a far better rival
            with contextlib.suppress(OutOfWork):
                self.try_cliques(self.graph())
        self.stop_if_refuted()

    def drop_matches(self) -> None:
        """Rounds of pruning, each on a graph that is sorted by the degrees which the last one left."""
        first_round = True
        while self.scoring.inliers_needed > 1:
            if self.has_few_matches() and not (first_round and len(self.scoring.bounds) <= _SMALL_GRAPH):
                return
            self.keep(well_connected(self.scoring, self.graph(), self.work))
            unexplained = np.count_nonzero(self.scoring.costs(np.eye(4)) > NEAR_INLIER)
            if self.has_few_matches() and not (first_round and 4 * unexplained >= self.scoring.least):
                return
            graph = self.graph()
            if first_round:
                self.try_cliques(graph)
            if self.has_few_matches():
                return
            self.keep(hard_to_colour(self.scoring, graph, self.work))
            if len(self.scoring.bounds) > (1 - _WORTH_A_ROUND) * len(graph):
                return
            first_round = False
            del graph  # or two would be in memory at once

    def has_few_matches(self) -> bool:
        return len(self.scoring.bounds) <= FEW_ENOUGH * self.scoring.least

    def graph(self) -> Array:
        return wide_graph(self.scoring, self.work)

    def keep(self, rows: Array) -> None:
        self.scoring = self.scoring.take(rows)
        self.known = self.known._replace(best_score=min(self.known.best_score, float(len(rows))))

    def try_cliques(self, graph: Array) -> None:
        """Fit the large cliques that our pose does not explain, which refutes a wrong pose at once."""
        scoring = self.scoring
        self.work.spend(graph.size // 3)
        used = scoring.costs(np.eye(4)) <= NEAR_INLIER
        seeds = by_degree(kernels.graph.degrees(graph), ~used)
        matches = scoring.as_matches()
        grown = grow_hypotheses(matches, graph, seeds, used, _HYPOTHESES, scoring.model, self.work.budget)
        for pose in grown.poses[grown.supports >= _PROMISING_SUPPORT * scoring.own]:
            self.consider(self.all_matches.polished(pose))
        self.stop_if_refuted()

    def bound_the_shift(self) -> None:
        """The first finite region. Where few outliers are left, shrinking that is the whole proof."""
        scoring = self.scoring
        arms, distances = (np.linalg.norm(side, axis=1) for side in (scoring.points, scoring.targets))
        # A turn keeps each point's distance from the anchor, so a pose that explains a match has a shift
        # between these two lengths.
        margins = scoring.bounds + scoring.rounding
        shortest, longest = np.abs(arms - distances) - margins, arms + distances + margins
        region = Region(math.pi, float(np.sort(longest)[-scoring.inliers_needed]))
        rows = np.flatnonzero(shortest <= region.translation)
        self.keep(rows[np.argsort(scoring.costs(np.eye(4))[rows], kind="stable")])  # as the kernels like them
        self.known = shrink(self.scoring, self.known._replace(region=region), self.work)

    def confine(self) -> None:
        if self.claim.holds(self.known.region):
            return
        scoring, tried = self.scoring, 0.0
        for score, centre in self.start_boxes().confine(self.claim, self.known.region):
            # Most good centres lie on the slope of our own peak, so only one that is clearly better is tried.
            if score > tried + 0.1 * (scoring.own - tried) or score >= scoring.own:
                tried = score
                self.work.spend(_WORK_TO_POLISH * len(scoring.bounds))
                self.consider(pose_at(centre))
                self.consider(scoring.polished(pose_at(centre)))
                self.stop_if_refuted()
        self.known = shrink(scoring, self.enclosure(), self.work)

    def start_boxes(self) -> BoxSearch:
        scoring, rotations = self.scoring, None
        if max(np.abs(part).max() for part in scoring[:3]) > _LARGEST_LENGTH or self.claim.translation <= 0:
            raise TooFine
        if scoring.motion == "free" and self.known.region.rotation_rad > 1:
            rotations = open_rotations(scoring, self.work)
        if rotations is not None:
            region = self.known.region.common(Region(rotations.widest_rad, math.inf))
            self.known = self.known._replace(region=region)
        self.boxes = BoxSearch(scoring, self.known, self.claim, rotations, self.work)
        return self.boxes

    def tighten(self, gap: float) -> None:
        """Claim less and less, until the gap is closed or a step would cost too much."""
        work, scoring = self.work, self.scoring
        extra = max(int(_TIGHTENING_SHARE * work.spent), _TIGHTENING_WORK)
        work.allowed = min(work.allowed, work.spent + extra)
        inlier_cost = np.count_nonzero(scoring.inliers()) - scoring.own
        allowed_gap = gap * inlier_cost + 2 * (scoring.own - scoring.least)
        while self.known.best_score - scoring.own > allowed_gap and (wanted := self.tighter_claim()):
            boxes = self.boxes or self.start_boxes()
            if boxes.work_to_reopen(wanted, self.known.region) > work.allowed - work.spent:
                return
            for score, centre in boxes.confine(wanted, self.known.region):
                if score >= scoring.own:  # this claim is false, so the next will be wider
                    self.reached = Region(*np.maximum(self.reached, region_to(pose_at(centre))))
                    self.consider(scoring.polished(pose_at(centre)))
                    break
            self.known = shrink(scoring, self.enclosure(), work)

    def tighter_claim(self) -> Region | None:
        """If the angle moves the inliers much farther than the distance, or the reverse, it shrinks alone."""
        region = np.array(self.known.region)
        moves = region * [self.scoring.lever(), 1]
        floor = np.divide(self.reached, _ONE_TIGHTER)
        alone = np.where(moves * _ONE_TIGHTER > moves.min(), _ONE_TIGHTER, 1.0)
        for shares in (alone, _BOTH_TIGHTER):
            wanted = np.minimum(np.maximum(shares * region, floor), region)
            if (wanted < 0.9 * region).any():
                return Region(*wanted.tolist())
        return None

    def consider(self, pose: Array) -> None:
        """Keep `pose` if it is the best rival so far, or the best other explanation within the claim."""
        score, region = self.all_matches.score(pose), region_to(pose)
        if self.claim.holds(region):
            if score >= self.scoring.own:
                self.reached = Region(*np.maximum(self.reached, region))
            if score >= self.neighbour_score and self.has_own_inliers(pose):
                self.neighbour, self.neighbour_score = pose, score
        elif score >= self.rival_score:
            self.rival, self.rival_score = pose, score

    def has_own_inliers(self, pose: Array) -> bool:
        """Whether `pose` is another explanation of the matches, rather than ours a little improved."""
        under_ours = self.all_matches.costs(np.eye(4))[self.all_matches.costs(pose) <= 1]
        return bool(np.count_nonzero(under_ours > NEAR_INLIER) >= max(len(under_ours) / 4, 2))

    def stop_if_refuted(self) -> None:
        if self.rival is not None:
            raise _Refuted
