"""When a different pose between two clouds cannot be ruled out, however the matches fall."""

from __future__ import annotations

from collections.abc import Iterator

from ..clouds.compare import Agreement
from .candidates import Candidate, Selection
from .thresholds import PAIR_THRESHOLDS, PairThresholds
from .wording import too_high, too_low


def ambiguities(
    selection: Selection, lead: float, strictness: float, limits: PairThresholds
) -> Iterator[str]:
    """Every test against a rival that the winner fails."""
    winner, in_place, still = selection.winner, selection.in_place, limits.still_background
    if in_place and in_place.wins and in_place.background < still:
        what = "What agrees may be moving with the sensor. Share of the background that stood still"
        yield too_low(what, in_place.background, still)
    if in_place and not in_place.wins and in_place.background >= still:
        what = "The sensor may not have moved at all. Share of the background that stood still"
        yield too_high(what, in_place.background, still)
    for rival in selection.rivals:
        first, second = winner.agreement, rival.agreement
        if is_twin(second, first, limits):
            what = "Fit of a different pose that overlaps about as much"
            yield too_high(what, second.fit, first.fit - limits.twin_fit_margin)
        elif rival.score > limits.repeat_score and is_repeat(second, first, strictness, limits):
            what = "The scene repeats. Conflict that would rule out another bay"
            yield too_low(what, second.conflict or 0.0, _ruling_out(first, strictness, limits))
    strong = selection.rivals and _is_strong_rival(selection.rivals[0], winner, limits)
    if lead < (needed := strictness * (limits.min_lead_over_strong if strong else limits.min_lead)):
        yield too_low("Lead of the score over a different pose", lead, needed)


def is_plausible(seen: Agreement, limits: PairThresholds = PAIR_THRESHOLDS) -> bool:
    """Whether the clouds alone would let a pose pass."""
    return (
        seen.overlap > limits.plausible_overlap
        and seen.fit > limits.plausible_fit
        and (seen.conflict or 0.0) < limits.plausible_conflict
    )


def is_twin(rival: Agreement, winner: Agreement, limits: PairThresholds = PAIR_THRESHOLDS) -> bool:
    """Whether the clouds fit the rival as well as the winner. Then no count of matches may choose."""
    return (
        is_plausible(rival, limits)
        and rival.overlap > max(limits.twin_overlap_ratio * winner.overlap, limits.twin_overlap)
        and rival.structure > limits.twin_structure_ratio * winner.structure
        and rival.fit > winner.fit - limits.twin_fit_margin
        and (rival.conflict or 0.0) < (winner.conflict or 0.0) + limits.twin_conflict_margin
        and not _strands_a_part(rival, winner, limits)
    )


def is_repeat(
    rival: Agreement, winner: Agreement, strictness: float, limits: PairThresholds = PAIR_THRESHOLDS
) -> bool:
    """Whether the rival is another bay of a repeating scene, and nothing that was seen rules it out.

    Two scans always overlap and fit best with their sensors in the same bay, rightly or not. So a shifted
    copy is ruled out only if it has several times as many free-space violations as the winner.
    """
    return (
        winner.conflict is not None
        and rival.conflict is not None
        and rival.overlap > limits.repeat_ratio * winner.overlap
        and (rival.overlap > limits.repeat_overlap or rival.structure > limits.repeat_structure)
        and rival.structure > limits.repeat_ratio * winner.structure
        and rival.fit > winner.fit - limits.repeat_fit_margin
        and rival.conflict < _ruling_out(winner, strictness, limits)
        and not _strands_a_part(rival, winner, limits)
    )


def _is_strong_rival(rival: Candidate, winner: Candidate, limits: PairThresholds) -> bool:
    """Whether the rival is nearly good enough itself, which shows that the scene repeats."""
    return (
        rival.score > limits.strong_rival_score
        and winner.score < limits.sure_score
        and not _strands_a_part(rival.agreement, winner.agreement, limits)
    )


def _ruling_out(winner: Agreement, strictness: float, limits: PairThresholds) -> float:
    return (
        limits.repeat_conflict_ratio * strictness * (winner.conflict or 0.0) + limits.repeat_conflict_margin
    )


def _strands_a_part(rival: Agreement, winner: Agreement, limits: PairThresholds) -> bool:
    """Whether the winner puts a whole view onto a model, and the rival leaves a part, such as a handle, off.

    Between two views this says nothing, since the part may be one that the other sensor could not see.
    """
    return (
        winner.size_ratio > limits.model_size_ratio
        and winner.overlap > limits.whole_overlap
        and 1 - rival.overlap > limits.stranded_ratio * (1 - winner.overlap) + limits.stranded_margin
    )
