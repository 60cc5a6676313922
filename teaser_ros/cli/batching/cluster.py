"""Tasks on a Dask cluster. Dask gives a dead worker's tasks to another, and each future ends once."""

from __future__ import annotations

import contextlib
import itertools
import logging
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from ...errors import InputError, require
from ..console import failure, note
from .work import Outcome, Task, died, perform, version

_CONNECT_S = 10
_LEAST_WINDOW = 256


def run(tasks: Sequence[Task], address: str) -> Generator[tuple[Task, Outcome], None, None]:
    distributed = require("distributed", "cluster", "--scheduler")
    # Dask logs tracebacks for what we report, and gives its client's logger a level of its own.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client, _reporting_a_lost_scheduler(client):
        threads = sum(client.nthreads().values())
        if not threads:
            note(f"waiting for a worker to join {address}")
        _check_installation(client)
        waiting, running = iter(tasks), {}
        finished = distributed.as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for task in itertools.islice(waiting, count):
                future = client.submit(perform, task, pure=False)
                running[future.key] = task
                finished.add(future)

        submit(max(4 * threads, _LEAST_WINDOW))  # a window, so that the scheduler's memory stays flat
        for future in finished:
            yield running.pop(future.key), _outcome(future, distributed.KilledWorker)
            submit(1)


@contextlib.contextmanager
def _reporting_a_lost_scheduler(client: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | OSError):
            raise
        raise InputError("the scheduler went away; run the same command again to resume") from error


def _check_installation(client: Any) -> None:
    """Once, rather than as the same error for every pair."""
    try:
        theirs = client.submit(version, pure=False).result()
    except CancelledError:
        raise
    except Exception as error:
        raise InputError(f"the scheduler and its workers must have teaser_ros installed ({error})") from error
    if theirs != version():
        raise InputError(f"the cluster has teaser_ros {theirs}, and this machine {version()}")


def _outcome(future: Any, killed: type[Exception]) -> Outcome:
    try:
        return future.result()
    except killed:
        return died("every worker that took it died")
    except (CancelledError, OSError):
        raise
    except Exception as error:
        return failure(error)
