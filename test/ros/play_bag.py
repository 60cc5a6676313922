"""A stand-in for `ros2 bag play`, where rosbag2 is not installed. It publishes the recorded bytes."""

import argparse
import contextlib
import time

import rclpy
from rclpy.executors import ExternalShutdownException
from rclpy.time import Time
from rosbags.rosbag2 import Reader
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2


def play(node, bag, options):
    publishers = {link.topic: node.create_publisher(PointCloud2, link.topic, 100) for link in bag.connections}
    clock = node.create_publisher(Clock, "/clock", 10)
    while not all(publisher.get_subscription_count() for publisher in publishers.values()):
        time.sleep(0.02)
    time.sleep(options.delay)
    while True:
        last_ns = bag.start_time
        for link, recorded_ns, data in bag.messages():
            time.sleep((recorded_ns - last_ns) / 1e9 / options.rate)
            last_ns = recorded_ns
            if options.clock:
                clock.publish(Clock(clock=Time(nanoseconds=recorded_ns).to_msg()))
            publishers[link.topic].publish(bytes(data))
        if not options.loop:
            break
        time.sleep(0.1)
    for publisher in publishers.values():
        publisher.wait_for_all_acked()


parser = argparse.ArgumentParser()
parser.add_argument("bag")
parser.add_argument("--delay", type=float, default=0.5)
parser.add_argument("--rate", type=float, default=1.0)
parser.add_argument("--loop", action="store_true")
parser.add_argument("--clock", action="store_true")
arguments = parser.parse_args()
rclpy.init()
with Reader(arguments.bag) as reader, contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
    play(rclpy.create_node("player"), reader, arguments)
