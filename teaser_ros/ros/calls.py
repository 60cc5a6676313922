"""Services whose work is queued for the solver or another worker, while the executor goes on."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.qos import QoSProfile
from rclpy.task import Future

from ..budget import OutOfTime
from ..mapping.refusals import BUSY, Refusal
from .certifying import Answer, Solved
from .queues import Job, Worker
from .shared import Shared

# The default of 10 would lose requests in a burst, before they could be told "busy".
_QOS = QoSProfile(depth=400)


@dataclass(eq=False)
class Call:
    """One request on its way to exactly one reply."""

    name: str
    request: Any
    shared: Shared
    refusal_response: Callable[[Call, Refusal], Any]
    arrived: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        # As they were when it came, so that it does not matter how long the call waits.
        self.settings, self.options = self.shared.settings, self.shared.options
        self._executor: Any = self.shared.node.executor
        self.future = Future(executor=self._executor)
        self._answered = threading.Lock()  # taken by the first reply, and never released

    def reply(self, response: Any) -> None:
        if self._answered.acquire(blocking=False):
            self.future.set_result(response)
            self._executor.wake()  # rclpy does not notice a result set by another thread

    def fail(self, error: Exception) -> None:
        self.reply(self.refusal_response(self, self.shared.refusal(error, self.name)))

    def reply_certified(
        self, items: Sequence[Solved | Refusal], respond: Callable[[list[Answer]], Any]
    ) -> None:
        def deliver(outcomes: list[Answer]) -> None:
            try:
                self.reply(respond(outcomes))
            except Exception as error:
                self.fail(error)

        self.shared.certifier.submit(items, deliver, self.options.max_waiting_certificates)


class Calls:
    """All services share one lane, so a keyframe is stored before the call after it looks for it."""

    def __init__(self, shared: Shared, worker: Worker | None = None) -> None:
        self.in_progress: set[Call] = set()
        self._shared, self._worker = shared, worker or shared.solver
        self._group = ReentrantCallbackGroup()

    def serve(
        self,
        name: str,
        kind: type,
        steps: Callable[[Call], Iterator[None]],
        refusal_response: Callable[[Call, Refusal], Any],
    ) -> None:
        async def answer(request: Any, _: Any) -> Any:
            call = Call(name, request, self._shared, refusal_response)
            self._admit(call, Job(steps(call), call.fail))
            self.in_progress.add(call)
            response = await call.future
            self.in_progress.remove(call)
            return response

        self._shared.node.create_service(kind, name, answer, qos_profile=_QOS, callback_group=self._group)

    def cancel(self) -> None:
        """Answer the calls that the workers have not, so that no caller waits for a node that has gone."""
        for call in self.in_progress:
            call.fail(OutOfTime())

    def _admit(self, call: Call, job: Job) -> None:
        shared, most = self._shared, call.options.max_waiting_calls
        shared.health.count("calls")
        if shared.cancel.is_set():
            call.fail(OutOfTime())
        elif not self._worker.offer("calls", job, most):
            shared.health.count("busy_calls")
            shared.warn("busy", f"service calls are being turned away: max_waiting_calls = {most}")
            call.fail(Refusal(BUSY, f"The queue is full (max_waiting_calls = {most}); call again later."))
