"""Tasks on this machine's cores.

The standard pools are not used, since one killed worker (by the kernel, for memory) breaks all of a
ProcessPoolExecutor and hangs a Pool, and neither keeps a cloud's pairs on the worker that has described it.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from multiprocessing.connection import Connection, wait

from .work import Outcome, Task, died, perform

_ATTEMPTS = 2
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _Worker:
    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks = deque(tasks)
        self.task: Task | None = None
        self.start()

    def start(self) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would inherit the results file and its lock
        self.pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end,), daemon=True)
        self._process.start()
        far_end.close()

    def stop(self) -> int | None:
        self.pipe.close()
        self._process.kill()
        self._process.join()
        return self._process.exitcode

    def take(self, others: Sequence[_Worker]) -> None:
        """The next of its own tasks, or else the last of the longest queue."""
        longest = max(others, key=lambda other: len(other.tasks)).tasks
        self.task = self.tasks.popleft() if self.tasks else longest.pop() if longest else None
        if self.task:
            with contextlib.suppress(OSError):  # a dead worker is noticed when its answer is due
                self.pipe.send(self.task)


def run(tasks: Sequence[Task], jobs: int) -> Generator[tuple[Task, Outcome], None, None]:
    """Each task once, as it ends. Neighbours in `tasks` tend to share a worker."""
    jobs, deaths = min(jobs, len(tasks)), Counter[int]()
    with contextlib.ExitStack() as stack:
        stack.enter_context(_limited_threads(tasks[0].settings.threads))
        workers = []
        for place in range(jobs):
            workers.append(_Worker(tasks[place * len(tasks) // jobs : (place + 1) * len(tasks) // jobs]))
            stack.callback(workers[-1].stop)
        for worker in workers:
            worker.take(workers)
        while busy := {worker.pipe: (worker, worker.task) for worker in workers if worker.task}:
            ready = wait(list(busy))
            for worker, task in (busy[pipe] for pipe in busy if pipe in ready):
                outcome = _answer(worker, task, deaths)
                worker.take(workers)
                if outcome:
                    yield task, outcome


def _answer(worker: _Worker, task: Task, deaths: Counter[int]) -> Outcome | None:
    """None if the worker died and the task gets another try."""
    try:
        return worker.pipe.recv()
    except (EOFError, OSError):
        status = worker.stop()
    worker.start()
    deaths[task.index] += 1
    if deaths[task.index] < _ATTEMPTS:
        worker.tasks.appendleft(task)
        return None
    return died(f"its worker died {_ATTEMPTS} times, last with status {status}")


def _serve(pipe: Connection) -> None:
    """It ends when the pipe does, so a killed batch leaves no workers behind."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(perform(pipe.recv()))


@contextlib.contextmanager
def _limited_threads(threads: int) -> Iterator[None]:
    """Workers inherit these; otherwise each one's BLAS would start a thread for every core."""
    unset = [name for name in _THREAD_VARIABLES if threads and name not in os.environ]
    os.environ.update(dict.fromkeys(unset, str(threads)))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]
