"""When the pose is not known, map -> odom stops, so that Nav2 stops the robot. Time is simulated."""

import numpy as np
import pytest
import robot_drive as robot
from ros.harness import Teaser
from ros.samples import header, matrix, seconds
from ros.test_frames import SimulatedClock
from ros.test_localization import Driver, laser

from teaser_ros import simulation
from teaser_ros.io import nav2

PATH = [robot.in_office(step) for step in range(12)]


@pytest.fixture(scope="module")
def in_the_office(ros, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fail_safe")
    nav2.write_map(folder / "office.yaml", robot.office_grid())
    options = {"map": str(folder / "office.yaml"), "voxel_size": 0, "tf_wait_s": 1.0}
    teaser = Teaser(
        folder, executable="localization_node", gated=True, environment={"TEASER_BACKEND": "numpy"}, **options
    )
    try:
        driver = Driver(teaser, robot.T_BASE_LASER, laser)
        driver.clock, driver.now = SimulatedClock(teaser), 100.0
        teaser.set(lost_after_s=1.5, stale_after_s=10)  # the defaults
        yield driver
    finally:
        teaser.close()


@pytest.fixture
def driver(in_the_office):
    in_the_office.slip = np.eye(4)
    wait(in_the_office, 1)
    in_the_office.until_found(PATH)
    assert in_the_office.step(PATH[-1]) and renews(in_the_office, 0.5)
    return in_the_office


def wait(driver, duration_s):
    driver.now += duration_s
    driver.clock.set(driver.now)


def renews(driver, duration_s):
    wait(driver, duration_s)
    edges = driver.teaser.edges
    return driver.teaser.until(lambda: edges(driver.odom) and seconds(edges(driver.odom)[-1]) > driver.now)


def withholds(driver):
    """Over two more ticks of the clock. Once the robot is found again, no such transform can still come."""
    since = driver.now
    for _ in range(2):
        wait(driver, 0.5)
    until = driver.now
    wait(driver, 0.5)
    driver.until_found(PATH[-1:])
    renews(driver, 0.5)
    return not [sent for sent in driver.teaser.edges(driver.odom) if since < seconds(sent) < until + 0.4]


def test_a_silent_sensor_loses_the_robot_within_two_seconds(driver):
    assert renews(driver, 0.5) and driver.teaser.report()["state"] == "tracking"
    wait(driver, 0.9)
    assert driver.reaches("lost") and driver.teaser.fails("No scan has arrived")
    assert driver.teaser.report()["pose_certified"] == "false"
    assert withholds(driver) and driver.teaser.report()["message"] == "ok"


def test_a_driver_that_repeats_its_last_scan_confirms_nothing(driver):
    message = laser(PATH[-1])
    message.header = header(driver.sensor, max(driver.truth))
    for _ in range(2):
        driver.teaser.send("source", message)
        wait(driver, 0.7)
    assert driver.reaches("lost") and driver.teaser.fails("has its driver hung?") and withholds(driver)


def test_scans_that_are_all_refused_lose_the_robot(driver):
    blind = laser(PATH[-1])
    blind.ranges = [float("inf")] * len(blind.ranges)
    for _ in range(2):
        assert not driver.step(PATH[-1], message=blind)
        wait(driver, 0.7)
    assert driver.teaser.until(lambda: "refused as too_few_points" in driver.teaser.proofs[-1].detail)
    assert driver.reaches("lost") and driver.teaser.fails("lost") and withholds(driver)


def test_the_old_correction_is_not_renewed_after_the_odometry_restarts(driver):
    driver.slip = simulation.pose(2, 1, 0, yaw_deg=100)
    driver.step(PATH[-1])
    wait(driver, 0.5)
    since = driver.now
    driver.until_found(PATH[-1:])
    assert renews(driver, 0.5)
    for sent in driver.teaser.edges(driver.odom):
        if seconds(sent) >= since:
            assert robot.is_near(matrix(sent), driver.slip @ robot.T_MAP_ODOM, 1.5, 0.4)


def test_tracking_and_tf_go_on_while_a_proof_takes_its_time_and_the_proof_tells_its_age(driver):
    teaser = driver.teaser
    with teaser.gate("certify") as reached:
        assert teaser.call("relocalize").success and driver.reaches("searching")
        driver.until_found(PATH)
        proved_by = max(driver.truth)
        assert reached() and all(map(driver.step, PATH[::-1])) and renews(driver, 0.5)
        assert teaser.report()["pose_certified"] == "false"
        assert teaser.until(lambda: teaser.proofs[-1].detail == "there is no proof yet")
    teaser.until(lambda: driver.step(PATH[0]) and teaser.proofs[-1].status == "certified")
    assert teaser.proofs[-1].age_s >= seconds(teaser.proofs[-1]) - proved_by - 1e-6 > 1.2
    report = teaser.report()
    assert report["pose_certified"] == "true" and float(report["pose_certificate_age_s"]) > 1.2
