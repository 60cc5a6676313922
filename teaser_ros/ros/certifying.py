"""Certificates on a thread of their own, so that a slow one delays neither a pose nor the next cloud."""

from __future__ import annotations

import dataclasses
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..budget import Budget
from ..mapping.refusals import Refusal
from ..registration import certify_result
from ..result import Certificate, CertificateStatus, Result
from ..settings import Settings
from .queues import Job, Worker, one_step

Answer = Result | Refusal
_FULL = "too many certificates were waiting; see max_waiting_certificates"


@dataclass(frozen=True, eq=False)
class Solved:
    """A result that lacks its certificate, with the certifier that was asked for and the time left for it."""

    result: Result
    certifier: str
    remaining_s: float


def without_certificate(settings: Settings) -> Settings:
    return dataclasses.replace(settings, certifier="none")


def solve(
    register: Callable[..., Result], settings: Settings, cancel: threading.Event, **arguments: Any
) -> Solved:
    """The first of the two steps, by one of the library's top functions."""
    budget = Budget(settings.timeout_s, cancel=cancel)
    result = register(**arguments, settings=without_certificate(settings), budget=budget)
    return Solved(result, settings.certifier, budget.remaining_s())


class Certifier:
    def __init__(self, cancel: threading.Event, on_fault: Callable[[Exception], None]) -> None:
        self.skipped = 0
        self._cancel = cancel
        self._on_fault = on_fault
        self._worker = Worker("certifier", on_fault)
        self._lock = threading.Lock()
        self._taken = 0  # running or waiting

    def submit(
        self,
        items: Sequence[Solved | Refusal],
        deliver: Callable[[list[Answer]], None],
        most_waiting: int,
        *,
        in_order: bool = False,
    ) -> None:
        """`deliver` gets the outcomes exactly once. Those submitted `in_order` never overtake each other.

        The wait counts against each result's deadline, so nothing is held for longer than its timeout_s.
        """
        wanted = any(isinstance(item, Solved) and item.certifier != "none" for item in items)
        with self._lock:
            taken = wanted and self._taken <= most_waiting
            self._taken += taken
            self.skipped += wanted and not taken
        since = time.monotonic()

        def finish() -> None:
            waited_s = time.monotonic() - since
            outcomes = [self._outcome(item, waited_s if taken else None) for item in items]
            with self._lock:
                self._taken -= taken
            deliver(outcomes)

        if not ((taken or in_order) and self._worker.offer("all", Job(one_step(finish), self._on_fault))):
            finish()

    def close(self, timeout_s: float) -> bool:
        return self._worker.close(timeout_s)

    def _outcome(self, item: Solved | Refusal, waited_s: float | None) -> Answer:
        if isinstance(item, Refusal):
            return item
        if item.certifier == "none":
            return item.result
        if waited_s is None:
            return _inconclusive(item, _FULL)
        budget = Budget(item.remaining_s - waited_s, cancel=self._cancel)
        try:
            return certify_result(item.result, budget=budget, certifier=item.certifier)
        except Exception as error:  # the pose stands without its certificate
            self._on_fault(error)
            return _inconclusive(item, str(Refusal.of(error)))


def _inconclusive(item: Solved, detail: str) -> Result:
    certificate = Certificate(CertificateStatus.INCONCLUSIVE, method=item.certifier, detail=detail)
    return dataclasses.replace(item.result, certificate=certificate)
