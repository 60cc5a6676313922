"""The search for the pose between two prepared clouds: match, propose and select, with growing effort."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ..budget import Budget, OutOfTime
from ..clouds.carried import background_agreement, stays_in_place, without_what_stayed
from ..clouds.compare import has_free_space
from ..clouds.icp import IcpPair
from ..geometry import inverse
from ..result import Reason
from ..settings import Settings
from ..verdict.ambiguity import is_plausible
from ..verdict.candidates import Candidate, InPlace, Selection
from ..verdict.clouds import Verdict, judge_selection
from ..verdict.thresholds import PAIR_THRESHOLDS, THRESHOLDS
from .matched import MatchedClouds, halved, match_clouds, normal_conventions
from .preparation import CloudPair
from .proposals import Proposals, in_order, propose_poses, voted_mirror_images, with_voted_poses
from .selection import CandidatePool

# Different poses that are tried: at first, in all, and in all where no free space can rank the proposals.
_FIRST_CANDIDATES, _CANDIDATES, _UNSCREENED_CANDIDATES = 4, 13, 24
_DECISIVE = 1.5  # the confidence at which no further round is needed
_DECISIVE_ALONE, _WEAK_RIVAL = 1.25, -1.0  # and where no rival reaches this score
_LARGEST_MODEL = 10  # times the view's voxels


class Search(NamedTuple):
    pair: CloudPair  # as it was searched
    matched: MatchedClouds
    selection: Selection


def search_poses(pair: CloudPair, settings: Settings, budget: Budget) -> Search | None:
    """Search the clouds. If something has moved with the sensor, search again without it."""
    first = _search_each_convention(pair, settings, budget)
    if first is None or judge_selection(first.selection, settings).reason is Reason.OK:
        return first
    in_place, stayed = first.selection.in_place, _pose_in_place(pair, first.selection)
    if not in_place or not stayed or in_place.background > THRESHOLDS.carried_background:
        return first
    source = without_what_stayed(pair.source, pair.target, stayed.pose)
    target = without_what_stayed(pair.target, pair.source, inverse(stayed.pose))
    rest = pair._replace(source=source, target=target, icp=IcpPair(source, target, pair.icp.motions))
    second = _search_each_convention(rest, settings, budget)
    if second is None or second.selection.in_place:
        return first
    return second if judge_selection(second.selection, settings).reason is Reason.OK else first


def _search_each_convention(pair: CloudPair, settings: Settings, budget: Budget) -> Search | None:
    """Match the clouds and select a pose. If none convinces, try again without the normals' signs."""
    attempts: list[Search] = []
    try:
        for signed in normal_conventions(pair):
            matched = match_clouds(pair, signed, settings, budget)
            if matched is None:
                break
            attempts.append(Search(pair, matched, select_pose(pair, matched, settings, budget)))
            selection = attempts[-1].selection
            reason = judge_selection(selection, settings).reason
            # A model's normals are turned inwards, as a room's are, while a view's point outwards.
            if reason is Reason.OK or not (
                reason is Reason.NO_CONSENSUS or _is_view_of_model(pair, selection)
            ):
                return attempts[-1]
    except OutOfTime:
        if not attempts:
            raise
    return max(attempts, key=lambda attempt: attempt.selection.winner.score, default=None)


def select_pose(pair: CloudPair, matched: MatchedClouds, settings: Settings, budget: Budget) -> Selection:
    """Propose poses and compare them by ICP, in rounds of growing effort. Then look for what could mislead:
    a symmetry, a mirror image, or something that moves with the sensor."""
    pool = CandidatePool(pair.icp, matched, budget)
    try:
        for proposals, candidates in _rounds(pair, matched, settings, budget):
            pool.add_until(in_order(pair, proposals), candidates)
            selection = pool.select()
            verdict = judge_selection(selection, settings)
            if _is_decisive(selection, verdict) or budget.stops("refinement"):
                break
    except OutOfTime:
        if not pool:
            raise
    if is_plausible(selection.winner.agreement) or verdict.reason is Reason.OK:
        pool.add_symmetries(selection.winner, upright=settings.motion != "free")
        selection = pool.select()
        verdict = judge_selection(selection, settings)
    if selection.leader.score < THRESHOLDS.overwhelming_score:
        thorough, winner = verdict.reason is Reason.OK, selection.leader
        images = pool.well_supported(proposals.mirrored(winner.pose, thorough), winner)
        if thorough and has_free_space(pair.icp) and settings.motion == "free":
            images += voted_mirror_images(pair, winner.pose, matched.signed, settings, budget)
        selection = selection._replace(mirror=pool.best_mirrored(images))
    if stayed := _pose_in_place(pair, selection):
        background = background_agreement(pair.icp, stayed.pose, matched.signed)
        selection = selection._replace(in_place=InPlace(stayed is selection.winner, background))
    return selection


def _is_decisive(selection: Selection, verdict: Verdict) -> bool:
    unrivalled = all(rival.score < _WEAK_RIVAL for rival in selection.rivals)
    return verdict.confidence >= (_DECISIVE_ALONE if unrivalled else _DECISIVE)


def _rounds(
    pair: CloudPair, matched: MatchedClouds, settings: Settings, budget: Budget
) -> Iterator[tuple[Proposals, int]]:
    """Each round's proposals, and how many different poses are to have been tried after it."""
    most, half = settings.max_hypotheses, halved(matched)
    proposals = propose_poses(pair, half or matched, most // 4 if half else most, settings, budget)
    yield proposals, _FIRST_CANDIDATES
    if half:
        proposals = propose_poses(pair, matched, most, settings, budget)
    proposals = with_voted_poses(pair, proposals, matched.signed, settings, budget)
    budget.lap("hypotheses")
    yield proposals, _CANDIDATES if has_free_space(pair.icp) else _UNSCREENED_CANDIDATES


def _is_view_of_model(pair: CloudPair, selection: Selection) -> bool:
    """Whether the larger cloud may be a whole object, on which the smaller lies even under a wrong pose."""
    seen = selection.winner.agreement
    is_model = (
        pair.icp.fixed.depth_map is None
        and PAIR_THRESHOLDS.model_size_ratio < seen.size_ratio < _LARGEST_MODEL
    )
    return is_model and seen.overlap > PAIR_THRESHOLDS.plausible_overlap


def _pose_in_place(pair: CloudPair, selection: Selection) -> Candidate | None:
    """The best well supported pose which says that the sensor has not moved."""
    poses = (selection.winner, *selection.rivals)
    return next((pose for pose in poses if pose.notable and stays_in_place(pair.icp, pose.pose)), None)
