"""Poses from RViz, from an earlier map and from before a restart, in offices that look the same."""

import dataclasses
import json

import numpy as np
import pytest
import robot_drive as robot
from geometry_msgs.msg import PoseWithCovarianceStamped
from ros.samples import header
from ros.test_localization import Driver, initial_pose, laser

from teaser_ros import simulation
from teaser_ros.io import nav2

# The robot stands in the same spot of either office.
WEST = robot.in_office(3)
EAST = simulation.pose(10, 0, 0) @ WEST


@pytest.fixture
def begin(start, tmp_path):
    one = robot.office_grid()
    twice = {name: np.tile(np.pad(getattr(one, name), [(0, 0), (0, 20)]), 2) for name in ("occupied", "free")}
    nav2.write_map(file := tmp_path / "twins.yaml", dataclasses.replace(one, **twice))
    values = {"map": str(file), "pose_file": str(tmp_path / "pose.json"), "tf_wait_s": 1.0, "voxel_size": 0}
    return lambda: Driver(
        start(executable="localization_node", **values), robot.T_BASE_LASER, lambda _: laser(WEST)
    )


def test_a_given_pose_decides_and_outlasts_a_new_map_and_a_kill(begin, tmp_path):
    driver = begin()
    teaser, rviz = driver.teaser, driver.teaser.publisher("initialpose", kind=PoseWithCovarianceStamped)
    rviz.publish(initial_pose(EAST, "elsewhere"))
    assert teaser.warns("in the frame 'elsewhere', not the map's")
    teaser.until(lambda: not driver.step(EAST) and teaser.report()["last_verdict"] == "ambiguous")

    rviz.publish(initial_pose(EAST @ simulation.pose(0.3, -0.2, 0, yaw_deg=8)))
    driver.until_found([EAST])
    teaser.set(map=str(tmp_path / "twins.yaml"))
    assert teaser.counts("maps_loaded", 2)
    driver.until_found([EAST])
    assert driver.every_pose_was_right()

    teaser.until((tmp_path / "pose.json").exists)
    teaser.process.kill()
    teaser.close()
    assert robot.is_near(json.loads((tmp_path / "pose.json").read_text())["T_map_base"], EAST, 1.5)
    restarted = begin()
    restarted.until_found([EAST])
    assert "Trying the saved pose" in restarted.teaser.log and restarted.every_pose_was_right()


def test_a_pose_with_an_old_stamp_is_carried_forward_by_the_odometry(begin):
    driver, message = begin(), initial_pose(WEST)
    driver.step(WEST)
    message.header = header("map", max(driver.truth))
    driver.step(EAST)
    driver.teaser.publisher("initialpose", kind=PoseWithCovarianceStamped).publish(message)
    driver.until_found([EAST])
    assert driver.every_pose_was_right()
