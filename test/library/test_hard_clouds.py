"""Clouds of the kinds that break registration software."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from teaser_ros import InputError, register_clouds
from teaser_ros.geometry import apply, inverse, pose_error
from teaser_ros.simulation import pose, random_transform, scan, street


@pytest.fixture(scope="module")
def plain(street_pair):
    return register_clouds(*street_pair[:2], 0.4)


def same(first, second, degrees=0.1, distance=0.02):
    return bool(np.all(np.less(pose_error(first, second), (degrees, distance))))


def test_millimetres_give_the_same_pose(street_pair, plain):
    result = register_clouds(1000 * street_pair[0], 1000 * street_pair[1], 400)
    assert result.accepted
    assert result.T_target_source[:3] / [1, 1, 1, 1000] == pytest.approx(plain.T_target_source[:3], abs=1e-4)
    assert result.covariance[:3, :3] == pytest.approx(1e6 * plain.covariance[:3, :3], rel=0.05, abs=1e-2)


def test_map_coordinates_give_the_same_pose_and_float32_a_warning(street_pair, plain):
    far = pose(4.3e5, 5.7e6, 300)
    source, target = (apply(far, cloud) for cloud in street_pair[:2])
    result = register_clouds(source, target, 0.4)
    assert (result.reason, result.warnings) == ("ok", ())
    assert same(inverse(far) @ result.T_target_source @ far, plain.T_target_source)
    for damaged in (source.astype(np.float32), source.astype(np.float32).astype(float)):
        assert "float32" in register_clouds(damaged, target, 0.4).warnings[0]


@pytest.mark.parametrize("seed", range(4))
def test_moving_and_shuffling_change_only_what_they_should(street_pair, plain, seed):
    rng = np.random.default_rng(seed)
    moves = random_transform(rng, 10.0 ** (2 * seed)), random_transform(rng, 10.0 ** (2 * seed))
    source, target = (
        rng.permutation(apply(move, cloud)) for move, cloud in zip(moves, street_pair, strict=False)
    )
    result = register_clouds(
        source, target, 0.4, source_viewpoint=moves[0][:3, 3], target_viewpoint=moves[1][:3, 3]
    )
    assert result.accepted
    assert same(inverse(moves[1]) @ result.T_target_source @ moves[0], plain.T_target_source)


def test_bad_returns_and_a_stray_point_have_no_effect(street_pair, plain):
    source, target, _ = street_pair
    junk = np.repeat([[np.nan, 1, 1], [0, 0, 0], [1, -np.inf, 2]], 5000, axis=0)
    for stray in (3e3, 1e9, 1e300):
        result = register_clouds(np.vstack([junk, [[stray, 0, 0]], source]), target, 0.4)
        assert same(result.T_target_source, plain.T_target_source, 1e-3, 1e-4)
        assert result.evidence.dropped_rows >= 15_000
        assert result.inliers.min() > 15_000


@pytest.mark.parametrize("voxel_size", [0.4, None])
@pytest.mark.parametrize(
    "points",
    [[], np.zeros((0, 3)), np.eye(3), np.zeros((500, 3)), np.full((500, 3), np.nan), np.ones((500, 3))],
)
def test_next_to_no_points_are_too_few(backend, street_pair, points, voxel_size):
    small = street_pair[0][:1500]
    for pair in ((points, small), (small, points), (points, points)):
        result = register_clouds(*pair, voxel_size)
        assert result.reason == "too_few_points"
        json.dumps(result.to_dict(), allow_nan=False)
        assert np.isfinite(result.T_target_source).all()


@pytest.mark.parametrize(
    ("size", "reason"),
    [(1e-20, "small"), (1e-6, "small"), (0.004, "small"), (30, "large"), (1e4, "large"), (1e20, "large")],
)
def test_a_senseless_voxel_size_is_named(backend, street_pair, size, reason):
    result = register_clouds(*street_pair[:2], size)
    assert result.reason == f"voxel_too_{reason}"
    assert "matching" not in result.timings


@pytest.mark.parametrize("beams", [4, 16, 128])
def test_unequal_densities_are_right_or_refused(street_pair, beams):
    source = scan(street(), pose(0, 0, 1.8), beams=beams, columns=600, reach=40)
    result = register_clouds(source, street_pair[1], 0.4)
    assert same(result.T_target_source, street_pair[2], 1, 0.2) or not result.accepted
    assert result.accepted or beams == 4


@pytest.mark.parametrize("shape", [[20, 20, 20], [60, 60, 0], [200, 0, 0]])
def test_shapeless_clouds_are_refused(backend, shape):
    source, target = np.random.default_rng(0).random((2, 2500, 3)) * shape
    result = register_clouds(source, target, 1.0, timeout_s=600)
    assert not result.accepted
    assert np.isfinite(result.covariance).all()


def test_every_kind_of_array_and_any_threads_give_the_same_result(street_pair):
    source, target = (np.round(1000 * cloud) for cloud in street_pair[:2])
    kinds = [
        np.ndarray.tolist,
        np.asfortranarray,
        np.float32,
        np.int32,
        lambda rows: np.frombuffer(rows.tobytes()).reshape(-1, 3),
    ]

    def solve(kind, threads):
        result = register_clouds(kind(source), kind(target), 400, threads=threads, timeout_s=600).to_dict()
        return {key: value for key, value in result.items() if key not in ("timings", "settings")}

    before, wanted = source.copy(), solve(np.asarray, 1)
    with ThreadPoolExecutor(3) as pool:
        assert all(found == wanted for found in pool.map(solve, kinds, [0, 1, 2, 8, 0]))
    assert np.array_equal(source, before)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"source": np.ones((3, 50))}, "transpose"),
        ({"target": "scan.pcd"}, "target must hold real numbers"),
        ({"voxel_size": 0}, "voxel_size"),
        ({"voxel_size": np.nan}, "voxel_size"),
        ({"max_points": 10}, "max_points"),
        ({"source_viewpoint": [1, 2]}, "source_viewpoint"),
        ({"source_gravity": [0, 0, 0], "target_gravity": [0, 0, 1]}, "source_gravity"),
        ({"prior": np.eye(4)}, "prior_covariance"),
        ({"prior": 2 * np.eye(4), "prior_covariance": np.eye(6)}, "prior"),
        ({"prior": np.eye(4), "prior_covariance": -np.eye(6)}, "positive"),
    ],
)
def test_malformed_input_names_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        register_clouds(**{"source": np.ones((50, 3)), "target": np.ones((50, 3))} | options)
