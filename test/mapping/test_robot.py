"""From the localizer's pose of the sensor to the robot's base, and from an initial pose back."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from teaser_ros import InputError, Localizer, simulation
from teaser_ros.geometry import apply
from teaser_ros.io.sweeps import TimedCloud
from teaser_ros.mapping.robot import LateTransform, Robot
from teaser_ros.mapping.robot_settings import RobotSettings
from teaser_ros.simulation import pose

T_BASE_LIDAR, T_MAP_LIDAR = pose(2, 0.5, 1, 40, 10), pose(30, -4, 2, 100, 10)
COVARIANCE = np.diag([0.01, 0.02, 0.01, 0.001, 0.002, 0.003]) ** 1.5
T_ODOM_FRAME = {"odom": np.eye(4), "base_link": pose(1, 2, 0, 30), "lidar": pose(1, 2, 0, 30) @ T_BASE_LIDAR}
T_LIDAR_REAR = pose(-1, 0, 0, 180)


class Recorder:
    """A localizer that always answers T_MAP_LIDAR, and keeps what it was given."""

    planar = False
    points = np.empty((0, 3))

    def update(self, points, **given):
        self.scan, self.given = points, given
        return SimpleNamespace(
            accepted=True, state="tracking", T_map_sensor=T_MAP_LIDAR, covariance=COVARIANCE
        )

    def reset(self, *guess):
        self.guess = guess


def lookup(target, source, stamp_ns):
    return np.linalg.inv(T_ODOM_FRAME[target]) @ T_ODOM_FRAME[source]


def test_the_bases_covariance_matches_sampled_errors_of_the_sensor():
    found = Robot(lookup).update(Recorder(), TimedCloud(np.ones((3, 3)), None, 1, "lidar"), RobotSettings())
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(6), COVARIANCE, 40_000)
    lever = found.T_map_base[:3, 3] - T_MAP_LIDAR[:3, 3]
    errors[:, :3] += Rotation.from_rotvec(errors[:, 3:]).apply(lever) - lever
    assert np.allclose(found.T_map_base @ T_BASE_LIDAR, T_MAP_LIDAR)
    assert np.allclose(found.covariance, np.cov(errors.T), atol=6e-5)
    assert not np.allclose(found.covariance, COVARIANCE, atol=2e-4)


def test_an_initial_pose_is_brought_forward_by_the_odometry_and_leaves_the_height_open():
    robot, localizer, then = Robot(lookup), Recorder(), T_ODOM_FRAME["base_link"] @ pose(-3, 0, 0)
    robot.place(pose(10, 0, 0, 90), np.diag([0.25, 0.25, 0, 0, 0, 0.07]), then)
    robot.update(localizer, TimedCloud(np.ones((3, 3)), None, 1, "lidar"), RobotSettings())
    assert np.allclose(localizer.guess[0], pose(10, 3, 0, 90) @ T_BASE_LIDAR)
    assert localizer.guess[1][2, 2] > 50**2
    with pytest.raises(InputError, match="finite"):
        robot.place(pose(np.nan, 0, 0), np.eye(6))


@pytest.mark.parametrize(
    ("floors", "z", "least", "most"),
    [((0, 3.4), 0, 0.3, 0.8), ((0, 3.4), 3.4, 0.3, 0.8), ((12,), 0, 11, 13), ((-1.8,), 0, 1.5, 2.1)],
)
def test_an_arrow_chooses_the_floor_that_it_lies_on_and_else_reaches_the_ground(floors, z, least, most):
    rng, robot, localizer = np.random.default_rng(0), Robot(lookup), Recorder()
    level = [rng.uniform([5, -5, height], [15, 5, height + 0.02], (20_000, 3)) for height in floors]
    wall = rng.uniform([5, 1, floors[0]], [15, 1.02, floors[0] + 7], (20_000, 3))
    localizer.points = np.vstack([*level, wall])
    robot.place(pose(10, 0, z), np.diag([0.25, 0.25, 0, 0, 0, 0.07]))
    robot.update(localizer, TimedCloud(np.ones((3, 3)), None, 1, "lidar"), RobotSettings())
    assert least < np.sqrt(localizer.guess[1][2, 2]) < most


@pytest.mark.parametrize("z", [0.0, 3.2])
def test_an_arrow_decides_between_two_floors_that_look_the_same(z):
    office, T_base_lidar = simulation.office(), pose(0, 0, 0.8)
    views = [pose(x, 0, 1.4, 20 * x, pitch) for x in (-3, -1, 1, 3) for pitch in (-40, 0, 40)]
    floor = np.vstack([apply(view, simulation.scan(office, view, columns=300)) for view in views])
    localizer = Localizer(np.vstack([floor, floor + [0, 0, 3.2]]), pose_certificate="never")
    frames = {"odom": np.eye(4), "base_link": np.eye(4), "lidar": T_base_lidar}
    robot = Robot(lambda target, source, _: np.linalg.inv(frames[target]) @ frames[source])
    sweep = TimedCloud(
        simulation.scan(office, pose(1, 0.3, 0.8, 20), beams=16, columns=450), None, 0, "lidar"
    )
    assert not robot.update(localizer, sweep, RobotSettings()).fix.accepted
    robot.place(pose(1.2, 0.1, z, 25), np.diag([0.25, 0.25, 0, 0, 0, 0.07]))
    found = robot.update(localizer, sweep, RobotSettings())
    assert found.fix.accepted, found.fix.message
    assert np.allclose(found.T_map_base, pose(1, 0.3, z, 20), atol=0.05)


def two_lasers(joined):
    """No odometry and no base."""

    def lookup(target, source, stamp_ns):
        poses = {"lidar": np.eye(4), "rear": T_LIDAR_REAR}
        if target != source and not (joined and target in poses):
            raise InputError("not connected")
        return np.linalg.inv(poses[target]) @ poses[source]

    return (
        Robot(lookup),
        Recorder(),
        [TimedCloud(np.ones((3, 3)), None, 1, name) for name in ("lidar", "rear")],
    )


def test_several_lasers_are_one_robot_and_each_scan_has_its_own_mounting():
    robot, localizer, (front, rear) = two_lasers(joined=True)
    for sweep in [front, rear, front, *[rear] * 20]:
        assert robot.update(localizer, sweep, RobotSettings()).base_frame == "lidar"
        assert np.allclose(localizer.given["T_base_sensor"], T_LIDAR_REAR if sweep is rear else np.eye(4))
    assert not hasattr(localizer, "guess")


def test_a_laser_that_tf_does_not_join_is_named_until_it_is_the_only_one():
    robot, localizer, (front, rear) = two_lasers(joined=False)
    robot.update(localizer, front, RobotSettings())
    for _ in range(7):
        with pytest.raises(InputError, match="frames 'lidar' and 'rear'"):
            robot.update(localizer, rear, RobotSettings())
    assert robot.update(localizer, rear, RobotSettings()).base_frame == "rear" and localizer.guess == ()


def test_a_scan_in_another_frame_is_moved_into_the_sensors_with_its_times():
    localizer, times = Recorder(), np.array([0.0, 0.1])
    sweep = TimedCloud(
        np.array([T_BASE_LIDAR[:3, 3] + T_BASE_LIDAR[:3, 0], [0, 0, 0]]), times, 10**9, "base_link"
    )
    Robot(lookup).update(localizer, sweep, RobotSettings(sensor_frame="lidar"))
    assert np.allclose(localizer.scan[0], [1, 0, 0]) and np.isnan(localizer.scan[1]).all()
    assert localizer.given["times"] is times and localizer.given["stamp_s"] == 1
    assert np.allclose(localizer.given["T_odom_sensor"], T_ODOM_FRAME["lidar"])


def test_a_map_leaves_out_scans_for_which_tf_is_late_unless_that_lasts():
    def only_in_the_past(target, source, stamp_ns):
        if stamp_ns > 1:
            raise InputError("extrapolation")
        return lookup(target, source, stamp_ns)

    robot, mapper = Robot(only_in_the_past, builds_map=True), Recorder()
    early, late = (TimedCloud(np.ones((3, 3)), None, stamp_ns, "lidar") for stamp_ns in (1, 2))
    for lost in (1, 10):
        for _ in range(lost):
            with pytest.raises(LateTransform, match="'odom' -> 'lidar'"):
                robot.update(mapper, late, RobotSettings())
        found = robot.update(mapper, early if lost == 1 else late, RobotSettings())
        assert found.base_frame == "base_link" and found.has_odometry == (lost == 1)
    assert not hasattr(mapper, "guess")


def test_a_map_goes_on_when_the_base_appears_after_the_first_scans():
    known = {"lidar"}

    def growing(target, source, stamp_ns):
        if target not in known:
            raise InputError("not connected")
        return lookup(target, source, stamp_ns)

    robot, mapper, sweep = (
        Robot(growing, builds_map=True),
        Recorder(),
        TimedCloud(np.ones((3, 3)), None, 1, "lidar"),
    )
    assert robot.update(mapper, sweep, RobotSettings()).base_frame == "lidar"
    known |= {"odom", "base_link"}
    assert np.allclose(robot.update(mapper, sweep, RobotSettings()).T_map_base @ T_BASE_LIDAR, T_MAP_LIDAR)
    assert np.allclose(mapper.given["T_base_sensor"], np.eye(4)) and not hasattr(mapper, "guess")
