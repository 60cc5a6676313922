"""`teaser map`: its flags and its main steps. The parts are in `maps`."""

from __future__ import annotations

import argparse
import contextlib

from ..io.tum import read_tum
from ..mapping.build import map_unordered
from ..mapping.building.built import GRID_HEIGHTS, BuiltMap
from ..mapping.building.graph import require_gtsam
from ..mapping.building.scans import Progress
from ..mapping.building.survey import survey_scans
from ..mapping.keyframes import Keyframes
from ..mapping.recorded import map_drives, map_store
from ..settings import Settings
from . import options
from .batching import graph, running
from .console import json_line, note, print_facts, printable
from .inputs import add_columns, add_tf_topic
from .maps.inputs import Inputs
from .maps.outputs import MapOutputs
from .maps.summary import Summary
from .maps.work import PairWork, WorkFolder
from .progress import ProgressBars

_WHOLE, _IN_PARTS = 0, 1
_FRAMES = ("odom_frame", "sensor_frame")  # parameters of the node too, which cannot be None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = (inputs := parser.add_argument_group("input")).add_argument
    add("inputs", nargs="+", metavar="INPUT", help="bags, folders or files of scans, or a keyframe store")
    add("--ordered", action="store_true", help="the files are a drive; a folder is sorted by name")
    add(
        "--odometry",
        action="append",
        default=[],
        metavar="FILE",
        help="the odometry of a drive in files, as TUM or KITTI poses; give it once for each drive",
    )
    add("--every", type=options.count, default=1, metavar="N", help="take every Nth scan")
    add("--limit", type=options.count, metavar="N", help="take at most N scans of each drive")
    add_columns(inputs)
    add = (bags := parser.add_argument_group("bags")).add_argument
    add("--source", "--topic", metavar="TOPIC", help="the scans [the only suitable topic]")
    add_tf_topic(bags)
    add("--odom-topic", metavar="TOPIC", help="take the odometry from here, rather than TF")
    add("--odom-frame", metavar="FRAME", help="the odometry's frame [found in the bag's TF]")
    add("--no-odometry", action="store_true", help="leave the bag's odometry unread")
    add("--sensor-frame", metavar="FRAME", help="the sensor's frame, if the scans were moved out of it")
    add = parser.add_argument_group("scans in no order, named as in the summary or by a pattern").add_argument
    for flag, effect in (("--forbid", "never link these"), ("--force", "join these whatever the verdict")):
        add(flag, nargs=2, action="append", default=[], metavar=("SCAN", "SCAN"), help=effect)
    _add_outputs(parser)
    add = parser.add_argument_group("resuming").add_argument
    add("--work", metavar="FOLDER", help="where unfinished work is kept [OUTPUT.work]")
    add("--keep-work", action="store_true", help="keep it afterwards, to write other outputs at little cost")
    add("--restart", action="store_true", help="discard the work that is there")
    running.add_workers(parser)
    options.add_settings(parser)


def _add_outputs(parser: argparse.ArgumentParser) -> None:
    add = (outputs := parser.add_argument_group("output")).add_argument
    add("--output", required=True, metavar="FILE", help="the merged cloud, or a Nav2 map's YAML")
    add("--resolution", type=options.positive, metavar="X", help="the cloud's spacing [from the voxel size]")
    add(
        "--min-group",
        type=options.count,
        metavar="N",
        help="write groups of N scans or more [the large ones]",
    )
    add("--nav2", metavar="FILE.yaml", help="write a Nav2 map too [for 2D scans, beside the cloud]")
    add("--nav2-resolution", type=options.positive, metavar="X", help="its cell size [0.05 or more]")
    add(
        "--nav2-heights",
        nargs=2,
        type=options.finite,
        default=GRID_HEIGHTS,
        metavar=("LOW", "HIGH"),
        help="the heights above a 3D sensor between which points are obstacles [-0.1 0.4]",
    )
    add("--trajectory", metavar="FILE.tum", help="write the scans' poses in the TUM format")
    add(
        "--poses",
        metavar="FILE.json",
        help="write each scan's group, pose and quality, and all edges",
    )
    graph.add_arguments(outputs, "write the pose graph")
    add("--keyframes", metavar="FILE.db", help="write a drive's keyframe store")
    add("--report", metavar="FILE.html", help="write a report, as one offline file")
    add("--plot", metavar="FILE.png", help="write a picture of the map; also .svg, .pdf")
    add("--reference", metavar="FILE.tum", help="measure the path against these poses")
    add("--json", action="store_true", help="print the summary as JSON")


def run(arguments: argparse.Namespace) -> int:
    running.check_workers(arguments)
    flags = {
        name: value for name, value in vars(arguments).items() if value is not None or name not in _FRAMES
    }
    settings, _ = options.chosen_settings(argparse.Namespace(**flags))
    require_gtsam()
    reference = read_tum(arguments.reference) if arguments.reference else None
    with contextlib.ExitStack() as stack:
        inputs = Inputs(arguments, settings, stack)
        outputs, work = (
            MapOutputs(arguments, inputs),
            WorkFolder(arguments.work or f"{arguments.output}.work"),
        )
        stack.enter_context(work.opened(arguments, inputs.files, settings))
        with contextlib.closing(ProgressBars()) as progress:
            build = _map_store if inputs.store else _map_drives if inputs.is_drive else _map_unordered
            built = build(arguments, inputs, work, settings, progress)
            summary = Summary.of(built, inputs.scan_names, reference)
            outputs.write(summary, work.keyframes, progress)
    for text in (*inputs.notes(), *(f"warning: {warning}" for warning in built.warnings)):
        note(text)
    if reference and not summary.comparisons:
        note(f"warning: the stamps in {arguments.reference} are not the scans', so the path is not compared")
    if built.group_count > 1 and not built.is_drive:
        note("if the files are a drive, give --ordered or --odometry")
    if arguments.json:
        print(json_line({**summary.to_dict(), "written": outputs.written}), end="")
    else:
        print(printable(summary.headline))
        print_facts([*summary.facts(), ("Written", ", ".join(outputs.written))])
    return _WHOLE if summary.is_whole else _IN_PARTS


def _map_store(
    arguments: argparse.Namespace, inputs: Inputs, work: WorkFolder, settings: Settings, progress: Progress
) -> BuiltMap:
    with Keyframes(inputs.store) as store:
        built, keys = map_store(store, settings)
    inputs.scan_names = [f"keyframe {key}" for key in keys]
    return built


def _map_drives(
    arguments: argparse.Namespace, inputs: Inputs, work: WorkFolder, settings: Settings, progress: Progress
) -> BuiltMap:
    if arguments.jobs or arguments.scheduler:
        note("a drive is tracked scan by scan, so it takes no workers")
    with (
        work.journal() as (records, keep),
        Keyframes(work.keyframes) as store,
    ):
        if records:
            note(f"resuming: {len(records):,} of {len(inputs.scan_names):,} scans are done")
        return map_drives(inputs.runs, store, settings, progress, (), records, keep)


def _map_unordered(
    arguments: argparse.Namespace, inputs: Inputs, work: WorkFolder, settings: Settings, progress: Progress
) -> BuiltMap:
    pairs = PairWork(work, arguments)
    survey = survey_scans(inputs.runs[0], settings, progress, pairs.keep)
    built = map_unordered(inputs.runs[0], survey, pairs.register, progress, inputs.rules)
    if pairs.reused:
        note(f"resumed: {pairs.reused:,} pairs were done before")
    if pairs.failures:
        note(f"warning: {len(pairs.failures):,} pairs failed, the first with: {pairs.failures[0]}")
    return built
