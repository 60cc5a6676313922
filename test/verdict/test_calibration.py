"""`make calibrate`, on records whose answers are planted."""

import dataclasses

import numpy as np
import pytest
from scipy.special import expit
from verdict.test_verdict_on_clouds import good, held, poor, selection

from benchmarks.calibrate.limits import fit_limits
from benchmarks.calibrate.records import is_another_place
from benchmarks.calibrate.weights import needed_odds, regression
from teaser_ros.verdict.fitted import LIMITS
from teaser_ros.verdict.score import MEASURES
from teaser_ros.verdict.thresholds import PairThresholds

STRANGER = {"row": "Different places", "sites": ["kitti"], "T_target_source": None}


def test_the_shipped_table_has_every_limit():
    assert list(LIMITS) == [item.name for item in dataclasses.fields(PairThresholds)]


def test_the_regression_finds_planted_weights_and_keeps_their_signs():
    rng = np.random.default_rng(0)
    table = rng.normal([5, 0, 0], [1, 3, 1], (20_000, 3))
    right = rng.random(len(table)) < expit(table @ [2, -0.5, -1] - 9)
    counts = np.ones(len(table))
    assert regression(table, right, counts, (1, -1, 0)) == pytest.approx([-9, 2, -0.5, -1], rel=0.06)
    assert regression(table, right, counts, (1, -1, 1))[3] == 0


def test_the_odds_needed_are_those_of_one_different_place_in_ten_thousand():
    assert is_another_place(STRANGER)
    scores = np.random.default_rng(1).normal(-6, 2, 1000)
    pairs = [(STRANGER, np.array([[score]])) for score in scores]
    assert needed_odds(pairs, np.ones(1), 0.0) == pytest.approx(-6 + 2 * 3.72, abs=0.8)


def test_a_limit_moves_between_the_right_and_the_wrong_poses_with_a_step_to_spare():
    def record(error, deviation):
        chosen = selection(good(patches=3000), poor(patches=0))
        return STRANGER | {
            "selection": chosen,
            "errors": np.array([error, 9]),
            "observability": held(deviation),
        }

    weights = {("3D", 2): np.r_[-25, 4, np.zeros(len(MEASURES) - 1)]}
    limits = fit_limits([record(0.1, 5.7 * 0.8), record(3.0, 6.9 * 0.8)], weights, 0.5)
    assert limits == PairThresholds(max_rotation_deviation_deg=6.2)
