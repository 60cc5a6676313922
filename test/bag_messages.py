"""Messages of ROS 1 and ROS 2, and bags of them."""

import numpy as np
import pytest

rosbag1, rosbag2, typesys = (
    pytest.importorskip(f"rosbags.{name}") for name in ("rosbag1", "rosbag2", "typesys")
)

CLOUDS = np.random.default_rng(0).normal(size=(3, 20_000, 3)).astype("f4")
CLOUD = "sensor_msgs/msg/PointCloud2"
LIVOX_POINT = "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line"
LIVOX = "std_msgs/Header header\nuint64 timebase\nuint32 point_num\n"
LIVOX += "uint8 lidar_id\nuint8[3] rsvd\nCustomPoint[] points"


class Messages:
    """Builds messages of one version of ROS, and writes them as (topic, message)."""

    def __init__(self, ros1):
        self.ros1 = ros1
        self.store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC if ros1 else typesys.Stores.ROS2_HUMBLE)
        self.livox = "livox_ros_driver" if ros1 else "livox_ros_driver2"
        self.tf = "tf/msg/tfMessage" if ros1 else "tf2_msgs/msg/TFMessage"
        own = {f"{self.livox}/msg/CustomPoint": LIVOX_POINT, f"{self.livox}/msg/CustomMsg": LIVOX}
        for name, text in (own | {"tf/msg/tfMessage": "geometry_msgs/TransformStamped[] transforms"}).items():
            self.store.register(typesys.get_types_from_msg(text, name))

    def new(self, name, *fields):
        return self.store.types[name if "/msg/" in name else name.replace("/", "/msg/")](*fields)

    def header(self, seconds, frame="lidar"):
        return self.new(
            "std_msgs/Header", *[0] * self.ros1, self.new("builtin_interfaces/Time", seconds, 0), frame
        )

    def cloud(self, points):
        fields = [self.new("sensor_msgs/PointField", axis, 4 * i, 7, 1) for i, axis in enumerate("xyz")]
        return self.new(
            CLOUD, self.header(1), 1, len(points), fields, False, 12, 0, points.view("u1").ravel(), True
        )

    def turn(self, yaw):
        return self.new("geometry_msgs/Quaternion", 0, 0, np.sin(yaw / 2), np.cos(yaw / 2))

    def transform(self, seconds, parent, child, x, yaw=0.0):
        pose = self.new("geometry_msgs/Transform", self.new("geometry_msgs/Vector3", x, 0, 0), self.turn(yaw))
        return self.new(
            self.tf, [self.new("geometry_msgs/TransformStamped", self.header(seconds, parent), child, pose)]
        )

    def odometry(self, seconds, x):
        pose = self.new("geometry_msgs/Pose", self.new("geometry_msgs/Point", x, 0, 0), self.turn(0))
        twist = self.new("geometry_msgs/Twist", *[self.new("geometry_msgs/Vector3", 0, 0, 0)] * 2)
        parts = [
            self.new(f"geometry_msgs/{type(part).__name__.split('__')[-1]}WithCovariance", part, np.zeros(36))
            for part in (pose, twist)
        ]
        return self.new("nav_msgs/Odometry", self.header(seconds, "odom"), "base_link", *parts)

    def write(self, path, messages, storage="MCAP", compression=None):
        writer = (
            rosbag1.Writer(path)
            if self.ros1
            else rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
        )
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
        serialise = self.store.serialize_ros1 if self.ros1 else self.store.serialize_cdr
        with writer:
            types = {topic: message.__msgtype__ for topic, message in messages}
            links = {
                topic: writer.add_connection(topic, name, typestore=self.store)
                for topic, name in types.items()
            }
            for index, (topic, message) in enumerate(messages):
                writer.write(links[topic], 100 + index, serialise(message, types[topic]))
        return path


ROS1, ROS2 = Messages(True), Messages(False)
