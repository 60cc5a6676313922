"""The verdict on a pose between two clouds. Every measure is a share, or a count on the voxel grid."""

from __future__ import annotations

import math
import operator
import statistics
from collections.abc import Callable
from typing import NamedTuple

from ..arrays import Array
from ..result import Reason
from ..settings import Settings
from .observability import FreeDirection, Observability
from .thresholds import THRESHOLDS as LIMITS


class Candidate(NamedTuple):
    """A pose after ICP, in local coordinates, with what speaks for it. See `clouds.compare.Agreement`."""

    pose: Array
    support: int  # distinct matched points that it explains
    patches: int  # cubes of a few voxels that hold those points; neighbours are right or wrong together
    overlap: float
    fit: float
    structure: float
    conflict: float | None
    rmse: float

    @property
    def measures(self) -> tuple[float, ...]:
        """Logarithms, each the higher the better."""
        patches, overlap, structure, misfit, conflict = LIMITS.floors
        return (
            math.log(self.patches + patches),
            math.log(self.overlap + overlap),
            math.log(self.structure + structure),
            -math.log(1 + misfit - self.fit),
            -math.log((LIMITS.unseen_conflict if self.conflict is None else self.conflict) + conflict),
        )

    @property
    def score(self) -> float:
        """What the poses of one pair are ranked by."""
        return float(sum(map(operator.mul, LIMITS.weights, self.measures)))

    @property
    def plausible(self) -> bool:
        """Whether the clouds alone would let it pass."""
        return (
            self.overlap > LIMITS.plausible_overlap
            and self.fit > LIMITS.plausible_fit
            and (self.conflict or 0.0) < LIMITS.plausible_conflict
        )


class Selection(NamedTuple):
    """The candidates of one search. Lists are best first."""

    winner: Candidate  # the best within the prior, or the best of all if none is
    rivals: list[Candidate]  # the different poses within the prior
    others: list[Candidate]  # all different poses, which show what chance gives on this scene and sensor
    leader: Candidate  # the best of all
    within_prior: bool = True  # whether the winner is


class Verdict(NamedTuple):
    reason: Reason
    confidence: float  # the evidence found over the evidence needed
    chance_support: float
    free_directions: tuple[FreeDirection, ...] = ()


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
    verdict, (winner, _, _, leader, within_prior) = judge_selection(selection, settings), selection
    unsupported = verdict.reason is Reason.NO_CONSENSUS
    free = observability.free_directions if observability else ()
    if unsupported and not winner.plausible:
        free = ()
    if not free and verdict.reason is not Reason.OK:
        free = free_in_target()
    if free:
        return verdict._replace(reason=Reason.DEGENERATE, free_directions=free)
    if not within_prior or (unsupported and leader is not winner and leader.plausible):
        return verdict._replace(reason=Reason.OUTSIDE_PRIOR)
    if verdict.reason is Reason.OK and observability is None:
        return verdict._replace(reason=Reason.LOW_OVERLAP)
    if verdict.reason is Reason.OK and unrefined_offset > LIMITS.max_unrefined_offset:
        return verdict._replace(reason=Reason.NO_CONSENSUS)
    return verdict


def judge_selection(selection: Selection, settings: Settings) -> Verdict:
    """Whether the winner stands far enough above chance and above its rivals."""
    winner, rivals, others, leader, _ = selection
    # Where the prior chooses among the poses of a symmetric scene, the matches of any of them count.
    if is_twin(winner, leader) or (winner.plausible and is_repeat(winner, leader, 1.0)):
        winner = winner._replace(patches=max(winner.patches, leader.patches))
    wrong = sorted(others, key=lambda other: -other.patches)[: LIMITS.chance_poses]
    chance = statistics.median(other.patches for other in wrong) if wrong else 0.0
    lead = winner.score - rivals[0].score if rivals else math.inf
    confidence = max(_confidence(winner, chance, lead), 0.0) / settings.strictness
    close = lead < LIMITS.min_lead * settings.strictness
    repeated = any(is_repeat(rival, winner, settings.strictness) for rival in rivals)
    if any(is_twin(rival, winner) for rival in rivals) or (
        winner.plausible and (repeated or (close and rivals[0].plausible))
    ):
        reason = Reason.AMBIGUOUS
    elif confidence < 1:
        reason = Reason.NO_CONSENSUS
    elif close:
        reason = Reason.AMBIGUOUS
    elif (winner.conflict or 0.0) > _tolerated_conflict(winner, chance) / settings.strictness:
        reason = Reason.INCONSISTENT
    elif repeated:
        reason = Reason.AMBIGUOUS
    elif winner.overlap < settings.min_overlap:
        reason = Reason.LOW_OVERLAP
    else:
        reason = Reason.OK
    return Verdict(reason, confidence, statistics.median(other.support for other in wrong) if wrong else 0.0)


def _confidence(winner: Candidate, chance: float, lead: float) -> float:
    """The winner needs both enough evidence in all and enough patches."""
    above_chance = math.log((winner.patches + 0.5) / max(chance, LIMITS.min_chance_patches))
    evidence = winner.score + LIMITS.patch_credit * above_chance
    evidence += LIMITS.lead_credit * min(lead, LIMITS.max_credited_lead)
    least, most = LIMITS.needed_patches
    needed_patches = min(max(LIMITS.patches_over_chance * chance, least), most)
    return min(evidence / LIMITS.min_evidence, winner.patches / needed_patches)


def _tolerated_conflict(winner: Candidate, chance: float) -> float:
    earned = LIMITS.conflict_per_chance * winner.patches / max(chance, LIMITS.min_chance_patches)
    return min(LIMITS.base_conflict + earned, LIMITS.max_conflict)


def is_twin(rival: Candidate, winner: Candidate) -> bool:
    """Whether the clouds fit the rival as well as the winner. Then no count of matches may choose."""
    return (
        rival.plausible
        and rival.overlap > max(LIMITS.twin_overlap_ratio * winner.overlap, LIMITS.twin_overlap)
        and rival.structure > LIMITS.twin_structure_ratio * winner.structure
        and rival.fit > winner.fit - LIMITS.twin_fit_margin
        and (rival.conflict or 0.0) < (winner.conflict or 0.0) + LIMITS.twin_conflict_margin
    )


def is_repeat(rival: Candidate, winner: Candidate, strictness: float) -> bool:
    """Whether the rival is another bay of a repeating scene, and nothing that was seen rules it out.

    Two scans always overlap and fit best with their sensors in the same bay, rightly or not. So a shifted
    copy is ruled out only if it has several times as many free-space violations as the winner.
    """
    if rival.conflict is None or winner.conflict is None:
        return False
    conflict_limit = (
        LIMITS.repeat_conflict_ratio * strictness * winner.conflict + LIMITS.repeat_conflict_margin
    )
    return (
        rival.overlap > LIMITS.repeat_ratio * winner.overlap
        and (rival.overlap > LIMITS.repeat_overlap or rival.structure > LIMITS.repeat_structure)
        and rival.structure > LIMITS.repeat_ratio * winner.structure
        and rival.fit > winner.fit - LIMITS.repeat_fit_margin
        and rival.conflict < conflict_limit
    )
