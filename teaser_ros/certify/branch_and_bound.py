"""Branch and bound over all rotations.

A shell is the set of rotations between two angles from the estimate. Shells are bounded first, and only the
angles that they leave open are covered with boxes of rotation vectors.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..geometry import rotation_from_vector
from ..kernels.threads import ranges, spread
from ..settings import Settings
from .objective import STAGE, CostedRotation, Objective, Proof, bound_to_prove

_PAIRS_PER_CALL = 1 << 17  # regions times vectors: a millisecond compiled, some twenty in NumPy
# After this many boxes, or a twentieth of max_boxes if that is more, collinear inliers end the search.
_BOXES_FOR_A_LINE = 100_000
_SMALLEST_BOX_RAD = 1e-13
_TOO_FINE = "rounding is too coarse for this noise bound and certificate_gap"
_LARGE_ROUND = 1000  # boxes: a round this large also pays for one more local descent
_MOST_HALVINGS = 20
_SHELL_PARTS = np.linspace(0.0, 1.0, 5)
# The corners of a cube, or for yaw the ends of an interval. The first and the last are opposite.
_CORNERS = {
    False: np.array(list(itertools.product((-1.0, 1.0), repeat=3))),
    True: np.array([[0.0, 0.0, -1.0], [0.0, 0.0, 1.0]]),
}
# A cube of half-side 4 less the cube of half-side 2 inside it, as boxes of half-side 1, grouped by octant.
_RING = {
    yaw: np.array([[2 * octant + child for child in corners if (child + octant).any()] for octant in corners])
    for yaw, corners in _CORNERS.items()
}


class _Stopped(Exception):
    """The search ends early. The message names the limit, and there is none for the deadline."""


def branch_and_bound(
    objective: Objective, start: CostedRotation, claimed: float, settings: Settings, budget: Budget
) -> Proof:
    """Prove the cost `claimed`, or find the best rotation and prove that. `start` is a local minimum."""
    search = _Search(objective, start, claimed, settings, budget)
    limit, timed_out = "", False
    try:
        if search.cutoff > start.cost:
            raise _Stopped(_TOO_FINE)
        if search.cutoff > 0:
            inner, outer = search.shells()
            if inner < outer:
                search.boxes(inner, outer)
    except _Stopped as stopped:
        limit, timed_out = str(stopped), not stopped.args
    lower_bound = objective.less_rounding(min(search.discarded, search.open))
    return Proof(search.best, lower_bound, search.examined, limit, timed_out)


def _halvings(start: float, end: float) -> int:
    return min(max(math.ceil(math.log2(start / end)), 1), _MOST_HALVINGS)


class _Search:
    """Regions are in rotation-vector space, whose origin is the first estimate."""

    def __init__(
        self, objective: Objective, start: CostedRotation, claimed: float, settings: Settings, budget: Budget
    ) -> None:
        self.objective, self.claimed, self.settings, self.budget = objective, claimed, settings, budget
        self.origin = start.rotation
        self.pairs = np.empty((8, objective.count))
        source_length, target_length = objective.lengths
        np.divide(self.origin @ objective.source, source_length, out=self.pairs[:3])
        np.divide(objective.target, target_length, out=self.pairs[3:6])
        self.pairs[6], self.pairs[7] = (source_length - target_length) ** 2, source_length * target_length
        # A turn this small moves no vector by more than an eighth of its bound.
        self.negligible_rad = 1 / (8 * math.sqrt(self.pairs[7].max(initial=1.0)))
        self.examined = 0
        self.discarded = math.inf  # the least lower bound of any region that was dropped
        self.open = 0.0  # the least lower bound of any region that is still open
        self._adopt(start)

    def shells(self) -> tuple[float, float]:
        """The angles from the estimate between which a better rotation may still lie.

        One bound, from the curvature of the inliers' cost, covers every axis of a shell. Where most vectors
        are inliers, a dozen shells rule out all other rotations.
        """
        edges = math.pi * 0.5 ** np.arange(_halvings(math.pi, self.negligible_rad), -1, -1.0)
        edges[0] = 0.0
        inner, outer = self._open_shells(edges[:-1], edges[1:])
        if len(inner) and self.examined + 4 * len(inner) <= self.settings.max_boxes:
            edges = inner[:, None] * (1 - _SHELL_PARTS) + outer[:, None] * _SHELL_PARTS
            inner, outer = self._open_shells(edges[:, :-1].ravel(), edges[:, 1:].ravel())
        return (inner[0], outer[-1]) if len(inner) else (0.0, 0.0)

    def _open_shells(self, inner: Array, outer: Array) -> tuple[Array, Array]:
        pieces = ranges(len(inner), max(_PAIRS_PER_CALL // self.objective.count, 1))
        lower = [
            self._bound(np.zeros((1, j - i, 3)), inner[None, i:j], outer[None, i:j])[0] for i, j in pieces
        ]
        self.examined += len(inner)
        left = self._discard(np.concatenate(lower))
        return inner[left], outer[left]

    def boxes(self, inner: float, outer: float) -> None:
        """Cover the rotations between two angles with boxes, and split those that may hold a better one.

        Boxes start in nested rings that shrink towards the estimate, so that all scales are refined in the
        same few rounds. The cube inside the last ring joins the second round.
        """
        corners, ring = _CORNERS[self.objective.yaw], _RING[self.objective.yaw]
        sizes = outer / 4 * 0.5 ** np.arange(_halvings(outer, max(inner / 2, self.negligible_rad)))
        centres = np.multiply.outer(sizes, ring).reshape(-1, *ring.shape[1:])
        halves, floor = np.repeat(sizes, len(ring)), self.open
        centres, halves, lower = self._open_boxes(centres, halves, np.full(len(halves), floor), inner, outer)
        if 2 * math.sqrt(3) * sizes[-1] >= inner:
            centres = np.vstack([centres, np.zeros(3)])
            halves, lower = np.append(halves, 2 * sizes[-1]), np.append(lower, floor)
            self.open = float(lower.min())
        while len(centres):
            if halves.min() < _SMALLEST_BOX_RAD:
                raise _Stopped(_TOO_FINE)
            self._check_box_limit(len(centres) * len(corners))
            children = centres[:, None] + np.multiply.outer(halves / 2, corners)
            centres, halves, lower = self._open_boxes(children, halves / 2, lower, inner, outer)

    def _open_boxes(
        self, centres: Array, halves: Array, known: Array, inner: float, outer: float
    ) -> tuple[Array, Array, Array]:
        """Bound groups of sibling boxes, and give those that stay open. `known` has their parents' bounds."""
        size = centres.shape[1]
        self._check_box_limit(len(centres) * size)
        halves = np.repeat(halves, size)
        lower, cost = self._bound_boxes(centres, halves.reshape(-1, size))
        lower, centres = np.maximum(lower, np.repeat(known, size)), centres.reshape(-1, 3)
        self._improve(centres, halves, lower, cost)
        reach = np.abs(centres.T)
        nearest2 = (np.maximum(reach - halves, 0) ** 2).sum(axis=0)
        farthest2 = ((reach + halves) ** 2).sum(axis=0)
        lower[(nearest2 > outer**2 * (1 + 1e-12)) | (farthest2 < inner**2 * (1 - 1e-12))] = math.inf
        left = self._discard(lower)
        return centres[left], halves[left], lower[left]

    def _bound_boxes(self, centres: Array, halves: Array) -> tuple[Array, Array]:
        if halves.shape[1] * self.objective.count > _PAIRS_PER_CALL:  # one group would be too long a call
            centres, halves = centres.reshape(-1, 1, 3), halves.reshape(-1, 1)
        # No rotation in a box is farther from its centre than its corner is, padded for rounded centres.
        outer = halves * (1 if self.objective.yaw else math.sqrt(3)) + 1e-14
        inner = np.zeros_like(outer)
        step = max(_PAIRS_PER_CALL // (halves.shape[1] * (self.objective.count + 50)), 1)
        pieces = spread(
            lambda piece: self._bound(*(each[piece[0] : piece[1]] for each in (centres, inner, outer))),
            ranges(len(centres), step),
            self.settings.threads if len(centres) > 4 * step else 1,
        )
        self.examined += halves.size
        lower, cost = zip(*pieces, strict=True)
        return np.concatenate(lower), np.concatenate(cost)

    def _bound(self, centres: Array, inner: Array, outer: Array) -> tuple[Array, Array]:
        if self.budget.stops(STAGE):
            raise _Stopped
        yaw = self.objective.yaw
        lower, cost = kernels.boxes.bound_regions(self.pairs, centres, inner, outer, yaw, self.cutoff)
        return lower.ravel(), cost.ravel()

    def _check_box_limit(self, boxes: int) -> None:
        most = self.settings.max_boxes
        # With collinear inliers, every turn about their line is as good, so the boxes may never end.
        if self.examined + boxes > max(most // 20, _BOXES_FOR_A_LINE) and self._inliers_are_collinear():
            raise _Stopped("the inliers lie on one line, which leaves the turn about it free")
        if self.examined + boxes > most:
            raise _Stopped(f"the search reached max_boxes = {most:,}")

    def _inliers_are_collinear(self) -> bool:
        return not self.objective.yaw and self.objective.has_collinear_inliers(self.best)

    def _discard(self, lower: Array) -> Array:
        """The indices of the regions that stay open."""
        done = lower >= self.cutoff
        left = np.flatnonzero(~done)
        self.discarded = min(self.discarded, float(lower.min(where=done, initial=math.inf)))
        self.open = float(lower[left].min()) if len(left) else math.inf
        return left

    def _improve(self, centres: Array, halves: Array, lower: Array, cost: Array) -> None:
        """Descend from the cheapest centre, and in a wide search from the most promising box too.

        A box's centre has no inliers until the box is as small as the noise, a million boxes later.
        """
        starts = [(cost.argmin(), 0.0)] if cost.min() < self.best.cost * (1 - 1e-9) else []
        if len(centres) > _LARGE_ROUND and lower.min() < self.cutoff:
            starts.append((lower.argmin(), math.sqrt(3) * halves[lower.argmin()]))
        for box, slack_rad in starts:
            found = self.objective.descend_from(rotation_from_vector(centres[box]) @ self.origin, slack_rad)
            if found.cost < self.best.cost:
                self._adopt(found)

    def _adopt(self, best: CostedRotation) -> None:
        self.best = best
        wanted = bound_to_prove(self.claimed, best.cost, self.settings.certificate_gap)
        self.cutoff = self.objective.before_rounding(wanted)
