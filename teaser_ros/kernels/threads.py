"""Spreading kernel calls over cores.

Kernels release the GIL, so plain threads do. Numba's own threading layer is avoided because its default
aborts the process when two threads use it at once.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Out = TypeVar("_Out")
_MOST_THREADS = 8


def thread_count(cap: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cap or cores, cores, _MOST_THREADS)


def _new_pool() -> None:
    """One helper for each further core. More would only take turns, when calls nest."""
    global _pool
    _pool = ThreadPoolExecutor(max(thread_count(0) - 1, 1), thread_name_prefix="teaser")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def spread(work: Callable[[_Item], _Out], items: Sequence[_Item], cap: int) -> list[_Out]:
    """`[work(item) for item in items]` on up to `cap` threads, the caller's among them.

    The caller never waits for a helper that has not started, so a busy pool slows nothing and calls may nest.
    """
    if len(items) == 1:
        return [work(items[0])]
    if not items or (helpers := min(thread_count(cap), len(items)) - 1) == 0:
        return [work(item) for item in items]
    results: list[Any] = [None] * len(items)
    pending = iter(range(len(items)))
    errors: list[BaseException] = []

    def drain() -> None:
        try:
            for index in pending:
                if errors:
                    return
                results[index] = work(items[index])
        except BaseException as error:
            errors.append(error)

    try:
        futures = [_pool.submit(drain) for _ in range(helpers)]
    except RuntimeError:  # the interpreter is shutting down
        futures = []
    drain()
    for future in futures:
        if not future.cancel():
            future.result()
    if errors:
        raise errors[0]
    return results


def ranges(count: int, step: int) -> list[tuple[int, int]]:
    """Pieces of range(count). They never depend on the threads, so neither do the results."""
    return [(start, min(start + step, count)) for start in range(0, count, step)]
