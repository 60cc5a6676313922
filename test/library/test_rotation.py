import numpy as np
import pytest
from certify.problems import cost, planted, turned

from teaser_ros import InputError, Settings, certify_rotation, estimate_rotation, estimate_rotation_sdp
from teaser_ros.geometry import angle_between

BOUND = 0.0554


def test_the_search_repairs_what_graduated_non_convexity_misses(backend):
    source, target, truth = planted(np.random.default_rng(0), 100, 0.93)
    guess = estimate_rotation(source, target, noise_bound=BOUND, certifier="none")
    found = estimate_rotation(source, target, noise_bound=BOUND)
    assert guess.certificate.status == "not_requested"
    assert angle_between(guess.rotation, truth) > 0.5
    assert (found.certificate.status, found.certificate.angle_to_result_rad) == ("certified", 0)
    assert angle_between(found.rotation, truth) < 0.03
    assert found.inliers.tolist() == list(range(93, 100))


def test_a_noise_bound_far_below_the_vectors_length_is_no_obstacle():
    for seed in range(5):
        source, target, truth = planted(np.random.default_rng(seed), 50, 0.9, sigma=1e-8)
        found = estimate_rotation(source, target, noise_bound=1e-7)
        assert found.certificate.status == "certified"
        assert angle_between(found.rotation, truth) < 1e-7


def test_douglas_rachford_reports_the_gap_at_each_iteration():
    source, target, _ = planted(np.random.default_rng(1), 20, 0.4)
    found = estimate_rotation(source, target, noise_bound=BOUND, certifier="douglas_rachford").certificate
    assert found.status == "certified"
    assert len(found.gap_history) == found.iterations > 1
    assert min(found.gap_history[:-1]) > 1e-3 >= found.gap_history[-1] == found.gap


def test_the_relaxation_needs_no_guess():
    pytest.importorskip("scs")
    source, target, truth = planted(np.random.default_rng(8), 12, 0.5)
    found = estimate_rotation_sdp(source, target, noise_bound=BOUND, timeout_s=600)
    assert found.tight
    assert found.certificate.status == "certified"
    assert angle_between(found.rotation, truth) < 0.03
    assert found.inliers.tolist() == list(range(6, 12))


def test_two_equal_optima_fail_the_rank_check():
    pytest.importorskip("scs")
    source, target, _ = planted(np.random.default_rng(3), 4, 0.0, truth=np.eye(3))
    flip = np.diag([1.0, -1.0, -1.0])
    source, target = np.vstack([source, source]), np.vstack([target, target @ flip])
    assert not estimate_rotation_sdp(source, target, noise_bound=BOUND, sdp_iterations=300).tight


def test_rows_that_are_not_finite_are_left_out_and_indices_stay_the_callers():
    source, target, _ = planted(np.random.default_rng(4), 10, 0.2)
    source[3, 0], target[5, 2] = np.nan, np.inf
    found = estimate_rotation(source, target, noise_bound=np.full(10, BOUND))
    assert found.inliers.tolist() == [2, 4, 6, 7, 8, 9]
    assert "8 finite" in found.certificate.covers


def test_any_kind_of_array_gives_the_same_answer_and_is_left_alone():
    source, target, _ = planted(np.random.default_rng(5), 30, 0.5)
    source, target = np.rint(1000 * source), np.rint(1000 * target)
    source.flags.writeable = target.flags.writeable = False
    expected = estimate_rotation(source, target, settings=Settings(noise_bound=55.0)).rotation
    for kind in (np.ndarray.tolist, np.asfortranarray, np.float32, np.int32):
        assert np.array_equal(
            estimate_rotation(kind(source), kind(target), noise_bound=55).rotation, expected
        )


@pytest.mark.parametrize("count", [0, 1, 2])
def test_very_few_vectors_give_a_rotation(backend, count):
    source, target, _ = planted(np.random.default_rng(6), count, 0.0)
    found = estimate_rotation(source, target, noise_bound=BOUND)
    np.testing.assert_allclose(found.rotation @ found.rotation.T, np.eye(3), atol=1e-12)
    assert len(found.inliers) == count


def test_a_callers_rotation_is_judged_as_it_is():
    source, target, truth = planted(np.random.default_rng(7), 40, 0.5)
    best = estimate_rotation(source, target, noise_bound=BOUND).rotation
    assert certify_rotation(source, target, best.round(6), noise_bound=BOUND).status == "certified"
    wrong = turned(truth, [0, 0.02, 0])
    found = certify_rotation(source, target, wrong, noise_bound=BOUND)
    assert found.status == "inconclusive"
    assert found.cost == pytest.approx(cost(source, target, BOUND, wrong))
    assert angle_between(found.better_rotation, best) < 1e-9


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"target": np.ones((4, 3))}, "shape"),
        ({"noise_bound": None}, "noise_bound is needed"),
        ({"noise_bound": -1}, "positive"),
        ({"rotation": np.diag([1, 1, -1])}, "proper rotation"),
        ({"rotation": np.eye(4)}, "shape"),
        ({"rotation": turned(np.eye(3), [0.1, 0, 0]), "motion": "yaw"}, "z axis"),
        ({"certifer": "sdp"}, "did you mean 'certifier'"),
        ({"estimate_scale": True}, "estimate_scale"),
        ({"certifier": "sdp", "max_sdp_vectors": 2}, "branch_and_bound"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    arguments = {"source": np.eye(3), "target": np.eye(3), "rotation": np.eye(3), "noise_bound": 0.1}
    with pytest.raises(InputError, match=cause):
        certify_rotation(**(arguments | change))
