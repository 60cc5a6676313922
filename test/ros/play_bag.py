"""A stand-in for `ros2 bag play`, where rosbag2 is not installed. It has the real player's habits.

It offers each topic's recorded reliability and durability with a depth of 10, unless a file overrides that.
It exits without waiting for acknowledgements unless it is asked to. As on Humble, it plays a recorded /clock
even beside its own, which tells the time of recording. That clock ticks on a timer of its own. It runs
through --delay too, and then jumps back to the start, just after the first messages.

The real player waits for no subscriber, only for --delay. With --until-matched this one waits for subscribers
instead, so that no test depends on how long discovery takes on a busy machine. It then also waits until each
topic's first message is acknowledged, which shows that the subscriber has discovered the player in turn.
"""

import argparse
import contextlib
import importlib
import itertools
import threading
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

_SOME_TICKS_S = 0.2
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


class PlayerClock(threading.Thread):
    def __init__(self, node, rate):
        super().__init__(daemon=True)
        self.publisher, self._rate = node.create_publisher(Clock, "/clock", 10), rate
        self._origin, self.ended = (0, 0), threading.Event()

    def jump(self, now_ns):
        self._origin = now_ns, time.monotonic_ns()

    def run(self):
        while not self.ended.wait(1 / 40):
            then_ns, since_ns = self._origin
            now_ns = then_ns + round((time.monotonic_ns() - since_ns) * self._rate)
            self.publisher.publish(Clock(clock=Time(nanoseconds=now_ns).to_msg()))


def play(node, bag, options):
    file = options.qos_profile_overrides_path
    overrides = yaml.safe_load(file.read_text()) if file else {}
    publishers = {
        link.topic: node.create_publisher(message_type(link), link.topic, offer(link, overrides))
        for link in bag.connections
    }
    clock = PlayerClock(node, options.rate)
    # With --until-matched, the delay is taken to have passed already.
    clock.jump(bag.start_time + round(options.until_matched * options.delay * options.rate * 1e9))
    if options.clock:
        clock.start()
    while options.until_matched and not all(item.get_subscription_count() for item in publishers.values()):
        time.sleep(0.02)
    while clock.publisher.get_subscription_count() < options.clock_listeners:
        time.sleep(0.02)
    # The node takes /clock with best effort, and so never acknowledges it.
    unheard = {item for topic, item in publishers.items() if options.until_matched and topic != "/clock"}
    for lap in itertools.count():
        time.sleep(_SOME_TICKS_S if options.until_matched and not lap else options.delay)
        clock.jump(bag.start_time)
        last_ns = bag.start_time
        for link, recorded_ns, data in bag.messages():
            time.sleep((recorded_ns - last_ns) / 1e9 / options.rate)
            last_ns = recorded_ns
            publisher = publishers[link.topic]
            publisher.publish(bytes(data))
            if publisher in unheard:
                unheard.remove(publisher)
                publisher.wait_for_all_acked(Duration(seconds=120))
        if not options.loop:
            break
    clock.ended.set()
    if options.clock:
        clock.join()
    if options.clock_listeners:
        clock.publisher.wait_for_all_acked(Duration(seconds=2))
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
parser.add_argument("--clock-listeners", type=int, default=0, help="wait for so many subscribers of /clock")
parser.add_argument("--qos-profile-overrides-path", type=Path)
parser.add_argument("--wait-for-all-acked", type=int)
parser.add_argument("--remap", nargs="+", default=[])
arguments = parser.parse_args()
rclpy.init(args=["--ros-args", *(word for rule in arguments.remap for word in ("-r", rule))])
with Reader(arguments.bag) as reader, contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
    play(rclpy.create_node("player"), reader, arguments)
