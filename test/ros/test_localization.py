"""The localization node over DDS, on a generated robot with exact truth."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import robot_drive as robot
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from ros.harness import LATCHED, Teaser
from ros.samples import cloud, edge, header, matrix, moved, pose, seconds
from sensor_msgs.msg import LaserScan, PointCloud2
from std_msgs.msg import String
from tf2_msgs.msg import TFMessage

from teaser_ros import simulation
from teaser_ros.io import write_cloud

ROOT = Path(__file__).resolve().parents[2]
_ticks = itertools.count(50_000)
_seeds = itertools.count()  # a scan that repeats exactly is taken for a hung driver's


class Driver:
    """Publishes a robot's TF and scans. Its frames carry the node's namespace, since /tf is shared."""

    def __init__(self, teaser, T_base_sensor, sense):
        self.teaser, self._sense = teaser.ready(), sense
        self.odom, self.base, self.sensor = (
            f"{teaser.namespace}_{name}" for name in ("odom", "base", "sensor")
        )
        self.states = teaser.listen(f"{teaser.name}/state", String, LATCHED)
        self._tf = teaser.tf_publisher()
        mount = edge(self.base, self.sensor, T_base_sensor, 0)
        teaser.publisher(f"{teaser.tf}_static", LATCHED, TFMessage).publish(TFMessage(transforms=[mount]))
        # However long a step takes, it must not bring a warning of a silent sensor or of a stale correction.
        patient = {"silent_after_s": 0, "stale_after_s": 3600, "lost_after_s": 3600}
        ending = "_frame_id" if teaser.name == "amcl" else "_frame"
        teaser.set(**{f"odom{ending}": self.odom, f"base{ending}": self.base}, **patient)
        teaser.until(lambda: teaser.count("transforms_received") and self.states)
        self.truth, self.slip = {}, np.eye(4)

    def step(self, T_map_base, *, odometry=True, message=None, frame=None):
        """One scan, and whether it was accepted. `slip` is a motion of which the odometry knows nothing."""
        teaser, at = self.teaser, next(_ticks) / 10
        self.truth[round(at, 1)] = T_map_base
        if odometry:
            heard = teaser.count("transforms_received")
            believed = robot.odometry(np.linalg.inv(self.slip) @ T_map_base)
            self._tf.publish(TFMessage(transforms=[edge(self.odom, self.base, believed, at)]))
            assert teaser.counts("transforms_received", heard + 1)
        attempts, accepted = teaser.count("attempts"), teaser.count("accepted")
        message = message or self._sense(T_map_base)
        message.header = header(frame or self.sensor, at)
        teaser.send("source", message)
        teaser.counts("attempts", attempts + 1)
        if teaser.count("accepted") == accepted:
            return False
        return teaser.until(lambda: teaser.poses and round(seconds(teaser.poses[-1]), 1) == round(at, 1))

    def until_found(self, path):
        """The search runs beside the scans, so the robot goes on, and then waits at the end of its path."""
        places = itertools.chain(path, itertools.repeat(path[-1]))
        self.teaser.until(lambda: self.step(next(places)), 200)
        self.reaches("tracking")

    def reaches(self, state):
        return self.teaser.until(lambda: self.states[-1].data == state)

    def corrects_to(self, T_map_odom, parent="map"):
        """The odometry's origin is far from the robot, where a small error of yaw moves it a long way."""

        def is_right():
            last = self.teaser.edges(self.odom)[-1:]
            return (
                last
                and last[0].header.frame_id == parent
                and robot.is_near(matrix(last[0]), T_map_odom, 1.5, 0.4)
            )

        return self.teaser.until(is_right)

    def every_pose_was_right(self):
        poses = self.teaser.until(lambda: list(self.teaser.poses))
        return all(robot.is_near(matrix(item), self.truth[round(seconds(item), 1)], 1.5) for item in poses)


def lidar(T_map_base):
    return cloud(robot.lidar_scan(T_map_base))


def laser(T_map_base):
    angles = robot.BEAM_ANGLES.tolist()
    ranges = robot.laser_ranges(T_map_base, next(_seeds)).tolist()
    return LaserScan(
        angle_min=angles[0], angle_increment=angles[1] - angles[0], range_max=30.0, ranges=ranges
    )


def street(first, last, start=-12.0):
    return [robot.on_street(step, start) for step in range(first, last)]


def initial_pose(T_map_base, frame="map"):
    """As RViz sends it."""
    message = PoseWithCovarianceStamped(header=header(frame))
    message.pose.pose = pose(T_map_base)
    message.pose.covariance = np.diag([0.25, 0.25, 0, 0, 0, 0.0685]).ravel()
    return message


@pytest.fixture(scope="module")
def on_the_street(ros, tmp_path_factory):
    folder = tmp_path_factory.mktemp("localization")
    write_cloud(folder / "street.pcd", robot.street_map())
    teaser = Teaser(
        folder, executable="localization_node", map=str(folder / "street.pcd"), tf_wait_s=1.0, voxel_size=0
    )
    try:
        yield Driver(teaser, robot.T_BASE_LIDAR, lidar)
    finally:
        teaser.close()


@pytest.fixture
def driver(on_the_street):
    """It has just been found with no guess, with its sensor 2 m from its base."""
    on_the_street.slip = np.eye(4)
    assert on_the_street.teaser.call("relocalize").success and on_the_street.reaches("searching")
    on_the_street.teaser.poses.clear()
    on_the_street.until_found(street(0, 6))
    return on_the_street


def test_it_starts_with_no_guess_tracks_the_base_and_recovers_from_a_kidnap(driver):
    assert all(map(driver.step, street(6, 9)))
    assert driver.corrects_to(robot.T_MAP_ODOM) and driver.teaser.report()["message"] == "ok"
    variances = np.diag(driver.teaser.poses[-1].pose.covariance.reshape(6, 6))
    assert (variances > 0).all() and (variances < 0.1).all()

    driver.slip = simulation.pose(22, 0, 0)
    assert not any(map(driver.step, street(9, 11, start=10)))
    driver.until_found(street(11, 20, start=10))
    assert driver.teaser.until(lambda: "lost" in [state.data for state in driver.states])
    assert "Lost" in driver.teaser.log and driver.reaches("tracking")
    assert driver.corrects_to(driver.slip @ robot.T_MAP_ODOM) and driver.every_pose_was_right()


def test_bad_input_is_named_and_the_last_good_map_stays(driver, tmp_path):
    teaser = driver.teaser
    assert "absent.pcd' does not exist" in teaser.try_set(map=str(tmp_path / "absent.pcd")).reason
    (tmp_path / "cut.yaml").write_text("image: cut.pgm\nresolution: 0.05\n")
    teaser.set(map=str(tmp_path / "cut.yaml"))
    assert teaser.warns("no key origin") and teaser.warns("still using the last good one")
    teaser.send("target", cloud(np.empty((0, 3)), "map"))
    assert teaser.warns(f"cannot use the map /{teaser.namespace}/target")
    assert driver.step(robot.on_street(6))

    assert not driver.step(robot.on_street(7), message=PointCloud2()) and teaser.warns("too_few_points")
    assert driver.step(robot.on_street(8))
    driver.step(robot.on_street(9), odometry=False)
    assert teaser.warns(f"no odometry of '{driver.sensor}' in '{driver.odom}'")
    assert driver.step(robot.on_street(10)) and driver.every_pose_was_right()


def test_a_new_map_takes_over_while_it_runs(driver):
    teaser, T_new_map = driver.teaser, simulation.pose(300, 40, 12, yaw_deg=70)
    shown, loaded = teaser.listen("teaser/map", PointCloud2, LATCHED), teaser.count("maps_loaded")
    for _ in range(2):
        teaser.send("target", cloud(robot.street_map()[::2], "map"))
    assert teaser.counts("maps_loaded", loaded + 1)
    driver.until_found(street(6, 7))

    teaser.send("target", cloud(moved(T_new_map, robot.street_map()), "site"))
    assert teaser.counts("maps_loaded", loaded + 2)
    driver.until_found(street(7, 12))
    assert driver.corrects_to(T_new_map @ robot.T_MAP_ODOM, "site")
    assert teaser.until(lambda: shown and shown[-1].header.frame_id == "site")

    teaser.send("target", cloud(robot.street_map(), "map"))
    assert teaser.counts("maps_loaded", loaded + 3)


def test_when_time_goes_back_the_old_correction_is_dropped_and_the_robot_found_again(driver, monkeypatch):
    teaser, jumps = driver.teaser, driver.teaser.count("time_jumps")
    monkeypatch.setitem(globals(), "_ticks", itertools.count(10_000))
    driver.step(robot.on_street(0), odometry=False)
    assert teaser.count("time_jumps") == jumps + 1 and teaser.report()["correction_age_s"] == "none"
    driver.until_found(street(1, 6))
    assert driver.every_pose_was_right()


def test_rviz_shows_topics_that_the_node_has(on_the_street):
    teaser = on_the_street.teaser
    manager = yaml.safe_load((ROOT / "config/localization.rviz").read_text())["Visualization Manager"]
    topics = [item["Topic"]["Value"] for item in manager["Displays"] + manager["Tools"] if "Topic" in item]
    assert len(topics) == 6 and all(map(teaser.types_of, topics))
