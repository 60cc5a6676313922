"""The node in its own process, and everything needed to talk to it over DDS.

Nothing here may depend on how fast the machine is. Three facts of DDS shape the waits:

- A message reaches only the subscribers that its publisher has discovered. So we wait for a match before we
  publish. For the node's messages and replies we subscribe to /diagnostics last: a process's subscribers are
  discovered in order, so once a report has come, the node knows them all.
- There is no order between two topics. A result does not mean that its pose or its counter has arrived.
- A message that has just arrived may be old. Only the time at which it was sent tells.
"""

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
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import DescribeParameters, GetParameters, SetParametersAtomically
from rclpy.exceptions import InvalidHandle
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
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
    "list_keyframes": srv.ListKeyframes,
    "find_loops": srv.FindLoops,
    "remove_from_run": srv.RemoveFromRun,
    "close_loop": srv.CloseLoop,
    "save_map": srv.SaveMap,
    "relocalize": Trigger,
    "change_state": ChangeState,
    "get_state": GetState,
    "describe_parameters": DescribeParameters,
    "get_parameters": GetParameters,
    "set_parameters_atomically": SetParametersAtomically,
}
INPUTS = ("source", "target", "correspondences")
PATIENCE_S = 120  # only keeps a broken node from hanging the tests
_numbers = itertools.count()


def parameters(**values):
    return [Parameter(name, value=value).to_parameter_msg() for name, value in values.items()]


def new_namespace():
    """A node that has gone may stay in the graph for a while, so no later one takes its name."""
    return f"robot{next(_numbers)}"


def _with_sent_ns(callback):
    """Humble does not tell a callback when its message was sent, so there the arrival stands in."""
    if hasattr(Subscription, "CallbackType"):
        return lambda message, info: callback(message, info["source_timestamp"])
    return lambda message: callback(message, time.time_ns())


class Teaser:
    """Lists fill with what the node publishes: `results`, `poses`, `proofs`, `transforms`, `reports`."""

    def __init__(self, folder, *, gated=False, command=None, namespace=None, environment=(), **values):
        self.namespace = namespace or new_namespace()
        self.name = "amcl" if values.get("executable") == "amcl" else "teaser"
        self.tf = values.pop("tf", "/tf")  # "tf" for a node that keeps it in its namespace
        self.folder = folder / self.namespace
        self.folder.mkdir(exist_ok=True)
        if command is None:
            command = [*node_command(**{**USUAL, **values}), "-r", f"__ns:=/{self.namespace}"]
            if gated:
                command[:0] = [sys.executable, str(Path(__file__).with_name("gated_node.py"))]
        folders = {
            "TEASER_GATES": str(self.folder),
            "ROS_HOME": str(self.folder),
            "ROS_LOG_DIR": str(self.folder / "ros"),
        }
        with open(self.folder / "log", "w") as log:
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, env={**os.environ, **folders, **dict(environment)}
            )
        self._connect()

    def _connect(self):
        self.node = rclpy.create_node("probe", namespace=self.namespace, start_parameter_services=False)
        self.child = f"{self.namespace}/teaser_source"
        self._passing, self._publishers = [], {}
        self.results, self.poses, self.proofs, self.transforms, self.reports = [], [], [], [], []
        self._before, self._began_ns, self._lossless = {}, 0, False
        self.clients = {
            name: self.node.create_client(kind, f"{self.name}/{name}", qos_profile=RELIABLE)
            for name, kind in SERVICES.items()
        }
        for kind, topic, keep, qos in (
            (msg.Registration, "teaser/registration", self.results.append, LATCHED),
            (
                PoseWithCovarianceStamped,
                "amcl_pose" if self.name == "amcl" else "teaser/pose",
                self.poses.append,
                RELIABLE,
            ),
            (msg.PoseCertificate, f"{self.name}/pose_certificate", self.proofs.append, RELIABLE),
            (TFMessage, self.tf, lambda message: self.transforms.extend(message.transforms), RELIABLE),
        ):
            self.node.create_subscription(kind, topic, self._of_this_test(keep), qos)
        self.node.create_subscription(
            DiagnosticArray, "/diagnostics", _with_sent_ns(self._on_report), RELIABLE
        )
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._closing = False
        self._thread = threading.Thread(target=self._spin, daemon=True)
        self._thread.start()

    def _spin(self):
        while not self._closing:
            with contextlib.suppress(InvalidHandle):  # an entity that was ready has just been dropped
                self._executor.spin_once(0.1)

    def _of_this_test(self, keep):
        return _with_sent_ns(lambda message, sent_ns: sent_ns > self._began_ns and keep(message))

    def _on_report(self, report, sent_ns):
        for status in report.status:
            if status.name.startswith(f"/{self.namespace}/{self.name}: "):
                values = {item.key: item.value for item in status.values}
                values.update(message=status.message, level=status.level, stamp=report.header.stamp)
                self.reports.append({**values, "sent_ns": sent_ns})

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def until(self, condition, timeout_s=PATIENCE_S, *, while_alive=True):
        deadline = time.monotonic() + timeout_s
        while not (value := condition()):
            alive = not while_alive or self.process.poll() is None
            assert alive and time.monotonic() < deadline, f"{self.reports[-1:]}\n{self.log}"
            time.sleep(0.005)
        return value

    def ready(self):
        self.until(lambda: self.reports and self.reports[-1]["ready"] == "true", 400)
        return self

    def report(self):
        """Diagnostics that were made after this call began, since the report before them was sent after."""
        began_ns = time.time_ns()
        self.until(lambda: len(self.reports) > 1 and self.reports[-2]["sent_ns"] > began_ns)
        return self.reports[-1]

    def count(self, key):
        """A counter of the diagnostics, since the test began."""
        return int(self.reports[-1][key]) - int(self._before.get(key, 0))

    def counts(self, key, value):
        self.until(lambda: self.count(key) >= value)
        return self.count(key) == value

    def warns(self, text):
        return self.until(lambda: text in self.reports[-1]["message"] and self.reports[-1]["level"] == b"\1")

    def fails(self, text):
        return self.until(lambda: text in self.reports[-1]["message"] and self.reports[-1]["level"] == b"\2")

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

    def types_of(self, topic):
        """Waits until this topic of the node's namespace is in the graph."""
        return self.until(
            lambda: dict(self.node.get_topic_names_and_types()).get(f"/{self.namespace}{topic}")
        )

    def tf_publisher(self):
        """We listen to /tf ourselves, so one match does not show that the node's listener is among them."""
        publisher = self.publisher(self.tf, kind=TFMessage)
        self.until(lambda: self._readers(self.tf))
        self.until(lambda: publisher.get_subscription_count() >= self.node.count_subscribers(self.tf))
        return publisher

    def _readers(self, topic):
        """The node's subscriptions to a topic, as far as we have discovered them."""
        found = self.node.get_subscriptions_info_by_topic(topic)
        return [
            item for item in found if (item.node_name, item.node_namespace[1:]) == (self.name, self.namespace)
        ]

    def _plain_inputs(self):
        """Waits until each input has one subscription, with ROS's default QoS, and gives their ids."""

        def settled():
            readers = [self._readers(topic) for topic in INPUTS]
            offers = [
                [(item.qos_profile.reliability, item.qos_profile.durability) for item in each]
                for each in readers
            ]
            plain = offers == [[(ReliabilityPolicy.RELIABLE, DurabilityPolicy.VOLATILE)]] * len(INPUTS)
            agreed = all(self.reports[-1][f"{topic}_qos"] == "reliable" for topic in INPUTS)
            return plain and agreed and {bytes(item.endpoint_gid) for (item,) in readers}

        return self.until(settled)

    def listen(self, topic, kind, qos=RELIABLE):
        """The node may not have discovered the subscriber yet."""
        heard = []
        self._passing.append(self.node.create_subscription(kind, topic, heard.append, qos))
        return heard

    def send(self, topic, message):
        """Publish, and wait until the node has taken the message."""
        if topic not in self._publishers:
            name = {"source": "scan"}[topic] if self.name == "amcl" else topic
            self._publishers[topic] = self.publisher(name, kind=type(message))
        before = int(self.reports[-1][f"{topic}_received"])
        self._publishers[topic].publish(message)
        self.until(lambda: int(self.reports[-1][f"{topic}_received"]) > before)

    def begun(self):
        """Waits until the solver has taken what was sent, which a newer input would otherwise replace."""
        self.until(lambda: self.report()["waiting"] == "0")

    def attempt(self, topic, message):
        seen = len(self.results)
        self.send(topic, message)
        return self.result(seen)

    def ask(self, name, /, **fields):
        self.until(lambda: self.reports and self.clients[name].service_is_ready())
        return self.clients[name].call_async(SERVICES[name].Request(**fields))

    def answer(self, future):
        self.until(future.done)
        return future.result()

    def call(self, name, /, **fields):
        return self.answer(self.ask(name, **fields))

    def try_set(self, **values):
        return self.call("set_parameters_atomically", parameters=parameters(**values)).result

    def set(self, **values):
        """A change of `lossless` renews the subscriptions, and what is sent to the old ones is lost."""
        lossless = values.get("lossless", self._lossless)
        old = self._plain_inputs() if lossless != self._lossless else None
        outcome = self.try_set(**values)
        assert outcome.successful, outcome.reason
        self._lossless = lossless
        if old:
            self.until(lambda: old.isdisjoint(self._plain_inputs()))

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
        """End what a test began. A reply comes after the step that the solver was in."""
        for entity in list(self._passing):
            self.drop(entity)
        self._publishers.clear()
        self.set(pairing="previous_scan", use_sim_time=False)  # a change of pairing starts the stream afresh
        self.set(pairing="nearest_stamp", correct_odometry=False)  # other nodes would hear the correction
        self.begun()
        self.call("remove_keyframes", all=True)

    def reset(self):
        defaults = {name: parameter_default(spec) for name, spec in all_specs().items()}
        self.set(**{**defaults, **USUAL, "lossless": self._lossless})
        self.until(lambda: self.report()["certificates_waiting"] == "0")
        self._before = self.reports[-1]
        self._plain_inputs()
        self.set(lossless=False)
        self.until(self._executor.create_task(self._forget_messages).done)

    def _forget_messages(self):
        self._began_ns = time.time_ns()
        for heard in (self.results, self.poses, self.proofs, self.transforms):
            heard.clear()

    def close(self):
        if self._closing:
            return
        self._closing = True
        self._executor.wake()
        self._thread.join()
        self.node.destroy_node()
        self.process.send_signal(signal.SIGINT)
        try:
            self.process.wait(PATIENCE_S)
        finally:
            self.process.kill()
