"""The node where Nav2 expects AMCL: its lifecycle, names and parameters."""

import importlib.util

import numpy as np
import pytest
import robot_drive as robot
from geometry_msgs.msg import PoseWithCovarianceStamped
from lifecycle_msgs.msg import Transition
from nav_msgs.msg import OccupancyGrid
from ros.harness import LATCHED, new_namespace
from ros.samples import header, matrix, seconds
from ros.test_localization import Driver, initial_pose, laser
from ros.test_replay import launch, needs_launch
from std_srvs.srv import Empty

from teaser_ros.io import nav2
from teaser_ros.ros.maps import grid_message

PATH = [robot.in_office(step) for step in range(12)]
needs_nav2 = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ("nav2_msgs", "bond"))), reason="Nav2's messages are not installed"
)
NAV2_PARAMETERS = """
amcl:
  ros__parameters:
    alpha1: 0.2
    max_particles: 2000
    global_frame_id: site
    laser_min_range: -1.0
    laser_max_range: 100.0
    transform_tolerance: 1.5
    set_initial_pose: true
    initial_pose: {x: -2, y: 0.2, yaw: -0.5}
    diagnostics_rate_hz: 20.0
map_server:
  ros__parameters:
    yaml_filename: $(env OFFICE)
bt_navigator:
  ros__parameters:
    default_nav_to_pose_bt_xml: $(find-pkg-share not_installed)/tree.xml
"""


@pytest.fixture
def office(tmp_path):
    nav2.write_map(tmp_path / "office.yaml", robot.office_grid())
    return str(tmp_path / "office.yaml")


@pytest.fixture
def amcl(start):
    return lambda **values: start(executable="amcl", tf_wait_s=1.0, voxel_size=0, **values).ready()


def change(teaser, label):
    return teaser.call("change_state", transition=Transition(label=label)).success


def call(teaser, name, kind=Empty, **fields):
    client = teaser.node.create_client(kind, name)
    teaser.until(client.service_is_ready)
    teaser.report()
    return teaser.answer(client.call_async(kind.Request(**fields)))


def test_it_follows_the_lifecycle_twice_on_the_map_of_a_map_server(amcl):
    teaser = amcl(autostart_node=False)
    teaser.publisher("map", LATCHED, OccupancyGrid, matched=False).publish(
        grid_message(robot.office_grid(), header("map"))
    )
    driver = Driver(teaser, robot.T_BASE_LASER, laser)
    assert not change(teaser, "activate")
    assert not teaser.call("change_state", transition=Transition(id=Transition.TRANSITION_CLEANUP)).success
    for lap in (1, 2):
        assert teaser.call("get_state").current_state.label == "unconfigured"
        assert change(teaser, "configure") and teaser.counts("maps_loaded", lap)
        dropped = teaser.count("dropped")
        teaser.send("source", laser(PATH[0]))
        assert teaser.counts("dropped", dropped + 1) and teaser.report()["state"] == "inactive"

        assert change(teaser, "activate")
        driver.until_found(PATH if lap == 1 else PATH[-1:])
        assert driver.corrects_to(robot.T_MAP_ODOM) and driver.every_pose_was_right()
        assert change(teaser, "deactivate") and teaser.report()["correction_age_s"] == "none"
        assert change(teaser, "cleanup") and teaser.report()["map"] == "none"
    assert change(teaser, "shutdown") and teaser.call("get_state").current_state.label == "finalized"
    assert teaser.count("faults") == 0


def test_it_starts_itself_serves_the_map_and_answers_the_simple_commander(amcl, office):
    teaser = amcl(map=office)
    driver = Driver(teaser, robot.T_BASE_LASER, laser)
    assert teaser.call("get_state").current_state.label == "active"
    commander = teaser.publisher("initialpose", kind=PoseWithCovarianceStamped)
    for _ in range(3):  # as the simple commander repeats its default, until it hears a pose
        commander.publish(initial_pose(np.eye(4)))
    driver.until_found(PATH)
    assert teaser.log.count("Starting from the given pose") == 1 and teaser.count("maps_loaded") == 1
    maps, poses = (
        teaser.listen(*named, LATCHED)
        for named in (("map", OccupancyGrid), ("amcl_pose", PoseWithCovarianceStamped))
    )
    assert list(teaser.until(lambda: maps)[0].data) == robot.office_grid().values().ravel().tolist()
    assert teaser.until(lambda: poses)[0].header.frame_id == "map"
    commander.publish(PoseWithCovarianceStamped())
    assert teaser.until(lambda: "Ignoring a blank initial pose" in teaser.log)
    assert call(teaser, "request_nomotion_update") and teaser.report()["state"] == "tracking"
    assert call(teaser, "reinitialize_global_localization") and driver.reaches("searching")
    driver.until_found(PATH[-1:])


@needs_nav2
def test_it_keeps_a_bond_and_offers_the_services_with_nav2s_types(amcl, office):
    from bond.msg import Status
    from nav2_msgs.srv import LoadMap, SetInitialPose

    teaser = amcl(map=office)
    beats = teaser.listen("bond", Status)
    assert teaser.until(lambda: beats)[0].id == "amcl" and beats[0].active
    assert change(teaser, "deactivate") and teaser.until(lambda: not beats[-1].active)
    assert change(teaser, "activate") and teaser.until(lambda: beats[-1].active)
    assert beats[-1].instance_id != beats[0].instance_id

    assert call(teaser, "set_initial_pose", SetInitialPose, pose=initial_pose(PATH[0]))
    assert teaser.until(lambda: "given pose, at x -2.00, y 0.20" in teaser.log)
    absent, loaded = (
        call(teaser, "map_server/load_map", LoadMap, map_url=url) for url in ("absent", f"file://{office}")
    )
    assert (absent.result, loaded.result) == (absent.RESULT_MAP_DOES_NOT_EXIST, loaded.RESULT_SUCCESS)
    assert loaded.map.info.width == 180 and teaser.counts("maps_loaded", 2)


@needs_launch
def test_the_launch_file_reads_nav2s_parameters_and_keeps_tf_in_the_namespace(start, office, tmp_path):
    (tmp_path / "nav2.yaml").write_text(NAV2_PARAMETERS)
    arguments = [f"params_file:={tmp_path}/nav2.yaml", "use_composition:=True", "autostart:=True"]
    node = {"namespace": new_namespace(), "executable": "amcl", "tf": "tf", "environment": {"OFFICE": office}}
    teaser = launch(start, "nav2_localization.launch.py", *arguments, **node)
    driver = Driver(teaser, robot.T_BASE_LASER, laser)
    teaser.until(lambda: teaser.report()["state"] == "searching")
    driver.until_found(PATH)
    assert driver.corrects_to(robot.T_MAP_ODOM, "site")
    sent = teaser.edges(driver.odom)[-1]
    assert seconds(sent) > teaser.reports[-1]["stamp"].sec + 0.5 and abs(matrix(sent)[2, 3]) < 1e-9
    assert "2 parameters are not needed" in teaser.log and "Ignoring" not in teaser.log
