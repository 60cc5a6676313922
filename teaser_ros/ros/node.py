"""The registration node: it joins the parts, and reports on them."""

from __future__ import annotations

from typing import Any

from ..mapping.parameters import REGISTRATION, NodeSettings
from . import services
from .base import TeaserNode
from .calls import Calls
from .loops import Loops
from .topics import Topics


class RegistrationNode(TeaserNode):
    """Subscribes at once. Once its kernels are compiled it logs "Ready" and offers its services."""

    job = "registration"

    def __init__(self, **arguments: Any) -> None:
        super().__init__(REGISTRATION, **arguments)
        self._topics = Topics(self.shared, self.frames, self.correction, self.proofs)
        self._calls, self._loops = Calls(self.shared), Loops(self.shared)
        self.begin()

    @property
    def calls_in_progress(self) -> int:
        return len(self._calls.in_progress)

    def stop(self, timeout_s: float) -> bool:
        self._topics.abandon()
        ended = super().stop(timeout_s)
        if ended:
            self._loops.close()
        else:
            self._calls.cancel()
        return ended

    def on_ready(self) -> None:
        services.advertise(self._calls)
        self._loops.advertise(self._calls)

    def on_tick(self) -> None:
        self._topics.tick()

    def on_parameters(self, before: NodeSettings) -> None:
        options = self.shared.options
        # A busy /tf is costly in Python, and frames of our own need no look at it.
        if options.correct_odometry or options.child_frame or options.sensor_frame or options.gravity_frame:
            self.frames.listen()
        self._topics.reconfigure(before)

    def on_clock_jump(self, now_ns: int) -> None:
        self._topics.clock_went_back(now_ns)

    def status(self) -> tuple[list[str], dict[str, object]]:
        shared = self.shared
        names = {item.name: item.topic for item in self._topics.inputs}
        return shared.health.warnings(shared.options, names), {
            **shared.health.values(),
            **self._topics.values(),
            **self._loops.values(),
            **shared.certifier.values(),
        }
