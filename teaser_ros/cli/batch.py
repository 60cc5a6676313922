"""`teaser batch`: its flags and its course. The parts are in `batching`."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from ..errors import InputError, MissingExtraError, require
from ..io.files import check_outputs
from ..kernels.threads import thread_count
from ..mapping.parameters import MEGABYTE
from ..registration import warm_up
from ..settings import Settings
from . import options
from .batching import cluster, graph, local, score
from .batching.pairs import FilePair, read_pairs
from .batching.store import Store, request_of
from .batching.work import Task
from .console import failure, json_line, note
from .inputs import add_columns

_ALL_ANSWERED, _SOME_FAILED = 0, 1
_MOST_NOTED = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs = parser.add_argument_group("input")
    inputs.add_argument("pairs", metavar="PAIRS.json", help='a list of {"source": FILE, "target": FILE}')
    inputs.add_argument("--root", metavar="FOLDER", help="where its paths start [the list's own folder]")
    add_columns(inputs)
    outputs = parser.add_argument_group("output")
    outputs.add_argument(
        "--output", metavar="FILE", help="the results, as JSON Lines [./PAIRS.results.jsonl]"
    )
    outputs.add_argument("--restart", action="store_true", help="discard the results that are there")
    outputs.add_argument("--g2o", metavar="FILE", help="write the accepted pairs as pose graph edges")
    outputs.add_argument("--json", action="store_true", help="print the summary as JSON")
    outputs.add_argument(
        "--right-within",
        nargs=2,
        type=options.positive,
        default=(5.0, 2.0),
        metavar=("DEGREES", "DISTANCE"),
        help="how near the truth a pose counts as right [5 2]",
    )
    where = parser.add_argument_group("workers")
    where.add_argument("--jobs", type=options.count, metavar="N", help="processes on this machine [1]")
    where.add_argument("--scheduler", metavar="ADDRESS", help="or a Dask cluster that sees the same files")
    where.add_argument(
        "--cache-mb",
        type=options.positive,
        default=2000,
        metavar="X",
        help="described clouds in a worker [2000]",
    )
    options.add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.jobs and arguments.scheduler:
        raise InputError("give --jobs or --scheduler, not both")
    settings, _ = options.chosen_settings(arguments)
    pairs = [
        _sized(pair, arguments, settings)
        for pair in read_pairs(arguments.pairs, arguments.root, arguments.columns)
    ]
    output = arguments.output or f"{Path(arguments.pairs).stem}.results.jsonl"
    clouds = {cloud.path for pair in pairs for cloud in (pair.source, pair.target)}
    check_outputs([output, arguments.g2o], [arguments.pairs, arguments.config, *clouds])
    if arguments.g2o:
        graph.vertices(pairs)  # ids that clash are refused before the work
    store = Store(output, pairs, settings)
    with store.opened(arguments.restart):
        if store.done:
            note(f"resuming: {len(store.done):,} of {len(pairs):,} pairs are done")
        if store.strangers:
            note(f"{store.strangers:,} results are of pairs that are not in the list; they are kept")
        _register_the_rest(arguments, pairs, settings, store)
    if arguments.g2o:
        graph.write_edges(arguments.g2o, pairs, store.done)
    summary = score.summarise(pairs, store.done, arguments.right_within)
    for pair in [pair for pair in pairs if store.done[pair.index]["error"]][:_MOST_NOTED]:
        note(f"pair {pair.index} failed: {store.done[pair.index]['error']}")
    note(f"the results are in {output}")
    print(json_line(summary).rstrip() if arguments.json else score.in_words(summary))
    return _SOME_FAILED if summary["failed"] else _ALL_ANSWERED


def _sized(pair: FilePair, arguments: argparse.Namespace, settings: Settings) -> FilePair:
    """The flag outranks a pair's own voxel size, which outranks the configuration file's."""
    own = pair.voxel_size is not None and "voxel_size" not in arguments
    return pair if own else dataclasses.replace(pair, voxel_size=settings.voxel_size)


def _register_the_rest(
    arguments: argparse.Namespace, pairs: list[FilePair], settings: Settings, store: Store
) -> None:
    for pair in pairs:
        if pair.fault:
            store.add(pair, {}, failure(InputError(pair.fault)))
    # Files are stamped before they are read, so one that changes meanwhile is done again next time.
    requests = {pair.index: request_of(pair) for pair in pairs if pair.index not in store.done}
    if not requests:
        return
    tasks = _tasks(arguments, [pairs[index] for index in requests], settings)
    if arguments.scheduler:
        outcomes = cluster.run(tasks, arguments.scheduler)
    else:
        if (arguments.jobs or 1) > 1:
            warm_up()  # or every worker would compile the same kernels
        outcomes = local.run(tasks, arguments.jobs or 1)
    with contextlib.closing(outcomes), _progress(len(store.done), len(pairs)) as advance:
        for task, outcome in outcomes:
            store.add(pairs[task.index], requests[task.index], outcome)
            advance()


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


@contextlib.contextmanager
def _progress(done: int, total: int) -> Iterator[Callable[[], object]]:
    try:
        tqdm = require("tqdm", "batch", "the progress bar")
    except MissingExtraError as error:  # no reason to refuse the batch
        note(error)
        yield lambda: None
        return
    interval_s = 0.2 if sys.stderr.isatty() else 30  # a log file needs few updates
    with tqdm.tqdm(
        total=total, initial=done, unit="pair", mininterval=interval_s, maxinterval=60, delay=0.5
    ) as bar:
        yield bar.update
