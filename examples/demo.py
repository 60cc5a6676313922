"""Two scans of a generated street go to the node, and the pose between them is heard on /tf."""

from __future__ import annotations

import importlib.util
import math
from typing import Any

import numpy as np

import teaser_ros
from teaser_ros import geometry, simulation

VOXEL_SIZE = 0.3


def main() -> int:
    street = simulation.street()
    T_world_target, T_world_source = simulation.pose(0, 0, 1.8), simulation.pose(4, 1.5, 1.8, yaw_deg=140)
    source = simulation.scan(street, T_world_source, seed=1)
    target = simulation.scan(street, T_world_target, seed=2)
    print(f"Two scans of {len(source):,} and {len(target):,} points, 4.3 m and 140° apart, and no guess.")
    if all(map(importlib.util.find_spec, ("rclpy", "teaser_ros_interfaces"))):
        result, estimate = through_the_node(source, target)
        proof = {item.key.removeprefix("pose_certificate."): item.value for item in result.details}
    else:
        print("ROS 2 is not available, so the library registers them directly.")
        result = teaser_ros.register_clouds(
            source, target, voxel_size=VOXEL_SIZE, pose_certificate="accepted"
        )
        estimate, proof = result.T_target_source, vars(result.pose_certificate)
    if not result.accepted:
        print(f"Refused: {result.reason}")
        return 1
    degrees, metres = geometry.pose_error(estimate, geometry.inverse(T_world_target) @ T_world_source)
    x, y, z = estimate[:3, 3]
    yaw_deg = math.degrees(math.atan2(estimate[1, 0], estimate[0, 0]))
    print(f"Transform:   x {x:.3f} m, y {y:.3f} m, z {z:.3f} m, yaw {yaw_deg:.2f}°")
    print(f"Error:       {metres:.3f} m and {degrees:.3f}°")
    if proof["status"] == "certified":
        degrees, metres = math.degrees(float(proof["rotation_rad"])), float(proof["translation"])
        print(
            "Certificate: certified. Every pose that fits all the matches as well is within "
            f"{math.ceil(10 * degrees) / 10}° and {math.ceil(100 * metres) / 100} m of this one."
        )
    else:
        print(f"Certificate: {proof['status']}; {proof['detail']}")
    return 0


def through_the_node(source: np.ndarray, target: np.ndarray) -> tuple[Any, np.ndarray]:
    from common import cloud_message, private_node, spin_until
    from rclpy.qos import DurabilityPolicy, QoSProfile
    from sensor_msgs.msg import PointCloud2
    from teaser_ros_interfaces.msg import Registration
    from tf2_msgs.msg import TFMessage

    from teaser_ros.ros.geometry import from_transform

    with private_node(voxel_size=VOXEL_SIZE) as (node, _):
        transforms, results = [], []
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        node.create_subscription(TFMessage, "/tf", lambda message: transforms.extend(message.transforms), 10)
        node.create_subscription(Registration, "teaser/registration", results.append, latched)
        for topic, frame, points in (("target", "map", target), ("source", "lidar", source)):
            publisher = node.create_publisher(PointCloud2, topic, 1)
            spin_until(node, publisher.get_subscription_count)
            publisher.publish(cloud_message(points, frame, node.get_clock().now().nanoseconds))
        spin_until(node, lambda: results and (transforms or not results[0].accepted))
    if not transforms:
        return results[0], np.eye(4)
    print(f"Heard on /tf: {transforms[0].header.frame_id} -> {transforms[0].child_frame_id}")
    return results[0], from_transform(transforms[0])


if __name__ == "__main__":
    raise SystemExit(main())
