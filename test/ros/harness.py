"""The node in its own process, and everything needed to talk to it over DDS."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.srv import SetParametersAtomically
from rclpy.exceptions import InvalidHandle
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2
from teaser_ros_interfaces import msg, srv
from tf2_msgs.msg import TFMessage

from examples.common import node_command
from teaser_ros.mapping.parameters import all_specs, parameter_default

RELIABLE = QoSProfile(depth=100)
BEST_EFFORT = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
USUAL = {"voxel_size": 0.5, "diagnostics_rate_hz": 20.0, "timeout_s": 120.0}
SERVICES = {
    "register_clouds": srv.RegisterClouds,
    "register_correspondences": srv.RegisterCorrespondences,
    "add_keyframe": srv.AddKeyframe,
    "remove_keyframes": srv.RemoveKeyframes,
    "find_loops": srv.FindLoops,
    "remove_from_run": srv.RemoveFromRun,
    "close_loop": srv.CloseLoop,
    "set_parameters_atomically": SetParametersAtomically,
}
_numbers = itertools.count()


def parameters(**values):
    return [Parameter(name, value=value).to_parameter_msg() for name, value in values.items()]


class Teaser:
    """Lists fill with what the node publishes: `results`, `poses`, `transforms`, `reports`."""

    def __init__(self, folder, *, gated=False, command=None, namespace=None, environment=(), **values):
        self.namespace = namespace or f"robot{next(_numbers)}"
        self.folder = folder / self.namespace
        self.folder.mkdir()
        if command is None:
            command = [*node_command(**{**USUAL, **values}), "-r", f"__ns:=/{self.namespace}"]
            if gated:
                command[:1] = [sys.executable, str(Path(__file__).with_name("gated_node.py"))]
        folders = {"TEASER_GATES": str(self.folder), "ROS_LOG_DIR": str(self.folder / "ros")}
        with open(self.folder / "log", "w") as log:
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, env={**os.environ, **folders, **dict(environment)}
            )
        self._connect()

    def _connect(self):
        self.node = rclpy.create_node("probe", namespace=self.namespace, start_parameter_services=False)
        self.child = f"{self.namespace}/teaser_source"
        self._passing, self._publishers, self._clients = [], {}, {}
        self.results, self.poses, self.transforms, self.reports = [], [], [], []
        listen = self.node.create_subscription
        listen(msg.Registration, "teaser/registration", self.results.append, LATCHED)
        listen(PoseWithCovarianceStamped, "teaser/pose", self.poses.append, RELIABLE)
        listen(TFMessage, "/tf", lambda message: self.transforms.extend(message.transforms), RELIABLE)
        listen(DiagnosticArray, "/diagnostics", self._on_diagnostics, RELIABLE)
        self._before = {}
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._closing = False
        self._thread = threading.Thread(target=self._spin, daemon=True)
        self._thread.start()

    def _spin(self):
        while not self._closing:
            with contextlib.suppress(InvalidHandle):  # an entity that was ready has just been dropped
                self._executor.spin_once(0.1)

    def _on_diagnostics(self, report):
        for status in report.status:
            if status.name.startswith(f"/{self.namespace}/teaser: "):
                values = {item.key: item.value for item in status.values}
                values.update(message=status.message, level=status.level, stamp=report.header.stamp)
                self.reports.append(values)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def until(self, condition, timeout_s=60):
        """The limit only keeps a broken node from hanging the tests."""
        deadline = time.monotonic() + timeout_s
        while not (value := condition()):
            alive = self.process.poll() is None
            assert alive and time.monotonic() < deadline, f"{self.reports[-1:]}\n{self.log}"
            time.sleep(0.005)
        return value

    def ready(self):
        self.until(lambda: self.reports and self.reports[-1]["ready"] == "true", 400)
        return self

    def report(self):
        """Diagnostics that were made after this call began."""
        seen = len(self.reports)
        self.until(lambda: len(self.reports) > seen + 1)
        return self.reports[-1]

    def count(self, key):
        """A counter of the diagnostics, since the test began."""
        return int(self.reports[-1][key]) - int(self._before.get(key, 0))

    def counts(self, key, value):
        self.until(lambda: self.count(key) >= value)
        return self.count(key) == value

    def warns(self, text):
        return self.until(lambda: text in self.reports[-1]["message"] and self.reports[-1]["level"] == b"\1")

    def result(self, index=0):
        self.until(lambda: len(self.results) > index)
        return self.results[index]

    def edges(self, child=None):
        return [edge for edge in list(self.transforms) if edge.child_frame_id == (child or self.child)]

    def publisher(self, topic, qos=RELIABLE, kind=PointCloud2, *, matched=True):
        """One that lasts for the test."""
        publisher = self.node.create_publisher(kind, topic, qos)
        self._passing.append(publisher)
        if matched:
            self.until(publisher.get_subscription_count)
        return publisher

    def listen(self, topic, kind, qos=RELIABLE):
        """The node may not have discovered the subscriber yet."""
        heard = []
        self._passing.append(self.node.create_subscription(kind, topic, heard.append, qos))
        return heard

    def send(self, topic, message):
        """Publish, and wait until the node has taken the message."""
        if topic not in self._publishers:
            self._publishers[topic] = self.publisher(topic, kind=type(message))
        before = int(self.reports[-1][f"{topic}_received"])
        self._publishers[topic].publish(message)
        self.until(lambda: int(self.reports[-1][f"{topic}_received"]) > before)

    def attempt(self, topic, message):
        seen = len(self.results)
        self.send(topic, message)
        return self.result(seen)

    def ask(self, name, kind=None, /, **fields):
        kind = kind or SERVICES[name]
        if name not in self._clients:
            self._clients[name] = self.node.create_client(kind, f"teaser/{name}", qos_profile=RELIABLE)
            self.until(self._clients[name].service_is_ready)
        return self._clients[name].call_async(kind.Request(**fields))

    def answer(self, future):
        self.until(future.done)
        return future.result()

    def call(self, name, kind=None, /, **fields):
        return self.answer(self.ask(name, kind, **fields))

    def try_set(self, **values):
        return self.call("set_parameters_atomically", parameters=parameters(**values)).result

    def set(self, **values):
        outcome = self.try_set(**values)
        assert outcome.successful, outcome.reason
        if "lossless" in values:  # which renews the subscriptions
            self.report()

    @contextlib.contextmanager
    def gate(self, name, order=""):
        """Yields a function that waits until the node has reached the gate; see gated_node.py."""
        gate = self.folder / name
        gate.with_suffix(".waiting").unlink(missing_ok=True)
        gate.write_text(order)
        try:
            yield lambda: self.until(gate.with_suffix(".waiting").exists)
        finally:
            gate.unlink()

    def drop(self, entity):
        """On the executor's thread: rclpy raises in a spin whose entities another thread destroys."""
        self._passing.remove(entity)
        destroy = (
            self.node.destroy_publisher if hasattr(entity, "publish") else self.node.destroy_subscription
        )
        self.until(self._executor.create_task(destroy, entity).done)

    def settle(self):
        for entity in list(self._passing):
            self.drop(entity)
        self._publishers.clear()
        self.call("remove_keyframes", all=True)

    def reset(self):
        defaults = {name: parameter_default(spec) for name, spec in all_specs().items()}
        self.set(pairing="previous_scan", use_sim_time=False)  # a change of pairing starts the stream afresh
        self.set(pairing="nearest_stamp")
        self.set(**{**defaults, **USUAL})
        self._before = self.report()
        for heard in (self.results, self.poses, self.transforms):
            heard.clear()

    def close(self):
        self._closing = True
        self._executor.wake()
        self._thread.join()
        self.node.destroy_node()
        self.process.send_signal(signal.SIGINT)
        try:
            self.process.wait(20)
        finally:
            self.process.kill()
