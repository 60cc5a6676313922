import json
import pickle

import numpy as np
import pytest

from teaser_ros import (
    InputError,
    choose_voxel_size,
    kernels,
    prepare_cloud,
    read_cloud,
    register_clouds,
    simulation,
)
from teaser_ros.geometry import apply, inverse, pose_error, rotation_from_vector, transform_from
from teaser_ros.simulation import depth_image, pose, random_transform, scan

FLAT = {"beams": 1, "elevation_deg": (0, 0), "columns": 1080, "sigma": 0.01}


def assert_right(result, truth, degrees=0.3, distance=0.05):
    assert result.reason == "ok"
    error = pose_error(result.T_target_source, truth)
    assert error[0] < degrees
    assert error[1] < distance


def scans(scene, first, second, **sensor):
    return scan(scene, first, **sensor), scan(scene, second, seed=1, **sensor), inverse(second) @ first


def test_a_street_is_right_certified_and_the_same_on_both_back_ends(street_pair):
    source, target, truth = street_pair
    result = register_clouds(source, target, voxel_size=0.4, timeout_s=600)
    assert_right(result, truth)
    assert result.certificate.status == "certified"
    assert result.certificate.angle_to_result_rad < 0.03
    gaps = apply(result.T_target_source, source[result.inliers]) - target[result.target_inliers]
    assert len(gaps) >= result.evidence.support / 2 > 10
    assert np.linalg.norm(gaps, axis=1).max() < (2 + 2 * 3**0.5) * 0.4
    with kernels.using("numpy"):
        other = register_clouds(source, target, voxel_size=0.4, timeout_s=600)
    assert_right(other, result.T_target_source, 0.01, 0.002)


def test_the_kitti_revisit_is_right_and_another_place_is_refused(data):
    pairs = json.loads((data / "lidar" / "pairs.json").read_text())
    pairs = pairs["pairs"] if isinstance(pairs, dict) else pairs
    revisit = next(pair for pair in pairs if pair["group"] == "kitti08_0720")
    source, target = (np.load(data / "lidar" / revisit[side]) for side in ("source", "target"))
    result = register_clouds(source, target, 0.3, timeout_s=600)
    assert_right(result, np.reshape(revisit["T_target_source"], (4, 4)), 2, 0.5)
    assert result.certificate.status == "certified"
    assert not register_clouds(
        source, np.load(data / "lidar" / "kitti00" / "000000.npy"), 0.3, timeout_s=600
    ).accepted


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_different_street_is_refused(street_pair, seed):
    other = scan(simulation.street(seed), pose(0, 0, 1.8), columns=600, reach=40)
    assert not register_clouds(street_pair[0], other, 0.4).accepted


def test_depth_images_register_wherever_their_frames_are():
    rng, scene = np.random.default_rng(0), simulation.office()
    places = pose(-1, 0, 1.4, 50, 20), pose(0, -0.5, 1.5, 75, 25)
    moves = random_transform(rng, 50), random_transform(rng, 50)
    source, target = (
        apply(move, depth_image(scene, place)) for move, place in zip(moves, places, strict=True)
    )
    for hints in ({}, {"source_viewpoint": moves[0][:3, 3], "target_viewpoint": moves[1][:3, 3]}):
        result = register_clouds(source, target, 0.05, **hints)
        assert result.accepted
        assert (result.evidence.conflict is not None) == bool(hints)
        error = pose_error(
            inverse(moves[1]) @ result.T_target_source @ moves[0], inverse(places[1]) @ places[0]
        )
        assert np.all(np.less(error, (0.3, 0.02)))


@pytest.mark.parametrize("second", [pose(-1, -0.6, 1.2, 50), pose(1, 0.5, 1.2, 20), pose(2.5, 1, 1.2, -100)])
def test_an_empty_room_is_ambiguous_until_a_prior_chooses(second):
    source, target, truth = scans(
        simulation.room(), pose(1, 0.5, 1.2), second, columns=500, elevation_deg=(-35, 35)
    )
    result = register_clouds(source, target, 0.12)
    assert result.reason == "ambiguous"
    offered = [result.T_target_source] + [rival.T_target_source for rival in result.alternatives]
    assert min(pose_error(each, truth)[0] for each in offered) < 1
    rough = {"prior": truth @ pose(0.3, -0.2, 0, 10), "prior_covariance": np.diag([0.25] * 3 + [0.04] * 3)}
    assert_right(register_clouds(source, target, 0.12, **rough), truth)


def test_an_exact_copy_of_a_box_is_ambiguous_too():
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (30_000, 3))
    points[np.arange(30_000), rng.integers(3, size=30_000)] = rng.choice([-1, 1], 30_000)
    points *= [4, 2.5, 1.4]
    assert register_clouds(points, points + [1.5, 3, 0], 0.15).reason == "ambiguous"


def test_a_wrong_prior_is_not_confirmed(street_pair):
    source, target, truth = street_pair
    wrong = {"prior": truth @ pose(15, 0, 0, 90), "prior_covariance": 0.01 * np.eye(6)}
    assert register_clouds(source, target, 0.4, **wrong).reason == "outside_prior"


@pytest.mark.parametrize(("voxel_size", "step"), [(0.1, 3), (0.25, 1), (0.15, 0)])
def test_a_corridor_is_free_along_itself(voxel_size, step):
    source, target, _ = scans(simulation.corridor(), pose(0, 0, 1.2), pose(step, 0, 1.2), columns=600)
    result = register_clouds(source, target, voxel_size)
    assert result.reason == "degenerate"
    assert any(words.startswith("translation along (1.00, ") for words in result.evidence.free_directions)
    assert result.covariance[0, 0] > 1000 * result.covariance[1, 1]


def test_a_plane_leaves_three_directions_free():
    source, target, _ = scans(simulation.plane(), pose(0, 0, 1.8), pose(3, 1, 1.8, 20), columns=500)
    result = register_clouds(source, target, 0.3)
    assert result.reason == "degenerate"
    assert sorted(words.split()[0] for words in result.evidence.free_directions) == ["rotation"] + 2 * [
        "translation"
    ]
    assert "rotation about (0.00, 0.00, 1.00)" in result.evidence.free_directions


def test_gravity_is_kept_exactly(street_pair):
    source, target, truth = street_pair
    tilts = [transform_from(rotation_from_vector(turn), 0) for turn in ([0.5, 0, 0], [-1, 2, 0.3])]
    down = [tilt[:3, :3] @ [0, 0, -1] for tilt in tilts]
    source, target = apply(tilts[0], source), apply(tilts[1], target)
    for refine, distance in ((True, 0.05), (False, 0.3)):
        result = register_clouds(
            source, target, 0.4, source_gravity=down[0], target_gravity=down[1], refine=refine
        )
        assert_right(result, tilts[1] @ truth @ inverse(tilts[0]), 1, distance)
        assert result.rotation @ down[0] == pytest.approx(down[1], abs=1e-9)
        assert result.certificate.status == "certified"
        assert result.certificate.angle_to_result_rad < 0.03


@pytest.mark.parametrize("voxel_size", [0.05, None])
def test_2d_scans_register_in_the_plane(backend, voxel_size):
    source, target, truth = scans(simulation.office(), pose(1, 0.5, 0.25), pose(0, -0.3, 0.25, 110), **FLAT)
    result = register_clouds(source, target, voxel_size, motion="planar")
    assert_right(result, truth, 0.3, 0.02)
    assert result.T_target_source[2] == pytest.approx([0, 0, 1, 0], abs=1e-12)


def test_the_voxel_size_is_chosen_and_reported(street_pair):
    source, target, truth = street_pair
    result = register_clouds(source, target)
    assert_right(result, truth)
    assert result.settings.voxel_size == choose_voxel_size(source, target)
    assert choose_voxel_size(1000 * source, 1000 * target) == pytest.approx(1000 * result.settings.voxel_size)


def test_a_prepared_cloud_stands_in_for_its_points(street_pair):
    source, target, _ = street_pair
    wanted = register_clouds(source, target, 0.4).T_target_source
    first, second = (
        prepare_cloud(source, 0.4),
        pickle.loads(pickle.dumps(prepare_cloud(target, voxel_size=0.4))),
    )
    for pair in ((source, second), (first, target), (first, second)):
        result = register_clouds(*pair)
        assert result.settings.voxel_size == 0.4
        assert np.array_equal(result.T_target_source, wanted)
    assert len(pickle.dumps(second)) < second.nbytes
    for clash, cause in (
        ({"source": prepare_cloud(source, 0.5)}, "different voxel sizes"),
        ({"voxel_size": 0.5}, "prepared at 0.4"),
        ({"motion": "planar"}, "planar"),
        ({"target_viewpoint": [0, 0, 0]}, "prepare_cloud"),
        ({"estimate_scale": True}, "estimate_scale"),
    ):
        with pytest.raises(InputError, match=cause):
            register_clouds(**{"source": source, "target": second} | clash)


def test_a_callers_own_descriptors_are_used(street_pair):
    source, target, truth = street_pair
    rng = np.random.default_rng(0)
    rows, places = rng.choice(len(source), 800, replace=False), target[::6]
    first = prepare_cloud(source, 0.4, keypoints=rows, descriptors=apply(truth, source[rows]))
    result = register_clouds(first, prepare_cloud(target, 0.4, keypoints=places, descriptors=places))
    assert_right(result, truth)
    assert result.inlier_points[:, 0] == pytest.approx(source[rows[result.inliers]], abs=1e-4)
    useless = prepare_cloud(target, 0.4, keypoints=places, descriptors=rng.normal(0, 20, places.shape))
    assert register_clouds(first, useless).evidence.support < result.evidence.support / 5
    with pytest.raises(InputError, match="cannot be compared"):
        register_clouds(first, target)
    with pytest.raises(InputError, match="one row for each"):
        prepare_cloud(source, 0.4, keypoints=rows, descriptors=np.ones((5, 8)))


@pytest.mark.parametrize("swap", [False, True])
def test_a_scan_is_found_in_a_far_off_map(swap):
    scene, T_map_world = simulation.town(), pose(4e5, 5e6, 100, 30)
    route = [
        pose(x, y, 1.8)
        for edge in (-40, 40)
        for along in range(-40, 41, 16)
        for x, y in ((along, edge), (edge, along))
    ]
    world = np.vstack([apply(place, scan(scene, place, columns=500, reach=40)) for place in route])
    place = pose(41, 13, 1.8, 70)
    clouds = scan(scene, place, columns=600, reach=40), apply(T_map_world, world)
    result = register_clouds(*(clouds[::-1] if swap else clouds), 0.4, timeout_s=600)
    found = inverse(result.T_target_source) if swap else result.T_target_source
    assert result.accepted
    assert np.all(np.less(pose_error(found, T_map_world @ place), (0.3, 0.05)))


@pytest.mark.parametrize("seed", range(3))
def test_a_partly_hidden_bunny_is_found_in_a_real_room(data, seed):
    rng = np.random.default_rng(seed)
    bunny = read_cloud(data / "teaser" / "bun_zipper_res3.ply")
    bunny = 4 * (bunny - bunny.mean(axis=0))
    room = np.load(sorted((data / "3dmatch").glob("*/*.npy"))[40 * seed])
    truth = transform_from(simulation.random_rotation(rng), 0.8 * np.median(room, axis=0))
    placed = apply(truth, bunny)
    placed = placed[placed[:, 2] < np.quantile(placed[:, 2], 0.6)]
    result = register_clouds(
        bunny, np.vstack([room, placed + rng.normal(0, 0.002, placed.shape)]), 0.025, timeout_s=600
    )
    assert_right(result, truth, np.degrees(0.066), 0.069)
