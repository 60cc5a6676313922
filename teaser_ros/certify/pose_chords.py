"""Shrinking a region that holds all good poses, in closed form.

Within a region, each squared residual stays in an interval, over which the match's score lies under a chord.
The chords add up to a weighted least-squares fit. Its optimum bounds the score, and the poses that fit well
enough form an ellipsoid, which is a new region. Once no interval straddles a bound the chords are the score
itself, so this closes the gap between cost and lower bound where the inliers stand clear of their bounds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .pose_score import Region, Scoring, Work

_ROUNDING = 1e-11  # relative; a sum of 50,000 doubles loses at most half of this
_PROGRESS = 0.95  # another round follows if the matches' mean reach fell under this share
_MOST_ROUNDS = 60
_WORK_PER_MATCH = 10


class Enclosure(NamedTuple):
    """Every pose that scores as well as ours lies in `region`, and none scores more than `best_score`."""

    region: Region
    best_score: float


def shrink(scoring: Scoring, known: Enclosure, work: Work) -> Enclosure:
    """An enclosure that is at least as tight as `known`."""
    residuals = scoring.targets - scoring.points
    lengths = np.linalg.norm(residuals, axis=1)
    reach = reach_in(scoring, known.region)
    for _ in range(_MOST_ROUNDS):
        work.spend(_WORK_PER_MATCH * len(lengths))
        fitted = _fit_chords(scoring, residuals, lengths, reach)
        if fitted is None:
            break
        (region, best_score), new_reach = fitted
        known = Enclosure(known.region.common(region), min(known.best_score, best_score))
        before, reach = reach, np.minimum(reach, new_reach)
        if (reach / before).mean() > _PROGRESS:
            break
    return known


def reach_in(scoring: Scoring, region: Region) -> Array:
    """How far a pose of `region` can change each residual."""
    chord = 2 * math.sin(min(region.rotation_rad, math.pi) / 2)
    return chord * np.linalg.norm(scoring.points, axis=1) + region.translation + scoring.rounding


def _fit_chords(
    scoring: Scoring, residuals: Array, lengths: Array, reach: Array
) -> tuple[Enclosure, Array] | None:
    """One round. None if the chords leave a direction free, as they do for inliers on a line."""
    bounds, rounding = scoring.bounds, scoring.rounding
    low = np.minimum(np.maximum(lengths - reach, 0) / bounds, 1) ** 2
    high = ((lengths + reach) / bounds) ** 2
    slopes = np.where(high > 1, (1 - low) / np.maximum(high - low, 1e-300), 1.0)
    weights = slopes / bounds**2
    total = float(weights.sum())
    if not total > 0:
        return None
    at_identity = float((1 - low).sum() + slopes @ low - weights @ lengths**2)
    lost = float(weights @ (rounding * (2 * (lengths + reach) + rounding))) + _ROUNDING * len(bounds)

    # With v = 2 sin(angle / 2) axis, a turn gains `2 cos(angle / 2) gradient·v - vᵀ curvature v`.
    centroid, mean_residual = weights @ scoring.points / total, weights @ residuals / total
    arms, errors = scoring.points - centroid, residuals - mean_residual
    weighted = arms.T * weights
    scatter, moments = weighted @ arms, weighted @ errors
    gradient = (moments - moments.T)[[1, 2, 0], [2, 0, 1]]
    both = scatter + (moments + moments.T) / 2
    size = float(np.trace(scatter) + weights @ lengths**2)
    curvature = (np.trace(both) - _ROUNDING * size) * np.eye(3) - both
    if scoring.motion != "free":
        gradient, curvature = gradient[2:], curvature[2:, 2:]
    strengths, axes = np.linalg.eigh(curvature)
    if not strengths[0] > 1e3 * _ROUNDING * size:
        return None
    best_turn = gradient @ axes / strengths
    gain = float(total * mean_residual @ mean_residual + best_turn**2 @ strengths)
    best_score = at_identity + gain * (1 + 1e-6) + lost
    slack = max(best_score - scoring.least, 0.0)

    # The ellipsoid: `total |shift at the centroid - mean_residual|² + |v - best|²_curvature <= slack`.
    best_chord, best_shift = math.hypot(*best_turn), math.hypot(*mean_residual)
    chord = best_chord + math.sqrt(slack / strengths[0])
    distances = np.append(np.linalg.norm(arms, axis=1), math.hypot(*centroid))  # the anchor's is last
    moved = best_shift + best_chord * distances + np.sqrt(slack * (1 / total + distances**2 / strengths[0]))
    region = Region(2 * math.asin(min(chord * (1 + 1e-6) / 2, 1.0)), float(moved[-1]) * (1 + 1e-6))
    return Enclosure(region, best_score), moved[:-1] * (1 + 1e-6) + rounding
