"""Scenes that repeat, where two scans fit best with their sensors in one bay, rightly or not."""

import itertools

import numpy as np
import pytest

from benchmarks.scenes import arcade, garage, warehouse
from teaser_ros import prepare_cloud, register_clouds
from teaser_ros.geometry import inverse, pose_error
from teaser_ros.simulation import plane, pose, scan

HERE, THERE = pose(-3, 0.5, 1.5, 20), pose(2.5, -0.4, 1.5, 140)
TRUTH = inverse(THERE) @ HERE


def views(first, second, there=THERE):
    return scan(first, HERE, columns=600, reach=40), scan(second, there, columns=600, reach=40, seed=1)


def is_right(outcome, truth=TRUTH):
    return np.less(pose_error(outcome.T_target_source, truth), (1, 0.3)).all()


@pytest.mark.parametrize("seed", range(4))
def test_equal_bays_are_ambiguous_until_a_prior_chooses(seed):
    clouds = views(arcade(seed), arcade(seed))
    result = register_clouds(*clouds, 0.25)
    assert result.reason == "ambiguous"
    assert any(map(is_right, (result, *result.alternatives)))

    rough = {"prior": TRUTH @ pose(0.3, -0.2, 0, 3), "prior_covariance": np.diag([0.1] * 3 + [0.003] * 3)}
    chosen = register_clouds(*clouds, 0.25, **rough)
    assert chosen.accepted and is_right(chosen)


@pytest.mark.parametrize("build", [warehouse, garage])
def test_what_stands_in_the_bays_tells_them_apart(build):
    near = HERE @ pose(1.2, -0.5, 0, 120)
    same = register_clouds(*views(build(0), build(0), near), 0.25)
    assert same.accepted and is_right(same, inverse(near) @ HERE)
    for other in range(1, 6):
        assert not register_clouds(*views(build(0), build(other), near), 0.25).accepted


@pytest.mark.parametrize("build", [warehouse, garage])
@pytest.mark.parametrize("seed", range(2))
def test_scans_from_bays_that_mirror_each_other_are_right_or_refused(build, seed):
    result = register_clouds(*views(build(seed), build(seed)), 0.25)
    assert is_right(result) or result.reason in ("ambiguous", "inconsistent")


@pytest.mark.parametrize("seed", range(3))
def test_a_sensor_that_looks_along_an_aisle_is_found_at_its_origin(seed):
    points = scan(garage(seed), pose(0, 0, 1.5, 5), beams=96, elevation_deg=(-35, 35), reach=45)
    ahead = points[points[:, 0] > 0.8 * np.linalg.norm(points, axis=1)]
    cloud = prepare_cloud(ahead, 0.25)
    assert np.allclose(cloud.origin + 0.25 * cloud.depth_map.viewpoint, 0)
    assert prepare_cloud(ahead - [60, 0, 0], 0.25).depth_map is None


def test_a_sensor_among_trees_is_found_at_its_origin():
    orchard = plane()
    for x, y in itertools.product(range(-38, 40, 4), range(-39, 40, 6)):
        orchard.add_box(x, y, 0, [0.25, 0.25, 2])
        orchard.add_ball(x, y, 2.8, 1.2)
    points = scan(orchard, pose(0.7, 0.4, 1.5, 30), reach=35)
    cloud = prepare_cloud(points, 0.25)
    assert np.allclose(cloud.origin + 0.25 * cloud.depth_map.viewpoint, 0)
