"""The verdict on a pose between two clouds. Every measure is a share, or a count on the voxel grid."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..arrays import Array
from ..clouds.compare import Agreement
from ..result import Reason
from ..settings import Settings
from .observability import FreeDirection, Observability
from .score import score_of
from .thresholds import THRESHOLDS as LIMITS
from .wording import too_high, too_low


class Candidate(NamedTuple):
    """A pose after ICP, in local coordinates, with what speaks for it."""

    pose: Array
    support: int  # distinct matched points that it explains
    patches: int  # cubes of a few voxels that hold those points; neighbours are right or wrong together
    score: float  # what the poses of one pair are ranked by
    agreement: Agreement

    @classmethod
    def scored(cls, pose: Array, support: int, patches: int, agreement: Agreement) -> Candidate:
        return cls(pose, support, patches, score_of(patches, agreement), agreement)

    @property
    def notable(self) -> bool:
        """Whether it could sway the verdict."""
        return self.score > LIMITS.notable_score or self.agreement.overlap > LIMITS.notable_overlap

    @property
    def plausible(self) -> bool:
        """Whether the clouds alone would let it pass."""
        seen = self.agreement
        return (
            seen.overlap > LIMITS.plausible_overlap
            and seen.fit > LIMITS.plausible_fit
            and (seen.conflict or 0.0) < LIMITS.plausible_conflict
        )


class InPlace(NamedTuple):
    """A well supported pose which says that the sensor has not moved."""

    wins: bool  # else it is a rival
    background: float  # see `clouds.carried.background_agreement`


class Selection(NamedTuple):
    """The candidates of one search. Lists are best first."""

    winner: Candidate  # the best within the prior, or the best of all if none is
    rivals: list[Candidate]  # the different poses within the prior
    others: list[Candidate]  # all different poses, which show what chance gives on this scene and sensor
    leader: Candidate  # the best of all
    within_prior: bool = True  # whether the winner is
    mirror: Candidate | None = None  # the best pose of the source's mirror image, if one was worth trying
    in_place: InPlace | None = None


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
) -> Verdict:
    """The final verdict: that on the candidates, then on the refined pose's geometry, then on the prior.

    Free directions explain a refusal only if the pose is otherwise good, or if the target alone has them.
    """
    verdict, winner, leader = judge_selection(selection, settings), selection.winner, selection.leader
    if is_mirrored(selection):
        return verdict
    unsupported = verdict.reason is Reason.NO_CONSENSUS
    free = observability.free_directions if observability else ()
    if unsupported and not winner.plausible:
        free = ()
    if not free and verdict.reason is not Reason.OK:
        free = free_in_target()
    if free:
        reason, test = Reason.DEGENERATE, too_high("Directions that no surface holds", len(free), 0)
    elif not selection.within_prior:
        reason, test = Reason.OUTSIDE_PRIOR, too_low("Poses found within the prior", 0, 1)
    elif unsupported and leader is not winner and leader.plausible:
        reason, test = Reason.OUTSIDE_PRIOR, verdict.failed_test
    elif verdict.reason is Reason.OK and observability is None:
        reason, test = Reason.LOW_OVERLAP, "Too few points pair up under the refined pose."
    elif verdict.reason is Reason.OK and unrefined_offset > LIMITS.max_unrefined_offset:
        what = "Voxels between the unrefined pose and the refined one"
        reason, test = Reason.NO_CONSENSUS, too_high(what, unrefined_offset, LIMITS.max_unrefined_offset)
    else:
        return verdict
    return verdict._replace(reason=reason, free_directions=free, failed_test=test)


def judge_selection(selection: Selection, settings: Settings) -> Verdict:
    """Whether the winner stands far enough above chance and above its rivals."""
    winner, leader = selection.winner, selection.leader
    # Where the prior chooses among the poses of a symmetric scene, the matches of any of them count.
    if leader.patches > winner.patches and (
        is_twin(winner, leader) or (winner.plausible and is_repeat(winner, leader, 1.0))
    ):
        winner = Candidate.scored(winner.pose, winner.support, leader.patches, winner.agreement)
    wrong = sorted(selection.others, key=lambda other: -other.patches)[: LIMITS.chance_poses]
    chance = statistics.median(other.patches for other in wrong) if wrong else 0.0
    lead = winner.score - selection.rivals[0].score if selection.rivals else math.inf
    confidence = min(
        _evidence(winner, lead, chance) / LIMITS.min_evidence, winner.patches / _needed_patches(winner)
    )
    confidence = 0.0 if is_mirrored(selection) else max(confidence, 0.0) / settings.strictness
    failures = _failed_tests(selection._replace(winner=winner), lead, chance, settings)
    reason, test = next(failures, (Reason.OK, ""))
    chance_support = statistics.median(other.support for other in wrong) if wrong else 0.0
    return Verdict(reason, confidence, chance_support, (), test)


def _evidence(winner: Candidate, lead: float, chance: float) -> float:
    """A small overlap of clean surfaces, such as a room's corner, also needs patches well above chance."""
    evidence, seen = evidence_of(winner.score, lead), winner.agreement
    if seen.fit > LIMITS.corner_fit and seen.overlap < LIMITS.corner_overlap:
        share = (winner.patches + 0.5) / (LIMITS.corner_above_chance * max(chance, 1))
        evidence += LIMITS.corner_penalty * min(math.log(share), 0.0)
    return evidence


def evidence_of(score: float, lead: float) -> float:
    """The score, with credit for the lead over the next pose."""
    return LIMITS.min_evidence + score + LIMITS.lead_credit * min(lead, LIMITS.max_credited_lead)


def _failed_tests(
    selection: Selection, lead: float, chance: float, settings: Settings
) -> Iterator[tuple[Reason, str]]:
    """Every test that the winner fails, the one that explains most first."""
    winner, rivals, strictness = selection.winner, selection.rivals, settings.strictness
    if selection.mirror and is_mirrored(selection):
        what = "One axis seems to be flipped. Lead of a mirror image's score"
        yield (
            Reason.INCONSISTENT,
            too_high(what, selection.mirror.score - winner.score, LIMITS.max_mirror_lead),
        )

    ambiguities = list(_ambiguities(selection, lead, strictness))
    twin = any(is_twin(rival, winner) for rival in rivals)
    if ambiguities and (twin or winner.plausible and (lead >= LIMITS.min_lead or rivals[0].plausible)):
        yield Reason.AMBIGUOUS, ambiguities[0]

    evidence, needed = _evidence(winner, lead, chance), LIMITS.min_evidence * strictness
    if evidence < needed:
        yield Reason.NO_CONSENSUS, too_low("Evidence for the best pose", evidence, needed)
    if winner.patches < (needed := _needed_patches(winner) * strictness):
        yield Reason.NO_CONSENSUS, too_low("Patches with matches that support it", winner.patches, needed)
    if ambiguities:
        yield Reason.AMBIGUOUS, ambiguities[0]

    conflict, tolerated = winner.agreement.conflict or 0.0, _tolerated_conflict(winner, chance) / strictness
    if conflict > tolerated:
        what = "Share of the surfaces that stand where the other sensor saw free space"
        yield Reason.INCONSISTENT, too_high(what, conflict, tolerated)
    if winner.agreement.overlap < settings.min_overlap:
        yield Reason.LOW_OVERLAP, too_low("Overlap", winner.agreement.overlap, settings.min_overlap)


def _ambiguities(selection: Selection, lead: float, strictness: float) -> Iterator[str]:
    winner, in_place, still = selection.winner, selection.in_place, LIMITS.still_background
    if in_place and in_place.wins and in_place.background < still:
        what = "What agrees may be moving with the sensor. Share of the background that stood still"
        yield too_low(what, in_place.background, still)
    if in_place and not in_place.wins and in_place.background >= still:
        what = "The sensor may not have moved at all. Share of the background that stood still"
        yield too_high(what, in_place.background, still)
    for rival in selection.rivals:
        first, second = winner.agreement, rival.agreement
        if is_twin(rival, winner):
            what = "Fit of a different pose that overlaps about as much"
            yield too_high(what, second.fit, first.fit - LIMITS.twin_fit_margin)
        elif is_repeat(rival, winner, strictness):
            what = "The scene repeats. Conflict that would rule out another bay"
            yield too_low(what, second.conflict or 0.0, _ruling_out(first, strictness))
    strong = selection.rivals and is_strong_rival(selection.rivals[0], winner)
    if lead < (needed := strictness * (LIMITS.min_lead_over_strong if strong else LIMITS.min_lead)):
        yield too_low("Lead of the score over a different pose", lead, needed)


def is_strong_rival(rival: Candidate, winner: Candidate) -> bool:
    """Whether the rival is nearly good enough itself, which shows that the scene repeats."""
    return (
        rival.score > LIMITS.strong_rival_score
        and winner.score < LIMITS.overwhelming_score
        and not _strands_a_part(rival.agreement, winner.agreement)
    )


def is_mirrored(selection: Selection) -> bool:
    """Whether a mirror image of the source would be accepted, and fits clearly better than the source."""
    mirror = selection.mirror
    return mirror is not None and mirror.score > max(
        selection.winner.score + LIMITS.max_mirror_lead, LIMITS.min_mirror_score
    )


def _needed_patches(winner: Candidate) -> int:
    return LIMITS.min_patches_2d if winner.agreement.planar else LIMITS.min_patches


def _tolerated_conflict(winner: Candidate, chance: float) -> float:
    above_chance = winner.patches / max(chance, LIMITS.min_chance_patches)
    may_look_alike = winner.agreement.fit > LIMITS.look_alike_fit and chance >= LIMITS.look_alike_chance
    if may_look_alike and above_chance < LIMITS.look_alike_above_chance:
        return LIMITS.look_alike_conflict_per_chance * above_chance
    return min(LIMITS.base_conflict + LIMITS.conflict_per_chance * above_chance, LIMITS.max_conflict)


def is_twin(rival: Candidate, winner: Candidate) -> bool:
    """Whether the clouds fit the rival as well as the winner. Then no count of matches may choose."""
    first, second = winner.agreement, rival.agreement
    return (
        rival.plausible
        and second.overlap > max(LIMITS.twin_overlap_ratio * first.overlap, LIMITS.twin_overlap)
        and second.structure > LIMITS.twin_structure_ratio * first.structure
        and second.fit > first.fit - LIMITS.twin_fit_margin
        and (second.conflict or 0.0) < (first.conflict or 0.0) + LIMITS.twin_conflict_margin
        and not _strands_a_part(second, first)
    )


def is_repeat(rival: Candidate, winner: Candidate, strictness: float) -> bool:
    """Whether the rival is another bay of a repeating scene, and nothing that was seen rules it out.

    Two scans always overlap and fit best with their sensors in the same bay, rightly or not. So a shifted
    copy is ruled out only if it has several times as many free-space violations as the winner.
    """
    first, second = winner.agreement, rival.agreement
    return (
        first.conflict is not None
        and second.conflict is not None
        and second.overlap > LIMITS.repeat_ratio * first.overlap
        and (second.overlap > LIMITS.repeat_overlap or second.structure > LIMITS.repeat_structure)
        and second.structure > LIMITS.repeat_ratio * first.structure
        and second.fit > first.fit - LIMITS.repeat_fit_margin
        and second.conflict < _ruling_out(first, strictness)
        and not _strands_a_part(second, first)
    )


def _ruling_out(winner: Agreement, strictness: float) -> float:
    return (
        LIMITS.repeat_conflict_ratio * strictness * (winner.conflict or 0.0) + LIMITS.repeat_conflict_margin
    )


def _strands_a_part(rival: Agreement, winner: Agreement) -> bool:
    """Whether the winner puts a whole view onto a model, and the rival leaves a part, such as a handle, off.

    Between two views this says nothing, since the part may be one that the other sensor could not see.
    """
    return (
        winner.size_ratio > LIMITS.model_size_ratio
        and winner.overlap > LIMITS.whole_overlap
        and 1 - rival.overlap > LIMITS.stranded_ratio * (1 - winner.overlap) + LIMITS.stranded_margin
    )
