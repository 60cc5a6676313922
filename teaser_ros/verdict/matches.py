"""The verdict on a pose that has only its matches to speak for it."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import kernels
from ..arrays import Array
from ..geometry.frames import LocalFrames
from ..kernels.types import TILT
from ..result import Reason
from ..settings import Settings
from .clumps import agreement_of_points, go_wrong_together, worth_of_a_region
from .covariance import FIXED_ANGLE_VARIANCE, Precision
from .observability import FreeDirection
from .thresholds import THRESHOLDS as LIMITS
from .wording import too_high, too_low

_MOST_LUCKY = 8  # inliers off a line that may be put down to luck
_MOST_CLUMPS = 64.0  # that are counted, for each unit of strictness
_PRIOR_PAIRS = 20  # the weight of the expected share of compatible pairs beside the measured one
_WRONG_PAIRINGS = 4000
_FREE_ANGLE_VARIANCE = 10.0
_SIGMAS_IN_BOUND = 4.0  # what is assumed of the noise until the residuals say otherwise
_XYZ = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)


@dataclass(slots=True)
class Claim:
    """A pose and what it explains, among matches in local coordinates."""

    source: Array
    target: Array
    bounds: Array
    pose: Array
    scale: float
    inliers: Array
    support: int
    cost: float
    rival_support: int
    agreement: float | None  # the share of pairs of other matches that are compatible, where known
    radius: float  # of the scene, in the target's unit
    all_to_all: bool = False
    mirror: bool = False  # the inliers are only a slice of a mirror image
    within_prior: bool = True


@dataclass(slots=True)
class InlierSpread:
    """How firmly the inliers hold the pose, in the target's local frame. Stiffness is in noise bounds."""

    centroid: Sequence[float]
    axes: Sequence[Sequence[float]]
    stiffness: Sequence[float]  # of a turn about each axis; infinite where the motion allows none
    total: float  # the sum of the squared distances from the centroid
    weight: float  # the stiffness of a shift

    @property
    def conditioning(self) -> float:
        """How evenly the rotation is held, from 0 to 1."""
        return min(max(1.5 * min(self.stiffness) / self.total, 0.0), 1.0) if self.total > 0 else 0.0


@dataclass(slots=True)
class MatchVerdict:
    reason: Reason
    confidence: float
    chance_support: float
    spread: InlierSpread | None  # None without two distinct inliers
    free_directions: tuple[FreeDirection, ...]
    failed_test: str


def judge_matches(claim: Claim, frames: LocalFrames, settings: Settings) -> MatchVerdict:
    bound = kernels.evidence.largest(claim.bounds, claim.inliers)
    relative_bound = _relative_bound(bound, claim.radius)
    surprise, chance = _surprise(claim, relative_bound, settings)
    needed = settings.strictness * math.log(LIMITS.odds)
    confidence = surprise / needed if surprise > 0 else 0.0
    shortfall = "Log of the odds against chance", surprise, needed
    if confidence >= 1 and (clumped := _clumped_shortfall(claim, bound, frames, settings)):
        confidence, shortfall = clumped[1] / clumped[2], clumped
    spread = _spread_of(claim, settings) if claim.support >= 2 else None
    free = _free_axes(spread, len(claim.inliers), frames) if spread else ()
    if confidence >= 1 and not free:
        free = _free_but_for_luck(claim, relative_bound, frames, settings)
    most_rival_support = LIMITS.rival_support_ratio * claim.support / settings.strictness
    if free and (confidence >= 1 or claim.support == len(claim.bounds)):
        reason, test = Reason.DEGENERATE, too_high("Axes about which the inliers can turn", len(free), 0)
    elif confidence < 1:
        reason, test = Reason.NO_CONSENSUS, too_low(*shortfall)
    elif claim.rival_support >= most_rival_support:
        what = "Support of a different pose"
        reason, test = Reason.AMBIGUOUS, too_high(what, claim.rival_support, most_rival_support)
    else:
        reason, test = Reason.OK, ""
    if reason is not Reason.OK and 0 < claim.radius < LIMITS.min_scene_radius * bound:
        reason = Reason.NOISE_BOUND_TOO_LARGE
        test = too_low("Radius of the scene in noise bounds", claim.radius / bound, LIMITS.min_scene_radius)
    if claim.mirror:
        reason, confidence, test = Reason.NO_CONSENSUS, 0.0, "A mirror image fits the matches better."
    elif not claim.within_prior:
        reason, test = Reason.OUTSIDE_PRIOR, too_low("Poses found within the prior", 0, 1)
    return MatchVerdict(reason, confidence, chance, spread, free, test)


def _clumped_shortfall(
    claim: Claim, bound: float, frames: LocalFrames, settings: Settings
) -> tuple[str, float, float] | None:
    """The test that the inliers fail, if the other matches show that luck comes in clumps."""
    if claim.all_to_all or claim.support >= LIMITS.unclumped_support * len(claim.bounds):
        return None
    least, most = LIMITS.clump_bounds * bound, _MOST_CLUMPS * max(settings.strictness, 1)
    clumps, regions = (
        kernels.evidence.count_clumps(claim.target, claim.inliers, max(least, share * claim.radius), most)
        for share in (LIMITS.clump_scene_share, LIMITS.region_scene_share)
    )
    needed = settings.strictness * LIMITS.min_clumps
    spread_out = regions >= LIMITS.sure_regions or settings.motion == "planar"
    if clumps >= needed and spread_out:
        return None
    if not go_wrong_together(
        *(np.delete(side, claim.inliers, axis=0) for side in (claim.source, claim.target))
    ):
        return None
    if clumps < needed:
        return "Neighbouring matches go wrong together. Separate clumps of inliers", clumps, needed
    pose = frames.transform(claim.pose)
    pose[:3, :3] /= claim.scale
    points = claim.scale * frames.in_source(claim.source), frames.in_target(claim.target)
    if agreement := agreement_of_points(*points, pose):
        found = regions * worth_of_a_region(agreement, clumps, claim.rival_support / claim.support)
        if found < (needed := settings.strictness * LIMITS.min_weighted_regions):
            what = "Only a corner of the scene agrees. Regions with inliers, weighted by how the rest fits"
            return what, found, needed
    return None


def _relative_bound(bound: float, radius: float) -> float:
    """The noise bound as a share of the scene's radius, above 0 and at most 1."""
    if bound >= radius:
        return 1.0
    return bound / radius if radius < 1e30 * bound else 1e-30


def _free_but_for_luck(
    claim: Claim, relative_bound: float, frames: LocalFrames, settings: Settings
) -> tuple[FreeDirection, ...]:
    """Inliers on a line can turn about it until some outlier fits, so a few off the line prove nothing."""
    count = len(claim.inliers)
    catchable = (len(claim.bounds) - count) * min(relative_bound, claim.agreement or 1.0) ** 2
    spare = min(2 + int(math.sqrt(catchable)), count // 4, _MOST_LUCKY)
    if catchable < 1 / LIMITS.odds or spare < 1:
        return ()
    model = TILT * (settings.motion == "free")
    held, axis = kernels.fit.off_axis(claim.source, claim.bounds, claim.inliers, spare, model)
    if held * claim.scale**2 >= LIMITS.min_axis_spread * (count - spare):
        return ()
    return (FreeDirection("rotation", frames.direction(claim.pose[:3, :3] @ axis)),)


def _surprise(claim: Claim, relative_bound: float, settings: Settings) -> tuple[float, float]:
    """Minus the log of how many poses wrong matches would support as well, and the support that they reach.

    Each compatible triple of matches (pair, for a yaw) proposes a pose, which then explains others by luck.
    The rate of that luck is measured by pairing the same points wrongly.
    """
    count, minimal = len(claim.bounds), 3 if settings.motion == "free" else 2
    agreement = 4 * relative_bound if relative_bound < 1 / 4 else 1.0
    if claim.agreement is not None:
        others = (count - len(claim.inliers)) ** 2 / 2
        agreement = (others * claim.agreement + _PRIOR_PAIRS * agreement) / (others + _PRIOR_PAIRS)
    constraints = (3 if minimal == 3 else 1) - settings.estimate_scale
    log_poses = _log_choices(count, minimal) + constraints * math.log(agreement)
    shifts = _shifts(count)
    hits = kernels.evidence.coincidences(claim.pose, claim.source, claim.target, claim.bounds, shifts)
    if claim.all_to_all:
        # Every wrong pairing is itself a match, so the rate comes from the pairings just outside the bound.
        near = kernels.evidence.coincidences(claim.pose, claim.source, claim.target, 3 * claim.bounds, shifts)
        hits = math.ceil((near - hits) / (2 if settings.motion == "planar" else 8))
    # No hits does not mean no luck: add the rate of an evenly filled scene, but at most one hit's worth.
    even = count * relative_bound ** (2 if settings.motion == "planar" else 3)
    rate = hits / len(shifts) + min(even, 1 / len(shifts))
    chance = minimal + rate + (math.sqrt(2 * rate * log_poses) if log_poses > 0 else 0.0)
    if claim.support < 3:
        return 0.0, chance
    return -log_poses - _log_tail(claim.support - minimal, rate), chance


@functools.lru_cache(maxsize=64)
def _shifts(count: int) -> Array:
    """Offsets by which to pair the rows wrongly. They are spread out, as rows often come in spatial order."""
    wanted = min(max(_WRONG_PAIRINGS // count, 4), count - 1, 20)
    return np.unique(1 + ((np.arange(wanted) + 0.5) * (count - 1) / wanted).astype(np.int64))


@functools.lru_cache(maxsize=64)
def _log_choices(count: int, chosen: int) -> float:
    return math.log(math.comb(count, chosen))


def _log_tail(events: int, rate: float) -> float:
    """An upper bound on the log of the probability that a Poisson count reaches `events`."""
    if events <= rate:
        return 0.0
    first = events * math.log(rate) - rate - math.lgamma(events + 1)
    whole = first - math.log(1 - rate / (events + 1))
    return whole if whole < 0 else 0.0


def _spread_of(claim: Claim, settings: Settings) -> InlierSpread:
    centroid, (a, b, c), axes, weight = kernels.fit.principal_axes(
        claim.source, claim.bounds, claim.inliers, claim.pose
    )
    total = a + b + c
    if settings.motion == "free":
        return InlierSpread(centroid, axes, (total - a, total - b, total - c), total, weight)
    vertical = sum(axis[2] ** 2 * spread for axis, spread in zip(axes, (a, b, c), strict=True))
    return InlierSpread(centroid, _XYZ, (math.inf, math.inf, total - vertical), total, weight)


def _free_axes(spread: InlierSpread, inliers: int, frames: LocalFrames) -> tuple[FreeDirection, ...]:
    least = LIMITS.min_axis_spread * inliers
    if min(spread.stiffness) >= least:
        return ()
    return tuple(
        FreeDirection("rotation", frames.direction(np.array(axis)))
        for axis, stiffness in zip(spread.axes, spread.stiffness, strict=True)
        if stiffness < least
    )


def precision_of(claim: Claim, spread: InlierSpread, settings: Settings) -> Precision:
    """The covariance of the least-squares fit."""
    count, axes = len(claim.inliers), np.array(spread.axes)
    # Repeated points repeat their errors, and the last factor is Student's for a variance from few residuals.
    degrees_of_freedom = max((2 if settings.motion == "planar" else 3) * count - 6, 0) + 1
    variance = (
        (claim.cost + _SIGMAS_IN_BOUND**-2)
        / degrees_of_freedom
        * count
        / claim.support
        * (1 + 6 / degrees_of_freedom)
    )
    turns = [_angle_variance(variance, held) for held in spread.stiffness]
    covariance = np.zeros((6, 6))
    covariance[0, 0] = covariance[1, 1] = covariance[2, 2] = variance / spread.weight
    covariance[3:, 3:] = (axes.T * turns).dot(axes)
    return Precision(covariance, np.array(spread.centroid))


def _angle_variance(variance: float, stiffness: float) -> float:
    if stiffness == math.inf:
        return FIXED_ANGLE_VARIANCE
    return min(variance / stiffness, math.pi**2) if stiffness > 0 else _FREE_ANGLE_VARIANCE
