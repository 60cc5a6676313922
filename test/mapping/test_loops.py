"""Finding loops, on generated scenes whose poses are known."""

import numpy as np
import pytest

import teaser_ros
from benchmarks.loop_drives import generated
from teaser_ros import Keyframes, simulation
from teaser_ros.geometry import apply, inverse, pose_error, rotation_from_vector, transform_from
from teaser_ros.simulation import pose

STREET = simulation.street()
UPSIDE_DOWN = transform_from(rotation_from_vector([np.pi, 0, 0]), np.zeros(3))


def lidar(place, scene=STREET, **sensor):
    return simulation.scan(scene, place, **({"beams": 16, "columns": 360, "reach": 35} | sensor))


def laser(place, scene=STREET):
    return simulation.scan(scene, place, beams=1, columns=720, elevation_deg=(0, 0), reach=25, sigma=0.01)[
        :, :2
    ]


def blinded():
    """Only the ground nearby, so that the odometry alone measures the steps to and from it."""
    return lidar(pose(0, 0, 1.8), simulation.plane(), reach=6)


def assert_right(loop, T_world_candidate, T_world_query):
    degrees, metres = pose_error(loop.T_candidate_query, inverse(T_world_candidate) @ T_world_query)
    assert loop.result.accepted and degrees < 1 and metres < 0.2


@pytest.mark.parametrize(("sense", "height"), [(lidar, 1.8), (laser, 0.6)])
def test_driving_back_in_the_other_lane_closes_loops_but_none_with_recent_neighbours(sense, height):
    places = [pose(x, -1, height) for x in range(0, 24, 3)] + [
        pose(x, 1.5, height, 180) for x in range(21, -1, -3)
    ]
    store, odometry, found = Keyframes(), pose(500, -300, 0, 77), {}
    for id, place in enumerate(places):
        odometry = odometry @ inverse(places[max(id - 1, 0)]) @ place @ pose(0.05, 0, 0, 0.5)
        store.add(id, sense(place), T_odom_sensor=odometry)
        found[id] = store.find_loops(id)
    assert not any(found[id] for id in range(12)) and found[14] and found[15][0].confirmed
    for id, loops in found.items():
        for loop in loops:
            assert_right(loop, places[loop.candidate_id], places[id])
            assert 3 * (id - loop.candidate_id) > 30


@pytest.mark.parametrize("mount", [pose(0, 0, 0, 90, 20), UPSIDE_DOWN], ids=["tilted", "upside down"])
def test_another_sensor_without_odometry_finds_the_first_run_in_a_reopened_file(tmp_path, mount):
    first, second = [pose(x, 0, 1.8) for x in range(-40, 41, 10)], [pose(x, 2, 1.0, 170) for x in (22, 20)]
    with Keyframes(tmp_path / "site.db") as store:
        for id, place in enumerate(first):
            store.add(id, lidar(place), T_odom_sensor=place, run="monday")
    with Keyframes(tmp_path / "site.db") as store:
        for id, place in enumerate(second):
            points = lidar(place, beams=24, elevation_deg=(-30, 25), sigma=0.03)
            store.add(id, apply(inverse(mount), points), run="tuesday")
            (loop,) = store.find_loops(id, run="tuesday")
            assert (loop.candidate_id, loop.candidate_run, loop.confirmed_by) == (6, "monday", id)
            assert_right(loop, first[6], place @ mount)
        assert store.find_loops(1, run="tuesday", among=["tuesday"]) == []


def test_clouds_in_other_frames_than_the_sensors_give_poses_and_covariances_between_those():
    places, frames = (pose(0, 0, 1.8), pose(2, 1, 1.8, 120)), (pose(-900, 40, 0, 10), pose(1, 0, 0, 50))
    store = Keyframes()
    for run, place, frame in zip("ab", places, frames, strict=True):
        T_frame_sensor = inverse(frame) @ place
        points = apply(T_frame_sensor, lidar(place, columns=600))
        store.add(0, points, run=run, viewpoint=T_frame_sensor[:3, 3], gravity=[0, 0, -9.8])
    (near,), (far,) = store.find_loops(0, run="b"), store.find_loops(0, run="a")
    assert_right(near, *frames)
    assert not far.confirmed  # by the same loop, seen from its other end
    # The origin of a's frame is 900 m from its points, so that a small turn moves it far.
    assert near.result.covariance[1, 1] < 0.2**2 < far.result.covariance[1, 1]


def test_a_look_alike_that_passes_as_a_pair_is_withheld_by_the_odometry():
    here, twin = lidar(pose(0, 0, 1.8), columns=600), lidar(pose(1, 0.5, 1.8), columns=600)
    assert teaser_ros.register_clouds(twin, here).accepted
    store = Keyframes()
    store.add(0, here, T_odom_sensor=pose(0, 0, 1.8))
    for id in (1, 2):
        store.add(id, blinded(), T_odom_sensor=pose(7 * id, 0, 1.8))
    store.add(3, twin, T_odom_sensor=pose(15, 0, 1.8))
    assert store.find_loops(3, min_travel_m=10) == []
    (loop,) = store.find_loops(3, min_travel_m=10, include_refused=True)
    assert loop.contradicted and loop.result.reason == "outside_prior" and "odometry" in loop.result.advice


def test_a_look_alike_is_withheld_by_other_loops_that_were_found_before_a_restart(tmp_path):
    with Keyframes(tmp_path / "site.db") as store:
        for id, x in enumerate(range(0, 41, 8)):
            store.add(id, lidar(pose(x, 0, 1.8)), T_odom_sensor=pose(x, 0, 1.8), run="first")
        for id, x in enumerate((0, 2)):
            store.add(id, lidar(pose(x, 1, 1.8)), T_odom_sensor=pose(x, 0, 0), run="second")
            assert store.find_loops(id, run="second")
    with Keyframes(tmp_path / "site.db") as store:
        # Fifteen metres on, the second robot sees what the first saw after forty.
        for id, x in ((2, 9), (3, 16)):
            store.add(id, blinded(), T_odom_sensor=pose(x, 0, 0), run="second")
        store.add(4, lidar(pose(40, 1, 1.8), columns=600), T_odom_sensor=pose(17, 0, 0), run="second")
        assert store.register(4, 5, run="second", candidate_run="first").accepted
        loops = store.find_loops(4, run="second", include_refused=True)
        assert not any(loop.result.accepted for loop in loops)
        assert [loop.candidate_id for loop in loops if loop.contradicted] == [5]
        store.remove([0, 1], run="second")
        assert [loop.candidate_id for loop in store.find_loops(4, run="second")] == [5]


def test_a_new_aisle_is_no_loop_with_the_next_one_though_the_racks_fit_and_the_drift_allows_it():
    drive, store = generated("warehouse", 0, 86), Keyframes(timeout_s=60)
    for id, points in enumerate(drive.scans):
        store.add(id, points, T_odom_sensor=drive.T_odom_sensor[id])
    loops = store.find_loops(85, include_refused=True)
    assert 10 in [loop.candidate_id for loop in loops]
    assert not any(loop.result.accepted for loop in loops)


def test_a_narrow_view_of_a_halls_corner_does_not_close_a_loop_with_the_opposite_corner():
    hall, store = simulation.room(40, 24, 5), Keyframes()
    for run, half_turn in (("first", 0), ("second", 180)):
        for id in range(3):
            place = pose(0, 0, 0, half_turn) @ pose(8 + 2 * id, 4, 1.5, 35)
            points = lidar(place, hall, beams=48, elevation_deg=(-35, 35))
            store.add(id, points[points[:, 0] > 0.82 * np.linalg.norm(points, axis=1)], run=run)
            loops = store.find_loops(id, run=run, include_refused=True)
            assert not any(loop.result.accepted for loop in loops)
    assert loops[0].result.evidence.overlap > 0.9 and loops[0].result.reason == "ambiguous"


def colonnade():
    scene = simulation.room(400, 8, 4)
    for x in range(-60, 61, 5):
        scene.add_box(x, 3.4, 0, [0.8, 1.2, 4])
        scene.add_box(x + 1.5, -3.6, 0, [1.2, 0.8, 1.5])
    return scene


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (STREET, simulation.street(5)),
        (colonnade(),) * 2,
        (simulation.corridor(),) * 2,
        (simulation.plane(),) * 2,
    ],
    ids=["another street", "bays that are all alike", "a bare corridor", "an empty field"],
)
def test_no_loop_joins_two_runs_where_the_place_cannot_be_told(first, second):
    store = Keyframes()
    for run, scene, start in (("first", first, 0), ("second", second, 20)):
        for id in range(3):
            store.add(
                id, lidar(pose(start + 2 * id, 0, 1.5), scene), T_odom_sensor=pose(2 * id, 0, 0), run=run
            )
            assert store.find_loops(id, run=run) == []
