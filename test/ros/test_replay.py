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
import yaml
from rclpy.serialization import serialize_message
from ros.harness import PATIENCE_S, new_namespace
from ros.samples import assert_near, between, cloud, matrix, scan, seconds
from rosbags import interfaces as bags
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore
from rosgraph_msgs.msg import Clock

import teaser_ros
from teaser_ros.ros import player

PLAYER = [sys.executable, str(Path(__file__).with_name("play_bag.py")), "--until-matched"]
needs_launch = pytest.mark.skipif(
    not (shutil.which("ros2") and importlib.util.find_spec("ros2launch")),
    reason="`ros2 launch` is not installed; ROS 2 from wheels lacks it",
)


def write_bag(path, topic, scans, *, best_effort=False, clock=False):
    """At 10 Hz, from second 100. With `clock` it is a simulator's, recorded much later than it is stamped."""
    never, types = bags.QosTime(0, 0), get_typestore(Stores.ROS2_HUMBLE)
    reliability = bags.QosReliability.BEST_EFFORT if best_effort else bags.QosReliability.RELIABLE
    policies = bags.QosHistory.KEEP_LAST, 5, reliability, bags.QosDurability.VOLATILE
    offered = [bags.Qos(*policies, never, never, bags.QosLiveliness.AUTOMATIC, never, False)]
    with Writer(path, version=8) as bag:
        kind = "sensor_msgs/msg/PointCloud2"
        link = bag.add_connection(topic, kind, typestore=types, offered_qos_profiles=offered)
        ticks = clock and bag.add_connection("/clock", "rosgraph_msgs/msg/Clock", typestore=types)
        for index, points in enumerate(scans):
            message, recorded_ns = cloud(points, at=100 + index / 10), (1000 + index + 10**9 * clock) * 10**8
            if ticks:
                bag.write(ticks, recorded_ns, serialize_message(Clock(clock=message.header.stamp)))
            bag.write(link, recorded_ns, serialize_message(message))
    return str(path)


def play(teaser, bag, *more):
    """With the words that replay.launch.py gives `ros2 bag play`."""
    file = teaser.folder / "qos.yaml"
    file.write_text(yaml.safe_dump(player.qos_overrides({"source": "source"}, teaser.namespace)))
    words = player.command(Path(bag), str(file), "1", loop=False, clock="auto")
    subprocess.run([*PLAYER, *more, *words[3:]], check=True, timeout=300)


def test_every_large_cloud_of_a_best_effort_driver_arrives_under_the_recorded_clock(teaser, tmp_path):
    clouds = [np.full((160_000, 3), np.nan, np.float32)] * 12
    bag = write_bag(tmp_path / "bag", f"/{teaser.namespace}/source", clouds, best_effort=True, clock=True)
    teaser.set(pairing="previous_scan", lossless=True, use_sim_time=True)
    play(teaser, bag)
    assert teaser.counts("source_received", 12) and teaser.counts("attempts", 12)
    assert teaser.report()["stamp"].sec in (100, 101) and teaser.count("time_jumps") == 0


def test_the_players_clock_may_jump_back_after_its_delay_and_nothing_is_lost(teaser, tmp_path):
    bag = write_bag(tmp_path / "bag", f"/{teaser.namespace}/source", map(scan, range(3)))
    teaser.set(pairing="previous_scan", lossless=True, use_sim_time=True)
    ticks = teaser.listen("/clock", Clock)
    play(teaser, bag, "--clock-listeners", "2")  # the node and this test
    teaser.until(lambda: ticks and ticks[-1].clock.sec < 105)
    times = [tick.clock.sec for tick in ticks]
    assert times[0] >= 105 and times[-1] < 105
    for index in (0, 1):
        assert_near(teaser.result(index), between(0, index + 1))
    teaser.until(lambda: len(teaser.edges()) == 2)
    assert teaser.count("time_jumps") == teaser.count("dropped") == 0


def test_a_kitti_bag_gives_the_librarys_poses_with_none_lost_each_time_round(teaser, data, tmp_path):
    scans = [np.load(data / f"lidar/kitti00/{number:06}.npy") for number in (0, 5, 15, 20, 26, 30)]
    pairs = zip(scans[1:], scans, strict=False)
    steps = [teaser_ros.register_clouds(*pair, voxel_size=0.5, timeout_s=120) for pair in pairs]
    assert all(step.accepted for step in steps)
    bag = write_bag(tmp_path / "bag", f"/{teaser.namespace}/source", scans)
    teaser.set(pairing="previous_scan", lossless=True, use_sim_time=True)

    with teaser.gate("solve"):  # so that every scan has to wait
        for received in (6, 12):
            play(teaser, bag)
            assert teaser.counts("source_received", received)
    teaser.result(9)

    for lap in (teaser.results[:5], teaser.results[5:]):
        chained = np.eye(4)
        for index, (result, step) in enumerate(zip(lap, steps, strict=True), 1):
            chained = chained @ step.T_target_source
            assert seconds(result) == pytest.approx(100 + index / 10)
            assert np.allclose(matrix(result.source_in_target), step.T_target_source, atol=1e-9)
            assert np.allclose(matrix(result.pose), chained, atol=1e-9)
    assert teaser.counts("attempts", 10) and teaser.count("dropped") == 0 and teaser.count("time_jumps") == 1
    teaser.until(lambda: teaser.edges() and seconds(teaser.edges()[-1]) > 100.45)
    assert len(teaser.edges()) == 5  # the first lap was solved after time had gone back


@pytest.fixture
def params_file(tmp_path):
    file = tmp_path / "my robot.yaml"
    file.write_text("/**:\n  ros__parameters:\n    voxel_size: 0.5\n    timeout_s: 120\n")
    return f"params_file:={file}"


def launch(start, file, *arguments, namespace=None, **keywords):
    namespace = namespace or new_namespace()
    command = ["ros2", "launch", "teaser_ros", file, f"namespace:={namespace}", *arguments]
    return start(command=command, namespace=namespace, **keywords)


def with_player(folder):
    """An environment in which `ros2 bag play` is the stand-in, unless the real one is installed."""
    if importlib.util.find_spec("ros2bag"):
        return {}
    shim, real = folder / "ros2", shlex.quote(shutil.which("ros2"))
    shim.write_text(
        f'#!/bin/bash\n[ "$1 $2" = "bag play" ] && exec {shlex.join(PLAYER)} "${{@:3}}"\nexec {real} "$@"'
    )
    shim.chmod(0o755)
    return {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}


@needs_launch
def test_the_launch_file_passes_on_its_arguments(start, params_file):
    arguments = [params_file, "source:=/scan", "target:=map_cloud", "use_sim_time:=True"]
    arguments += ["motion:=yaw", "child_frame:=007", "noise_bound:=auto", "strictnes:=2"]
    teaser = launch(start, "registration.launch.py", *arguments).ready()
    teaser.publisher("map_cloud").publish(cloud(scan(0), "map"))
    teaser.publisher("/scan").publish(cloud(scan(1)))

    assert_near(teaser.until(lambda: teaser.edges("007"))[0], between(0, 1))
    assert teaser.call("get_parameters", names=["motion"]).values[0].string_value == "yaw"
    assert "strictnes has no effect on teaser; did you mean strictness?" in teaser.log
    assert teaser.result().voxel_size == 0.5
    assert teaser.call("get_parameters", names=["use_sim_time"]).values[0].bool_value


@needs_launch
@pytest.mark.parametrize(
    ("file", "argument", "named"),
    [
        ("registration.launch.py", "params_file:=absent.yaml", "'absent.yaml' does not exist"),
        ("registration.launch.py", "voxel_size:=fine", "voxel_size must be a finite number"),
        ("registration.launch.py", "motion:=flat", "one of free, yaw, planar"),
        ("replay.launch.py", "bag:=absent", "'absent' does not exist"),
    ],
)
def test_a_bad_launch_argument_is_named(start, file, argument, named):
    teaser = launch(start, file, argument)
    assert teaser.process.wait(PATIENCE_S) != 0 and named in teaser.log


@needs_launch
def test_the_replay_launch_file_loops_a_bag(start, tmp_path, params_file):
    bag = write_bag(tmp_path / "a bag; $HOME", "/points", map(scan, range(3)), best_effort=True)
    environment = with_player(tmp_path)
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
    values = teaser.call("get_parameters", names=["use_sim_time", "lossless"]).values
    assert all(value.bool_value for value in values)
