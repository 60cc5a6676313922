"""For benchmarks.soak: the mapping node at 10 Hz, on a robot that drives up and down a street."""

from __future__ import annotations

import tempfile
import time
from typing import Any

import psutil
from nav_msgs.msg import OccupancyGrid, Path
from sensor_msgs.msg import PointCloud2
from teaser_ros_interfaces.msg import PoseCertificate
from teaser_ros_interfaces.srv import SaveMap
from visualization_msgs.msg import MarkerArray

from benchmarks.soak_localizer import RATE_HZ, Drive, Stretch, drive_figures
from examples.common import private_node, spin_until
from teaser_ros import simulation
from teaser_ros.geometry import inverse
from teaser_ros.mapping.loops.file import describe_store
from teaser_ros.ros.outputs import LATCHED

STEPS, SAVE_EVERY_S = 100, 15.0
TOPICS = {"map": OccupancyGrid, "teaser/map": PointCloud2, "teaser/path": Path, "teaser/loops": MarkerArray}


def soak_mapper(duration_s: float) -> tuple[list[float], list[tuple[str, float, float]]]:
    """The node's memory in MB at each second, and figures with their limits."""
    stretch = Stretch(simulation.street(length=100), simulation.pose(-20, 1, 1.6), on_map=True, steps=STEPS)
    stretch.poses = [inverse(stretch.poses[0]) @ pose for pose in stretch.poses]  # the map begins there
    memory_mb: list[float] = []
    saves: list[Any] = []
    heard: set[str] = set()
    with (
        tempfile.TemporaryDirectory() as folder,
        private_node("mapping_node", "error", keyframe_file=f"{folder}/street.db") as (node, process),
    ):
        for name, kind in TOPICS.items():
            node.create_subscription(kind, name, lambda _, name=name: heard.add(name), LATCHED)
        node.create_subscription(PoseCertificate, "teaser/pose_certificate", lambda _: None, 10)
        watched, saver = psutil.Process(process.pid), node.create_client(SaveMap, "teaser/save_map")
        request = SaveMap.Request(output=f"{folder}/street.pcd")
        drive = Drive(node, [stretch], scans_a_stay=1 + round(duration_s * RATE_HZ))

        def save() -> None:
            if all(earlier.done() for earlier in saves):
                saves.append(saver.call_async(request))

        timers = [
            node.create_timer(1 / RATE_HZ, drive.publish),
            node.create_timer(1.0, lambda: memory_mb.append(watched.memory_info().rss / 1e6)),
            node.create_timer(min(SAVE_EVERY_S, duration_s / 2), save),
        ]
        spin_until(node, lambda: len(drive.scans) >= duration_s * RATE_HZ, 2 * duration_s + 60)
        ended_s = time.perf_counter()
        for timer in timers:
            timer.cancel()
        spin_until(
            node, lambda: time.perf_counter() > ended_s + 1 and all(save.done() for save in saves), 120
        )
        process.terminate()
        process.wait()
        keyframes = describe_store(f"{folder}/street.db")["keyframes"]
    print(f"Saved the map {len(saves)} times; it ended with {keyframes} keyframes")
    return memory_mb, [
        *drive_figures(list(drive.scans.values()), drive.corrections_s),
        ("Saves that failed", sum(not save.result().success for save in saves), 1),
        ("Topics of the map that stayed silent", len(TOPICS) - len(heard), 1),
    ]
