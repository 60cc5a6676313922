"""What the examples share: starting a node of their own, and making its messages."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from ament_index_python.packages import get_package_prefix
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from sensor_msgs_py.point_cloud2 import create_cloud_xyz32

from teaser_ros.ros.geometry import header


@functools.cache
def _reserve_domain() -> tuple[int, socket.socket]:
    """A domain that no other example or test has. Its holder binds the TCP twin of its first UDP port."""
    token = socket.socket()
    for offset in range(80):
        domain = 20 + (os.getpid() + offset) % 80
        with contextlib.suppress(OSError):
            token.bind(("127.0.0.1", 7400 + 250 * domain))
            return domain, token
    raise SystemExit("The ROS domains from 20 to 99 are all in use.")


def keep_private() -> None:
    """Stay on this machine and off its usual domain, so that no robot hears of our made-up poses."""
    os.environ["ROS_DOMAIN_ID"] = str(_reserve_domain()[0])
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"


def node_command(executable: str = "registration_node", **parameters: Any) -> list[str]:
    command = [str(Path(get_package_prefix("teaser_ros"), "lib", "teaser_ros", executable)), "--ros-args"]
    for name, value in parameters.items():
        command += ["-p", f"{name}:={json.dumps(value)}"]
    return command


@contextlib.contextmanager
def private_node(
    executable: str = "registration_node", log_level: str = "info", **parameters: Any
) -> Iterator[tuple[Node, subprocess.Popen[bytes]]]:
    """One of the nodes in its own process, ready, and a node of ours to talk to it."""
    keep_private()
    if executable == "localization_node":  # a made-up robot leaves no pose behind
        parameters = {"remember_pose": False, **parameters}
    with subprocess.Popen([*node_command(executable, **parameters), "--log-level", log_level]) as process:
        rclpy.init()
        node = rclpy.create_node("example")
        try:
            spin_until(node, lambda: process.poll() is not None or _is_ready(node), 300)
            if process.poll() is not None:
                raise SystemExit("The node did not start.")
            yield node, process
        finally:
            process.terminate()
            node.destroy_node()
            rclpy.try_shutdown()


def _is_ready(node: Node) -> bool:
    """The registration node offers its services only once its kernels are compiled."""
    return any(
        name in ("/teaser/close_loop", "/teaser/relocalize") for name, _ in node.get_service_names_and_types()
    )


def spin_until(node: Node, condition: Callable[[], object], timeout_s: float = 60) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"the node did not answer within {timeout_s:g} s")
        rclpy.spin_once(node, timeout_sec=0.05)


def cloud_message(points: np.ndarray, frame: str, stamp_ns: int = 0) -> PointCloud2:
    return create_cloud_xyz32(header(stamp_ns, frame), np.ascontiguousarray(points, np.float32))
