"""Faults that must never lead to a wrong pose, a bent map or a false loop."""

import functools

import numpy as np
import pytest

from teaser_ros import Keyframes, Localizer, build_map, simulation
from teaser_ros.geometry import apply, pose_error
from teaser_ros.simulation import pose


def floor(seed):
    """The walls are the same for every seed, and the furniture is not."""
    scene, rng = simulation.room(22, 12, 3), np.random.default_rng(seed)
    for x, y, length in ((-6, 4, 4), (1, -4.5, 3), (7, 3.5, 5)):
        scene.add_box(x, y, 0, [0.3, length, 3])
    for x, y in rng.uniform([-10, 1.8], [10, 5], (22, 2)):
        scene.add_box(x, y * rng.choice([-1, 1]), 0, rng.uniform(0.6, 1.3, 3).tolist(), rng.uniform(0, 90))
    return scene


def see(scene, place, seed=0):
    return simulation.scan(scene, place, beams=16, columns=300, elevation_deg=(-15, 15), seed=seed)


@functools.cache
def two_floors():
    places = [pose(x, 0, 0.8) for x in range(-9, 10, 2)]
    return Localizer(
        np.vstack(
            [apply(pose(0, 0, 3.4 * k) @ each, see(floor(k), each)) for k in range(2) for each in places]
        ),
        pose_certificate="never",
    )


def test_an_initial_pose_on_the_wrong_floor_is_never_accepted():
    two_floors().reset(pose(-3, 0, 0.8))
    for x in range(-3, 1):
        fix = two_floors().update(see(floor(1), pose(x, 0, 0.8), x + 9), pose(x, 0, 0))
        assert not fix.accepted or pose_error(fix.T_map_sensor, pose(x, 0, 4.2))[1] < 0.1
    assert fix.accepted


def test_a_hung_driver_gives_no_pose_and_the_robot_is_found_again():
    two_floors().reset(pose(-3, 0, 0.8))
    scans = [see(floor(0), pose(x, 0, 0.8), 9 + x) for x in (-3, -3, -3, -3, 1, 2)]
    fixes = [two_floors().update(scan, pose(x, 0, 0)) for x, scan in enumerate(scans, -3)]
    assert [fix.accepted for fix in fixes[:4]] == [True, False, False, False] and "driver" in fixes[1].message
    assert fixes[-1].accepted and pose_error(fixes[-1].T_map_sensor, pose(2, 0, 0.8))[1] < 0.1


def test_stalled_wheels_do_not_hold_the_pose_back():
    two_floors().reset(pose(-3, 0, 0.8))
    for k, x in enumerate(np.arange(-3, 0, 0.3)):
        fix = two_floors().update(see(floor(0), pose(x, 0, 0.8), k), pose(min(x, -2.4), 0, 0))
        assert fix.accepted and pose_error(fix.T_map_sensor, pose(x, 0, 0.8))[1] < 0.05


def bare_corridor():
    scene = simulation.room(100, 3, 3)
    for x, y, size in ((-44, 1.2, 0.6), (-42, -1.3, 0.4), (-47, -1.1, 0.8)):
        scene.add_box(x, y, 0, [size, size, 3])
    return scene


def along_the_corridor(xs):
    sensor = {"beams": 1, "elevation_deg": (0, 0), "columns": 360, "reach": 8, "sigma": 0.01}
    return [simulation.scan(bare_corridor(), pose(x, 0, 0.5), seed=k, **sensor) for k, x in enumerate(xs)]


def test_after_a_jump_in_a_bare_corridor_no_pose_is_accepted_though_the_odometry_goes_on_well():
    xs = np.arange(-46.0, -20)
    scans = along_the_corridor(xs)
    walls = np.vstack([apply(pose(x, 0, 0), scan) for x, scan in zip(xs, scans, strict=True)])
    localizer = Localizer(walls, pose_certificate="never")
    localizer.reset(pose(xs[0], 0, 0))
    fixes = [localizer.update(scans[k], pose(xs[k] + 5 * (k > 15), 0, 0)) for k in range(20)]
    assert fixes[15].accepted and not any(fix.accepted for fix in fixes[16:])


@pytest.mark.parametrize("speed", [0, -1], ids=["stalls", "runs backwards"])
def test_an_odometry_that_fails_in_a_bare_corridor_splits_the_map(speed):
    pytest.importorskip("gtsam")
    xs = np.arange(-46.0, -24)
    counted = np.cumsum([speed if 15 < k < 19 else 1 for k in range(len(xs))])
    built = build_map(along_the_corridor(xs), odometry=[pose(x, 0, 0) for x in counted])
    first = built.groups == built.groups[0]
    assert first[:16].all()
    travelled = np.linalg.norm(built.poses[first, :3, 3] - built.poses[0, :3, 3], axis=1)
    np.testing.assert_allclose(travelled, xs[first] - xs[0], atol=0.3)


def test_a_sensor_that_is_turned_against_its_odometry_is_named():
    two_floors().reset()
    fixes = [
        two_floors().update(see(floor(0), pose(x / 2, 0, 0.8, 90), x), pose(x / 2, 0, 0)) for x in range(8)
    ]
    assert not any(fix.accepted for fix in fixes[1:]) and "90° from the odometry" in fixes[-1].message


@pytest.mark.parametrize(("seed", "loops"), [(0, 3), (1, 0)], ids=["the same floor", "another floor"])
def test_the_same_walls_with_other_contents_are_no_loop(seed, loops):
    store, found = Keyframes(pose_certificate="never"), 0
    for run, scene, y in (("first", floor(0), 0), ("second", floor(seed), 0.4)):
        for id, x in enumerate((-2, 0, 2)):
            store.add(id, see(scene, pose(x, y, 0.8), id), T_odom_sensor=pose(x, y, 0.8), run=run)
            found += len(store.find_loops(id, run=run))
    assert found == loops


def test_a_lift_parts_two_floors():
    pytest.importorskip("gtsam")
    places = [pose(x, 0, 0.8) for x in (-2, -1, 0, 0, 0, 0, 0, 1, 2)]
    scenes = [floor(0)] * 3 + [simulation.room(2, 1.6, 2.3)] * 3 + [floor(1)] * 3
    built = build_map(
        [see(*each, seed) for seed, each in enumerate(zip(scenes, places, strict=True))], odometry=places
    )
    assert built.groups[0] == built.groups[2] != built.groups[6] == built.groups[8]
