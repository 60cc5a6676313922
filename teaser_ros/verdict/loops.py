"""The verdict on a loop between two submaps. docs/methods.md explains the tests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from ..result import Reason
from ..settings import Settings
from .observability import Observability


@dataclass(frozen=True)
class LoopThresholds:
    """Overlap, conflict and support are those of `SubmapAgreement`. Angles are in radians."""

    conflict_weight: float = 2.0  # in the score that ranks the poses of one pair

    # A step from one keyframe to the next. A good one may correct odometry, and a clear one replace it.
    step_support: float = 15
    step_conflict: float = 0.15
    clear_step_overlap: float = 0.4
    clear_step_conflict: float = 0.06
    step_lead: float = 0.08  # in score, over any other pose
    longest_blind_step_m: float = 15.0  # a longer one that the scans do not bear out is a break

    # The standard deviations of odometry grow with a step's effort: its length, plus metres for each radian.
    effort_per_turn: float = 1.0
    least_effort: float = 0.3
    odometry_shift_share: float = 0.04
    first_slip: float = 0.008  # radians for each metre of effort, until the scans have shown better
    first_slip_2d: float = 0.04  # robots with 2D scanners often have no gyroscope
    least_slip: float = 0.002
    slip_margin: float = 1.2

    # The least standard deviations of an ICP pose.
    icp_shift_m: float = 0.04
    icp_shift_voxels: float = 0.15
    icp_turn: float = 0.004
    icp_turn_2d: float = 0.012

    # A cycle closes within this many standard deviations, plus some slack.
    gate: float = 4.0
    predicted_gate: float = 2.5  # a prediction vouches only for a pose this near
    slack_m: float = 0.3
    slack_turn: float = 0.05
    # A tight cycle is one that a wrong pose would hardly close. One that pins a pose leaves ICP no choice.
    tight_m: float = 1.0
    tight_voxels: float = 4.0
    tight_turn: float = 0.22
    # A distinct alignment has this many voxels that hold its weakest direction, and little conflict.
    distinct_voxels: float = 12
    distinct_conflict: float = 0.07
    distinct_widening: float = 1.7  # of a tight cycle's standard deviations
    pinning_voxels: float = 2.5
    pinning_turn: float = 0.05
    # One that pins the place may leave the heading loose. Less evidence then suffices.
    pinning_m: float = 0.5
    loose_turn: float = 0.35

    # A plausible pose.
    min_overlap: float = 0.3
    max_conflict: float = 0.12
    conflict_ratio: float = 0.2  # or this share of the overlap, since cars move and trees grow
    min_support: float = 50
    # The same where the place is pinned. The conflict may then reach this share of the overlap.
    pinned_overlap: float = 0.15
    pinned_support: float = 30
    pinned_conflict_ratio: float = 0.4
    firm_structure: float = 0.1  # above it, sparse surfaces too may hold the pose
    promising_score: float = 0.1  # a pose that is worth trying again from a nearer keyframe

    # A rival is ruled out by less overlap than this share of the winner's, or by this much more conflict.
    rival_overlap_ratio: float = 0.6
    rival_conflict_ratio: float = 1.5
    rival_conflict_margin: float = 0.02
    rival_excess: float = 0.08  # always suffices
    outclassing_lead: float = 0.25  # in score: then a pose outside the expected region wins

    # The confirming loops that a loop needs, unless it was closely expected or stands alone.
    confirming: float = 2
    confirming_if_expected: float = 1  # loosely, and if it is distinct
    confirming_if_small: float = 4
    confirming_in_repeats: float = 8  # there, a bay that was never seen can pass for one that was
    nearby_m: float = 40.0  # and only loops within this travel count: a symmetry makes distant ones agree too
    travel_per_confirming_m: float = 1.5
    ample_support: float = 200  # with less, as in a 2D scan of one office, an alignment is small
    # A decisive alignment stands alone: by its score, and the voxels that hold its weakest direction.
    decisive_score: float = 0.55
    decisive_voxels: float = 100
    repeat_overlap: float = 0.45  # of a submap with a shifted or turned copy of itself
    repeat_conflict: float = 0.08
    conflict_in_repeats: float = 0.02  # there, a bay whose contents have changed looks like any other bay
    # A narrow view indoors, or of walls at right angles, may be any corner. It counts as repeating.
    narrow_view: float = 1 / 3  # of a full turn
    rectilinear: float = 0.6
    indoor_ceiling: float = 0.04  # the share of the surfaces


LOOP_THRESHOLDS = LIMITS = LoopThresholds()


class SubmapAgreement(NamedTuple):
    """How two submaps agree under a pose. Only upright surfaces count: all level ground looks alike."""

    overlap: float  # the share of one side that lies on the other, for the side that has more
    conflict: float  # the share of the compared points that lie in the other side's free space, at worst
    support: float  # the voxels that lie on the other side
    structure: float  # the share of those that hold the least constrained level direction, up to a half
    rmse: float  # in voxels

    @property
    def score(self) -> float:
        return self.overlap - LIMITS.conflict_weight * self.conflict


class LoopVerdict(NamedTuple):
    reason: Reason
    failed_test: str = ""


class Expectation(Enum):
    """How well the odometry and the accepted loops foresaw a pose."""

    NONE = 0
    LOOSE = 1
    CLOSE = 2  # within a region that is too small to hold a look-alike by chance


class LoopSupport(NamedTuple):
    """What the odometry and the other loops say about a loop."""

    confirming: int = 0  # the largest set that agrees with it and in itself, in tight cycles
    confirmed_over_m: float = 0.0  # the travel from the query to the furthest of those
    contradicting: int = 0  # the largest set of accepted loops that agrees in itself, but not with it
    odometry_contradicts: bool = False
    confirming_nearby: int = 0  # of `confirming`, those within `LoopThresholds.nearby_m` of travel

    @property
    def contradicted(self) -> bool:
        return self.odometry_contradicts or self.contradicting > self.confirming


def judge_alignment(
    winner: SubmapAgreement,
    rivals: list[SubmapAgreement],
    observability: Observability | None,
    beyond_reach_m: float,
    pinned: bool,
    settings: Settings,
) -> LoopVerdict:
    """What the two submaps alone say about their best pose."""
    overlap, support = (settings.strictness * least for least in _needed(pinned))
    overlap, conflict = (
        max(overlap, settings.min_overlap),
        _tolerated_conflict(winner, pinned) / settings.strictness,
    )
    if winner.overlap < overlap:
        return LoopVerdict(
            Reason.LOW_OVERLAP, f"The overlap is {winner.overlap:.2f}, and {overlap:.2f} is needed."
        )
    if winner.conflict > conflict:
        said = f"The conflict with free space is {winner.conflict:.2f}, and {conflict:.2f} is tolerated."
        return LoopVerdict(Reason.INCONSISTENT, said)
    if winner.support < support or observability is None:
        said = f"Upright surfaces coincide in {winner.support:.0f} voxels, and {support:.0f} are needed."
        return LoopVerdict(Reason.LOW_OVERLAP, said)
    if beyond_reach_m > 0:
        return LoopVerdict(
            Reason.LOW_OVERLAP, f"The sensors are {beyond_reach_m:.1f} m too far apart for a loop."
        )
    if observability.free_directions:
        return LoopVerdict(Reason.DEGENERATE, f"Nothing holds the {observability.free_directions[0]}.")
    return _against(rivals, "pose", winner, settings)


def judge_loop(
    agreement: SubmapAgreement,
    elsewhere: list[SubmapAgreement],
    support: LoopSupport,
    expectation: Expectation,
    scene_repeats: Callable[[], bool],
    stands_alone: Callable[[], bool],
    settings: Settings,
) -> LoopVerdict:
    """The final verdict on a good alignment. `elsewhere` are the query's other candidates that exclude it."""
    if support.contradicted:
        who = (
            "The odometry"
            if support.odometry_contradicts
            else f"A set of {support.contradicting} other loops"
        )
        return LoopVerdict(Reason.OUTSIDE_PRIOR, f"{who} contradicts this loop.")
    verdict = _against(elsewhere, "place", agreement, settings)
    if verdict.reason is not Reason.OK or expectation is Expectation.CLOSE:
        return verdict
    ample, repeats = agreement.support >= LIMITS.ample_support, scene_repeats()
    if repeats and agreement.conflict > (limit := LIMITS.conflict_in_repeats / settings.strictness):
        said = f"The scene repeats itself, and the conflict is {agreement.conflict:.3f}, above {limit:.3f}."
        return LoopVerdict(Reason.AMBIGUOUS, said)
    if repeats:
        needed = LIMITS.confirming_in_repeats
    elif expectation is Expectation.LOOSE:
        needed = LIMITS.confirming_if_expected if _is_distinct(agreement) else LIMITS.confirming
    else:
        needed = LIMITS.confirming if ample else LIMITS.confirming_if_small
    needed *= settings.strictness
    over_m = needed * LIMITS.travel_per_confirming_m
    confirming = support.confirming_nearby if repeats else support.confirming
    if confirming >= needed and support.confirmed_over_m >= over_m:
        return verdict
    if ample and not repeats and (_is_decisive(agreement, settings.strictness) or stands_alone()):
        return verdict
    return LoopVerdict(
        Reason.NO_CONSENSUS,
        f"{'The scene repeats itself. ' * repeats}{confirming} other loops over "
        f"{support.confirmed_over_m:.1f} m confirm this one, and {needed:g} over {over_m:.1f} m are needed.",
    )


def _against(
    rivals: list[SubmapAgreement], kind: str, winner: SubmapAgreement, settings: Settings
) -> LoopVerdict:
    """In a repeating scene the sensors' own bay always overlaps most, so mainly free space must decide."""
    excess = min(
        LIMITS.rival_conflict_ratio * winner.conflict + LIMITS.rival_conflict_margin, LIMITS.rival_excess
    )
    limit = winner.conflict + settings.strictness * excess
    for rival in rivals:
        if rival.overlap > LIMITS.rival_overlap_ratio * winner.overlap and rival.conflict < limit:
            said = (
                f"Another {kind} has a conflict of {rival.conflict:.2f}, and {limit:.2f} would rule it out."
            )
            return LoopVerdict(Reason.AMBIGUOUS, said)
    return LoopVerdict(Reason.OK)


def confidence_of(agreement: SubmapAgreement, pinned: bool) -> float:
    """The evidence found over the evidence needed, in the weakest of the three measures."""
    overlap, support = _needed(pinned)
    shares = agreement.overlap / overlap, agreement.support / support
    return min(*shares, _tolerated_conflict(agreement, pinned) / max(agreement.conflict, 1e-9))


def _needed(pinned: bool) -> tuple[float, float]:
    """Overlap and support."""
    return (
        (LIMITS.pinned_overlap, LIMITS.pinned_support) if pinned else (LIMITS.min_overlap, LIMITS.min_support)
    )


def _tolerated_conflict(agreement: SubmapAgreement, pinned: bool) -> float:
    ratio = LIMITS.pinned_conflict_ratio if pinned else LIMITS.conflict_ratio
    return max(LIMITS.max_conflict, ratio * agreement.overlap)


def judge_expectation(
    agreement: SubmapAgreement, offset_m: float, variances: tuple[float, float], voxel_size: float
) -> Expectation:
    """For a pose that lies `offset_m` from a prediction with these variances of shift and turn."""
    if offset_m > LIMITS.predicted_gate * variances[0] ** 0.5 + LIMITS.slack_m:
        return Expectation.NONE
    widening = LIMITS.distinct_widening**2 if _is_distinct(agreement) else 1.0
    tight = cycle_is_tight(variances[0] / widening, variances[1] / widening, voxel_size)
    return Expectation.CLOSE if tight or pins_place(*variances, voxel_size) else Expectation.LOOSE


def _is_decisive(agreement: SubmapAgreement, strictness: float) -> bool:
    """Features differ between sensors, so `register_clouds` refuses many of these."""
    holding = agreement.support * agreement.structure
    return (
        agreement.score > LIMITS.decisive_score * strictness and holding > LIMITS.decisive_voxels * strictness
    )


def _is_distinct(agreement: SubmapAgreement) -> bool:
    holding = agreement.support * agreement.structure
    return holding > LIMITS.distinct_voxels and agreement.conflict < LIMITS.distinct_conflict


def is_self_similar(copy: SubmapAgreement) -> bool:
    """Whether a submap fits a shifted or turned copy of itself, as the bays of a warehouse do."""
    return copy.overlap > LIMITS.repeat_overlap and copy.conflict < LIMITS.repeat_conflict


def is_any_corner(field_of_view: float, rectilinearity: float, ceiling: float) -> bool:
    built = rectilinearity > LIMITS.rectilinear or ceiling > LIMITS.indoor_ceiling
    return built and field_of_view < LIMITS.narrow_view


def is_promising(agreement: SubmapAgreement) -> bool:
    return agreement.score > LIMITS.promising_score


def is_outclassed(agreement: SubmapAgreement, best: SubmapAgreement) -> bool:
    return agreement.score < best.score - LIMITS.outclassing_lead


def cycle_closes(shift: Any, turn: Any, shift_variance: Any, turn_variance: Any) -> Any:
    """For numbers or arrays: whether a cycle's error is within its drift."""
    near = shift < LIMITS.gate * np.sqrt(shift_variance) + LIMITS.slack_m
    return near & (turn < LIMITS.gate * np.sqrt(turn_variance) + LIMITS.slack_turn)


def cycle_is_tight(shift_variance: Any, turn_variance: Any, voxel_size: float) -> Any:
    sigma = max(LIMITS.tight_m, LIMITS.tight_voxels * voxel_size)
    return (shift_variance < sigma**2) & (turn_variance < LIMITS.tight_turn**2)


def pins_pose(shift_variance: float, turn_variance: float, voxel_size: float) -> bool:
    return (
        shift_variance < (LIMITS.pinning_voxels * voxel_size) ** 2 and turn_variance < LIMITS.pinning_turn**2
    )


def pins_place(shift_variance: float, turn_variance: float, voxel_size: float) -> bool:
    loosely = shift_variance < LIMITS.pinning_m**2 and turn_variance < LIMITS.loose_turn**2
    return loosely or pins_pose(shift_variance, turn_variance, voxel_size)


def is_good_step(agreement: SubmapAgreement) -> bool:
    return agreement.support > LIMITS.step_support and agreement.conflict < LIMITS.step_conflict


def is_clear_step(agreement: SubmapAgreement) -> bool:
    return agreement.overlap > LIMITS.clear_step_overlap and agreement.conflict < LIMITS.clear_step_conflict


def is_rival_step(rival: SubmapAgreement, winner: SubmapAgreement) -> bool:
    return rival.score > winner.score - LIMITS.step_lead
