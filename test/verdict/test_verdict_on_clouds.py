"""The verdict on clouds, called directly, on both sides of each threshold."""

from types import SimpleNamespace

import numpy as np
import pytest

from teaser_ros import Reason, Settings
from teaser_ros.clouds.prepared import VoxelCounts
from teaser_ros.verdict.clouds import Candidate, Selection, is_repeat, is_twin, judge_pose, judge_selection
from teaser_ros.verdict.observability import FreeDirection, Observability
from teaser_ros.verdict.preconditions import cloud_fault
from teaser_ros.verdict.thresholds import THRESHOLDS as T

STEP = 1e-3
GOOD = Candidate(np.eye(4), 400, 100, overlap=0.8, fit=0.9, structure=0.15, conflict=0.002, rmse=0.2)
POOR = Candidate(np.eye(4), 8, 4, overlap=0.1, fit=0.3, structure=0.001, conflict=0.3, rmse=0.5)
HELD = Observability(None, 0.5, ())
ALONG_X = (FreeDirection("translation", np.array([1.0, 0.0, 0.0])),)


def selection(winner, *rivals):
    rivals = list(rivals) or [POOR]
    return Selection(winner, rivals, rivals, winner)


def reason(winner, *rivals, **settings):
    return judge_selection(selection(winner, *rivals), Settings(**settings)).reason


def final(chosen, observability=HELD, free_in_target=(), offset=0.0):
    return judge_pose(chosen, observability, lambda: free_in_target, offset, Settings()).reason


def test_the_winner_needs_patches():
    least = T.needed_patches[0]
    assert reason(GOOD._replace(patches=least)) is Reason.OK
    assert reason(GOOD._replace(patches=least - 1)) is Reason.NO_CONSENSUS


def test_it_needs_more_patches_where_wrong_poses_have_many():
    lucky, most = POOR._replace(patches=20), T.needed_patches[1]
    assert reason(GOOD._replace(patches=most), lucky) is Reason.OK
    assert reason(GOOD._replace(patches=most - 1), lucky) is Reason.NO_CONSENSUS


def test_confidence_is_the_strictness_that_the_pose_would_just_pass():
    winner = GOOD._replace(patches=20)
    confidence = judge_selection(selection(winner), Settings()).confidence
    assert reason(winner, strictness=confidence - STEP) is Reason.OK
    assert reason(winner, strictness=confidence + STEP) is Reason.NO_CONSENSUS


def test_conflict_has_a_limit_however_many_patches_agree():
    assert reason(GOOD._replace(conflict=T.max_conflict - STEP)) is Reason.OK
    assert reason(GOOD._replace(conflict=T.max_conflict + STEP)) is Reason.INCONSISTENT


def test_overlap_has_the_callers_limit():
    assert reason(GOOD, min_overlap=GOOD.overlap - STEP) is Reason.OK
    assert reason(GOOD, min_overlap=GOOD.overlap + STEP) is Reason.LOW_OVERLAP


@pytest.mark.parametrize(
    ("field", "limit", "better"),
    [
        ("overlap", T.plausible_overlap, STEP),
        ("fit", T.plausible_fit, STEP),
        ("conflict", T.plausible_conflict, -STEP),
    ],
)
def test_plausible(field, limit, better):
    assert GOOD._replace(**{field: limit + better}).plausible
    assert not GOOD._replace(**{field: limit - better}).plausible


@pytest.mark.parametrize(
    ("field", "limit", "better"),
    [
        ("overlap", T.twin_overlap_ratio * GOOD.overlap, STEP),
        ("structure", T.twin_structure_ratio * GOOD.structure, STEP),
        ("fit", GOOD.fit - T.twin_fit_margin, STEP),
        ("conflict", GOOD.conflict + T.twin_conflict_margin, -STEP),
    ],
)
def test_a_twin_is_ambiguous_without_any_matches(field, limit, better):
    twin = GOOD._replace(patches=0, **{field: limit + better})
    assert reason(GOOD, twin) is Reason.AMBIGUOUS
    assert not is_twin(twin._replace(**{field: limit - better}), GOOD)


@pytest.mark.parametrize(
    ("field", "limit", "better"),
    [
        ("overlap", T.repeat_ratio * GOOD.overlap, STEP),
        ("structure", T.repeat_ratio * GOOD.structure, STEP),
        ("fit", GOOD.fit - T.repeat_fit_margin, STEP),
        ("conflict", T.repeat_conflict_ratio * GOOD.conflict + T.repeat_conflict_margin, -STEP),
    ],
)
def test_another_bay_is_ambiguous_until_something_rules_it_out(field, limit, better):
    bay = GOOD._replace(patches=0, fit=0.8)._replace(**{field: limit + better})
    assert reason(GOOD, bay) is Reason.AMBIGUOUS
    assert not is_repeat(bay._replace(**{field: limit - better}), GOOD, 1.0)


def test_free_directions_explain_only_a_pose_that_is_otherwise_good():
    sliding = Observability(None, 0.0, ALONG_X)
    assert final(selection(GOOD)) is Reason.OK
    assert final(selection(GOOD), sliding) is Reason.DEGENERATE
    assert final(selection(POOR), sliding) is Reason.NO_CONSENSUS
    assert final(selection(POOR), sliding, ALONG_X) is Reason.DEGENERATE


def test_a_pose_must_be_within_the_prior_and_have_equations():
    assert final(selection(GOOD)._replace(within_prior=False)) is Reason.OUTSIDE_PRIOR
    assert final(Selection(POOR, [], [GOOD], GOOD)) is Reason.OUTSIDE_PRIOR
    assert final(selection(GOOD), None) is Reason.LOW_OVERLAP


def test_an_unrefined_pose_must_be_near_the_one_that_was_judged():
    assert final(selection(GOOD), offset=T.max_unrefined_offset - STEP) is Reason.OK
    assert final(selection(GOOD), offset=T.max_unrefined_offset + STEP) is Reason.NO_CONSENSUS


@pytest.mark.parametrize(
    ("counts", "planar", "fault"),
    [
        ((60, 60, 60, 60, 60), False, None),
        ((59, 59, 59, 59, 59), False, Reason.TOO_FEW_POINTS),
        ((30, 30, 30, 30, 30), True, None),
        ((29, 29, 29, 29, 29), True, Reason.TOO_FEW_POINTS),
        ((900, 200, 50, 50, 50), False, Reason.VOXEL_TOO_LARGE),
        ((900, 199, 50, 50, 50), False, Reason.TOO_FEW_POINTS),
        ((900, 900, 900, 900, 90), False, None),
        ((900, 900, 900, 900, 89), False, Reason.VOXEL_TOO_SMALL),
        ((90, 90, 90, 29, 29), False, Reason.VOXEL_TOO_SMALL),
    ],
)
def test_cloud_fault(counts, planar, fault):
    assert cloud_fault(SimpleNamespace(counts=VoxelCounts(*counts), planar=planar)) is fault
