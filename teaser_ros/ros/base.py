"""What all the nodes have in common."""

from __future__ import annotations

import threading
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.clock import Clock, ClockType, JumpThreshold
from rclpy.duration import Duration
from rclpy.node import Node

from .. import kernels, warm_up
from ..mapping.parameters import NodeSettings, ParameterSet
from . import replies
from .correction import Correction
from .frames import Frames
from .proofs import Proofs
from .queues import Job, one_step
from .shared import Shared

_TICK_S = 0.1


class TeaserNode(Node):
    """It has parameters, TF, a solver's thread and diagnostics. A subclass adds its parts, then `begin`s."""

    job: str  # names the status on /diagnostics

    def __init__(self, parameters: ParameterSet, name: str = "teaser", **arguments: Any) -> None:
        super().__init__(name, **arguments)
        self.shared = Shared(self, parameters)
        self.frames = Frames(self.shared)
        self.correction = Correction(self.shared, self.frames)
        kernels.backend()  # a bad TEASER_BACKEND stops the node here
        self.proofs = Proofs(self)
        self._warm, self._ready = threading.Event(), False
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        # A simulated clock stands still until a bag plays, and the node has to notice the bag's publishers.
        self.steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._diagnostics_timer: Any = None

    def begin(self) -> None:
        self.create_timer(_TICK_S, self._tick, clock=self.steady)
        back = JumpThreshold(min_forward=None, min_backward=Duration(seconds=-0.05), on_clock_change=False)
        self._jump = self.get_clock().create_jump_callback(back, post_callback=self._on_jump)
        self._reconfigure(self.shared.options)
        self.shared.parameters.on_change = self._reconfigure
        self.shared.solver.offer("start", Job(one_step(self._warm_up), self.shared.fault))

    # What a subclass fills in.

    @property
    def calls_in_progress(self) -> int:
        return 0

    def stop(self, timeout_s: float) -> bool:
        """Cancel all work, and say whether the threads ended in time."""
        return self.shared.stop(timeout_s)

    @property
    def is_preparing(self) -> bool:
        return not self._warm.is_set()

    def on_ready(self) -> None:
        """Called once, when the node is no longer preparing."""

    def on_tick(self) -> None:
        """Called ten times a second, whatever the clock says."""

    def on_parameters(self, before: NodeSettings) -> None:
        """Called at the start, and after each change."""

    def on_clock_jump(self, now_ns: int) -> None:
        """The simulated clock went back."""

    def status(self) -> tuple[list[str], dict[str, object]]:
        """The warnings and the values for /diagnostics."""
        raise NotImplementedError

    def errors(self) -> list[str]:
        """What makes /diagnostics an error: the robot can no longer rely on this node."""
        return self.correction.errors()

    def _warm_up(self) -> None:
        try:
            warm_up(wait=False)
        finally:  # after a failure, callers are better served by replies that name it
            self._warm.set()

    def _reconfigure(self, before: NodeSettings) -> None:
        self.correction.configure()
        self.on_parameters(before)
        rate_hz = self.shared.options.diagnostics_rate_hz
        if self._diagnostics_timer is None:
            self._diagnostics_timer = self.create_timer(1 / rate_hz, self.diagnose, clock=self.steady)
        elif rate_hz != before.diagnostics_rate_hz:
            self._diagnostics_timer.timer_period_ns = round(1e9 / rate_hz)
            self._diagnostics_timer.reset()

    def _on_jump(self, _: Any) -> None:
        self.on_clock_jump(self.get_clock().now().nanoseconds)

    def _tick(self) -> None:
        self.on_tick()
        if not (self._ready or self.is_preparing):
            self.on_ready()
            self._ready = True
            self.get_logger().info(f"Ready, on the {kernels.backend()} back end")

    def diagnose(self) -> None:
        (warnings, values), errors = self.status(), self.errors()
        warnings = (
            ([] if self._warm.is_set() else ["loading kernels"]) + warnings + self.correction.warnings()
        )
        age_s = self.correction.age_s
        values = {
            "ready": str(self._ready).lower(),
            "backend": kernels.backend(),
            **values,
            **self.proofs.values(),
            "correction_age_s": "none" if age_s is None else f"{age_s:.2f}",
        }
        level = DiagnosticStatus.WARN if warnings else DiagnosticStatus.OK
        status = DiagnosticStatus(
            level=DiagnosticStatus.ERROR if errors else level,
            name=f"{self.get_fully_qualified_name()}: {self.job}",
            message="; ".join(errors + warnings) or "ok",
            hardware_id="none",
            values=replies.key_values(values),
        )
        report = DiagnosticArray(status=[status])
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)
