"""Localization nodes that start in other ways.

The node of test_localization.py must have ended by then, or these would count its transforms as odometry.
"""

import array
import itertools

import numpy as np
import pytest
import robot_drive as robot
from nav_msgs.msg import OccupancyGrid
from ros.harness import BEST_EFFORT, LATCHED, PATIENCE_S
from ros.samples import edge, header, matrix, pose, seconds
from ros.test_localization import Driver, laser, street
from ros.test_replay import launch, needs_launch, with_player, write_bag
from sensor_msgs.msg import Image
from tf2_msgs.msg import TFMessage

from teaser_ros import simulation
from teaser_ros.io import nav2, write_cloud


def test_a_laser_scan_is_placed_in_a_latched_occupancy_grid(start):
    teaser, grid = start(executable="localization_node", tf_wait_s=1.0, voxel_size=0), robot.office_grid()
    camera = teaser.ready().publisher("source", BEST_EFFORT, Image, matched=False)
    assert teaser.warns("carries sensor_msgs/msg/Image") and teaser.warns("no map; give map:=FILE")
    teaser.drop(camera)
    message = OccupancyGrid(header=header("map"), data=array.array("b", grid.values().tobytes()))
    message.info.height, message.info.width = grid.occupied.shape
    message.info.resolution, message.info.origin = grid.resolution, pose(grid.T_map_grid)
    teaser.publisher("target", LATCHED, OccupancyGrid, matched=False).publish(message)
    assert teaser.counts("maps_loaded", 1)

    driver = Driver(teaser, robot.T_BASE_LASER, laser)
    driver.until_found([robot.in_office(step) for step in range(12)])
    assert driver.corrects_to(robot.T_MAP_ODOM) and driver.every_pose_was_right()
    assert abs(matrix(teaser.edges(driver.odom)[-1])[2, 3]) < 1e-9


@pytest.mark.parametrize("odometry", [True, False])
def test_two_lasers_on_one_topic_are_one_robot(start, tmp_path, odometry):
    nav2.write_map(tmp_path / "office.yaml", robot.office_grid())
    teaser = start(executable="localization_node", map=f"{tmp_path}/office.yaml", tf_wait_s=1.0, voxel_size=0)
    driver, T_base_rear = Driver(teaser, robot.T_BASE_LASER, laser), simulation.pose(-0.4, 0.1, 0.25, 170)
    mount = TFMessage(transforms=[edge(driver.base, f"{driver.sensor}_rear", T_base_rear, 0)])
    teaser.publisher("/tf_static", LATCHED, TFMessage).publish(mount)
    assert teaser.counts("transforms_received", 2)
    lasers = itertools.cycle([(driver.sensor, robot.T_BASE_LASER), (f"{driver.sensor}_rear", T_base_rear)])

    def step(index):
        (frame, T_base_laser), T_map_base = next(lasers), robot.in_office(index / 2)
        message = laser(T_map_base @ T_base_laser @ np.linalg.inv(robot.T_BASE_LASER))
        return driver.step(T_map_base, odometry=odometry, message=message, frame=frame)

    teaser.until(lambda: step(0))
    assert all(map(step, range(12))) and driver.every_pose_was_right()
    if odometry:
        assert driver.corrects_to(robot.T_MAP_ODOM)
    else:
        sent = teaser.until(lambda: teaser.edges(driver.base))[-1]
        assert robot.is_near(matrix(sent), driver.truth[round(seconds(sent), 1)], 1.5)


@needs_launch
def test_the_launch_file_loads_a_nav2_map_and_serves_a_robot_with_no_odometry(start, tmp_path):
    nav2.write_map(tmp_path / "my office.yaml", robot.office_grid())
    arguments = [f"map:={tmp_path}/my office.yaml", "diagnostics_rate_hz:=20"]
    driver = Driver(launch(start, "localization.launch.py", *arguments), robot.T_BASE_LASER, laser)
    teaser, shown = driver.teaser, driver.teaser.listen("teaser/map_grid", OccupancyGrid, LATCHED)
    teaser.until(lambda: driver.step(robot.in_office(3), odometry=False), 200)
    assert robot.is_near(matrix(teaser.until(lambda: teaser.edges(driver.base))[0]), robot.in_office(3), 1.5)
    assert list(teaser.until(lambda: shown)[0].data) == robot.office_grid().values().ravel().tolist()


@needs_launch
def test_the_launch_file_names_a_missing_map(start):
    teaser = launch(start, "localization.launch.py", "map:=/map")
    assert (
        teaser.process.wait(PATIENCE_S) != 0
        and "'/map' does not exist" in teaser.log
        and "target:=" in teaser.log
    )


@needs_launch
def test_the_replay_launch_file_places_every_scan_of_a_bag(start, tmp_path):
    write_cloud(tmp_path / "street.pcd", robot.street_map())
    path = street(0, 4)
    bag = write_bag(tmp_path / "bag", "/points", map(robot.lidar_scan, path))
    arguments = [f"bag:={bag}", f"map:={tmp_path}/street.pcd", "source:=/points", "correct_odometry:=false"]
    teaser = launch(start, "replay.launch.py", *arguments, environment=with_player(tmp_path)).ready()
    teaser.until(lambda: teaser.poses and seconds(teaser.poses[-1]) > 100.25, 200)
    assert robot.is_near(matrix(teaser.poses[-1]), path[-1] @ robot.T_BASE_LIDAR)
    assert teaser.counts("attempts", 4)
