"""The localization node over DDS, on a generated robot with exact truth."""

import array
import itertools
from pathlib import Path

import numpy as np
import pytest
import robot_drive as robot
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from ros.harness import BEST_EFFORT, LATCHED, Teaser
from ros.samples import cloud, edge, header, matrix, moved, pose, seconds
from ros.test_replay import launch, needs_launch, with_player, write_bag
from sensor_msgs.msg import Image, LaserScan, PointCloud2
from std_msgs.msg import String
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from teaser_ros import simulation
from teaser_ros.io import nav2, write_cloud

ROOT = Path(__file__).resolve().parents[2]
_ticks = itertools.count(50_000)


class Driver:
    """Publishes a robot's TF and scans. Its frames carry the node's namespace, since /tf is shared."""

    def __init__(self, teaser, T_base_sensor, sense):
        self.teaser, self._sense = teaser.ready(), sense
        self.odom, self.base, self.sensor = (
            f"{teaser.namespace}_{name}" for name in ("odom", "base", "sensor")
        )
        self.states = teaser.listen("teaser/state", String, LATCHED)
        self._tf = teaser.publisher("/tf", kind=TFMessage)
        mount = edge(self.base, self.sensor, T_base_sensor, 0)
        teaser.publisher("/tf_static", LATCHED, TFMessage).publish(TFMessage(transforms=[mount]))
        teaser.set(odom_frame=self.odom, base_frame=self.base)
        teaser.until(lambda: teaser.count("transforms_received") and self.states)
        self.truth, self.slip = {}, np.eye(4)

    def step(self, T_map_base, *, odometry=True, message=None):
        """One scan, and whether it was accepted. `slip` is a motion of which the odometry knows nothing."""
        teaser, at = self.teaser, next(_ticks) / 10
        self.truth[round(at, 1)] = T_map_base
        while odometry:  # the first may go out before the node is matched
            heard = teaser.count("transforms_received")
            believed = robot.odometry(np.linalg.inv(self.slip) @ T_map_base)
            self._tf.publish(TFMessage(transforms=[edge(self.odom, self.base, believed, at)]))
            odometry = int(teaser.report()["transforms_received"]) == heard
        attempts, accepted = teaser.count("attempts"), teaser.count("accepted")
        message = message or self._sense(T_map_base)
        message.header = header(self.sensor, at)
        teaser.send("source", message)
        teaser.counts("attempts", attempts + 1)
        return teaser.count("accepted") > accepted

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
    ranges = robot.laser_ranges(T_map_base).tolist()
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
    assert on_the_street.teaser.call("relocalize", Trigger).success and on_the_street.reaches("searching")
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
    assert "lost" in [state.data for state in driver.states] and "Lost" in driver.teaser.log
    assert driver.corrects_to(driver.slip @ robot.T_MAP_ODOM) and driver.every_pose_was_right()


def test_an_initial_pose_places_the_base_with_no_search(driver):
    teaser, there = driver.teaser, robot.on_street(0, start=15)
    rviz = teaser.publisher("initialpose", kind=PoseWithCovarianceStamped)
    rviz.publish(initial_pose(there, "elsewhere"))
    assert teaser.warns("in the frame 'elsewhere', not the map's") and driver.step(robot.on_street(6))

    driver.slip = there @ np.linalg.inv(robot.on_street(6))
    rviz.publish(initial_pose(there @ simulation.pose(0.4, -0.3, 0, yaw_deg=8)))
    assert driver.reaches("searching")
    assert driver.step(robot.on_street(8, start=15)), (
        "a search in the background cannot answer its first scan"
    )
    assert driver.every_pose_was_right()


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
    assert driver.step(robot.on_street(6)), "the pose is carried over, with no search"

    teaser.send("target", cloud(moved(T_new_map, robot.street_map()), "site"))
    assert teaser.counts("maps_loaded", loaded + 2)
    driver.until_found(street(7, 12))
    assert driver.corrects_to(T_new_map @ robot.T_MAP_ODOM, "site")
    assert teaser.until(lambda: shown[-1].header.frame_id == "site")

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
    assert len(topics) == 6
    assert {f"/{teaser.namespace}{topic}" for topic in topics} <= set(
        dict(teaser.node.get_topic_names_and_types())
    )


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


@needs_launch
def test_the_launch_file_loads_a_nav2_map_and_serves_a_robot_with_no_odometry(start, tmp_path):
    nav2.write_map(tmp_path / "my office.yaml", robot.office_grid())
    arguments = [f"map:={tmp_path}/my office.yaml", "correct_odometry:=false", "diagnostics_rate_hz:=20"]
    driver = Driver(launch(start, "localization.launch.py", *arguments), robot.T_BASE_LASER, laser)
    teaser, shown = driver.teaser, driver.teaser.listen("teaser/map_grid", OccupancyGrid, LATCHED)
    teaser.until(lambda: driver.step(robot.in_office(3), odometry=False), 200)
    assert robot.is_near(matrix(teaser.until(lambda: teaser.edges(driver.base))[0]), robot.in_office(3), 1.5)
    assert list(teaser.until(lambda: shown)[0].data) == robot.office_grid().values().ravel().tolist()


@needs_launch
def test_the_launch_file_names_a_missing_map(start):
    teaser = launch(start, "localization.launch.py", "map:=/map")
    assert teaser.process.wait(60) != 0 and "'/map' does not exist" in teaser.log and "target:=" in teaser.log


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
