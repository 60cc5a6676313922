"""The time that one call may spend."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable


class Budget:
    """A deadline and a cancel flag, checked between bounded kernel calls.

    Searches stop on counted work first (see `Settings`), so that no answer depends on the machine. Only
    the deadline and the cancel flag make runs differ, and `cut_short` then names the stages.
    A budget serves one call.
    """

    def __init__(
        self,
        timeout_s: float = math.inf,
        *,
        clock: Callable[[], float] = time.perf_counter,
        cancel: threading.Event | None = None,
    ) -> None:
        self._clock = clock
        self._cancel = cancel
        self._lap = clock()
        self._deadline = self._lap + timeout_s
        self.cut_short: list[str] = []
        self.timings: dict[str, float] = {}

    @property
    def cancelled(self) -> bool:
        return self._cancel is not None and self._cancel.is_set()

    def remaining_s(self) -> float:
        return 0.0 if self.cancelled else max(self._deadline - self._clock(), 0.0)

    def stops(self, stage: str) -> bool:
        """Whether `stage` must stop now. If so, it is recorded as cut short."""
        if self._clock() < self._deadline and not self.cancelled:
            return False
        if stage not in self.cut_short:
            self.cut_short.append(stage)
        return True

    def check(self, stage: str) -> None:
        """For a stage that has no partial answer: raise `OutOfTime` if it must stop."""
        if self.stops(stage):
            raise OutOfTime(stage)

    def lap(self, stage: str) -> None:
        """Charge the seconds since the last lap to `stage`."""
        now = self._clock()
        self.timings[stage] = self.timings.get(stage, 0.0) + now - self._lap
        self._lap = now


class OutOfTime(TimeoutError):
    """A stage was stopped before it had anything to give. Registrations turn this into a result."""
