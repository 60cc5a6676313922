"""`teaser batch`: its flags and its main steps. The parts are in `batching`."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
from pathlib import Path

from ..io.guard import check_outputs
from ..settings import Settings
from . import options
from .batching import graph, running, score
from .batching.pairs import FilePair, read_pairs
from .batching.store import Store
from .console import json_line, note
from .inputs import add_columns
from .progress import ProgressBars

_ALL_ANSWERED, _SOME_FAILED = 0, 1
_MOST_NOTED = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs = parser.add_argument_group("input")
    inputs.add_argument("pairs", metavar="PAIRS.json", help='a list of {"source": FILE, "target": FILE}')
    inputs.add_argument("--root", metavar="FOLDER", help="what its paths are relative to [the list's folder]")
    add_columns(inputs)
    outputs = parser.add_argument_group("output")
    outputs.add_argument(
        "--output", metavar="FILE", help="the results, as JSON Lines [./PAIRS.results.jsonl]"
    )
    outputs.add_argument("--restart", action="store_true", help="discard the results that are there")
    graph.add_arguments(outputs, "write the accepted pairs as a pose graph")
    outputs.add_argument("--json", action="store_true", help="print the summary as JSON")
    outputs.add_argument(
        "--right-within",
        nargs=2,
        type=options.positive,
        default=(5.0, 2.0),
        metavar=("DEGREES", "DISTANCE"),
        help="how near the truth a pose counts as right [5 2]",
    )
    running.add_workers(parser)
    options.add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    running.check_workers(arguments)
    settings, _ = options.chosen_settings(arguments)
    pairs = [
        _sized(pair, arguments, settings)
        for pair in read_pairs(arguments.pairs, arguments.root, arguments.columns)
    ]
    output = arguments.output or f"{Path(arguments.pairs).stem}.results.jsonl"
    check_outputs([output, arguments.g2o])
    if arguments.g2o:
        graph.vertices(pairs)  # ids that clash are refused before the work
    store = Store(output, pairs, settings)
    with store.opened(arguments.restart):
        if store.done:
            note(f"resuming: {len(store.done):,} of {len(pairs):,} pairs are done")
        if store.strangers:
            note(f"{store.strangers:,} results are of pairs that are not in the list; they are kept")
        finished = running.register_missing(arguments, pairs, settings, store)
        with contextlib.closing(finished), contextlib.closing(ProgressBars()) as progress:
            for _ in finished:
                progress("pairs", len(store.done), len(pairs))
    if arguments.g2o:
        graph.write_graph(arguments.g2o, pairs, store.done, arguments.g2o_for)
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
