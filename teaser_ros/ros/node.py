"""The node: it joins the parts, and reports on them."""

from __future__ import annotations

import threading
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.clock import Clock, ClockType, JumpThreshold
from rclpy.duration import Duration
from rclpy.node import Node

from .. import kernels, warm_up
from ..mapping.parameters import NodeSettings
from . import replies, services
from .calls import Calls
from .correction import Correction
from .frames import Frames
from .loops import Loops
from .queues import Job, one_step
from .shared import Shared
from .topics import Topics

_TICK_S = 0.1


class RegistrationNode(Node):
    """Subscribes at once. Once its kernels are compiled it logs "Ready" and offers its services."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__("teaser", **arguments)
        self.shared = shared = Shared(self)
        self._backend = kernels.backend()
        self._frames = Frames(shared)
        self._correction = Correction(shared, self._frames)
        self._topics = Topics(shared, self._frames, self._correction)
        self._calls, self._loops = Calls(shared), Loops(shared)
        self._warm, self._ready = threading.Event(), False
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        # A simulated clock stands still until a bag plays, and the node has to notice the bag's publishers.
        self._steady = Clock(clock_type=ClockType.STEADY_TIME)
        self.create_timer(_TICK_S, self._tick, clock=self._steady)
        self._diagnostics_timer: Any = None
        back = JumpThreshold(min_forward=None, min_backward=Duration(seconds=-0.05), on_clock_change=False)
        self._jump = self.get_clock().create_jump_callback(back, post_callback=self._on_jump)
        self._reconfigure(shared.options)
        shared.parameters.on_change = self._reconfigure
        shared.solver.offer("start", Job(one_step(self._warm_up), shared.fault))

    @property
    def calls_in_progress(self) -> int:
        return self._calls.in_progress

    def stop(self, timeout_s: float) -> bool:
        """Cancel all work, and say whether the threads ended in time."""
        self._topics.abandon()
        return self.shared.stop(timeout_s)

    def _warm_up(self) -> None:
        try:
            warm_up()
        finally:  # after a failure, callers are better served by replies that name it
            self._warm.set()

    def _reconfigure(self, before: NodeSettings) -> None:
        self._frames.listen_if_needed()
        self._correction.configure()
        self._topics.reconfigure(before)
        rate_hz = self.shared.options.diagnostics_rate_hz
        if self._diagnostics_timer is None:
            self._diagnostics_timer = self.create_timer(1 / rate_hz, self._diagnose, clock=self._steady)
        elif rate_hz != before.diagnostics_rate_hz:
            self._diagnostics_timer.timer_period_ns = round(1e9 / rate_hz)
            self._diagnostics_timer.reset()

    def _on_jump(self, _: Any) -> None:
        self._topics.clock_went_back(self.get_clock().now().nanoseconds)

    def _tick(self) -> None:
        self._topics.tick()
        if self._warm.is_set() and not self._ready:
            services.advertise(self._calls)
            self._loops.advertise(self._calls)
            self._ready = True
            self.get_logger().info(f"Ready, on the {self._backend} back end")

    def _diagnose(self) -> None:
        shared, age_s = self.shared, self._correction.age_s
        names = {item.name: item.topic for item in self._topics.inputs}
        warnings = shared.health.warnings(shared.options, names) + self._correction.warnings()
        if not self._ready:
            warnings.insert(0, "compiling kernels")
        values = {
            "ready": str(self._ready).lower(),
            "backend": self._backend,
            **shared.health.values(),
            **self._topics.values(),
            **self._loops.values(),
            "certificates_skipped": shared.certifier.skipped,
            "correction_age_s": "none" if age_s is None else f"{age_s:.2f}",
        }
        status = DiagnosticStatus(
            level=DiagnosticStatus.WARN if warnings else DiagnosticStatus.OK,
            name=f"{self.get_fully_qualified_name()}: registration",
            message="; ".join(warnings) or "ok",
            hardware_id="none",
            values=replies.key_values(values),
        )
        report = DiagnosticArray(status=[status])
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)
