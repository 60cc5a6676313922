"""The verdict on joining two groups of scans. It weighs the pairs that agree, and the groups as wholes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ..result import Reason
from ..settings import Settings


@dataclass(frozen=True)
class JoinThresholds:
    """Set on the joins that the 3DMatch scenes propose, alone and mixed. Measures are shares or voxels."""

    strong_confidence: float = 1.5  # a pair with this much, or two accepted ones, make strong support
    least_confidence: float = 0.3  # of a lone refused pair that is worth checking
    # The conflict that is tolerated. Groups are bent by drift, so even a right join has some.
    strong_conflict: float = 0.25
    accepted_conflict: float = 0.1
    refused_conflict: float = 0.06
    bent_factor: float = 1.8  # on the last two, where both groups have several scans
    max_tilt: float = math.radians(50)  # the corner of a room also fits when it is turned onto its side
    # A floor with a plain box on it looks the same from several sides. Both entropies are then under these.
    plain_directions: float = 1.0
    plain_planes: float = 1.5
    # What the merged clouds must show, if no pair was accepted.
    agreeing_pairs: int = 3
    min_fit: float = 0.45
    min_structure: float = 80.0
    min_structure_2d: float = 25.0
    min_promise: float = 0.3  # as in `JoinSupport`; many hopeless pairs add up to nothing
    # Near misses with hardly any conflict need one pair fewer, and half the structure.
    near_promise: float = 0.55
    near_conflict: float = 0.03
    backing_promise: float = 1.2  # with which they are allowed as much as an accepted pair
    several_scans: int = 3
    rival_share: float = 0.6  # of the winner's quality, with which a different pose makes it ambiguous
    # Several views on each side rule out another bay with less conflict, if the winner has next to none.
    rival_conflict_ratio: float = 4.0
    rival_conflict_margin: float = 0.015
    # A join of the finished map, against another pose between its two sides for which a pair was accepted.
    outnumbered: float = 3.0  # with this many times the other's support, the join stands
    clearer_ratio: float = 1.5  # or else the one stands whose conflict is smaller by this factor,
    clearer_margin: float = 0.002  # and by this margin,
    heavier: float = 2.0  # or else the one with this many times the other's support
    # An edge from ICP within a group.
    min_edge_overlap: float = 0.08
    min_edge_fit: float = 0.5
    max_edge_conflict: float = 0.1
    max_edge_movement: float = 8.0
    # Where little holds it, ICP can slide until the two faces of a pillar meet.
    min_edge_structure: float = 10.0
    max_edge_slide: float = 2.0
    # A scan of the finished map that someone should look at.
    doubtful_fit: float = 0.5  # of the median
    doubtful_conflict: float = 0.1


JOIN_THRESHOLDS = LIMITS = JoinThresholds()
_LEAST_VISIBLE = 40  # samples; keeps a few visible ones from giving a large conflict


class JoinEvidence(NamedTuple):
    """How two merged clouds agree under a pose. The measures are those of `clouds.compare.Agreement`."""

    overlap: float
    overlap_voxels: float
    structure_voxels: float
    fit: float
    conflict: float | None  # over the views of all their scans
    rmse: float
    variety: tuple[float, float, float]
    scans: int  # of the smaller group
    tilt: float | None = None  # between the groups' verticals, where the sensors were held one way up

    @property
    def quality(self) -> float:
        return self.structure_voxels * self.fit


class JoinSupport(NamedTuple):
    """The registrations that agree on a pose between two groups."""

    pairs: int
    accepted: int
    confidences: tuple[float, ...]

    @property
    def weight(self) -> float:
        """What joins are ranked by."""
        return sum(min(each, 2 * LIMITS.strong_confidence) + 0.1 for each in self.confidences) + self.accepted

    @property
    def promise(self) -> float:
        """The confidence that the pairs have beyond what chance often gives."""
        return sum(max(each - LIMITS.least_confidence, 0.0) for each in self.confidences)

    @property
    def is_strong(self) -> bool:
        return self.accepted > 1 or (self.accepted > 0 and max(self.confidences) >= LIMITS.strong_confidence)

    @property
    def is_worth_trying(self) -> bool:
        return self.pairs > 1 or max(self.confidences) > LIMITS.least_confidence

    def can_rival(self, other: JoinSupport) -> bool:
        return LIMITS.outnumbered * self.weight > other.weight


class Standing(NamedTuple):
    """What speaks for and against a pose between the two sides of a finished group."""

    support: JoinSupport
    conflict: float | None


def conflict_of(violations: float, visible: float) -> float:
    return violations / (visible + _LEAST_VISIBLE)


def judge_join(evidence: JoinEvidence, support: JoinSupport, settings: Settings) -> Reason:
    """`INCONSISTENT` is final. Any other refusal may be lifted as the groups grow."""
    conflict = (evidence.conflict or 0.0) * settings.strictness
    if conflict > LIMITS.strong_conflict:
        return Reason.INCONSISTENT
    promise = support.promise / settings.strictness
    backed = support.accepted > 0 or promise >= LIMITS.backing_promise
    if not support.accepted or max(support.confidences) < LIMITS.strong_confidence:
        if _is_tilted(evidence):
            return Reason.NO_CONSENSUS
        # Once the vertical is known, many joins have shown that the site is more than one box.
        if settings.motion != "planar" and _is_plain(evidence) and (evidence.tilt is None or not backed):
            return Reason.AMBIGUOUS
    several = evidence.scans >= LIMITS.several_scans
    tolerated = LIMITS.accepted_conflict if backed else LIMITS.refused_conflict
    clear = conflict < tolerated * (LIMITS.bent_factor if several else 1)
    if support.accepted:
        return Reason.OK if support.is_strong or clear else Reason.NO_CONSENSUS
    near = (
        promise >= LIMITS.near_promise and evidence.conflict is not None and conflict < LIMITS.near_conflict
    )
    # Each check that the groups allow stands in for one agreeing pair, and each that is missing asks for one.
    needed_pairs = LIMITS.agreeing_pairs - several - (evidence.tilt is not None)
    needed_pairs += (evidence.conflict is None) - int(near)
    structure = LIMITS.min_structure_2d if settings.motion == "planar" else LIMITS.min_structure
    if evidence.structure_voxels < structure * settings.strictness / (1 + near):
        return Reason.DEGENERATE
    enough = clear and evidence.fit > LIMITS.min_fit and support.pairs >= needed_pairs
    return Reason.OK if enough and promise >= LIMITS.min_promise else Reason.NO_CONSENSUS


def judge_rivals(winner: JoinEvidence, rivals: Iterable[JoinEvidence]) -> Reason:
    """For a join without strong support: whether another pose of the two groups does about as well."""
    conflict = winner.conflict or 0.0
    ruled_out = conflict + LIMITS.refused_conflict
    if winner.scans >= LIMITS.several_scans:
        ruled_out = min(ruled_out, LIMITS.rival_conflict_ratio * conflict + LIMITS.rival_conflict_margin)
    close = any(
        rival.quality > LIMITS.rival_share * winner.quality
        and (rival.conflict or 0.0) < ruled_out
        and not _is_tilted(rival)
        for rival in rivals
    )
    return Reason.AMBIGUOUS if close else Reason.OK


def judge_finished_join(join: Standing, strictness: float) -> Reason:
    """Scans that came later may have seen free space where the join has put surfaces."""
    backed = join.support.accepted > 0 or join.support.promise / strictness >= LIMITS.backing_promise
    tolerated = LIMITS.accepted_conflict if backed else LIMITS.refused_conflict
    most = LIMITS.strong_conflict if join.support.is_strong else tolerated * LIMITS.bent_factor
    return Reason.INCONSISTENT if (join.conflict or 0.0) * strictness > most else Reason.OK


def judge_rival_join(join: Standing, rival: Standing) -> Reason:
    """`INCONSISTENT` if the rival is the better one, and `AMBIGUOUS` if nothing tells which is."""
    for first, second, reason in ((join, rival, Reason.OK), (rival, join, Reason.INCONSISTENT)):
        if LIMITS.clearer_ratio * (first.conflict or 0.0) + LIMITS.clearer_margin < (second.conflict or 0.0):
            return reason
    if join.support.weight >= LIMITS.heavier * rival.support.weight:
        return Reason.OK
    heavier = rival.support.weight >= LIMITS.heavier * join.support.weight
    return Reason.INCONSISTENT if heavier else Reason.AMBIGUOUS


def _is_plain(evidence: JoinEvidence) -> bool:
    """Then it settles nothing that many pairs agree, since they would agree on the wrong side too."""
    directions, planes, _ = evidence.variety
    return directions < LIMITS.plain_directions and planes < LIMITS.plain_planes


def _is_tilted(evidence: JoinEvidence) -> bool:
    return (evidence.tilt or 0.0) > LIMITS.max_tilt


def is_good_overlap(overlap: float, fit: float, conflict: float | None, moved: float, held: float) -> bool:
    """Whether ICP between two scans of a group gives an edge. It has `moved` the source by so many voxels,
    and so many of them hold its weakest direction, `held`."""
    return (
        overlap > LIMITS.min_edge_overlap
        and fit > LIMITS.min_edge_fit
        and (conflict or 0.0) < LIMITS.max_edge_conflict
        and moved < (LIMITS.max_edge_movement if held > LIMITS.min_edge_structure else LIMITS.max_edge_slide)
    )


def doubt_about_scan(fit: float, usual_fit: float, conflict: float) -> str:
    """Why a scan of the finished map is doubtful, or nothing. A measure that is unknown is NaN."""
    if conflict > LIMITS.doubtful_conflict:
        return f"{conflict:.0%} conflict with free space"
    return f"only {fit:.0%} fits" if fit < LIMITS.doubtful_fit * usual_fit else ""
