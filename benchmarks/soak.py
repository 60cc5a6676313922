"""A node under load for five minutes, over DDS and in real time.

The registration node gets 120,000-point clouds at 10 Hz with service calls alongside, and makes pose
certificates. The localization node gets scans at 10 Hz from a robot that is carried off every ten seconds.
The mapping node gets those of a robot that drives up and down a street, with all its topics read and its map
saved. All use the Fast DDS profile that the manual prescribes for large clouds.
Run it with `make soak`, on a quiet machine. It exits with 1 if the node misses one of its targets.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.node import Node
from rclpy.parameter import Parameter
from sensor_msgs.msg import PointCloud2
from teaser_ros_interfaces.msg import Registration
from teaser_ros_interfaces.srv import AddKeyframe, CloseLoop, RegisterClouds

import teaser_ros
from benchmarks.soak_localizer import soak_localizer
from benchmarks.soak_mapper import soak_mapper
from examples.common import cloud_message, private_node, spin_until
from teaser_ros import simulation

POINTS, VOXEL_SIZE = 120_000, 0.3
PROFILE = Path(__file__).resolve().parents[1] / "config" / "fastdds_large_clouds.xml"


def dense_scan(x: float, yaw_deg: float, seed: int) -> np.ndarray:
    place = simulation.pose(x, 0, 1.8, yaw_deg)
    points = simulation.scan(simulation.street(), place, beams=64, columns=2300, seed=seed)
    return points[np.linspace(0, len(points) - 1, POINTS).astype(int)].astype(np.float32)


class Caller:
    """Calls one service without waiting, and keeps each reply with the seconds that it took."""

    def __init__(self, node: Node, kind: Any, name: str) -> None:
        self.client = node.create_client(kind, f"teaser/{name}")
        self.sent = 0
        self.replies: list[tuple[float, Any]] = []
        spin_until(node, self.client.service_is_ready)

    def send(self, request: Any) -> None:
        began = time.perf_counter()
        self.sent += 1
        self.client.call_async(request).add_done_callback(
            lambda future: self.replies.append((time.perf_counter() - began, future.result()))
        )

    def is_answered(self) -> bool:
        return len(self.replies) == self.sent


class Soak:
    def __init__(self, node: Node, process: subprocess.Popen[bytes]) -> None:
        self.node, self.process = node, process
        self.points = dense_scan(3, 40, 1), dense_scan(0, 0, 2)
        self.source, self.target = (
            cloud_message(self.points[0], "lidar"),
            cloud_message(self.points[1], "map"),
        )
        self.request = RegisterClouds.Request(source=self.source, target=self.target)
        self.register = Caller(node, RegisterClouds, "register_clouds")
        self.add, self.close = (
            Caller(node, AddKeyframe, "add_keyframe"),
            Caller(node, CloseLoop, "close_loop"),
        )
        self.read = Caller(node, GetParameters, "get_parameters")
        self.results: list[Registration] = []
        self.reports: list[DiagnosticArray] = []
        self.memory_mb: list[float] = []
        node.create_subscription(Registration, "teaser/registration", self.results.append, 100)
        node.create_subscription(DiagnosticArray, "/diagnostics", self.reports.append, 10)
        self.scans, maps = (node.create_publisher(PointCloud2, name, 5) for name in ("source", "target"))
        spin_until(node, lambda: self.scans.get_subscription_count() and maps.get_subscription_count())
        maps.publish(self.target)
        self.add.send(AddKeyframe.Request(id=0, cloud=self.target))

    def publish(self) -> None:
        self.source.header.stamp = self.node.get_clock().now().to_msg()
        self.scans.publish(self.source)

    def close_loop(self) -> None:
        self.add.send(AddKeyframe.Request(id=1, cloud=self.source))
        self.close.send(CloseLoop.Request(query_id=1, candidate_ids=[0]))

    def added_ms(self) -> dict[str, float]:
        """On the idle node: from sending to the answer, less the same work in this process. Medians of 15."""
        source, target = self.points
        described = teaser_ros.prepare_cloud(target, voxel_size=VOXEL_SIZE)

        def by_topic() -> None:
            seen = len(self.results)
            self.publish()
            spin_until(self.node, lambda: len(self.results) > seen)

        def by_service() -> None:
            self.register.send(self.request)
            spin_until(self.node, self.register.is_answered)

        def added(through_node: Callable[[], None], other: Any) -> float:
            def directly() -> None:
                teaser_ros.register_clouds(source, other, voxel_size=VOXEL_SIZE)

            times = np.array([(seconds(through_node), seconds(directly)) for _ in range(17)])[2:]
            node_ms, library_ms = 1e3 * np.median(times, axis=0)
            print(f"Idle, {through_node.__name__}: node {node_ms:.0f} ms, library {library_ms:.0f} ms")
            return float(np.median(times[:, 0] - times[:, 1]) * 1e3)

        return {"topic": added(by_topic, described), "service": added(by_service, target)}

    def ask_for_pose_certificates(self) -> None:
        setter, wanted = (
            Caller(self.node, SetParameters, "set_parameters"),
            Parameter("pose_certificate", value="accepted"),
        )
        setter.send(SetParameters.Request(parameters=[wanted.to_parameter_msg()]))
        spin_until(self.node, setter.is_answered)

    def load(self, duration_s: float) -> None:
        watched = psutil.Process(self.process.pid)
        chores = {
            0.1: self.publish,
            0.13: lambda: self.read.send(GetParameters.Request(names=["voxel_size"])),
            1.0: lambda: self.memory_mb.append(watched.memory_info().rss / 1e6),
            2.0: lambda: self.register.send(self.request),
            3.0: self.close_loop,
        }
        self.results.clear()
        timers = [self.node.create_timer(period_s, chore) for period_s, chore in chores.items()]
        end = time.monotonic() + duration_s
        spin_until(self.node, lambda: time.monotonic() > end, duration_s + 60)
        for timer in timers:
            timer.cancel()
        end = time.monotonic() + 30
        callers = self.register, self.add, self.close, self.read
        spin_until(self.node, lambda: all(map(Caller.is_answered, callers)) or time.monotonic() > end)
        seen = len(self.reports)
        spin_until(self.node, lambda: len(self.reports) > seen + 1)  # for the final counts

    def exit_s(self) -> float:
        """From a SIGTERM in the middle of a solve."""
        self.publish()
        time.sleep(0.05)
        return seconds(lambda: (self.process.terminate(), self.process.wait()))


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def soak_registration(duration_s: float) -> tuple[list[float], list[tuple[str, float, float]]]:
    """The node's memory in MB at each second, and figures with their limits."""
    teaser_ros.warm_up()
    # The library makes no pose certificate by default, so the node makes none until they have been compared.
    with private_node(voxel_size=VOXEL_SIZE, pose_certificate="never") as (node, process):
        soak = Soak(node, process)
        added_ms = soak.added_ms()
        soak.ask_for_pose_certificates()
        soak.load(duration_s)
        exit_s = soak.exit_s()
    counts = {item.key: item.value for item in soak.reports[-1].status[0].values}
    callers = soak.register, soak.add, soak.close, soak.read
    reads_ms = [1e3 * took for took, _ in soak.read.replies]
    made, certified, skipped = (
        int(counts[f"pose_certificates_{key}"]) for key in ("made", "certified", "skipped")
    )
    latency_s = np.median([result.latency_s for result in soak.results])
    print(f"The {counts['backend']} back end")
    print(", ".join(f"{key} {counts[key]}" for key in ("source_received", "dropped", "calls", "busy_calls")))
    print(
        f"Under load: {len(soak.results) / duration_s:.1f} poses a second, median latency {latency_s:.3f} s"
    )
    print(f"Parameter reads: median {np.median(reads_ms):.1f} ms")
    print(f"Pose certificates: {made} made, of which {certified} certified; {skipped} skipped")
    details = [
        {item.key: item.value for item in result.details} for result in soak.results if result.accepted
    ]
    unasked = sum(each["pose_certificate.status"] == "not_requested" for each in details)
    return soak.memory_mb, [
        ("Calls without an answer", sum(caller.sent - len(caller.replies) for caller in callers), 1),
        ("Poses refused", sum(not result.accepted for result in soak.results), 1),
        ("Pose certificates neither made nor skipped", unasked, 1),
        ("Parameter read, 99th percentile (ms)", np.percentile(reads_ms, 99), 100),
        *((f"Added to the library's time by {way} (ms)", value, 50) for way, value in added_ms.items()),
        ("Exit on SIGTERM (s)", exit_s, 2),
    ]


NODES = {"registration": soak_registration, "localization": soak_localizer, "mapping": soak_mapper}


def passes(node: str, duration_s: float) -> bool:
    print(f"\nThe {node} node for {duration_s:g} s on {os.cpu_count()} cores")
    memory_mb, figures = NODES[node](duration_s)
    # The first quarter is left out: buffers and the allocator's pools are still filling.
    _, early, _, late = (np.median(part) for part in np.array_split(memory_mb, 4))
    print(f"Memory: {early:.0f} MB in the second quarter, {late:.0f} MB in the last")
    figures.insert(0, ("Growth of memory (%)", 100 * (late / early - 1), 5))
    for name, value, limit in figures:
        print(f"{name:<48}{value:8.1f}   {'below' if value < limit else 'MISSED'} {limit:g}")
    return all(value < limit for _, value, limit in figures)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--node", choices=NODES, help="only this one")
    parser.add_argument("--seconds", type=float, default=300, help="for each node")
    parser.add_argument("--no-profile", action="store_true", help="leave the transport as it is")
    arguments = parser.parse_args()
    if not arguments.no_profile:
        for name in ("FASTRTPS", "FASTDDS"):
            os.environ[f"{name}_DEFAULT_PROFILES_FILE"] = str(PROFILE)
    results = [passes(node, arguments.seconds) for node in ([arguments.node] if arguments.node else NODES)]
    return int(not all(results))


if __name__ == "__main__":
    raise SystemExit(main())
