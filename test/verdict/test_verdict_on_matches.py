"""The verdict on correspondences, called directly, on both sides of each threshold."""

from dataclasses import replace

import numpy as np
import pytest

from teaser_ros import Reason, Settings
from teaser_ros.geometry.frames import LocalFrames
from teaser_ros.verdict.clumps import go_wrong_together
from teaser_ros.verdict.matches import Claim, judge_matches
from teaser_ros.verdict.thresholds import THRESHOLDS as T

BOUND = 0.01


def claim(inliers, count=200, thickness=1.0):
    """The identity, which explains the first rows. `thickness` squeezes the points towards the x axis."""
    source, target = np.random.default_rng(0).uniform(-1, 1, (2, count, 3)) * [1, thickness, thickness]
    target[:inliers] = source[:inliers]
    bounds = np.full(count, BOUND)
    return Claim(source, target, bounds, np.eye(4), 1.0, np.arange(inliers), inliers, 0.0, 0, None, 1.0)


def judge(made, **settings):
    return judge_matches(made, LocalFrames(np.zeros(3), np.zeros(3)), Settings(**settings))


def test_support_must_pass_chance():
    assert judge(claim(4)).reason is Reason.NO_CONSENSUS
    assert judge(claim(8)).reason is Reason.OK


def test_confidence_is_the_strictness_that_the_pose_would_just_pass():
    confidence = judge(claim(8)).confidence
    assert judge(claim(8), strictness=0.999 * confidence).reason is Reason.OK
    assert judge(claim(8), strictness=1.001 * confidence).reason is Reason.NO_CONSENSUS


def test_a_rival_makes_it_ambiguous():
    limit = round(T.rival_support_ratio * 100)
    assert judge(replace(claim(100), rival_support=limit - 1)).reason is Reason.OK
    assert judge(replace(claim(100), rival_support=limit)).reason is Reason.AMBIGUOUS


def test_points_near_an_axis_leave_the_turn_about_it_free():
    limit = BOUND * (1.5 * T.min_axis_spread) ** 0.5  # two uniform coordinates have a variance of 2/3
    assert judge(claim(200, thickness=1.1 * limit)).reason is Reason.OK
    thin = judge(claim(200, thickness=0.9 * limit))
    assert thin.reason is Reason.DEGENERATE
    assert list(map(str, thin.free_directions)) == ["rotation about (1.00, 0.00, 0.00)"]


def test_a_bound_as_large_as_the_scene_is_named():
    limit = T.min_scene_radius * BOUND
    assert judge(replace(claim(4), radius=1.01 * limit)).reason is Reason.NO_CONSENSUS
    assert judge(replace(claim(4), radius=0.99 * limit)).reason is Reason.NOISE_BOUND_TOO_LARGE


def test_a_mirror_image_and_a_pose_outside_the_prior_are_refused():
    assert judge(replace(claim(100), mirror=True)).reason is Reason.NO_CONSENSUS
    assert judge(replace(claim(100), within_prior=False)).reason is Reason.OUTSIDE_PRIOR


@pytest.mark.parametrize("count", [100, 1000])
def test_matches_that_go_wrong_in_clumps_are_told_from_independent_ones(count, backend):
    rng = np.random.default_rng(0)
    independent = rng.random((2, count, 3))
    clumped = independent[:, ::4].repeat(4, axis=1) + rng.normal(0, 0.005, independent.shape)
    assert go_wrong_together(*clumped) and not go_wrong_together(*independent)
    assert not go_wrong_together(independent[0], independent[1, rng.integers(10, size=count)])
