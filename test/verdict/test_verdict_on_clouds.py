"""The verdict on clouds, called directly, on both sides of each threshold."""

from types import SimpleNamespace

import numpy as np
import pytest

from teaser_ros import Reason, Settings
from teaser_ros.clouds.compare import Agreement, Contact, Sightings
from teaser_ros.clouds.prepared import VoxelCounts
from teaser_ros.verdict.ambiguity import is_plausible, is_repeat, is_twin
from teaser_ros.verdict.candidates import Candidate, InPlace, Selection
from teaser_ros.verdict.clouds import judge_pose, judge_selection
from teaser_ros.verdict.covariance import Precision
from teaser_ros.verdict.observability import FreeDirection, Observability
from teaser_ros.verdict.preconditions import cloud_fault, failed_precondition
from teaser_ros.verdict.score import score_of
from teaser_ros.verdict.thresholds import PAIR_THRESHOLDS as T
from teaser_ros.verdict.thresholds import THRESHOLDS

STEP = 1e-3
CONTACT = Contact(800, 90, 40, 20, 20, 80, 20, 200, 40, 50, 9.0, 4.0, 5.0, Sightings(900, 2, 10))
SEEN = Agreement(0.8, 0.9, 0.15, 0.002, 0.2, 0.06, (1.5, 2.5, 0.4), 5000, (CONTACT, CONTACT), 1.0, False)
ALONG_X = (FreeDirection("translation", np.array([1.0, 0.0, 0.0])),)


def held(deviation_deg):
    return Observability(Precision(np.eye(6) * np.radians(deviation_deg) ** 2 / 3, np.zeros(3)), 0.5, ())


HELD = held(0.1)


def good(score=8.0, patches=100, **seen):
    return Candidate(np.eye(4), 4 * patches, patches, score, SEEN._replace(**seen))


def poor(score=-20.0, patches=4):
    return good(score, patches, overlap=0.1, fit=0.3, structure=0.001, conflict=0.4)


def selection(winner, *rivals, **more):
    rivals = list(rivals) or [poor()]
    return Selection(winner, rivals, rivals, winner, **more)


def judge(chosen, **settings):
    return judge_selection(chosen, Settings(**settings))


def reason(winner, *rivals, **settings):
    return judge(selection(winner, *rivals), **settings).reason


def final(chosen, observability=HELD, free_in_target=(), offset=0.0):
    return judge_pose(chosen, observability, lambda: free_in_target, offset, Settings()).reason


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("sightings", [None, CONTACT.sightings])
def test_more_patches_raise_the_score_and_hovering_points_lower_it(planar, sightings):
    def score(patches, in_front):
        side = CONTACT._replace(in_front=in_front, sightings=sightings)
        return score_of(patches, SEEN._replace(contacts=(side, side), planar=planar))

    assert score(100, 20) > score(50, 20) > score(50, 200)


@pytest.mark.parametrize("sightings", [None, CONTACT.sightings])
def test_a_bare_corner_scores_less_than_a_furnished_one_and_size_alone_adds_nothing(sightings):
    side = CONTACT._replace(sightings=sightings)
    furnished = SEEN._replace(contacts=(side, side))
    bare = furnished._replace(variety=(np.log(3), np.log(3), 0.0))
    assert score_of(50, bare) < score_of(50, furnished) - 3
    assert score_of(50, furnished._replace(voxels=10**6)) == score_of(50, furnished._replace(voxels=10**4))


def test_the_winner_needs_evidence_and_its_lead_helps():
    assert reason(good(STEP)) is Reason.OK
    assert reason(good(-STEP)) is Reason.NO_CONSENSUS
    least = 2 * T.lead_credit  # with a lead that lacks 2 of a full one
    assert reason(good(least + STEP), poor(least + STEP + 2 - THRESHOLDS.full_lead)) is Reason.OK
    assert reason(good(least - STEP), poor(least - STEP + 2 - THRESHOLDS.full_lead)) is Reason.NO_CONSENSUS


@pytest.mark.parametrize(("planar", "least"), [(False, T.min_patches), (True, T.min_patches_2d)])
def test_the_winner_needs_patches(planar, least):
    assert reason(good(patches=least, planar=planar)) is Reason.OK
    assert reason(good(patches=least - 1, planar=planar)) is Reason.NO_CONSENSUS


@pytest.mark.parametrize(
    ("rival", "lead"),
    [(T.strong_rival_score - STEP, T.min_lead), (T.strong_rival_score + STEP, T.min_lead_over_strong)],
)
def test_the_winner_needs_a_lead_and_more_over_a_strong_rival(rival, lead):
    assert reason(good(rival + lead + STEP), poor(rival)) is Reason.OK
    assert reason(good(rival + lead - STEP), poor(rival)) is Reason.AMBIGUOUS


def test_a_sure_winner_needs_only_the_usual_lead():
    assert reason(good(T.sure_score + STEP), poor(T.sure_score - T.min_lead - 0.1)) is Reason.OK
    assert reason(good(T.sure_score - STEP), poor(T.sure_score - T.min_lead - 0.1)) is Reason.AMBIGUOUS


def test_a_loosely_held_rotation_is_refused():
    limit = T.max_rotation_deviation_deg * SEEN.overlap
    assert final(selection(good()), held(limit - STEP)) is Reason.OK
    assert final(selection(good()), held(limit + STEP)) is Reason.LOW_OVERLAP


def test_confidence_is_the_strictness_that_the_pose_would_just_pass():
    confidence = judge(selection(good())).confidence
    assert reason(good(), strictness=confidence - STEP) is Reason.OK
    assert reason(good(), strictness=confidence + STEP) is Reason.NO_CONSENSUS


@pytest.mark.parametrize(
    ("fit", "chance", "limit"),
    [
        (0.9, 4, T.max_conflict),
        (T.look_alike_fit - STEP, 40, T.base_conflict + 2.5 * T.conflict_per_chance),
        (T.look_alike_fit + STEP, 40, 2.5 * T.look_alike_conflict_per_chance),
    ],
)
def test_tolerated_conflict(fit, chance, limit):
    assert reason(good(fit=fit, conflict=limit - STEP), poor(patches=chance)) is Reason.OK
    assert reason(good(fit=fit, conflict=limit + STEP), poor(patches=chance)) is Reason.INCONSISTENT


def test_only_a_built_scene_may_be_a_look_alike():
    courtyard = good(conflict=0.06, mutual_conflict=0.06, variety=(2.0, 3.0, 0.4))
    assert reason(courtyard, poor(patches=40)) is Reason.OK


def test_the_same_walls_round_other_contents_are_refused_from_the_same_spot():
    changed = {"conflict": 0.04, "mutual_conflict": 0.03}
    assert reason(good(4.0, baseline=0.1, **changed)) is Reason.INCONSISTENT
    assert reason(good(4.0, baseline=1.0, **changed)) is Reason.OK
    assert reason(good(10.0, baseline=0.1, **changed)) is Reason.OK
    assert reason(good(4.0, baseline=0.1, conflict=0.04)) is Reason.OK  # something has come, and nothing gone


def test_overlap_has_the_callers_limit():
    assert reason(good(), min_overlap=SEEN.overlap - STEP) is Reason.OK
    assert reason(good(), min_overlap=SEEN.overlap + STEP) is Reason.LOW_OVERLAP


def test_a_refusal_names_its_test_with_the_value_and_the_limit():
    assert judge(selection(good())).failed_test == ""
    assert (
        judge(selection(good()), min_overlap=0.9).failed_test == "Overlap: 0.8, where at least 0.9 is needed."
    )
    assert judge(selection(good(conflict=0.65))).failed_test.endswith(
        f"free space: 0.65, where the limit is {T.max_conflict}."
    )


def test_a_mirror_image_that_fits_clearly_better_is_refused():
    limit = 2 + T.max_mirror_lead
    assert final(selection(good(2), mirror=good(limit - STEP))) is Reason.OK
    assert final(selection(good(2), mirror=good(limit + STEP))) is Reason.INCONSISTENT
    assert final(selection(poor(), mirror=good(T.min_mirror_score - STEP))) is Reason.NO_CONSENSUS
    assert final(selection(poor(), mirror=good(T.min_mirror_score + STEP))) is Reason.INCONSISTENT


@pytest.mark.parametrize("wins", [False, True])
def test_the_background_says_whether_the_sensor_stood_still(wins):
    step = STEP if wins else -STEP
    assert final(selection(good(), in_place=InPlace(wins, T.still_background + step))) is Reason.OK
    assert final(selection(good(), in_place=InPlace(wins, T.still_background - step))) is Reason.AMBIGUOUS


@pytest.mark.parametrize(
    ("field", "limit", "better"),
    [
        ("overlap", T.plausible_overlap, STEP),
        ("fit", T.plausible_fit, STEP),
        ("conflict", T.plausible_conflict, -STEP),
    ],
)
def test_plausible(field, limit, better):
    assert is_plausible(SEEN._replace(**{field: limit + better}))
    assert not is_plausible(SEEN._replace(**{field: limit - better}))


@pytest.mark.parametrize(
    ("field", "limit", "better"),
    [
        ("overlap", T.twin_overlap_ratio * SEEN.overlap, STEP),
        ("structure", T.twin_structure_ratio * SEEN.structure, STEP),
        ("fit", SEEN.fit - T.twin_fit_margin, STEP),
        ("conflict", SEEN.conflict + T.twin_conflict_margin, -STEP),
    ],
)
def test_a_twin_is_ambiguous_without_any_matches(field, limit, better):
    assert reason(good(), good(-9, 0, **{field: limit + better})) is Reason.AMBIGUOUS
    assert not is_twin(SEEN._replace(**{field: limit - better}), SEEN)


@pytest.mark.parametrize(
    ("field", "limit", "better"),
    [
        ("overlap", T.repeat_ratio * SEEN.overlap, STEP),
        ("structure", T.repeat_ratio * SEEN.structure, STEP),
        ("fit", SEEN.fit - T.repeat_fit_margin, STEP),
        ("conflict", T.repeat_conflict_ratio * SEEN.conflict + T.repeat_conflict_margin, -STEP),
    ],
)
def test_another_bay_is_ambiguous_until_something_rules_it_out(field, limit, better):
    bay = {"fit": 0.8, field: limit + better}
    assert reason(good(), good(T.repeat_score + STEP, 0, **bay)) is Reason.AMBIGUOUS
    assert reason(good(), good(T.repeat_score - STEP, 0, **bay)) is Reason.OK
    assert not is_repeat(SEEN._replace(**{"fit": 0.8, field: limit - better}), SEEN, 1.0)


def test_on_a_whole_model_a_part_that_is_left_off_rules_out_a_twin():
    limit = 1 - T.stranded_ratio * 0.05 - T.stranded_margin
    on_model, on_view = (good(overlap=0.95, size_ratio=T.model_size_ratio + step) for step in (STEP, -STEP))
    assert reason(on_model, good(-5, overlap=limit - STEP)) is Reason.OK
    assert reason(on_model, good(-5, overlap=limit + STEP)) is Reason.AMBIGUOUS
    assert reason(on_view, good(-5, overlap=limit - STEP)) is Reason.AMBIGUOUS


def test_free_directions_explain_only_a_pose_that_is_otherwise_good():
    sliding = Observability(None, 0.0, ALONG_X)
    assert final(selection(good())) is Reason.OK
    assert final(selection(good()), sliding) is Reason.DEGENERATE
    assert final(selection(poor()), sliding) is Reason.NO_CONSENSUS
    assert final(selection(poor()), sliding, ALONG_X) is Reason.DEGENERATE


def test_a_pose_must_be_within_the_prior_and_have_equations():
    assert final(selection(good())._replace(within_prior=False)) is Reason.OUTSIDE_PRIOR
    assert final(Selection(poor(), [], [good()], good())) is Reason.OUTSIDE_PRIOR
    assert final(selection(good()), None) is Reason.LOW_OVERLAP


def test_an_unrefined_pose_must_be_near_the_one_that_was_judged():
    assert final(selection(good()), offset=THRESHOLDS.max_unrefined_offset - STEP) is Reason.OK
    assert final(selection(good()), offset=THRESHOLDS.max_unrefined_offset + STEP) is Reason.NO_CONSENSUS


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
    cloud = SimpleNamespace(counts=VoxelCounts(*counts), planar=planar)
    assert cloud_fault(cloud) is fault
    assert ("is needed" in failed_precondition(cloud)) == bool(fault)
