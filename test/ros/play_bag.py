"""A stand-in for `ros2 bag play`, where rosbag2 is not installed. It has the real player's habits.

It offers each topic's recorded reliability and durability with a depth of 10, unless a file overrides that.
It exits without waiting for acknowledgements unless it is asked to. As on
Humble, it plays a recorded /clock even beside its own, which tells the time of recording.

The real player waits for no subscriber, only for --delay. With --until-matched this one waits for subscribers
instead, so that no test depends on how long discovery takes on a busy machine. It then also waits until each
topic's first message is acknowledged, which shows that the subscriber has discovered the player in turn.
"""

import argparse
import contextlib
import importlib
import itertools
import time
from pathlib import Path

import rclpy
import yaml
from rclpy import qos
from rclpy.duration import Duration
from rclpy.executors import ExternalShutdownException
from rclpy.time import Time
from rosbags.rosbag2 import Reader
from rosgraph_msgs.msg import Clock

POLICIES = {
    "reliability": qos.ReliabilityPolicy,
    "durability": qos.DurabilityPolicy,
    "history": qos.HistoryPolicy,
}


def offer(link, overrides):
    given = overrides.get(link.topic)
    if given is None:
        given = {"depth": 10}
        for recorded in link.ext.offered_qos_profiles[:1]:
            given.update(reliability=recorded.reliability.name, durability=recorded.durability.name)
    return qos.QoSProfile(
        **{
            key: POLICIES[key].get_from_short_key(value) if key != "depth" else value
            for key, value in given.items()
        }
    )


def message_type(link):
    module, name = link.msgtype.rsplit("/", 1)
    return getattr(importlib.import_module(module.replace("/", ".")), name)


def play(node, bag, options):
    file = options.qos_profile_overrides_path
    overrides = yaml.safe_load(file.read_text()) if file else {}
    publishers = {
        link.topic: node.create_publisher(message_type(link), link.topic, offer(link, overrides))
        for link in bag.connections
    }
    clock = node.create_publisher(Clock, "/clock", 10) if options.clock else None
    while options.until_matched and not all(item.get_subscription_count() for item in publishers.values()):
        time.sleep(0.02)
    # The node takes /clock with best effort, and so never acknowledges it.
    unheard = {item for topic, item in publishers.items() if options.until_matched and topic != "/clock"}
    for lap in itertools.count():
        time.sleep(0 if options.until_matched and not lap else options.delay)
        last_ns = bag.start_time
        for link, recorded_ns, data in bag.messages():
            time.sleep((recorded_ns - last_ns) / 1e9 / options.rate)
            last_ns = recorded_ns
            if clock:
                clock.publish(Clock(clock=Time(nanoseconds=recorded_ns).to_msg()))
            publisher = publishers[link.topic]
            publisher.publish(bytes(data))
            if publisher in unheard:
                unheard.remove(publisher)
                publisher.wait_for_all_acked(Duration(seconds=120))
        if not options.loop:
            break
    if options.wait_for_all_acked:
        for publisher in publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=options.wait_for_all_acked / 1000))


parser = argparse.ArgumentParser()
parser.add_argument("bag")
parser.add_argument("--delay", type=float, default=0.0)
parser.add_argument("--rate", type=float, default=1.0)
parser.add_argument("--until-matched", action="store_true")
parser.add_argument("--loop", action="store_true")
parser.add_argument("--clock", action="store_true")
parser.add_argument("--qos-profile-overrides-path", type=Path)
parser.add_argument("--wait-for-all-acked", type=int)
parser.add_argument("--remap", nargs="+", default=[])
arguments = parser.parse_args()
rclpy.init(args=["--ros-args", *(word for rule in arguments.remap for word in ("-r", rule))])
with Reader(arguments.bag) as reader, contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
    play(rclpy.create_node("player"), reader, arguments)
