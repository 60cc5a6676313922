"""Bags of scans with TF, as a robot records them."""

import numpy as np
import pytest
from cli.conftest import _cloud_message
from robot_drive import BEAM_ANGLES
from scipy.spatial.transform import Rotation

rosbag2, typesys = (pytest.importorskip(f"rosbags.{name}") for name in ("rosbag2", "typesys"))


def write_robot_bag(path, scans, moving=(), fixed=(), frame="sensor", topic="/scan"):
    """Scan i, points or a laser's ranges, is at second 100 + i / 10.

    `fixed` holds (parent, child, pose), and `moving` (parent, child, a pose for each scan).
    """
    store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    types, links = store.types, {}

    def header(frame, index):
        stamp = types["builtin_interfaces/msg/Time"](100 + index // 10, index % 10 * 10**8)
        return types["std_msgs/msg/Header"](stamp, frame)

    def edge(parent, child, pose, index):
        move = types["geometry_msgs/msg/Vector3"](*pose[:3, 3])
        turn = types["geometry_msgs/msg/Quaternion"](*Rotation.from_matrix(pose[:3, :3]).as_quat())
        transform = types["geometry_msgs/msg/Transform"](move, turn)
        stamped = types["geometry_msgs/msg/TransformStamped"](header(parent, index), child, transform)
        return types["tf2_msgs/msg/TFMessage"]([stamped])

    def sweep(scan, index):
        if scan.ndim == 2:
            return _cloud_message(types, False, 100 + index / 10, frame, scan)
        angles = BEAM_ANGLES[0], BEAM_ANGLES[-1], BEAM_ANGLES[1] - BEAM_ANGLES[0]
        return types["sensor_msgs/msg/LaserScan"](
            header(frame, index), *angles, 0, 0.1, 0.05, 30, scan, scan[:0]
        )

    with rosbag2.Writer(path, version=8) as writer:

        def write(name, message, index):
            if name not in links:
                links[name] = writer.add_connection(name, message.__msgtype__, typestore=store)
            writer.write(
                links[name], (1000 + index) * 10**8, store.serialize_cdr(message, message.__msgtype__)
            )

        for parent, child, pose in fixed:
            write("/tf_static", edge(parent, child, pose, 0), 0)
        for index, scan in enumerate(scans):
            write(topic, sweep(np.asarray(scan), index), index)
            for parent, child, poses in moving:
                write("/tf", edge(parent, child, poses[index], index), index)
    return path
