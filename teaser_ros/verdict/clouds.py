"""The verdict on a pose between two clouds. Every measure is a share, or a count on the voxel grid."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..result import Reason
from ..settings import Settings
from .ambiguity import ambiguities, is_plausible, is_repeat, is_twin
from .candidates import Candidate, Selection
from .observability import FreeDirection, Observability
from .thresholds import PAIR_THRESHOLDS, THRESHOLDS, PairThresholds
from .wording import too_high, too_low


class Verdict(NamedTuple):
    reason: Reason
    confidence: float  # the evidence found over the evidence needed
    chance_support: float
    free_directions: tuple[FreeDirection, ...] = ()
    failed_test: str = ""


def judge_pose(
    selection: Selection,
    observability: Observability | None,
    free_in_target: Callable[[], tuple[FreeDirection, ...]],
    unrefined_offset: float,
    settings: Settings,
    limits: PairThresholds = PAIR_THRESHOLDS,
) -> Verdict:
    """The final verdict: that on the candidates, then on the refined pose's geometry, then on the prior.

    Free directions explain a refusal only if the pose is otherwise good, or if the target alone has them.
    """
    verdict, winner, leader = judge_selection(selection, settings, limits), selection.winner, selection.leader
    if _is_mirrored(selection, limits):
        return verdict
    unsupported = verdict.reason is Reason.NO_CONSENSUS
    free = observability.free_directions if observability else ()
    if unsupported and not is_plausible(winner.agreement, limits):
        free = ()
    if not free and verdict.reason is not Reason.OK:
        free = free_in_target()
    if free:
        reason, test = Reason.DEGENERATE, too_high("Directions that no surface holds", len(free), 0)
    elif not selection.within_prior:
        reason, test = Reason.OUTSIDE_PRIOR, too_low("Poses found within the prior", 0, 1)
    elif unsupported and leader is not winner and is_plausible(leader.agreement, limits):
        reason, test = Reason.OUTSIDE_PRIOR, verdict.failed_test
    elif verdict.reason is not Reason.OK:
        return verdict
    elif observability is None:
        reason, test = Reason.LOW_OVERLAP, "Too few points pair up under the refined pose."
    elif observability.rotation_deviation_deg > (
        most := limits.max_rotation_deviation_deg * winner.agreement.overlap
    ):
        what = "The overlap holds the pose loosely. Standard deviation of the rotation in degrees"
        reason, test = Reason.LOW_OVERLAP, too_high(what, observability.rotation_deviation_deg, most)
    elif unrefined_offset > THRESHOLDS.max_unrefined_offset:
        what = "Voxels between the unrefined pose and the refined one"
        reason, test = Reason.NO_CONSENSUS, too_high(what, unrefined_offset, THRESHOLDS.max_unrefined_offset)
    else:
        return verdict
    return verdict._replace(reason=reason, free_directions=free, failed_test=test)


def judge_selection(
    selection: Selection, settings: Settings, limits: PairThresholds = PAIR_THRESHOLDS
) -> Verdict:
    """Whether the winner stands far enough above chance and above its rivals."""
    winner, leader = selection.winner, selection.leader
    # Where the prior chooses among the poses of a symmetric scene, the matches of any of them count.
    if (
        leader is not winner
        and leader.patches > winner.patches
        and (
            is_twin(winner.agreement, leader.agreement, limits)
            or (
                is_plausible(winner.agreement, limits)
                and is_repeat(winner.agreement, leader.agreement, 1.0, limits)
            )
        )
    ):
        winner = Candidate.scored(winner.pose, winner.support, leader.patches, winner.agreement)
    wrong = sorted(selection.others, key=lambda other: -other.patches)[: THRESHOLDS.chance_poses]
    chance = statistics.median(other.patches for other in wrong) if wrong else 0.0
    lead = winner.score - selection.rivals[0].score if selection.rivals else math.inf
    confidence = min(
        evidence_of(winner.score, lead, limits) / THRESHOLDS.min_evidence,
        winner.patches / _needed_patches(winner, limits),
    )
    confidence = 0.0 if _is_mirrored(selection, limits) else max(confidence, 0.0) / settings.strictness
    failures = _failed_tests(selection._replace(winner=winner), lead, chance, settings, limits)
    reason, test = next(failures, (Reason.OK, ""))
    chance_support = statistics.median(other.support for other in wrong) if wrong else 0.0
    return Verdict(reason, confidence, chance_support, (), test)


def evidence_of(score: float, lead: float, limits: PairThresholds = PAIR_THRESHOLDS) -> float:
    """The score, less a charge for what its lead over the next pose lacks of a full one."""
    return THRESHOLDS.min_evidence + score - limits.lead_credit * max(THRESHOLDS.full_lead - lead, 0.0)


def _failed_tests(
    selection: Selection, lead: float, chance: float, settings: Settings, limits: PairThresholds
) -> Iterator[tuple[Reason, str]]:
    """Every test that the winner fails, the one that explains most first."""
    winner, rivals, strictness = selection.winner, selection.rivals, settings.strictness
    if selection.mirror and _is_mirrored(selection, limits):
        what = "One axis seems to be flipped. Lead of a mirror image's score"
        yield (
            Reason.INCONSISTENT,
            too_high(what, selection.mirror.score - selection.leader.score, limits.max_mirror_lead),
        )

    ambiguity = next(ambiguities(selection, lead, strictness, limits), "")
    if ambiguity and (
        any(is_twin(rival.agreement, winner.agreement, limits) for rival in rivals)
        or is_plausible(winner.agreement, limits)
        and (lead >= limits.min_lead or is_plausible(rivals[0].agreement, limits))
    ):
        yield Reason.AMBIGUOUS, ambiguity

    evidence, needed = evidence_of(winner.score, lead, limits), THRESHOLDS.min_evidence * strictness
    if evidence < needed:
        yield Reason.NO_CONSENSUS, too_low("Evidence for the best pose", evidence, needed)
    if winner.patches < (needed := _needed_patches(winner, limits) * strictness):
        yield Reason.NO_CONSENSUS, too_low("Patches with matches that support it", winner.patches, needed)
    if ambiguity:
        yield Reason.AMBIGUOUS, ambiguity

    conflict, tolerated = (
        winner.agreement.conflict or 0.0,
        _tolerated_conflict(winner, chance, limits) / strictness,
    )
    if conflict > tolerated:
        what = "Share of the surfaces that stand where the other sensor saw free space"
        yield Reason.INCONSISTENT, too_high(what, conflict, tolerated)
    if _is_built(winner) and winner.agreement.baseline < THRESHOLDS.same_spot and not selection.in_place:
        most = max(THRESHOLDS.min_mutual_conflict, THRESHOLDS.mutual_conflict_per_score * winner.score)
        if (mutual := winner.agreement.mutual_conflict) > most / strictness:
            what = "The walls agree, but not what stands between them. Conflict of both clouds"
            yield Reason.INCONSISTENT, too_high(what, mutual, most / strictness)
    if winner.agreement.overlap < settings.min_overlap:
        yield Reason.LOW_OVERLAP, too_low("Overlap", winner.agreement.overlap, settings.min_overlap)


def _is_mirrored(selection: Selection, limits: PairThresholds) -> bool:
    """Whether a mirror image of the source would be accepted, and fits clearly better than the source."""
    least = max(selection.leader.score + limits.max_mirror_lead, limits.min_mirror_score)
    return selection.mirror is not None and selection.mirror.score > least


def _needed_patches(winner: Candidate, limits: PairThresholds) -> float:
    return limits.min_patches_2d if winner.agreement.planar else limits.min_patches


def _is_built(winner: Candidate) -> bool:
    """Whether the overlap faces in few directions, as floors and walls do. Such places come in copies."""
    return not winner.agreement.planar and winner.agreement.variety[0] < THRESHOLDS.built_directions


def _tolerated_conflict(winner: Candidate, chance: float, limits: PairThresholds) -> float:
    above_chance = winner.patches / max(chance, THRESHOLDS.min_chance_patches)
    may_look_alike = winner.agreement.fit > limits.look_alike_fit and chance >= limits.look_alike_chance
    may_look_alike &= winner.agreement.planar or _is_built(winner)
    if may_look_alike and above_chance < limits.look_alike_above_chance:
        return limits.look_alike_conflict_per_chance * above_chance
    return min(limits.base_conflict + limits.conflict_per_chance * above_chance, limits.max_conflict)
