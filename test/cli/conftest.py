import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from teaser_ros import simulation, warm_up
from teaser_ros.cli.main import main

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="session")
def drive(tmp_path_factory):
    """Four scans along a street, as 0.npy to 3.npy, and one of another street, as elsewhere.npy."""
    folder, street = tmp_path_factory.mktemp("drive"), simulation.street(0)
    poses = [simulation.pose(2.5 * step, 0.3 * step, 1.8, 25 * step) for step in range(4)]
    scans = [simulation.scan(street, pose, columns=600, seed=seed) for seed, pose in enumerate(poses)]
    for step, scan in enumerate(scans):
        np.save(folder / f"{step}.npy", scan)
    elsewhere = simulation.scan(simulation.street(5), poses[0], columns=600)
    np.save(folder / "elsewhere.npy", elsewhere)
    warm_up()  # so that no child process has to compile
    return SimpleNamespace(
        folder=folder,
        scans=scans,
        elsewhere=elsewhere,
        pair=[folder / "1.npy", folder / "0.npy", "--voxel-size", 0.4],
        truth=lambda source, target: np.linalg.inv(poses[target]) @ poses[source],
    )


@pytest.fixture(scope="session")
def is_near():
    def near(estimate, truth, degrees=1.0, distance=0.2):
        estimate = np.asarray(estimate)
        cosine = (np.trace(estimate[:3, :3].T @ truth[:3, :3]) - 1) / 2
        return cosine > np.cos(np.radians(degrees)) and np.linalg.norm((estimate - truth)[:3, 3]) < distance

    return near


@pytest.fixture
def teaser(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        records = [
            json.loads(line, parse_constant=pytest.fail) for line in out.splitlines() if line[:1] == "{"
        ]
        return SimpleNamespace(status=status, out=out, err=err, records=records, json=(records or [None])[0])

    return run


@pytest.fixture
def refused(teaser):
    """Runs a command that must end in status 2 and one line, which it returns."""

    def run(*words):
        ran = teaser(*words)
        assert (ran.status, ran.out, ran.err.count("\n")) == (2, "", 1), ran.err
        return ran.err

    return run


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """For child processes: this checkout's `teaser` is on the PATH, installed or not."""
    script = tmp_path_factory.mktemp("a user's bin") / "teaser"
    script.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m teaser_ros "$@"\n')
    script.chmod(0o755)
    paths = {"PATH": [script.parent, Path(sys.executable).parent], "PYTHONPATH": [ROOT]}
    return os.environ | {
        name: os.pathsep.join([*map(str, first), *filter(None, [os.environ.get(name)])])
        for name, first in paths.items()
    }


@pytest.fixture
def start(environment, tmp_path):
    """Starts a program in the test's folder, and ends it with the test."""
    with contextlib.ExitStack() as stack:

        def run(*words, **options):
            options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
            words = [str(word) for word in words]
            process = stack.enter_context(subprocess.Popen(words, env=environment, cwd=tmp_path, **options))
            stack.callback(process.kill)
            return process

        yield run


@pytest.fixture(scope="session")
def until():
    """Waits for a condition. The limit only keeps a broken test from hanging."""

    def wait(condition):
        deadline = time.monotonic() + 180
        while not (value := condition()):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return value

    return wait


@pytest.fixture(scope="session")
def write_bag():
    """Writes (topic, seconds, points) as a bag: ROS 1 for a .bag, else ROS 2 with the given storage."""
    rosbag1, rosbag2, typesys = (
        pytest.importorskip(f"rosbags.{name}") for name in ("rosbag1", "rosbag2", "typesys")
    )

    def write(path, clouds, storage="MCAP", frame="lidar", change=lambda index, message: None):
        old = path.suffix == ".bag"
        store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC if old else typesys.Stores.ROS2_HUMBLE)
        plugin = rosbag2.StoragePlugin[storage]
        with (
            rosbag1.Writer(path) if old else rosbag2.Writer(path, version=8, storage_plugin=plugin) as writer
        ):
            kind = "sensor_msgs/msg/PointCloud2"
            topics = dict.fromkeys(topic for topic, _, _ in clouds)
            links = {topic: writer.add_connection(topic, kind, typestore=store) for topic in topics}
            for index, (topic, seconds, points) in enumerate(clouds):
                message = _cloud_message(store.types, old, seconds, frame, points)
                change(index, message)
                serialise = store.serialize_ros1 if old else store.serialize_cdr
                writer.write(links[topic], (100 + index) * 10**9, serialise(message, kind))
        return path

    return write


def _cloud_message(types, old, seconds, frame, points):
    stamp = types["builtin_interfaces/msg/Time"](*divmod(round(seconds * 1e9), 10**9))
    header = types["std_msgs/msg/Header"](*[0] * old, stamp, frame)
    fields = [types["sensor_msgs/msg/PointField"](axis, 4 * i, 7, 1) for i, axis in enumerate("xyz")]
    data = np.frombuffer(points.astype("<f4").tobytes(), np.uint8)
    return types["sensor_msgs/msg/PointCloud2"](
        header, 1, len(points), fields, False, 12, len(data), data, True
    )
