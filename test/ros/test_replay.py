"""Bags played into the node, by hand and through the launch files."""

import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from rcl_interfaces.srv import GetParameters
from rclpy.serialization import serialize_message
from ros.samples import assert_near, between, cloud, matrix, scan, seconds
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

import teaser_ros

PLAYER = [sys.executable, str(Path(__file__).with_name("play_bag.py"))]
needs_launch = pytest.mark.skipif(
    not (shutil.which("ros2") and importlib.util.find_spec("ros2launch")),
    reason="`ros2 launch` is not installed; ROS 2 from wheels lacks it",
)


def write_bag(path, topic, scans):
    """At 10 Hz, from second 100."""
    with Writer(path, version=8) as bag:
        types = get_typestore(Stores.ROS2_HUMBLE)
        link = bag.add_connection(topic, "sensor_msgs/msg/PointCloud2", typestore=types)
        for index, points in enumerate(scans):
            bag.write(link, (1000 + index) * 10**8, serialize_message(cloud(points, at=100 + index / 10)))
    return str(path)


def test_a_kitti_bag_gives_the_librarys_poses_with_none_lost_each_time_round(teaser, data, tmp_path):
    scans = [np.load(data / f"lidar/kitti00/{number:06}.npy") for number in (0, 5, 15, 20, 26, 30)]
    steps = [teaser_ros.register_clouds(b, a, voxel_size=0.5) for a, b in zip(scans, scans[1:], strict=False)]
    assert all(step.accepted for step in steps)
    bag = write_bag(tmp_path / "bag", f"/{teaser.namespace}/source", scans)
    teaser.set(pairing="previous_scan", lossless=True, use_sim_time=True)

    with teaser.gate("solve"):  # so that every scan has to wait
        for _ in range(2):
            subprocess.run([*PLAYER, bag, "--clock"], check=True, timeout=120)
        assert teaser.counts("source_received", 12)
    teaser.result(9)

    for lap in (teaser.results[:5], teaser.results[5:]):
        chained = np.eye(4)
        for index, (result, step) in enumerate(zip(lap, steps, strict=True), 1):
            chained = chained @ step.T_target_source
            assert seconds(result) == pytest.approx(100 + index / 10)
            assert np.allclose(matrix(result.source_in_target), step.T_target_source, atol=1e-9)
            assert np.allclose(matrix(result.pose), chained, atol=1e-9)
    assert teaser.count("dropped") == 0 and teaser.count("time_jumps") == 1
    assert len(teaser.edges()) == 5  # the first lap was solved after time had gone back


@pytest.fixture
def params_file(tmp_path):
    file = tmp_path / "my robot.yaml"
    file.write_text("/**:\n  ros__parameters:\n    voxel_size: 0.5\n    timeout_s: 120\n")
    return f"params_file:={file}"


def launch(start, file, *arguments, **keywords):
    command = ["ros2", "launch", "teaser_ros", file, "namespace:=launched", *arguments]
    return start(command=command, namespace="launched", **keywords)


@needs_launch
def test_the_launch_file_passes_on_its_arguments(start, params_file):
    arguments = [params_file, "source:=/scan", "target:=map_cloud", "use_sim_time:=True"]
    teaser = launch(start, "registration.launch.py", *arguments).ready()
    teaser.publisher("map_cloud").publish(cloud(scan(0), "map"))
    teaser.publisher("/scan").publish(cloud(scan(1)))

    assert_near(teaser.until(teaser.edges)[0], between(0, 1))
    assert teaser.result().voxel_size == 0.5
    assert teaser.call("get_parameters", GetParameters, names=["use_sim_time"]).values[0].bool_value


@needs_launch
@pytest.mark.parametrize(
    ("file", "argument", "named"),
    [
        ("registration.launch.py", "params_file:=absent.yaml", "'absent.yaml' does not exist"),
        ("registration.launch.py", "voxel_size:=fine", "voxel_size must be a number"),
        ("replay.launch.py", "bag:=absent", "'absent' does not exist"),
    ],
)
def test_a_bad_launch_argument_is_named(start, file, argument, named):
    teaser = launch(start, file, argument)
    assert teaser.process.wait(60) != 0 and named in teaser.log


@needs_launch
def test_the_replay_launch_file_loops_a_bag(start, tmp_path, params_file):
    bag, environment = write_bag(tmp_path / "a bag; $HOME", "/points", map(scan, range(3))), {}
    if importlib.util.find_spec("ros2bag") is None:
        shim, real = tmp_path / "ros2", shlex.quote(shutil.which("ros2"))
        shim.write_text(
            f'#!/bin/bash\n[ "$1 $2" = "bag play" ] && exec {shlex.join(PLAYER)} "${{@:3}}"\nexec {real} "$@"'
        )
        shim.chmod(0o755)
        environment["PATH"] = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    arguments = [
        "source:=/points",
        "pairing:=previous_scan",
        "voxel_size:=0.6",
        params_file,
        "loop:=true",
        "rate:=0.5",
    ]
    teaser = launch(start, "replay.launch.py", f"bag:={bag}", *arguments, environment=environment).ready()

    for index, place in enumerate([1, 2, 1, 2]):
        assert_near(teaser.result(index), between(0, place))
    assert teaser.result().voxel_size == 0.6
    values = teaser.call("get_parameters", GetParameters, names=["use_sim_time", "lossless"]).values
    assert all(value.bool_value for value in values)
