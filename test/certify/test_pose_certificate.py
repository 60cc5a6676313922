"""The certificate of the whole pose. `benchmarks.pose_soundness` holds its independent check."""

import collections
import dataclasses
import itertools
import json
import math
import pickle

import numpy as np
import pytest

import teaser_ros
from benchmarks import pose_soundness
from teaser_ros import Budget, InputError, certify_pose, certify_result, kernels, register_correspondences
from teaser_ros.geometry import apply, pose_error, rotation_from_vector, transform_from
from teaser_ros.result import plain
from teaser_ros.simulation import planted_matches, pose, random_rotation, scan, street


def cost_of(matrix, source, target, bounds):
    return np.minimum(((apply(matrix, source) - target) ** 2).sum(axis=1) / bounds**2, 1).sum()


def faults(proof, source, target, matrix, bound, motion="free"):
    bounds = np.broadcast_to(bound, len(source))
    return pose_soundness.faults_of(proof, source, target, matrix, bounds, motion, np.random.default_rng(0))


def noisy(seed, count=300, outlier_ratio=0.75):
    """Residuals reach their bound, as those of descriptor matches do, so that only the box search can end."""
    source, target, _, truth, _ = planted_matches(
        np.random.default_rng(seed), count, outlier_ratio, sigma=0.03
    )
    return source, target / np.maximum(np.linalg.norm(target, axis=1, keepdims=True) / 2.5, 1), truth, 0.07


def test_no_claim_is_false_on_small_hard_problems(backend):
    seeds = range(160) if backend == "numba" else range(160, 200)
    trials = [pose_soundness.trial(seed) for seed in seeds]
    assert [(seed, found) for seed, (_, _, found) in zip(seeds, trials, strict=True) if found] == []
    outcomes = collections.Counter((proof.status, proof.better_pose is None) for _, proof, _ in trials)
    assert min(outcomes["certified", True], outcomes["inconclusive", False]) > len(seeds) / 8


def test_the_check_notices_a_false_claim():
    source, target, truth, bound = noisy(0)
    proof = certify_pose(source, target, truth, bound)
    assert proof.status == "certified" and faults(proof, source, target, truth, bound) == []
    for name, value in ("rotation_rad", 0.01), ("translation", 0.002), ("lower_bound", proof.cost):
        assert len(faults(dataclasses.replace(proof, **{name: value}), source, target, truth, bound)) == 1


@pytest.mark.parametrize(("count", "outlier_ratio"), [(100, 0.0), (100, 0.5), (1000, 0.95), (1000, 0.99)])
def test_the_papers_problems_are_solved_to_the_global_optimum(backend, count, outlier_ratio):
    source, target, bound, _, inliers = planted_matches(np.random.default_rng(3), count, outlier_ratio)
    result = certify_result(register_correspondences(source, target, bound), pose=True)
    proof = result.pose_certificate
    assert result.accepted and proof.status == "certified" and proof.better_pose is None
    assert proof.rotation_rad < math.radians(5) and proof.translation < bound
    assert proof.cost == pytest.approx(cost_of(result.T_target_source, source, target, bound))
    assert 0 <= proof.cost - proof.lower_bound < 1e-3 * (proof.cost - count + len(inliers))
    assert np.allclose(proof.anchor, source[inliers].mean(axis=0))
    assert json.loads(json.dumps(result.to_dict()))["pose_certificate"]["status"] == "certified"


def test_both_back_ends_do_the_same_work():
    pytest.importorskip("numba")
    proofs = []
    for name in ("numba", "numpy"):
        with kernels.using(name):
            proofs.append(certify_pose(*noisy(1)))
    first, second = proofs
    assert first.status == second.status == "certified" and first.boxes > 1000
    for name in ("work", "boxes", "rotation_rad", "translation", "lower_bound"):
        assert getattr(first, name) == pytest.approx(getattr(second, name), rel=0.01)


def test_threads_change_nothing():
    one, two = (certify_pose(*noisy(1), threads=threads) for threads in (1, 2))
    assert plain(one) == plain(two)


def test_a_search_that_is_stopped_anywhere_still_tells_the_truth():
    arguments = noisy(2)
    whole, statuses = certify_pose(*arguments), set()
    for work in np.geomspace(1, whole.work, 12).astype(int).tolist():
        proof = certify_pose(*arguments, pose_certificate_work=work)
        assert faults(proof, *arguments) == [] and proof.lower_bound <= whole.lower_bound
        assert proof.status == "certified" or "pose_certificate_work" in proof.detail
        statuses.add(proof.status.value)
    clock = itertools.count()
    certify_pose(*arguments, budget=Budget(clock=clock.__next__), threads=1)
    for ticks in range(0, next(clock), 5):
        proof = certify_pose(*arguments, budget=Budget(ticks, clock=itertools.count().__next__), threads=1)
        assert faults(proof, *arguments) == [] and proof.lower_bound <= whole.lower_bound
        statuses.add(proof.status.value)
    assert statuses == {"certified", "inconclusive", "timed_out"}


def with_rival(seed, own, others, turn_rad=2.0):
    rng = np.random.default_rng(seed)
    source, target, bound, truth, inliers = planted_matches(rng, 200, 1 - own / 200)
    rows = np.setdiff1d(np.arange(200), inliers)[:others]
    rival = truth @ transform_from(rotation_from_vector([0, 0, turn_rad]), [0.3, 0, 0])
    target[rows] = apply(rival, source[rows])
    return source, target, truth, bound, rival


def test_a_better_pose_is_returned_and_a_wider_limit_takes_it_in():
    source, target, truth, bound, rival = with_rival(0, 20, 22, turn_rad=0.5)
    proof = certify_pose(source, target, truth, bound)
    assert proof.status == "inconclusive" and "fits the matches better" in proof.detail
    assert max(pose_error(proof.better_pose, rival)) < 0.5
    assert proof.better_cost == pytest.approx(cost_of(proof.better_pose, source, target, bound))
    wide = certify_pose(source, target, truth, bound, certified_rotation_rad=1, certified_translation=2)
    assert wide.status == "certified" and wide.rotation_rad >= 0.5
    assert max(pose_error(wide.better_pose, rival)) < 0.5


def test_a_rival_that_the_solver_missed_makes_the_result_ambiguous_unless_the_prior_excludes_it():
    rng = np.random.default_rng(0)
    source, target = rng.uniform(-5, 5, (2, 80, 3))
    errors = rng.normal(size=(30, 3))
    target[:30] = source[:30] + 0.08 * errors / np.linalg.norm(errors, axis=1, keepdims=True)
    rival = transform_from(random_rotation(rng), [1, 2, 3])
    target[30:44] = apply(rival, source[30:44])  # fewer inliers, but exact ones

    solved = register_correspondences(source, target, 0.1)
    assert solved.accepted and solved.pose_certificate.status == "not_requested"
    for result in (
        certify_result(pickle.loads(pickle.dumps(solved)), pose=True),
        register_correspondences(source, target, 0.1, pose_certificate="accepted"),
    ):
        assert result.reason == "ambiguous" and np.allclose(result.alternatives[0].T_target_source, rival)

    hints = {"prior": np.eye(4), "prior_covariance": 0.01 * np.eye(6), "pose_certificate": "accepted"}
    guided = register_correspondences(source, target, 0.1, **hints)
    assert guided.accepted and np.allclose(guided.pose_certificate.better_pose, rival)

    source[30:44], target[30:44] = source[30], target[30]  # one wrong match, many times over
    repeated = register_correspondences(source, target, 0.1, pose_certificate="accepted")
    assert repeated.accepted and repeated.pose_certificate.status == "inconclusive"


def test_a_result_keeps_its_own_copy_of_the_matches():
    source, target, bound, *_ = planted_matches(np.random.default_rng(0), 50, 0.5)
    result = register_correspondences(source, target, bound)
    source[:], target[:] = 0, 0
    assert certify_result(result, pose=True).pose_certificate.status == "certified"


def test_gravity_leaves_only_yaw_and_an_estimated_scale_is_held_fixed():
    rng = np.random.default_rng(0)
    source, tilts = rng.normal(size=(40, 3)), [random_rotation(rng) for _ in range(2)]
    target = np.vstack([apply(pose(1, 2, 3, yaw_deg=70), source[:15]), source[15:] * [1, -1, -1]])
    source, target = source @ tilts[0].T, target @ tilts[1].T
    gravity = {"source_gravity": -tilts[0][:, 2], "target_gravity": -tilts[1][:, 2]}
    result = register_correspondences(source, target, 0.01, pose_certificate="accepted", **gravity)
    assert result.pose_certificate.status == "certified" and "vertical" in result.pose_certificate.covers
    assert certify_pose(source, target, result.T_target_source, 0.01, **gravity).status == "certified"
    assert certify_pose(source, target, result.T_target_source, 0.01).better_pose is not None  # upside down

    source, target, bound, *_ = planted_matches(rng, 100, 0.5, scale=3.0)
    scaled = register_correspondences(source, target, bound, estimate_scale=True, pose_certificate="accepted")
    assert scaled.pose_certificate.status == "certified"
    assert f"scale held fixed at {scaled.scale:.6g}" in scaled.pose_certificate.covers


def test_clouds_are_certified_on_all_their_matches_and_another_place_is_not():
    source, target = scan(street(), pose(0, 0, 1.8, yaw_deg=125)), scan(street(), pose(4, 1, 1.8))
    result = certify_result(teaser_ros.register_clouds(source, target, 0.4), pose=True)
    proof, problem = result.pose_certificate, result.pose_problem
    assert result.accepted and proof.status == "certified" and proof.matches == result.evidence.matches
    assert proof.cost == pytest.approx(cost_of(result.T_target_source, problem.source, problem.target, 0.8))
    wrong = certify_result(dataclasses.replace(result, rotation=np.eye(3)), pose=True)
    assert wrong.pose_certificate.status == "inconclusive"
    assert wrong.pose_certificate.better_cost < wrong.pose_certificate.cost


def test_a_scan_that_was_placed_in_a_map_is_proved_on_the_maps_surfaces():
    places = [pose(x, 0, 1.8) for x in range(-40, 41, 8)]
    site = np.vstack([apply(place, scan(street(), place, columns=300)) for place in places])
    source = scan(street(), pose(3, 1, 1.5), beams=16, columns=450, reach=20)
    result = teaser_ros.register_clouds(source, site, pose_certificate="accepted")
    assert result.accepted and result.pose_certificate.status == "certified"
    assert "yaw in the map" in result.pose_certificate.covers


@pytest.mark.parametrize("count", [0, 1, 2, 30])
def test_too_few_matches_or_a_line_are_never_certified(count):
    line = np.outer(np.arange(count), [1.0, 2.0, 2.0])
    assert certify_pose(line, line, np.eye(4), 0.1).status == "inconclusive"
    assert certify_result(register_correspondences(line, line, 0.1), pose=True).pose_certificate.status == (
        "inconclusive"
    )


def test_rows_that_are_not_finite_are_left_out_and_wild_ones_do_no_harm():
    source, target, truth, bound = noisy(0)
    clean = certify_pose(source, target, truth, bound)
    extra = np.array([[np.nan, 0, 0], [0, np.inf, 0], [1e25, 0, 0]])
    proof = certify_pose(np.vstack([source, extra]), np.vstack([target, np.ones((3, 3))]), truth, bound)
    assert (proof.status, proof.matches) == ("certified", 301) and proof.cost == pytest.approx(clean.cost + 1)


@pytest.mark.parametrize(
    ("matrix", "keywords", "message"),
    [
        (np.eye(3), {}, r"shape \(4, 4\)"),
        (pose(1, 2, 3).T, {}, "transposed"),
        (np.diag([1, 1, -1, 1]), {}, "proper rotation"),
        (np.diag([2, 2, 2, 1]), {}, "estimate_scale=True"),
        (np.diag([1, -1, -1, 1]), {"motion": "yaw"}, "about the vertical"),
        (np.eye(4), {"certified_translation": -1}, "above 0"),
        (np.eye(4), {"noise_bound": None}, "noise_bound is needed"),
    ],
)
def test_bad_input_is_named(matrix, keywords, message):
    with pytest.raises(InputError, match=message):
        certify_pose(np.eye(3), np.eye(3), matrix, **({"noise_bound": 0.1} | keywords))
