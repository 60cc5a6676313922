"""Correspondences of the kinds that break registration software."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from teaser_ros import InputError, Settings, kernels, register_correspondences
from teaser_ros.geometry import apply, inverse, pose_error
from teaser_ros.simulation import planted_matches, random_transform


@pytest.fixture
def planted():
    return planted_matches(np.random.default_rng(0), 200, 0.7)


def outcome(result):
    return {key: value for key, value in result.to_dict().items() if key not in ("timings", "settings")}


def assert_sound(result):
    assert np.isfinite(result.T_target_source).all()
    assert np.isfinite(result.covariance).all()
    assert result.scale > 0
    assert result.rotation @ result.rotation.T == pytest.approx(np.eye(3), abs=1e-9)
    assert np.linalg.det(result.rotation) > 0
    numbers = [*vars(result.evidence).values(), *vars(result.error_bounds).values()]
    assert not any(isinstance(number, float) and np.isnan(number) for number in numbers)
    json.dumps(result.to_dict(), allow_nan=False)


def test_thirty_thousand_rows_are_solved():
    planted = planted_matches(np.random.default_rng(0), 30_000, 0.97)
    result = register_correspondences(planted.source, planted.target, planted.noise_bound, timeout_s=600)
    assert result.accepted
    assert set(planted.inliers) <= set(result.inliers)


def test_too_many_rows_are_refused_before_anything_is_allocated():
    rows = np.broadcast_to(np.float32(1), (10**9, 3))
    with pytest.raises(InputError, match="max_correspondences"):
        register_correspondences(rows, rows, 0.1)


@pytest.mark.parametrize("sigmas", [5.54, 2.5])
def test_a_dense_graph_is_solved(backend, sigmas):
    planted = planted_matches(np.random.default_rng(0), 700, 0.01)
    result = register_correspondences(planted.source, planted.target, 0.01 * sigmas, timeout_s=600)
    assert result.accepted
    assert pose_error(result.T_target_source, planted.T_target_source)[0] < 0.5


@pytest.mark.parametrize("agreeing", [0, 2])
def test_too_little_agreement_is_refused(backend, agreeing):
    source = np.random.default_rng(0).random((20, 3))
    target = 100.0 * 2.0 ** np.arange(20)[:, None] * [1, 0.5, 0.2]
    target[:agreeing] = source[:agreeing]
    result = register_correspondences(source, target, 0.01)
    assert result.reason == "no_consensus"
    assert_sound(result)


@pytest.mark.parametrize("shapes", [((10, 3), (12, 3)), ((3, 10), (3, 10)), ((10, 2), (10, 2)), ((9,), (9,))])
def test_wrong_shapes_are_named(shapes):
    with pytest.raises(InputError) as error:
        register_correspondences(np.ones(shapes[0]), np.ones(shapes[1]), 0.1)
    assert all(part in str(error.value) for part in (str(shapes[0]), str(shapes[1]), "register_clouds"))


@pytest.mark.parametrize("rows", [[["a", "b", "c"]], [[1, 2, 3], [1, 2]], None, np.ones((4, 3), complex)])
def test_what_is_not_numbers_is_refused(rows):
    with pytest.raises(InputError, match="source"):
        register_correspondences(rows, np.ones((4, 3)), 0.1)


def test_bad_and_repeated_rows_are_dropped_and_counted(backend, planted):
    bad = np.array([[np.nan, 0, 0], [0, np.inf, 0], [1, 1, 1.0]])
    source = np.vstack([bad, planted.source, planted.source[:50]])
    target = np.vstack([bad[::-1], planted.target, planted.target[:50]])
    result = register_correspondences(source, target, planted.noise_bound)
    assert (result.evidence.dropped_rows, result.evidence.repeated_rows) == (3, 50)
    assert result.inliers.tolist() == (planted.inliers + 3).tolist()
    assert np.array_equal(result.inlier_points[:, 1], target[result.inliers])


@pytest.mark.parametrize("estimate_scale", [False, True])
def test_many_sources_on_one_target_count_once(backend, estimate_scale):
    rng = np.random.default_rng(0)
    planted = planted_matches(rng, 60, 0.75)
    crowd = rng.random((90, 3)) * (1 if estimate_scale else 0.02)
    source, target = np.vstack([planted.source, crowd]), np.vstack([planted.target, np.full((90, 3), 2.0)])
    result = register_correspondences(source, target, planted.noise_bound, estimate_scale=estimate_scale)
    assert result.accepted
    assert result.scale == pytest.approx(1, abs=0.03)
    assert result.inliers.tolist() == planted.inliers.tolist()


def test_every_kind_of_array_gives_the_same_result(backend, planted):
    source, target = np.round(1000 * planted.source), np.round(1000 * planted.target)
    wanted = outcome(register_correspondences(source, target, 55))
    assert wanted["accepted"]
    kinds = [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda rows: rows.astype(np.int32),
        lambda rows: rows.astype(np.float32),
        lambda rows: rows.astype(">f8"),
        lambda rows: np.frombuffer(rows.tobytes()).reshape(-1, 3),
        lambda rows: np.repeat(rows, 2, axis=1)[:, ::2],
        np.copy,
    ]
    for kind in kinds:
        first, second = kind(source), kind(target)
        assert outcome(register_correspondences(first, second, 55)) == wanted
        assert np.array_equal(first, source)
        assert np.array_equal(second, target)


@pytest.mark.parametrize("bound", [0, -1.0, np.nan, np.inf, None, "0.1", True, [0.1, 0.1], np.zeros(200)])
def test_a_senseless_noise_bound_is_an_error(planted, bound):
    with pytest.raises(InputError, match="noise_bound"):
        register_correspondences(planted.source, planted.target, bound)


@pytest.mark.parametrize("bound", [1.0, 10.0, 1e6])
def test_a_noise_bound_as_large_as_the_scene_is_refused(backend, planted, bound):
    assert register_correspondences(planted.source, planted.target, bound).reason == "noise_bound_too_large"


@pytest.mark.parametrize("count", range(3, 9))
@pytest.mark.parametrize("height", [1, 0])
def test_few_rows_and_flat_ones_are_accurate(backend, count, height):
    rng = np.random.default_rng(count)
    source, truth = rng.random((count, 3)) * [1, 1, height], random_transform(rng)
    result = register_correspondences(source, apply(truth, source), 0.001)
    assert result.accepted
    assert result.T_target_source == pytest.approx(truth, abs=1e-9)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_fewer_than_three_rows_are_too_few(backend, count):
    rows = np.eye(3)[:count]
    result = register_correspondences(rows, rows, 0.1)
    assert result.reason == "too_few_points"
    assert_sound(result)


@pytest.mark.parametrize("count", [3, 50])
def test_a_line_is_degenerate_about_itself(backend, count):
    source = np.linspace(0, 1, count)[:, None] * [0, 3, 4]
    result = register_correspondences(source, source + 1, 0.01)
    assert result.reason == "degenerate"
    assert result.evidence.free_directions == ("rotation about (0.00, 0.60, 0.80)",)
    assert_sound(result)


@pytest.mark.parametrize("count", [4, 8, 30, 400])
def test_a_mirror_image_is_refused(backend, count):
    source = np.random.default_rng(count).random((count, 3))
    result = register_correspondences(source, source * [1, -1, 1], 0.02)
    assert not result.accepted
    assert "mirror" in result.warnings[0]
    assert_sound(result)


def test_threads_change_nothing(backend):
    planted = planted_matches(np.random.default_rng(0), 2000, 0.9)

    def solve(threads):
        return outcome(register_correspondences(*planted[:3], threads=threads, timeout_s=600))

    with ThreadPoolExecutor(4) as pool:
        assert all(found == solve(1) for found in pool.map(solve, [0, 1, 2, 8]))


@pytest.mark.parametrize("seed", range(10))
def test_the_back_ends_agree(seed):
    pytest.importorskip("numba")
    planted = planted_matches(np.random.default_rng(seed), 150, 0.1 * seed, scale=1 + seed % 2)
    results = []
    for name in ("numba", "numpy"):
        with kernels.using(name):
            results.append(register_correspondences(*planted[:3], estimate_scale=bool(seed % 2)))
    first, second = results
    assert (first.reason, first.inliers.tolist()) == (second.reason, second.inliers.tolist())
    assert first.T_target_source == pytest.approx(second.T_target_source, abs=1e-9)
    assert first.covariance == pytest.approx(second.covariance, rel=1e-6, abs=1e-15)
    assert first.certificate.cost == pytest.approx(second.certificate.cost)


@pytest.mark.parametrize("seed", range(8))
def test_moving_scaling_and_shuffling_change_only_what_they_should(backend, seed):
    rng = np.random.default_rng(seed)
    planted = planted_matches(rng, 150, 0.8)
    before = register_correspondences(*planted[:3])
    first, second = random_transform(rng, 10.0**seed), random_transform(rng, 10.0**seed)
    unit, order = 10.0 ** rng.integers(-3, 4), rng.permutation(150)
    source, target = unit * apply(first, planted.source[order]), unit * apply(second, planted.target[order])
    after = register_correspondences(source, target, unit * planted.noise_bound)
    assert (before.reason, after.reason) == ("ok", "ok")
    assert sorted(order[after.inliers]) == before.inliers.tolist()
    back = apply(inverse(second), apply(after.T_target_source, source) / unit)
    assert back == pytest.approx(apply(before.T_target_source, planted.source[order]), abs=1e-6)


numbers = st.one_of(st.floats(), st.floats(-2, 2), st.sampled_from([0.0, 1.0]))


@settings(max_examples=150)
@given(
    rows=arrays(float, st.tuples(st.integers(0, 10), st.just(6)), elements=numbers),
    bound=st.sampled_from([1e-20, 1e-3, 0.3, 1e20]),
    estimate_scale=st.booleans(),
    motion=st.sampled_from(["free", "yaw", "planar"]),
    name=st.sampled_from(["", "numpy"]),
)
def test_nothing_returns_nan(rows, bound, estimate_scale, motion, name):
    with kernels.using(name):
        assert_sound(
            register_correspondences(
                rows[:, :3], rows[:, 3:], bound, estimate_scale=estimate_scale, motion=motion
            )
        )


def test_a_misspelt_setting_names_the_nearest(planted):
    with pytest.raises(InputError, match="did you mean 'timeout_s'"):
        register_correspondences(*planted[:3], timeout=1)
    with pytest.raises(InputError, match="threads must be a whole number at least 0"):
        Settings(threads=-1)
