"""What the node's topics and services have in common."""

from __future__ import annotations

import threading
import time
import traceback

from rclpy.node import Node

from ..mapping.parameters import MEGABYTE, NodeSettings, ParameterSet
from ..mapping.refusals import INTERNAL_ERROR, INVALID_INPUT, STORE_ERROR, Refusal
from ..settings import Settings
from .certifying import Certifier
from .health import Health
from .parameters import Parameters
from .queues import Job, Worker


class Shared:
    """Callbacks only check and queue. One thread solves, and another certifies."""

    def __init__(self, node: Node, parameters: ParameterSet) -> None:
        self.node = node
        self.parameters = Parameters(node, parameters)
        self.health = Health()
        self.cancel = threading.Event()
        self.solver = Worker("solver", self.fault)
        self.certifier = Certifier(self.solver, self.cancel, self.fault)

    @property
    def settings(self) -> Settings:
        return self.parameters.settings

    @property
    def options(self) -> NodeSettings:
        return self.parameters.options

    def warn(self, kind: str, text: str) -> None:
        """On /diagnostics while it lasts, and in the log when it begins."""
        if self.health.trouble(kind, text):
            self.node.get_logger().warning(text)

    def warn_while(self, kind: str, text: str | None) -> None:
        """Warn of a trouble, or with None, end the warning."""
        if text:
            self.warn(kind, text)
        else:
            self.health.mended(kind)

    def queue(self, lane: str, job: Job) -> None:
        """Give the solver an input. The newest wins, except in lossless mode; whatever is lost is counted."""
        options = self.options
        dropped = self.solver.push(lane, job, options.max_queue_mb * MEGABYTE if options.lossless else 0)
        self.health.count("dropped", dropped)
        if dropped and options.lossless:
            self.health.count("overflowed", dropped)
            self.warn(
                "overflow",
                f"the lossless queue overflowed max_queue_mb = {options.max_queue_mb:g} and lost input; "
                "raise it, or replay more slowly",
            )

    def fault(self, error: Exception) -> None:
        self.health.count("faults")
        if self.health.trouble(f"fault {type(error).__name__}", f"internal error: {Refusal.of(error)}"):
            self.node.get_logger().error("".join(traceback.format_exception(error)))

    def refusal(self, error: Exception, place: str) -> Refusal:
        """What to tell the sender of the input at `place`; the node's operator is told too."""
        refusal = Refusal.of(error)
        if refusal.reason == INTERNAL_ERROR:
            self.fault(error)
        elif refusal.reason == INVALID_INPUT:
            self.health.count("invalid_inputs")
            self.warn(f"invalid {place}", f"invalid input on {place}: {refusal}")
        elif refusal.reason == STORE_ERROR:
            self.warn("store", str(refusal))
        return refusal

    def stop(self, timeout_s: float) -> bool:
        """Whether both threads ended in time."""
        deadline = time.monotonic() + timeout_s
        self.cancel.set()
        solved = self.solver.close(timeout_s)
        return self.certifier.close(max(deadline - time.monotonic(), 0.05)) and solved
