"""Registering the pairs that a store lacks, in the place that the flags name."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
from collections.abc import Generator, Sequence

from ...errors import InputError
from ...kernels.threads import thread_count
from ...mapping.parameters import MEGABYTE
from ...registration import warm_up
from ...settings import Settings
from .. import options
from ..console import failure
from . import cluster, local
from .pairs import FilePair
from .store import Store, request_of
from .work import Outcome, Task, perform


def add_workers(parser: argparse.ArgumentParser) -> None:
    where = parser.add_argument_group("workers")
    where.add_argument("--jobs", type=options.count, metavar="N", help="processes on this machine [1]")
    where.add_argument("--scheduler", metavar="ADDRESS", help="or a Dask cluster that sees the same files")
    where.add_argument(
        "--cache-mb",
        type=options.positive,
        default=2000,
        metavar="X",
        help="each worker's memory for prepared clouds [2000]",
    )


def check_workers(arguments: argparse.Namespace) -> None:
    if arguments.jobs and arguments.scheduler:
        raise InputError("give --jobs or --scheduler, not both")


def register_missing(
    arguments: argparse.Namespace,
    pairs: Sequence[FilePair],
    settings: Settings,
    store: Store,
    here: bool = False,
) -> Generator[int, None, None]:
    """Yields the index of each pair once it is stored. With `here`, no worker is started."""
    for pair in pairs:
        if pair.fault:
            store.add(pair, {}, failure(InputError(pair.fault)))
    # Files are stamped before they are read, so one that changes meanwhile is done again next time.
    requests = {pair.index: request_of(pair) for pair in pairs if pair.index not in store.done}
    if not requests:
        return
    tasks = _tasks(arguments, [pairs[index] for index in requests], settings)
    outcomes: Generator[tuple[Task, Outcome], None, None]
    if here:
        outcomes = ((task, perform(task)) for task in tasks)
    elif arguments.scheduler:
        outcomes = cluster.run(tasks, arguments.scheduler)
    else:
        if (arguments.jobs or 1) > 1:
            warm_up(wait=False)  # so that this process starts and announces any compiling
        outcomes = local.run(tasks, arguments.jobs or 1)
    with contextlib.closing(outcomes):
        for task, outcome in outcomes:
            store.add(pairs[task.index], requests[task.index], outcome)
            yield task.index


def _tasks(arguments: argparse.Namespace, pairs: list[FilePair], settings: Settings) -> list[Task]:
    """Sorted so that a cloud's pairs come together, while its description is still in the cache."""
    threads = settings.threads or (
        1 if arguments.scheduler else max(thread_count(0) // (arguments.jobs or 1), 1)
    )
    sized = {
        size: dataclasses.replace(settings, voxel_size=size, threads=threads)
        for size in {pair.voxel_size for pair in pairs}
    }
    return [
        Task(pair.index, pair.source, pair.target, sized[pair.voxel_size], arguments.cache_mb * MEGABYTE)
        for pair in sorted(pairs, key=lambda pair: (pair.target.path, pair.source.path))
    ]
