"""The mapping node over DDS: a generated robot maps an office, saves it, is killed, and goes on."""

import os
from pathlib import Path

import numpy as np
import pytest
import robot_drive as robot
import yaml
from diagnostic_msgs.msg import KeyValue
from nav_msgs import msg
from ros.harness import LATCHED, PATIENCE_S, Teaser
from ros.samples import matrix, seconds
from ros.test_localization import Driver, laser
from ros.test_replay import launch, needs_launch
from scipy.spatial import KDTree
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from teaser_ros import Keyframes, Localizer, simulation
from teaser_ros.geometry import apply
from teaser_ros.io import nav2, read_cloud
from teaser_ros.io.pointcloud2 import decode_xyz

pytest.importorskip("gtsam")
PATH = [simulation.pose(-3 + 0.2 * step, 0.2, 0, yaw_deg=8 * step) for step in range(30)]
NODE = {"executable": "mapping_node", "tf_wait_s": 1.0, "voxel_size": 0, "map_period_s": 0.1}


def drive(teaser):
    """The map begins as the odometry's frame, so the odometry here is the truth."""
    driver = Driver(teaser, robot.T_BASE_LASER, laser)
    driver.slip = np.linalg.inv(robot.T_MAP_ODOM)
    return driver


def share_on_walls(points):
    return np.mean(KDTree(robot.office_grid().points()[:, :2]).query(points[:, :2])[0] < 0.1)


@pytest.fixture(scope="module")
def mapped(ros, tmp_path_factory):
    teaser = Teaser(tmp_path_factory.mktemp("mapping"), environment={"TEASER_BACKEND": "numpy"}, **NODE)
    try:
        driver = drive(teaser)
        assert "no map yet" in teaser.call("save_map", output=f"{teaser.folder}/early.yaml").message
        assert all(map(driver.step, PATH))
        yield driver
    finally:
        teaser.close()


def test_it_publishes_the_pose_the_correction_and_the_map_that_rviz_shows(mapped):
    teaser = mapped.teaser
    assert mapped.reaches("tracking") and mapped.every_pose_was_right() and mapped.corrects_to(np.eye(4))
    grids, clouds, paths, loops = (
        teaser.listen(topic, kind, LATCHED)
        for topic, kind in (
            ("map", msg.OccupancyGrid),
            ("teaser/map", PointCloud2),
            ("teaser/path", msg.Path),
            ("teaser/loops", MarkerArray),
        )
    )
    teaser.until(lambda: grids and clouds and paths and loops)
    grid = nav2.OccupancyGrid.from_message(grids[-1])
    assert grids[-1].header.frame_id == "map" and share_on_walls(grid.points()) > 0.95
    cells = apply(np.linalg.inv(grid.T_map_grid), np.array(PATH)[:, :3, 3]) // grid.resolution
    assert grid.free[cells[:, 1].astype(int), cells[:, 0].astype(int)].all()
    assert share_on_walls(decode_xyz(clouds[-1], 10**6)) > 0.95 and len(paths[-1].poses) > 5
    for keyframe in paths[-1].poses:
        T_map_laser = mapped.truth[round(seconds(keyframe), 1)] @ robot.T_BASE_LASER
        assert np.allclose(matrix(keyframe)[:2, 3], T_map_laser[:2, 3], atol=0.05)
    assert teaser.until(lambda: mapped.step(PATH[-1]) and teaser.proofs[-1].status == "certified")

    manager = yaml.safe_load((Path(__file__).parents[2] / "config/mapping.rviz").read_text())
    shown = manager["Visualization Manager"]["Displays"]
    topics = [item["Topic"]["Value"] for item in shown if "Topic" in item]
    assert len(topics) == 6 and all(map(teaser.types_of, topics))


def test_the_saved_map_localises_the_robot(mapped, tmp_path):
    files = {"output": "-a b.pcd", "nav2": "grid.yaml", "trajectory": "path.tum", "keyframes": "copy.db"}
    files = {name: str(tmp_path / file) for name, file in files.items()}
    reply = mapped.teaser.call("save_map", **files, options=[KeyValue(key="nav2_resolution", value="0.04")])
    assert reply.success and set(reply.written) == set(files.values()), reply.message
    assert share_on_walls(read_cloud(files["output"])) > 0.95
    assert nav2.read_map(files["nav2"]).resolution == 0.04
    with Keyframes(files["keyframes"]) as store:
        assert len(store) == len(np.loadtxt(files["trajectory"])) > 5
    rays = np.column_stack([np.cos(robot.BEAM_ANGLES), np.sin(robot.BEAM_ANGLES)])
    localizer = Localizer(files["nav2"], pose_certificate="never")
    for T_map_base in PATH[:15]:
        scan = rays * robot.laser_ranges(T_map_base)[:, None]
        fix = localizer.update(scan, robot.odometry(T_map_base) @ robot.T_BASE_LASER)
    assert fix.accepted and np.allclose(
        fix.T_map_sensor[:2], (T_map_base @ robot.T_BASE_LASER)[:2], atol=0.08
    )


def test_what_cannot_be_saved_or_set_is_named_and_the_store_is_safe(mapped, tmp_path):
    teaser = mapped.teaser
    (link := tmp_path / "link.pcd").symlink_to(teaser.report()["keyframe_file"])
    for fields, named in (
        ({}, "output must name"),
        ({"output": str(link)}, "would overwrite the input"),
        ({"output": f"{tmp_path}/absent/a.pcd"}, "does not exist"),
        ({"output": f"{tmp_path}/a.pcd", "options": [KeyValue(key="resolutin")]}, "'resolution'?"),
        ({"output": f"{tmp_path}/a.doc"}, "must end in one of"),
    ):
        reply = teaser.call("save_map", **fields)
        assert reply.reason == "invalid_input" and named in reply.message and not reply.success
    assert "restart the node" in teaser.try_set(voxel_size=0.3).reason
    assert list(tmp_path.iterdir()) == [link] and mapped.step(PATH[-1])


def test_after_a_kill_it_finds_the_robot_in_its_store_and_goes_on_in_that_frame(mapped, start):
    (store,) = mapped.teaser.folder.glob("teaser_ros/map_*.db")
    mapped.teaser.process.kill()
    mapped.teaser.close()
    driver = drive(start(keyframe_file=str(store), **NODE))
    teaser, back = driver.teaser, PATH[20::-1]
    grids, loops = (
        teaser.listen("map", msg.OccupancyGrid, LATCHED),
        teaser.listen("teaser/loops", MarkerArray),
    )
    assert teaser.until(lambda: grids) and teaser.report()["state"] == "searching"
    driver.slip = driver.slip @ simulation.pose(3, -2, 0, yaw_deg=70)
    driver.until_found(back)
    assert driver.corrects_to(driver.slip @ robot.T_MAP_ODOM) and driver.every_pose_was_right()
    assert teaser.until(lambda: loops and loops[-1].markers[0].points)


def test_without_gtsam_it_says_at_its_start_what_to_install(start, tmp_path):
    (tmp_path / "gtsam.py").write_text("raise ImportError")
    teaser = start(environment={"PYTHONPATH": f"{tmp_path}:{os.environ['PYTHONPATH']}"}, **NODE)
    assert teaser.process.wait(PATIENCE_S) == 2 and "needs the package gtsam: run pip install" in teaser.log


@needs_launch
def test_the_launch_file_takes_its_topics_and_leaves_no_empty_store_behind(start):
    arguments = ["source:=scan", "namespace_tf:=true", "diagnostics_rate_hz:=20"]
    teaser = launch(start, "mapping.launch.py", *arguments, tf="tf").ready()
    store = Path(teaser.report()["keyframe_file"])
    assert teaser.publisher("scan") and teaser.tf_publisher() and store.exists()
    teaser.close()
    assert not store.exists()
