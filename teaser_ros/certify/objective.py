"""The truncated least squares cost of a rotation, and what each of its three certifiers reports."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..geometry import nearest_rotation, nearest_yaw

STAGE = "certificate"
EPSILON = 2.0**-52
# A relative gap means nothing at zero cost, so a smaller cost counts as this one.
LEAST_COST = 1e-6
_POLISH_ROUNDS = 50


class CostedRotation(NamedTuple):
    rotation: Array
    cost: float  # over the vectors whose cost depends on the rotation
    inliers: Array  # a flag for each of those vectors


class Proof(NamedTuple):
    """The best rotation and the lower bound that a certifier found, even if the gap between them is open."""

    best: CostedRotation
    lower_bound: float
    iterations: int
    limit: str = ""  # why it stopped early, in words
    timed_out: bool = False
    lower_bounds: tuple[float, ...] = ()  # at each iteration
    rank_ratio: float = math.inf  # of the semidefinite solution: its second eigenvalue over its first


def relative_gap(cost: float, lower_bound: float) -> float:
    return max(cost - lower_bound, 0.0) / max(cost, LEAST_COST)


def bound_to_prove(claimed: float, best: float, gap: float) -> float:
    """The lower bound that would certify the `claimed` cost, or `best` if that has beaten the claim."""
    cost = claimed if relative_gap(claimed, best) < gap else best
    return cost - (1 - 1e-9) * gap * max(cost, LEAST_COST)


class Objective:
    """The sum of min(|b - R a|², 1), with each pair of vectors divided by its noise bound.

    A pair whose lengths differ by the bound, or that has no direction, costs the same under every rotation.
    Their cost is kept apart in `constant`, since enough of it would make any relative gap look small.
    """

    def __init__(self, source: Array, target: Array, bounds: Array, *, yaw: bool = False) -> None:
        vectors = np.empty((2, 3, len(bounds)))
        np.divide(source.T, bounds, out=vectors[0])
        np.divide(target.T, bounds, out=vectors[1])
        lengths = np.sqrt(np.einsum("sik,sik->sk", vectors, vectors))
        apart = np.abs(lengths[0] - lengths[1])
        # How far rounding, here and in any later rotation, can move a residual.
        rounding = 32 * EPSILON * (lengths[0] + lengths[1])
        reachable = apart < 1 + rounding
        free = reachable & (np.minimum(lengths[0], lengths[1]) > 1e-30)
        self.constant = 0.0
        if not free.all():
            self.constant = float((np.minimum(apart[~free], 1) ** 2).sum())
            vectors, lengths, rounding = vectors.compress(free, 2), lengths.compress(free, 1), rounding[free]
        self.source, self.target = vectors  # (3, K) each
        self.lengths = lengths
        self.count = len(rounding)
        self.yaw = yaw
        self._rounding = math.sqrt(rounding @ rounding)

    def at(self, rotation: Array) -> CostedRotation:
        residuals = self.target - rotation @ self.source
        squares = np.einsum("ik,ik->k", residuals, residuals)
        return CostedRotation(rotation, float(np.minimum(squares, 1).sum()), squares < 1)

    def polished(self, start: CostedRotation) -> CostedRotation:
        """The local minimum that is reached by refitting the inliers until they stay the same."""
        for _ in range(_POLISH_ROUNDS):
            moment = (self.target * start.inliers) @ self.source.T
            refit = self.at(self.nearest(moment))
            if refit.cost > start.cost * (1 + 1e-12) or not start.inliers.any():
                break
            start, before = refit, start
            if (refit.inliers == before.inliers).all():
                break
        return start

    def descend_from(self, rotation: Array, slack_rad: float) -> CostedRotation:
        """Descend from a rough rotation: fit the vectors within `slack_rad` of it, and shrink that angle."""
        for _ in range(_POLISH_ROUNDS):
            excess = (np.linalg.norm(self.target - rotation @ self.source, axis=0) - 1) / self.lengths[0]
            kept = excess < slack_rad
            if np.count_nonzero(kept) < 2 or excess[kept].max() <= 0:
                break
            rotation = self.nearest((self.target * kept) @ self.source.T)
            slack_rad = excess[kept].max() * 0.7
        return self.polished(self.at(rotation))

    def nearest(self, matrix: Array) -> Array:
        """The allowed rotation R that maximises trace(Rᵀ matrix)."""
        return nearest_yaw(matrix) if self.yaw else nearest_rotation(matrix)

    def within_noise(self, first: CostedRotation, second: CostedRotation) -> bool:
        """Whether no vector that either explains lands more than its bound from where the other puts it."""
        shift = (first.rotation - second.rotation) @ self.source
        return not ((np.einsum("ik,ik->k", shift, shift) > 1) & (first.inliers | second.inliers)).any()

    def has_collinear_inliers(self, candidate: CostedRotation) -> bool:
        """Whether most vectors are inliers, and those lie within their bounds of one line."""
        inliers = self.source[:, candidate.inliers]
        if 2 * inliers.shape[1] <= self.count:
            return False
        across = np.linalg.eigh(inliers @ inliers.T)[1][:, :2].T @ inliers
        return bool(((across**2).sum(axis=0) < 1).all())

    def less_rounding(self, computed: float) -> float:
        """Lower a computed bound by all that rounding could have added to it (by Cauchy-Schwarz)."""
        return max(computed - 2 * self._rounding * math.sqrt(computed), 0.0) if computed > 0 else 0.0

    def before_rounding(self, proved: float) -> float:
        """The bound that must be computed, for `less_rounding` to leave `proved`."""
        return (self._rounding + math.sqrt(self._rounding**2 + proved)) ** 2 if proved > 0 else 0.0
