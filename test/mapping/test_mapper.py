"""A generated robot that maps as it drives, stops, and goes on."""

import contextlib
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from map_scenes import drifting, worst_error
from scipy.spatial import cKDTree

from teaser_ros import InputError, Keyframes, Mapper, build_map, simulation
from teaser_ros.geometry import apply, inverse, pose_error
from teaser_ros.io import read_cloud_file
from teaser_ros.simulation import pose

pytest.importorskip("gtsam")
STREET = simulation.street()


def see(place, scene=STREET, seed=0):
    return simulation.scan(scene, place, beams=16, columns=300, reach=35, seed=seed)


def drive(mapper, places, odometry, scene=STREET):
    return [mapper.update(see(place, scene), each) for place, each in zip(places, odometry, strict=True)]


def along(xs, y=0.0, yaw_deg=0.0):
    return np.array([pose(x, y, 1.8, yaw_deg) for x in xs])


def assert_at(fix, truth):
    assert fix.accepted and np.less(pose_error(fix.T_map_sensor, truth), (1, 0.15)).all(), fix.message


@pytest.mark.parametrize("background", [False, True])
def test_a_later_drive_finds_itself_in_the_stored_frame_and_keeps_what_it_saw_before(tmp_path, background):
    first, later = along(range(0, 16, 2)), along(range(36, 6, -2), 1.5, 180)
    with Mapper(tmp_path / "site.db") as mapper:
        for fix, truth in zip(drive(mapper, first, first), first, strict=True):
            assert_at(fix, truth)
    with Mapper(tmp_path / "site.db", background=background) as mapper:
        odometry = pose(0, 0, 1.8) @ inverse(later[0]) @ later
        fixes = drive(mapper, later[:-1], odometry[:-1])
        mapper.map()  # waits for the background
        fixes += drive(mapper, later[-1:], odometry[-1:])
        built = mapper.map()
    assert (fixes[0].accepted, fixes[0].state) == (False, "searching")
    for fix, truth in zip(fixes, later, strict=True):
        if fix.accepted or fix is fixes[-1]:
            assert_at(fix, truth)
    assert not built.groups.any() and np.abs(built.poses - later).max() < 0.15
    assert built.points()[:, 0].min() < -25 and built.points()[:, 0].max() > 60  # both drives' points


def test_a_robot_that_is_carried_off_gets_no_pose_and_a_group_of_its_own():
    places = along([0, 2, 4, 6, 8, 10, 12])
    with Mapper() as mapper:
        drive(mapper, places[:3], places[:3])
        fixes = drive(mapper, places[3:], places[3:], simulation.street(7))
        assert [fix.state for fix in fixes] == ["lost"] * 4
        assert mapper.map().groups.tolist() == [0, 0, 0, 1, 1, 1, 1]


def test_driving_the_same_ground_again_renews_the_store_but_keeps_a_users_keyframes(tmp_path):
    there, back = along(range(0, 22, 2)), along(range(20, -2, -2), 0.3)
    with Keyframes(tmp_path / "site.db") as store:
        store.add(5, see(there[0]), T_odom_sensor=there[0], run="mine")
        mine = store.get(5, run="mine").points
    laps = np.concatenate([there, back] * 4)
    with Mapper(tmp_path / "site.db") as mapper:
        drive(mapper, laps, laps)
        assert np.abs(mapper.map().poses - laps).max() < 0.15
    with Keyframes(tmp_path / "site.db") as store:
        assert len(store) < len(laps) / 3 and np.array_equal(store.get(5, run="mine").points, mine)


def test_what_later_scans_see_through_leaves_the_cloud_and_the_grid_and_a_thin_post_stays():
    empty, parked, places = (
        simulation.street(),
        simulation.street(),
        along([*range(0, 14, 2), *range(12, -2, -2)]),
    )
    for scene in (empty, parked):
        scene.add_box(9, -2, 0, [0.1, 0.1, 2.5])
    parked.add_box(6, 2, 0.3, [4, 1.6, 1.9])
    sensor = {"beams": 32, "columns": 600, "reach": 35}
    scans = [simulation.scan(parked if k < 4 else empty, T, seed=k, **sensor) for k, T in enumerate(places)]
    built = build_map(scans, odometry=places)
    seen, kept = np.vstack([apply(T, scan) for T, scan in zip(places, scans, strict=True)]), built.points()
    stays = cKDTree(kept).query(seen)[0] < 0.2
    van = (np.abs(seen - [6, 2, 1.3]) < [2.1, 0.9, 1.05]).all(axis=1)
    post = (np.abs(seen - [9, -2, 1.4]) < [0.2, 0.2, 1.2]).all(axis=1)
    assert stays[van].mean() < 0.1 and stays[post].mean() > 0.95 and stays[~van].mean() > 0.99
    obstacles = cKDTree(built.grid().points()[:, :2])
    assert obstacles.query([6, 1.2])[0] > 0.5 and obstacles.query([9, -2])[0] < 0.3


def test_a_store_of_the_first_release_is_continued_with_its_loops(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "released" / "stored" / "site.db", tmp_path)
    with contextlib.closing(sqlite3.connect(path)) as db:
        keyframes, loops = (
            db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]
            for table in ("keyframes", "loops WHERE accepted")
        )
    with Mapper(path) as mapper:
        stored = mapper.map().keyframes
    assert len(stored.poses) == keyframes and sum(edge.kind == "loop" for edge in stored.edges) == loops > 0


def test_wheels_that_count_backwards_are_named():
    places = along(range(0, 12, 2))
    with pytest.raises(InputError, match="180° from the odometry"):
        build_map([see(each) for each in places], odometry=along(range(0, -12, -2)))


def test_a_jump_of_the_odometry_does_not_bend_the_map():
    places = along(range(0, 16, 2))
    odometry = drifting(places)
    odometry[4:] = pose(-30, 12, 0, 70) @ odometry[4:]
    built = build_map([see(each) for each in places], odometry=odometry)
    assert not built.groups.any() and worst_error(built.poses, places) < 0.1


def test_teaser_map_takes_a_store(tmp_path, monkeypatch):
    from teaser_ros.cli.main import main

    monkeypatch.chdir(tmp_path)
    places = along([0, 2, 4])
    with Mapper("site.db") as mapper:
        assert mapper.update(np.zeros((0, 3))).reason == "too_few_points"
        drive(mapper, places, places)
        live = mapper.map().points()
    assert main(["map", "site.db", "--output", "map.pcd"]) == 0
    assert np.abs(read_cloud_file("map.pcd").points - live).max() < 1e-3


def test_scans_that_nothing_ties_do_not_fill_the_store_and_the_map_begins_after_them():
    corridor = [
        simulation.scan(simulation.corridor(), pose(k, 0, 1), beams=16, reach=8, seed=k) for k in range(4)
    ]
    with Mapper() as mapper:
        fixes = [mapper.update(scan) for scan in (*corridor, *map(see, along([0, 1, 2])))]
        built = mapper.map()
    assert [fix.accepted for fix in fixes] == [True, False, False, False, False, False, True]
    assert list(built.skipped) == [0, 1, 2, 3] and built.group_count == 1
    assert_at(fixes[-1], pose(2, 0, 0))
