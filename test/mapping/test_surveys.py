"""Real stations of laser scanners, in no order."""

import numpy as np
import pytest
from map_scenes import worst_error

from benchmarks.surveys import stations_of
from teaser_ros import build_map, prepare_cloud, register_clouds
from teaser_ros.geometry import inverse, pose_error


@pytest.mark.parametrize("voxel_size", [0.25, 0.3, 0.4])
def test_the_two_ends_of_a_car_park_are_not_one_place(data, voxel_size):
    scans, _ = stations_of(data / "surveys/garage.npz")
    ends = [prepare_cloud(scans[station], voxel_size) for station in (12, 0)]
    assert all(end.depth_map is not None for end in ends)
    assert not register_clouds(*ends, certifier="none", timeout_s=600).accepted


def test_a_courtyard_is_one_place_although_things_have_moved(data):
    scans, truth = stations_of(data / "surveys/eth_facade.npz")
    result = register_clouds(scans[6], scans[2], 0.25, certifier="none", timeout_s=600)
    assert result.accepted and pose_error(result.T_target_source, inverse(truth[2]) @ truth[6])[1] < 0.1


@pytest.mark.parametrize(("seed", "voxel_size"), [(0, 0.3), (1, 0.45)])
def test_the_car_park_is_one_right_map(data, seed, voxel_size):
    pytest.importorskip("gtsam")
    scans, truth = stations_of(data / "surveys/garage.npz")
    order = np.random.default_rng(seed).permutation(len(scans))
    built = build_map([scans[station] for station in order], voxel_size=voxel_size, timeout_s=600)
    assert built.group_count == 1 and worst_error(built.poses, truth[order]) < 0.4


def test_views_of_a_plain_box_from_opposite_sides_are_not_joined(data):
    pytest.importorskip("gtsam")
    scans, _ = stations_of(data / "surveys/tum_cabinet.npz")
    assert build_map([scans[42], scans[11]], voxel_size=0.032, timeout_s=600).group_count == 2
