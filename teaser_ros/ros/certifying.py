"""Certificates on a thread of their own, so that a slow one delays neither a pose nor the next cloud."""

from __future__ import annotations

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .. import kernels
from ..budget import Budget
from ..kernels.threads import thread_count
from ..mapping.refusals import Refusal
from ..registration.certificates import (
    certifying_accepted_poses,
    uncertified_if_refused,
    wants_pose_certificate,
    with_pose_certificate,
    with_rotation_certificate,
)
from ..result import Certificate, CertificateStatus, PoseCertificate, Result
from ..settings import Settings
from ..verdict.rivals import better_alternative, with_better_pose
from .queues import Job, Worker, one_step

Answer = Result | Refusal
_FULL = "too many certificates were waiting; see max_waiting_certificates"
_BUSY = "skipped, because the node had other work waiting"
_LATE_RIVAL = "After this pose was published, a different one was found that fits the matches as well."
_PAUSE_S = 0.005


@dataclass(frozen=True, eq=False)
class Solved:
    """A result that lacks its certificates, with the settings that ask for them and the time left."""

    result: Result
    settings: Settings
    remaining_s: float

    @property
    def wants_rotation(self) -> bool:
        return self.settings.certifier != "none"

    @property
    def wants_pose(self) -> bool:
        return wants_pose_certificate(self.result, certifying_accepted_poses(self.settings))


def without_certificate(settings: Settings) -> Settings:
    return dataclasses.replace(settings, certifier="none", pose_certificate="never")


def solve(
    register: Callable[..., Result], settings: Settings, cancel: threading.Event, **arguments: Any
) -> Solved:
    """The first of the two steps, by one of the library's top functions."""
    budget = Budget(settings.timeout_s, cancel=cancel)
    result = register(**arguments, settings=without_certificate(settings), budget=budget)
    return Solved(result, settings, budget.remaining_s())


class _SpareTime(Budget):
    """A budget that also ends once the node is `overloaded`, and that pauses while it is `in_the_way`."""

    def __init__(
        self,
        timeout_s: float,
        cancel: threading.Event,
        overloaded: Callable[[], bool],
        in_the_way: Callable[[], bool],
    ) -> None:
        super().__init__(timeout_s, cancel=cancel)
        self._overloaded, self._in_the_way = overloaded, in_the_way
        self.gave_way = False

    def stops(self, stage: str) -> bool:
        while self._in_the_way() and not self._overloaded() and self.remaining_s():
            time.sleep(_PAUSE_S)
        self.gave_way |= self._overloaded()
        return self.gave_way or super().stops(stage)


class Certifier:
    """Under load the pose certificates are skipped first; the rotation's only if the queue is full."""

    def __init__(
        self, solver: Worker, cancel: threading.Event, on_fault: Callable[[Exception], None]
    ) -> None:
        self._solver, self._cancel, self._on_fault = solver, cancel, on_fault
        self._worker = Worker("certifier", on_fault)
        self._lock = threading.Lock()
        self._taken = 0  # submissions that are running or waiting
        self._skipped = self._poses_skipped = self._poses_made = self._poses_certified = 0

    def submit(
        self,
        items: Sequence[Solved | Refusal],
        deliver: Callable[[list[Answer]], None],
        most_waiting: int,
        *,
        in_order: bool = False,
    ) -> None:
        """`deliver` gets the answers exactly once.

        A stream submits `in_order`: its answers never overtake each other, and since their poses have been
        published already, no certificate changes their verdicts. The wait counts against each result's
        deadline, so nothing is held for longer than its timeout_s.
        """
        wanted = any(isinstance(item, Solved) and (item.wants_rotation or item.wants_pose) for item in items)
        with self._lock:
            taken = wanted and self._taken <= most_waiting
            self._taken += taken
            self._skipped += wanted and not taken
        since = time.monotonic()

        def finish() -> None:
            waited_s = time.monotonic() - since
            answers = [self._with_rotation(item, waited_s if taken else None) for item in items]
            for index, (item, answer) in enumerate(zip(items, answers, strict=True)):
                if isinstance(item, Solved) and isinstance(answer, Result) and item.wants_pose:
                    left_s = item.remaining_s - (time.monotonic() - since)
                    proved = (
                        self._with_pose(answer, left_s, most_waiting) if taken else self._skip(answer, _FULL)
                    )
                    answers[index] = _with_warning(proved) if in_order else with_better_pose(proved)
                if isinstance(item, Solved) and isinstance(final := answers[index], Result):
                    answers[index] = uncertified_if_refused(final, item.settings)
            with self._lock:
                self._taken -= taken
            deliver(answers)

        if not ((taken or in_order) and self._worker.offer("all", Job(one_step(finish), self._on_fault))):
            finish()

    def values(self) -> dict[str, object]:
        """For /diagnostics."""
        return {
            "certificates_skipped": self._skipped,
            "certificates_waiting": self._worker.load(),
            "pose_certificates_made": self._poses_made,
            "pose_certificates_certified": self._poses_certified,
            "pose_certificates_skipped": self._poses_skipped,
        }

    def close(self, timeout_s: float) -> bool:
        return self._worker.close(timeout_s)

    def _with_rotation(self, item: Solved | Refusal, waited_s: float | None) -> Answer:
        if isinstance(item, Refusal):
            return item
        if not item.wants_rotation:
            return item.result
        if waited_s is None:
            return _inconclusive(item, _FULL)
        budget = Budget(item.remaining_s - waited_s, cancel=self._cancel)
        try:
            settings = dataclasses.replace(item.result.settings, certifier=item.settings.certifier)
            return with_rotation_certificate(item.result, settings, budget=budget)
        except Exception as error:  # the pose stands without its certificate
            self._on_fault(error)
            return _inconclusive(item, str(Refusal.of(error)))

    def _with_pose(self, result: Result, remaining_s: float, most_waiting: int) -> Result:
        def overloaded() -> bool:
            return self._solver.load() > 1 or self._taken - 1 >= math.ceil(most_waiting / 2)

        # NumPy's small steps hold the interpreter's lock, so beside them the solver would be far slower.
        one_at_a_time = kernels.backend() == "numpy" or thread_count(0) == 1
        budget = _SpareTime(
            remaining_s, self._cancel, overloaded, lambda: one_at_a_time and self._solver.load() > 0
        )
        try:
            proved = with_pose_certificate(result, dataclasses.replace(result.settings, threads=1), budget)
        except Exception as error:
            self._on_fault(error)
            return _without_proof(result, str(Refusal.of(error)))
        if budget.gave_way and proved.pose_certificate.status is CertificateStatus.TIMED_OUT:
            return self._skip(result, _BUSY)
        with self._lock:
            self._poses_made += 1
            self._poses_certified += proved.pose_certificate.status is CertificateStatus.CERTIFIED
        return proved

    def _skip(self, result: Result, why: str) -> Result:
        with self._lock:
            self._poses_skipped += 1
        return _without_proof(result, why)


def _inconclusive(item: Solved, detail: str) -> Result:
    certificate = Certificate(CertificateStatus.INCONCLUSIVE, method=item.settings.certifier, detail=detail)
    return dataclasses.replace(item.result, certificate=certificate)


def _without_proof(result: Result, detail: str) -> Result:
    proof = PoseCertificate(CertificateStatus.INCONCLUSIVE, detail=detail)
    return dataclasses.replace(result, pose_certificate=proof)


def _with_warning(result: Result) -> Result:
    if not result.accepted or better_alternative(result) is None:
        return result
    return dataclasses.replace(result, warnings=(*result.warnings, _LATE_RIVAL))
