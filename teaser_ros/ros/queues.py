"""A worker thread whose kinds of work take turns."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

_MOST_SENDERS = 8


@dataclass(frozen=True, eq=False)
class Job:
    """`steps` is a generator: each `yield` gives up the turn, so a long job does not starve other lanes."""

    steps: Iterator[None]
    fail: Callable[[Exception], None]  # told of whatever `steps` raises
    nbytes: int = 0
    sender: str = ""  # such as one of several lasers on a topic


class Worker:
    """Runs one step from each lane in turn, and the jobs of a lane in order. No method waits for a job."""

    def __init__(self, name: str, on_fault: Callable[[Exception], None]) -> None:
        self._on_fault = on_fault
        self._waiting: dict[str, deque[Job]] = {}
        self._begun: dict[str, Job] = {}
        self._changed = threading.Condition()
        self._closing = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def waiting(self, lane: str) -> int:
        with self._changed:
            return len(self._waiting.get(lane, ()))

    def load(self) -> int:
        """The jobs of all lanes that have begun or are waiting."""
        with self._changed:
            return len(self._begun) + sum(map(len, self._waiting.values()))

    def offer(self, lane: str, job: Job, most_waiting: float = float("inf")) -> bool:
        """Queue the job, unless the lane is full."""
        with self._changed:
            if self._closing or self.waiting(lane) >= most_waiting:
                return False
            self._waiting.setdefault(lane, deque()).append(job)
            self._changed.notify()
            return True

    def push(self, lane: str, job: Job, most_bytes: float) -> int:
        """Queue the job, drop the oldest until the rest fit, and count those.

        With 0, the newest job of each sender is kept, so that one laser does not crowd out another.
        """
        with self._changed:
            if not self.offer(lane, job):
                return 1
            jobs = self._waiting[lane]
            before, size = len(jobs), sum(waiting.nbytes for waiting in jobs)
            if not most_bytes:
                others = [waiting for waiting in jobs if waiting.sender != job.sender]
                jobs.clear()
                jobs.extend([*others, job][-_MOST_SENDERS:])
            while len(jobs) > 1 and size > most_bytes > 0:
                size -= jobs.popleft().nbytes
            return before - len(jobs)

    def clear(self, lane: str) -> int:
        """Drop what waits in a lane, and count it."""
        with self._changed:
            dropped = self.waiting(lane)
            self._waiting.get(lane, deque()).clear()
            return dropped

    def close(self, timeout_s: float) -> bool:
        """Take no more jobs, and say whether those already taken ended in time."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _run(self) -> None:
        while (lane := self._next_lane()) is not None:
            if not self._step(self._begun[lane]):
                del self._begun[lane]
            with self._changed:
                self._waiting[lane] = self._waiting.pop(
                    lane
                )  # to the back, behind lanes that opened meanwhile

    def _next_lane(self) -> str | None:
        with self._changed:
            while True:
                for lane, jobs in self._waiting.items():
                    if lane not in self._begun and jobs:
                        self._begun[lane] = jobs.popleft()
                    if lane in self._begun:
                        return lane
                if self._closing:
                    return None
                self._changed.wait()

    def _step(self, job: Job) -> bool:
        """Whether the job has more to do. Nothing that it raises ends the thread."""
        try:
            for _ in job.steps:
                return True
        except Exception as error:
            try:
                job.fail(error)
            except Exception as second:
                self._on_fault(second)
        return False


def one_step(work: Callable[[], object]) -> Iterator[None]:
    """The steps of a job that needs a single turn."""
    work()
    yield from ()
