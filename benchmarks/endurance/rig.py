"""A real node in this process, with its callbacks called directly and its time in our hands."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.serialization import deserialize_message, serialize_message
from rclpy.time import Time

from examples.common import keep_private
from teaser_ros.ros import shared
from teaser_ros.ros.base import TeaserNode
from teaser_ros.ros.health import Health

STEP_NS = 100_000_000  # of the faked clock, for each input
PATIENCE_S = 120  # only keeps a broken node from hanging the run


class _Executor(SingleThreadedExecutor):
    """It never spins. The node wakes it when a reply is ready."""

    def __init__(self) -> None:
        self.woken = threading.Event()
        super().__init__()

    def wake(self) -> None:
        self.woken.set()


class _Health(Health):
    """Tells when an input on a topic has had its verdict."""

    def __init__(self, clock: Callable[[], float]) -> None:
        super().__init__(clock)
        self.judged, self.accepted = threading.Event(), False

    def attempt(self, accepted: bool, *details: Any) -> None:
        super().attempt(accepted, *details)
        self.accepted = accepted
        self.judged.set()


class Rig:
    """It stands in for the executor. Each message is serialised and read back, as if DDS had brought it."""

    def __init__(self, make_node: Callable[..., TeaserNode], parameters: dict[str, Any]) -> None:
        self.now_ns = 1000 * 10**9
        self.health = _Health(lambda: self.now_ns / 1e9)
        values = {"use_sim_time": True, "threads": 1, **parameters}
        with mock.patch.object(shared, "Health", lambda: self.health):
            self.node = make_node(parameter_overrides=[Parameter(key, value=values[key]) for key in values])
        self._executor = _Executor()
        self._executor.add_node(self.node)
        self._due_ns: dict[Any, int] = {}
        self.run_until(lambda: not self.node.is_preparing, math.inf)
        self.advance()

    def advance(self) -> None:
        """Move the clock on by one step, and run each timer as often as it has come due."""
        self.now_ns += STEP_NS
        self.node.get_clock().set_ros_time_override(Time(nanoseconds=self.now_ns))
        for timer in list(self.node.timers):
            while self._due_ns.setdefault(timer, self.now_ns) <= self.now_ns:
                self._due_ns[timer] += timer.timer_period_ns
                timer.callback()

    def run_until(self, condition: Callable[[], object], most_steps: float = 10 * PATIENCE_S) -> None:
        """Let time pass at its real pace, for work that gives no sign of its end."""
        while not condition():
            if (most_steps := most_steps - 1) < 0:
                raise TimeoutError("the node has stopped working")
            self.advance()
            self.node.shared.cancel.wait(STEP_NS / 1e9)

    def publish(self, topic: str, message: Any) -> None:
        name = self.node.resolve_topic_name(topic)
        (subscription,) = (each for each in self.node.subscriptions if each.topic_name == name)
        subscription.callback(_carried(message))

    def attempt(self, topic: str, message: Any) -> bool:
        """Publish an input, wait for its verdict, and say whether it was accepted."""
        self.health.judged.clear()
        self.publish(topic, message)
        _wait(self.health.judged)
        return self.health.accepted

    def call(self, name: str, request: Any) -> Any:
        (service,) = (each for each in self.node.services if each.srv_name == f"~/{name}")
        answering = service.callback(_carried(request), service.srv_type.Response())
        while True:
            self._executor.woken.clear()
            try:
                answering.send(None)
            except StopIteration as end:
                serialize_message(end.value)
                return end.value
            _wait(self._executor.woken)


@contextlib.contextmanager
def running(make_node: Callable[..., TeaserNode], **parameters: Any) -> Iterator[Rig]:
    keep_private()
    rclpy.init(args=["--ros-args", "--log-level", "error"])
    with contextlib.ExitStack() as stack:
        stack.callback(rclpy.try_shutdown)
        rig = Rig(make_node, parameters)
        stack.callback(rig.node.destroy_node)
        stack.callback(functools.partial(rig.node.stop, PATIENCE_S))
        yield rig


def _carried(message: Any) -> Any:
    return deserialize_message(serialize_message(message), type(message))


def _wait(event: threading.Event) -> None:
    if not event.wait(PATIENCE_S):
        raise TimeoutError("the node has stopped answering")
