"""A generated robot drives down a generated street with no initial pose, and is carried off once."""

from __future__ import annotations

import contextlib
import importlib.util
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import teaser_ros
from teaser_ros import geometry, simulation
from teaser_ros.io import write_cloud

SCANS, KIDNAP_AT = 24, 12
# From a scan, its odometry and its stamp, to the state, T_map_sensor if the scan is accepted, and a way to
# wait for the status of its certificate.
Answer = tuple[str, np.ndarray | None, Callable[[], str]]
Locate = Callable[[np.ndarray, np.ndarray, int], Answer]


def main() -> int:
    street = simulation.street(length=100)
    site = survey(street)
    print(f"\nA robot with drifting odometry starts somewhere in a map of {len(site):,} points.")
    has_ros = all(map(importlib.util.find_spec, ("rclpy", "teaser_ros_interfaces")))
    errors, shown = [], ""
    with (through_the_node if has_ros else through_the_library)(site) as locate:
        for index, (T_map_sensor, T_odom_sensor) in enumerate(drive()):
            if index == KIDNAP_AT:
                print(f"Scan {index:2}: the robot is carried 45 m away, and its odometry does not notice")
                shown = ""  # the very next scan may find it again
            scan = simulation.scan(street, T_map_sensor, beams=16, columns=600, reach=40, seed=index)
            state, estimate, await_proof = locate(scan, T_odom_sensor, (1000 + index) * 10**8)
            line = f"{state}, and the scan is refused"
            if estimate is not None:
                errors.append(geometry.pose_error(estimate, T_map_sensor)[1])
                line = state
            if line != shown:
                place = (
                    "" if estimate is None else f" from x {estimate[0, 3]:.2f} m, y {estimate[1, 3]:.2f} m"
                )
                print(f"Scan {index:2}: {line}{place}")
            shown = line
        proof = await_proof()
    print(
        f"Accepted {len(errors)} of {SCANS} scans; the worst is off by {max(errors, default=np.inf):.3f} m."
    )
    print(
        f"The last fix is {proof}"
        + ": no other place in the map fits nearly as well." * (proof == "certified")
    )
    return 0 if (shown, proof) == ("tracking", "certified") else 1


def survey(street: simulation.Scene) -> np.ndarray:
    """The map, from an earlier drive along the other side of the road with a better LiDAR."""
    poses = [simulation.pose(x, -1.5, 2.0) for x in range(-45, 46, 5)]
    return np.vstack(
        [geometry.apply(pose, simulation.scan(street, pose, columns=500, reach=40)) for pose in poses]
    )


def drive() -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The true `T_map_sensor`, and the odometry, which overstates each step and veers to the left."""
    T_map_sensor, T_odom_sensor = simulation.pose(-25, 1, 1.6), np.eye(4)
    for index in range(SCANS):
        if index == KIDNAP_AT:
            T_map_sensor = simulation.pose(29.6, 0, 1.6, yaw_deg=178)
        yield T_map_sensor, T_odom_sensor
        T_map_sensor = T_map_sensor @ simulation.pose(0.8, 0, 0)
        T_odom_sensor = T_odom_sensor @ simulation.pose(0.83, 0, 0, yaw_deg=0.5)


@contextlib.contextmanager
def through_the_library(site: np.ndarray) -> Iterator[Locate]:
    localizer = teaser_ros.Localizer(site)

    def locate(scan: np.ndarray, T_odom_sensor: np.ndarray, stamp_ns: int) -> Answer:
        fix = localizer.update(scan, T_odom_sensor=T_odom_sensor, stamp_s=stamp_ns / 1e9)
        status = str(fix.certificate.status) if fix.certificate else "not proved"
        return fix.state, fix.T_map_sensor if fix.accepted else None, lambda: status

    yield locate


@contextlib.contextmanager
def through_the_node(site: np.ndarray) -> Iterator[Locate]:
    """Each scan waits for the node's diagnostics, so the story is the same on a slow machine."""
    from common import cloud_message, private_node, spin_until
    from diagnostic_msgs.msg import DiagnosticArray
    from geometry_msgs.msg import PoseWithCovarianceStamped
    from sensor_msgs.msg import PointCloud2
    from tf2_msgs.msg import TFMessage

    from teaser_ros.ros.geometry import from_pose, transform_stamped

    with contextlib.ExitStack() as stack:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "street.pcd")
        write_cloud(file, site)
        options = {"map": str(file), "lossless": True, "diagnostics_rate_hz": 20.0, "tf_wait_s": 2.0}
        node, _ = stack.enter_context(private_node("localization_node", log_level="error", **options))
        report, poses = {}, []

        def on_diagnostics(message: DiagnosticArray) -> None:
            report.update((item.key, item.value) for item in message.status[0].values)

        # Subscribers are discovered in order, so once diagnostics arrive, no pose can be missed.
        node.create_subscription(PoseWithCovarianceStamped, "teaser/pose", poses.append, 10)
        node.create_subscription(DiagnosticArray, "/diagnostics", on_diagnostics, 1)
        tf, scans = (
            node.create_publisher(TFMessage, "/tf", 10),
            node.create_publisher(PointCloud2, "source", 1),
        )
        spin_until(node, lambda: tf.get_subscription_count() and scans.get_subscription_count())
        spin_until(node, lambda: report.get("ready") == "true", 300)

        def await_proof() -> str:
            spin_until(node, lambda: report["pose_certificate_status"] != "none")
            return str(report["pose_certificate_status"])

        def locate(scan: np.ndarray, T_odom_sensor: np.ndarray, stamp_ns: int) -> Answer:
            before = dict(report)
            poses.clear()
            tf.publish(TFMessage(transforms=[transform_stamped(T_odom_sensor, stamp_ns, "odom", "lidar")]))
            spin_until(node, lambda: report["transforms_received"] != before["transforms_received"])
            scans.publish(cloud_message(scan, "lidar", stamp_ns))
            spin_until(node, lambda: report["attempts"] != before["attempts"])
            spin_until(node, lambda: poses or report["accepted"] == before["accepted"])
            return report["state"], from_pose(poses[0].pose.pose) if poses else None, await_proof

        yield locate


if __name__ == "__main__":
    raise SystemExit(main())
