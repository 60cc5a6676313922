"""For benchmarks.soak: the localization node at 10 Hz, on a robot that is carried off again and again."""

from __future__ import annotations

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from examples.common import cloud_message, private_node, spin_until
from examples.robot_demo import survey
from teaser_ros import simulation
from teaser_ros.geometry import inverse, pose_error
from teaser_ros.io import write_cloud
from teaser_ros.io.pointcloud2 import stamp_ns
from teaser_ros.ros import geometry

RATE_HZ, STAY_S = 10, 10.0  # the robot is carried off after each stay
STEPS, STEP_M = 25, 0.4  # within a stay it drives this far, then backs up, and so on
RIGHT_DEG, RIGHT_M = 2.0, 0.5


@dataclass(eq=False)
class Scan:
    stay: int
    T_map_sensor: np.ndarray | None  # None off the map
    sent_s: float
    latency_s: float | None = None
    estimate: np.ndarray | None = None

    @property
    def is_wrong(self) -> bool:
        if self.estimate is None or self.T_map_sensor is None:
            return self.estimate is not None
        degrees, metres = pose_error(self.estimate, self.T_map_sensor)
        return bool(degrees > RIGHT_DEG or metres > RIGHT_M)


class Stretch:
    """A piece of road with its 32-beam scans."""

    def __init__(self, street: simulation.Scene, start: np.ndarray, on_map: bool, steps: int = STEPS) -> None:
        self.on_map = on_map
        self.poses = [start @ simulation.pose(STEP_M * step, 0, 0) for step in range(steps)]
        self.clouds = [
            cloud_message(simulation.scan(street, pose, reach=40, seed=step), "lidar")
            for step, pose in enumerate(self.poses)
        ]


class Drive:
    """~/candidates is published for every scan, accepted or not, so it shows the latency during a search."""

    def __init__(self, node: Node, stretches: list[Stretch], scans_a_stay: int) -> None:
        self.node, self._stretches, self._scans_a_stay = node, stretches, scans_a_stay
        self.scans: dict[int, Scan] = {}  # by stamp
        self.corrections_s: list[float] = []  # when each arrived
        node.create_subscription(TFMessage, "/tf", self._on_tf, 100)
        node.create_subscription(PoseWithCovarianceStamped, "teaser/pose", self._on_pose, 100)
        node.create_subscription(PoseArray, "teaser/candidates", self._on_answer, 100)
        self._tf = node.create_publisher(TFMessage, "/tf", 100)
        self._source = node.create_publisher(PointCloud2, "source", 5)
        spin_until(
            node, lambda: self._source.get_subscription_count() and self._tf.get_subscription_count() > 1
        )

    def publish(self) -> None:
        """The odometry knows how far along its stretch the robot is, but not which stretch that is."""
        stay, now_ns = len(self.scans) // self._scans_a_stay, self.node.get_clock().now().nanoseconds
        stretch = self._stretches[stay % len(self._stretches)]
        last = len(stretch.poses) - 1
        step = abs((len(self.scans) + last) % (2 * last) - last)
        odometry = inverse(stretch.poses[0]) @ stretch.poses[step]
        self._tf.publish(
            TFMessage(transforms=[geometry.transform_stamped(odometry, now_ns, "odom", "lidar")])
        )
        stretch.clouds[step].header = geometry.header(now_ns, "lidar")
        self.scans[now_ns] = Scan(stay, stretch.poses[step] if stretch.on_map else None, time.perf_counter())
        self._source.publish(stretch.clouds[step])

    def _on_tf(self, message: TFMessage) -> None:
        if message.transforms[0].child_frame_id == "odom":
            self.corrections_s.append(time.perf_counter())

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        self.scans[stamp_ns(message.header)].estimate = geometry.from_pose(message.pose.pose)

    def _on_answer(self, message: PoseArray) -> None:
        scan = self.scans[stamp_ns(message.header)]
        scan.latency_s = time.perf_counter() - scan.sent_s


def soak_localizer(duration_s: float) -> tuple[list[float], list[tuple[str, float, float]]]:
    """The node's memory in MB at each second, and figures with their limits."""
    street, memory_mb = simulation.street(length=100), []
    stretches = [
        Stretch(street, simulation.pose(-30, 1, 1.6), on_map=True),
        Stretch(street, simulation.pose(30, 0, 1.6, yaw_deg=178), on_map=True),
        Stretch(
            simulation.street(seed=7), simulation.pose(0, 0, 1.6), on_map=False
        ),  # it searches throughout
    ]
    with tempfile.TemporaryDirectory() as folder:
        write_cloud(file := Path(folder, "street.pcd"), survey(street))
        with private_node("localization_node", "error", map=str(file)) as (node, process):
            watched = psutil.Process(process.pid)
            drive = Drive(node, stretches, round(RATE_HZ * min(STAY_S, duration_s / 4)))
            timer = node.create_timer(1 / RATE_HZ, drive.publish)
            node.create_timer(1.0, lambda: memory_mb.append(watched.memory_info().rss / 1e6))
            spin_until(node, lambda: len(drive.scans) >= duration_s * RATE_HZ, 2 * duration_s + 60)
            timer.cancel()
            end = time.monotonic() + 1
            spin_until(node, lambda: time.monotonic() > end)
    return memory_mb, drive_figures(list(drive.scans.values()), drive.corrections_s)


def drive_figures(scans: list[Scan], corrections_s: list[float]) -> list[tuple[str, float, float]]:
    """A scan counts as tracked from the first accepted one of its stay on, and else as searched."""
    found_s: dict[int, float] = {}
    began_s: dict[int, float] = {}
    groups: dict[str, list[Scan]] = {"tracking": [], "searching": []}
    for scan in scans:
        if scan.T_map_sensor is not None:
            began_s.setdefault(scan.stay, scan.sent_s)
            if scan.estimate is not None:
                found_s.setdefault(scan.stay, scan.sent_s - began_s[scan.stay])
        groups["tracking" if scan.stay in found_s else "searching"].append(scan)
    figures: list[tuple[str, float, float]] = []
    for name, group in groups.items():
        if not group:  # a new map needs no search
            continue
        latencies_ms = [1e3 * scan.latency_s for scan in group if scan.latency_s is not None]
        share = len(latencies_ms) / max(len(group), 1)
        median, high = np.percentile(latencies_ms, [50, 99]) if latencies_ms else (np.inf, np.inf)
        accepted = sum(scan.estimate is not None for scan in group)
        print(
            f"While {name}: {len(group)} scans, {accepted} accepted; "
            f"{RATE_HZ * share:.1f} answers a second, median latency {median:.0f} ms"
        )
        figures.append((f"Scans unanswered while {name} (%)", 100 * (1 - share), 5))
        figures.append((f"Latency while {name}, 99th percentile (ms)", high, 1e3 / RATE_HZ))
    if waits_s := list(found_s.values()):
        print(f"Found {len(waits_s)} times: median {np.median(waits_s):.1f} s, longest {max(waits_s):.1f} s")
    gaps_s = []
    for stay in found_s:  # between stays the robot is lost, and the transform must stop
        placed = [scan for scan in scans if scan.stay == stay and scan.estimate is not None]
        first_s, last_s = placed[0].sent_s + (placed[0].latency_s or 0), placed[-1].sent_s
        gaps_s += list(np.diff([first_s, *(at for at in corrections_s if first_s < at < last_s), last_s]))
    off_map = [scan.sent_s for scan in scans if scan.T_map_sensor is None]
    lost_s = [now for then, now in zip(off_map, off_map[2 * RATE_HZ :], strict=False) if now - then < 3]
    renewed = sum(0 <= at - now < 1 / RATE_HZ for now in lost_s for at in corrections_s)
    return [
        *figures,
        # The limit is the default transform_tolerance_s.
        ("Longest gap in map -> odom while tracking (ms)", 1e3 * max(gaps_s, default=np.inf), 200),
        ("map -> odom sent after 2 s off the map", renewed, 1),
        ("Stays on the map that got no pose", len(began_s) - len(found_s), 1),
        ("Wrong poses", sum(scan.is_wrong for scan in scans), 1),
    ]
