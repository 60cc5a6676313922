"""The one rule: a pose must lead every other account of the scan by enough to outweigh the poses searched.

The other accounts are each different pose, "this place is not in the map", and "this is another of the
scene's own repeats". Each patch has a value under each account. A lead is a sign test on the differences,
in nats, so patches that both accounts explain, or neither, choose nothing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..result import Reason
from .evidence import MISSED, THROUGH, UNMAPPED, Overlay
from .rule import RULES, Rule
from .scan import Scan

WHOLE_MAP_BITS = 18  # doublings of the poses to choose from, in a search of a small map
REPEAT_RATIO = 3.0
_LEAST_VOXELS = 10
_CONTRADICTING = 1.0  # nats
_OPENED = 0.3  # the least support after a door has opened, for each patch that is seen through it
_APPEARED = 0.15  # and the most patches in free space, for each one of that support
_ELSEWHERE = "The evidence that the scan lies on the map"
_RIVAL = "The lead over another pose"
_REPEAT = "The scene repeats itself, and the lead over a shifted copy of the scan"


class Ruling(NamedTuple):
    reason: Reason
    message: str
    confidence: float = 0.0  # the least lead over the lead that is needed; acceptance needs 1
    needed: float = 1.0  # that lead, in nats

    @property
    def accepted(self) -> bool:
        return self.reason is Reason.OK


NOTHING_FOUND = Ruling(Reason.NO_CONSENSUS, "The scan shows no upright surface that the map has.")
DEGENERATE = Ruling(Reason.DEGENERATE, "The surfaces leave some directions free.")
NOT_NEAR = Ruling(Reason.OUTSIDE_PRIOR, "The scan fits the map nowhere near the predicted pose.")


def values_of(rule: Rule) -> Array:
    """What a patch is worth in each of the states of `evidence`."""
    return np.array([1.0, 0.0, -rule.unmapped, -rule.missed, -rule.in_free_space, -rule.through])


def score_of(found: Overlay, rule: Rule) -> float:
    return float(found.patches @ values_of(rule))


def evidence_for(found: Overlay, rule: Rule, places: float) -> float:
    """The lead over "not in this map", under which every patch is worth nothing.

    Among many poses, some part of a scan fits somewhere by chance. So only then does the rest cost in full.
    """
    share = min(math.log2(places) / WHOLE_MAP_BITS, 1.0)
    return _nats(values_of(rule._replace(unmapped=share * rule.unmapped)), found.patches)


def lead_over(winner: Overlay, rival: Overlay, weights: Array, rule: Rule) -> float:
    """Where one of the poses leaves the map, a patch counts less: that part may just not have been mapped."""
    values, off_map = values_of(rule), (winner.states == UNMAPPED) | (rival.states == UNMAPPED)
    shares = np.where(off_map, rule.one_sided * weights, weights)
    return _nats(values.take(winner.states) - values.take(rival.states), shares)


def is_repeat(copy: Overlay, winner: Overlay, rule: Rule) -> bool:
    """Whether the scan fits a shifted copy of itself nearly as well as it fits the map."""
    return copy.support > rule.repeat_share * winner.support


def lead_over_repeat(winner: Overlay, copy: Overlay, weights: Array, rule: Rule) -> float:
    """Only within the scan's reach, beyond which the scene may go on repeating.

    Another bay, too, misses less than some copy does. So the winner must miss far less.
    """
    values, both = values_of(rule), (winner.states != UNMAPPED) & (copy.states != UNMAPPED)
    own = np.where(values < 0, REPEAT_RATIO * values, values)
    return _nats(own.take(winner.states) - values.take(copy.states), weights * both)


def lead_needed(places: float, rule: Rule, strictness: float) -> float:
    return strictness * (rule.margin + rule.per_doubling * math.log2(places))


def beats(found: Overlay, expected: Overlay, scan: Scan, places: float) -> bool:
    """Whether a pose refutes an expected one. Only that one's own misses count against it, since a place
    that the map lacks may look like one that it has."""
    rule = RULES[scan.planar]
    lead = _nats(
        values_of(rule).take(found.states) - values_of(rule).take(expected.states),
        scan.weights * (expected.states != UNMAPPED),
    )
    return min(lead, evidence_for(found, rule, places)) >= lead_needed(places, rule, 1.0)


def is_contradicted(found: Overlay, planar: bool, occluded: bool = False) -> bool:
    """Whether the map speaks against a pose. If the view may be `occluded`, only rays through surfaces do."""
    rule, patches = RULES[planar], found.patches.copy()
    patches[UNMAPPED : THROUGH if occluded else MISSED] = 0.0
    return _nats(values_of(rule), patches) < -_CONTRADICTING


def has_opened(found: Overlay) -> bool:
    """Whether surfaces have only gone, as a door does: a fair share still fits, and nothing new is there."""
    appeared = found.misses - found.patches[THROUGH]
    return bool(found.support > max(_OPENED * found.patches[THROUGH], appeared / _APPEARED))


def judge(
    scan: Scan,
    winner: Overlay,
    rivals: Sequence[tuple[Overlay, float]],
    repeats: Sequence[tuple[Overlay, float]],
    places: float,
    strictness: float,
    predicted: bool = False,
) -> Ruling:
    """Each rival comes with the nats by which the prior makes it less likely than the winner.

    So do `repeats`, the poses of the scan on itself. `places` is how many poses the winner was chosen from.
    A submap that was `predicted` need not hold much of the scan.
    """
    rule = RULES[scan.planar]
    lacking = Reason.LOW_OVERLAP if winner.patches[UNMAPPED] > winner.misses else Reason.NO_CONSENSUS
    leads = [(lacking, _ELSEWHERE, evidence_for(winner, rule, 1.0 if predicted else places))]
    leads += [
        (Reason.AMBIGUOUS, _RIVAL, lead_over(winner, rival, scan.weights, rule) + handicap)
        for rival, handicap in rivals
    ]
    leads += [
        (Reason.AMBIGUOUS, _REPEAT, lead_over_repeat(winner, copy, scan.weights, rule) + handicap)
        for copy, handicap in repeats
        if is_repeat(copy, winner, rule)
    ]
    needed = lead_needed(places, rule, strictness)
    confidence = max(min(lead for _, _, lead in leads) / needed, 0.0)
    for reason, measure, lead in leads:
        if lead < needed:
            return Ruling(
                reason, f"{measure} is {lead:.1f} nats, and {needed:.1f} are needed.", confidence, needed
            )
    return Ruling(Reason.OK, "The scan lies on the map, and no other pose comes close.", confidence, needed)


def with_rival_place(ruling: Ruling, scan: Scan, winner: Overlay, rival: Overlay, handicap: float) -> Ruling:
    """For a rival in another submap, which cannot be right if the winner is.

    If it could stand alone, it does not lose for being in a submap that holds less of the scan.
    """
    rule = RULES[scan.planar]
    credible = evidence_for(rival, rule, 1.0) >= ruling.needed
    lead = handicap + (lead_over_repeat if credible else lead_over)(winner, rival, scan.weights, rule)
    if lead >= ruling.needed * min(ruling.confidence, 1.0):
        return ruling
    message = f"The lead over another place is {lead:.1f} nats, and {ruling.needed:.1f} are needed."
    return Ruling(Reason.AMBIGUOUS, message, max(lead / ruling.needed, 0.0), ruling.needed)


def with_min_overlap(ruling: Ruling, winner: Overlay, least: float) -> Ruling:
    if not ruling.accepted or winner.overlap >= least:
        return ruling
    return Ruling(Reason.LOW_OVERLAP, f"The overlap is {winner.overlap:.2f}, and {least:.2f} is needed.")


def judge_scan(scan: Scan) -> Ruling | None:
    """A refusal, if the scan cannot be placed at all."""
    if len(scan.points) < _LEAST_VOXELS:
        message = (
            f"The scan has too few points: it fills {len(scan.points)} voxels, and "
            f"{_LEAST_VOXELS} are needed. Check the sensor, the ranges and the body box."
        )
        return Ruling(Reason.TOO_FEW_POINTS, message)
    if not scan.planar and not scan.points[:, 2].any():
        return Ruling(Reason.DEGENERATE, "The scan is 2D and the map is 3D; give a 2D map.")
    return None


def _nats(differences: Array, weights: Array) -> float:
    """Half the squared z of a sign test, with its sign."""
    total = float(weights @ differences)
    return total * abs(total) / (2 * (float(weights @ differences**2) + 1))
