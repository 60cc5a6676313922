"""Branch and bound over poses. A box is an interval for each of a rotation vector's and a shift's numbers.

A box is dropped once no pose in it can score as well as ours. It is set aside once it lies wholly within the
claimed region, and otherwise split. The boxes that remain hold every good pose at all times.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..geometry import rotation_from_vector, transform_from
from ..kernels.bitsets import pack, sizes
from ..kernels.vectorised.poses import CHILDREN, cap_table, line_table
from .pose_chords import Enclosure, reach_in
from .pose_rotations import OpenRotations
from .pose_score import Region, Scoring, Work

_WORK_PER_CALL = 1 << 18  # a few milliseconds compiled
_WORK_IN_SMALL_BOXES = 3  # for each match; in a large box it is 1
_WORK_PER_BOX = 64  # beside its matches
_CALL_OVERHEAD = 8192
_MOST_HALVINGS = 44  # of one side; until then the centres are exact in float64
# A box counts as large above this angle, and if it moves a typical inlier by more than this many bounds.
_LARGE_ANGLE_RAD, _LARGE_MOVE = 0.01, 1.7
_LEAST_LEVER_SHARE = 0.85  # of the longest: a long thin box has a large remainder in its bound
_FREE = {"free": [1, 1, 1, 1, 1, 1], "yaw": [0, 0, 1, 1, 1, 1], "planar": [0, 0, 1, 1, 1, 0]}
_PARTS = np.repeat(np.eye(2), 3, axis=0)  # adds up the rotation's three numbers, and the shift's
_SIGNS = np.array(list(itertools.product((-1.0, 1.0), repeat=4)))


class TooFine(Exception):
    """Boxes would have to be smaller than rounding allows."""


class _Size(NamedTuple):
    """What all boxes of one depth have in common."""

    half: Array  # (6,) half-sides
    offsets: Array  # (CHILDREN, 6) where they lie around their parent's centre
    large: bool  # which of the kernel's two bounds suits them
    table: Array  # the matches, as that bound takes them


class _Boxes(NamedTuple):
    """Boxes of one size."""

    centres: Array  # (B, 6)
    upper: Array  # (B,) bounds on the score
    nearby: Array  # (B, words) the matches that can score in each
    work: Array  # (B,) of splitting each


class BoxSearch:
    def __init__(
        self, scoring: Scoring, known: Enclosure, claim: Region, rotations: OpenRotations | None, work: Work
    ) -> None:
        self.boxes = 0  # examined so far
        self._scoring, self._rotations, self._work = scoring, rotations, work
        self._line_table = line_table(*scoring[:4])
        self._typical_bound = float(np.median(scoring.bounds))
        self._levers = _levers(scoring, claim)
        self._sizes = [self._size(_first_box(scoring, known.region), np.zeros((1, 6)))]  # at each depth
        self._waiting: dict[int, list[_Boxes]] = defaultdict(list)
        self._waiting_work: dict[int, int] = defaultdict(int)
        self._inside: dict[int, list[tuple[Array, Array]]] = defaultdict(list)
        self._inside[0].append((np.zeros((1, 6)), np.array([known.best_score])))

    def confine(self, claim: Region, known: Region) -> Iterator[tuple[float, Array]]:
        """Split until every box lies within `claim`. Good poses are known to lie within `known`.

        On the way it yields the best centre of each batch that lies outside the claim, with its rough score.
        """
        self._reopen(claim, known)
        while self._waiting:
            depth = self._next_depth()
            found, nearby = self._split_some(depth)
            if not len(found):
                continue
            self._file(depth + 1, found[:, :6], found[:, 6], nearby, claim, known)
            scores = np.where(_within(found[:, :6], claim), -1.0, found[:, 7])
            best = scores.argmax()
            if scores[best] > 0:
                yield float(scores[best]), found[best, :6]

    def enclosure(self) -> Enclosure:
        """What has been proved so far."""
        groups = [(depth, *part[:2]) for depth, parts in self._waiting.items() for part in parts]
        groups += [(depth, *part) for depth, parts in self._inside.items() for part in parts]
        extent, best_score = np.zeros(2), self._scoring.own
        for depth, centres, upper in groups:
            extent = np.maximum(extent, _lengths(np.abs(centres) + self._sizes[depth].half).max(axis=0))
            best_score = max(best_score, float(upper.max()))
        return Enclosure(Region(min(float(extent[0]), math.pi), float(extent[1])), best_score)

    def work_to_reopen(self, claim: Region, known: Region) -> int:
        """What `confine` would spend on the first split of the boxes that have been set aside."""
        outside = sum(
            np.count_nonzero(~_within(np.abs(centres) + self._sizes[depth].half, claim))
            for depth, parts in self._inside.items()
            for centres, _ in parts
        )
        return int(outside * (_WORK_IN_SMALL_BOXES * sizes(self._nearby(known)) + _WORK_PER_BOX))

    def _nearby(self, region: Region) -> Array:
        scoring = self._scoring
        lengths = np.linalg.norm(scoring.targets - scoring.points, axis=1)
        return pack(lengths - reach_in(scoring, region) <= scoring.bounds)

    def _reopen(self, claim: Region, known: Region) -> None:
        """Boxes that were set aside have given up their lists of matches, to save memory."""
        nearby = self._nearby(known)
        inside, self._inside = self._inside, defaultdict(list)
        for depth, parts in inside.items():
            centres, upper = (np.concatenate(part) for part in zip(*parts, strict=True))
            self._file(
                depth, centres, upper, np.broadcast_to(nearby, (len(upper), len(nearby))), claim, known
            )

    def _file(
        self, depth: int, centres: Array, upper: Array, nearby: Array, claim: Region, known: Region
    ) -> None:
        """Drop the boxes that lie beyond `known`, set aside those within `claim`, and queue the rest."""
        distances, half = np.abs(centres), self._sizes[depth].half
        possible = _within(np.maximum(distances - half, 0) * (1 - 1e-12), known)
        if self._rotations is not None:
            possible &= self._rotations.meet(centres[:, :3], half[:3])
        inside = _within(distances + half, claim)
        if (aside := possible & inside).any():
            self._inside[depth].append((centres[aside], upper[aside]))
        if (left := possible & ~inside).any():
            nearby = nearby[left]
            per_match = 1 if self._sizes[depth].large else _WORK_IN_SMALL_BOXES
            work = per_match * sizes(nearby) + (_WORK_PER_BOX + nearby.shape[1])
            self._waiting[depth].append(_Boxes(centres[left], upper[left], nearby, work))
            self._waiting_work[depth] += int(work.sum())

    def _next_depth(self) -> int:
        """The deepest that can fill a call, which keeps memory small; else the shallowest, to fill them."""
        full = [depth for depth in self._waiting if self._waiting_work[depth] >= _WORK_PER_CALL]
        return max(full) if full else min(self._waiting)

    def _split_some(self, depth: int) -> tuple[Array, Array]:
        """Split one call's worth of boxes. They stay in the queue until nothing can stop that any more."""
        half, offsets, large, table = self._size_at(depth + 1)
        parts = self._waiting[depth]
        if len(parts) > 1:
            parts[:] = [_Boxes(*(np.concatenate(part) for part in zip(*parts, strict=True)))]
        totals = parts[0].work[: _WORK_PER_CALL // _WORK_PER_BOX].cumsum()
        count = min(int(totals.searchsorted(_WORK_PER_CALL)) + 1, len(totals))
        self._work.spend(int(totals[count - 1]) + _CALL_OVERHEAD)

        def split(centres: Array, nearby: Array) -> tuple[Array, Array]:
            return kernels.poses.split(table, centres, nearby, offsets, half, self._scoring.least, large)

        children = self._work.share(split, parts[0].centres[:count], parts[0].nearby[:count], numpy_parts=4)
        self.boxes += CHILDREN * count
        self._waiting_work[depth] -= int(totals[count - 1])
        parts[0] = _Boxes(*(part[count:] for part in parts[0]))
        if not len(parts[0].upper):
            del self._waiting[depth]
        found, nearby = zip(*children, strict=True)
        return np.concatenate(found), np.concatenate(nearby)

    def _size_at(self, depth: int) -> _Size:
        """Each depth halves, four times over, the side that moves the inliers most."""
        if depth == len(self._sizes):
            half, steps = self._sizes[-1].half.copy(), np.zeros((4, 6))
            for step in steps:
                side = (half * self._levers).argmax()
                step[side] = half[side] = half[side] / 2
            if (half < self._sizes[0].half * 0.5**_MOST_HALVINGS).any() or not half.any():
                raise TooFine
            self._sizes.append(self._size(half, _SIGNS @ steps))
        return self._sizes[depth]

    def _size(self, half: Array, offsets: Array) -> _Size:
        angle, shift = math.hypot(*half[:3]), math.hypot(*half[3:])
        moves = math.hypot(*(half * self._levers)[:3]) + shift
        if angle > _LARGE_ANGLE_RAD and moves > _LARGE_MOVE * self._typical_bound:
            return _Size(half, offsets, True, cap_table(*self._scoring[:4], shift))
        return _Size(half, offsets, False, self._line_table)


def pose_at(centre: Array) -> Array:
    return transform_from(rotation_from_vector(centre[:3]), centre[3:])


def _lengths(rows: Array) -> Array:
    """(B, 2): the angle and the distance of each row of six numbers."""
    return np.sqrt((rows * rows) @ _PARTS)


def _within(rows: Array, region: Region) -> Array:
    lengths = _lengths(rows)
    return (lengths[:, 0] <= region.rotation_rad) & (lengths[:, 1] <= region.translation)


def _levers(scoring: Scoring, claim: Region) -> Array:
    """How far a unit step in each of the six numbers moves a typical inlier."""
    squares = (scoring.points[scoring.inliers()] ** 2).mean(axis=0)
    levers = np.sqrt(squares.sum() - squares)
    # Inliers close to the anchor hardly move, but a box must still come to fit within the claimed angle.
    longest = max(
        levers.max(), min(claim.translation, float(np.median(scoring.bounds))) / claim.rotation_rad / 2
    )
    return np.append(np.maximum(levers, _LEAST_LEVER_SHARE * longest), np.ones(3))


def _first_box(scoring: Scoring, region: Region) -> Array:
    """Half-sides that cover `region`, rounded up to four binary digits so that splitting is exact."""
    fractions, exponents = np.frexp(np.repeat(region, 3) * _FREE[scoring.motion])
    return np.ldexp(np.ceil(16 * fractions) / 16, exponents)
