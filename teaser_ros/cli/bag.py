"""`teaser bag`: its flags and its outputs. `replay` does the pairing."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import sys
from collections import Counter
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from ..io.bags import Bag, open_bag
from ..io.crs import IN_METRES, check_units
from ..io.files import replacing
from ..io.guard import check_outputs
from ..io.writing import tum_line
from ..mapping.pairing import StreamScan
from ..mapping.parameters import NodeSettings
from ..settings import Settings, specs
from . import options, report
from .console import ACCEPTED, NOT_ACCEPTED, json_line, note, printable
from .inputs import add_columns, add_tf_topic, read_input
from .replay import Replay, ReplayedPair

_PAIRING = ("pairing", "max_stamp_gap_s", "time_jump_s", "chain_patience", "max_queue_mb")
_GAP = b"# break: the motion between the poses above and below is unknown\n"
_TF = ("sensor_frame", "gravity_frame")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs = parser.add_argument_group("input")
    inputs.add_argument("bag", metavar="BAG", help="a ROS 2 bag's folder, or a .mcap, .db3 or .bag file")
    inputs.add_argument(
        "--source", "--topic", metavar="TOPIC", help="the scans; with no target, they are chained"
    )
    inputs.add_argument("--target", metavar="TOPIC", help="register them against this topic")
    inputs.add_argument("--target-file", metavar="FILE", help="register them against this map")
    add_columns(inputs)
    inputs.add_argument("--every", type=options.count, default=1, metavar="N", help="take every Nth source")
    inputs.add_argument("--limit", type=options.count, metavar="N", help="stop after N results")
    outputs = parser.add_argument_group("output")
    outputs.add_argument("--output", metavar="FILE", help="write the JSON Lines here, not to stdout")
    outputs.add_argument("--trajectory", metavar="FILE", help="write the accepted poses in the TUM format")
    outputs.add_argument("--json", action="store_true", help="list the topics as JSON; results always are")
    report.add_arguments(outputs)
    options.add_flags(parser.add_argument_group("pairing"), [specs(NodeSettings)[name] for name in _PAIRING])
    add_tf_topic(frames := parser.add_argument_group("the bag's TF"))
    options.add_flags(frames, [specs(NodeSettings)[name] for name in _TF])
    options.add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    settings, node = options.chosen_settings(arguments)
    outputs = [arguments.output, arguments.trajectory, arguments.report, arguments.plot]
    with open_bag(arguments.bag) as bag:
        bag.check_has_clouds()
        for warning in bag.warnings:
            note(f"warning: {warning}")
        if arguments.source is None:
            if any([*outputs, arguments.target, arguments.target_file]):
                raise InputError(f"name the scans with --source: {', '.join(bag.sweep_topics)}")
            return _list_topics(bag, arguments.json)
        check_outputs(outputs)
        report.check_request(arguments)
        replay = _replay(arguments, bag, settings, _pairing(arguments, node))
        reasons = _record(arguments, replay)
    return _conclude(reasons, replay)


def _list_topics(bag: Bag, as_json: bool) -> int:
    for topic, clouds in bag.cloud_topics.items():
        line = f"{printable(topic)}  {clouds:,} cloud{'s' * (clouds != 1)}\n"
        print(json_line({"topic": topic, "clouds": clouds}) if as_json else line, end="")
    if lasers := [topic for topic in bag.sweep_topics if topic not in bag.cloud_topics]:
        note(f"its 2D scans can be registered too: {', '.join(lasers)}")
    note("register a topic's clouds with --source TOPIC")
    return 0


def _pairing(arguments: argparse.Namespace, node: NodeSettings) -> NodeSettings:
    """The node's options for this run. Unlike a robot, a bag can wait for every cloud."""
    if arguments.target and arguments.target_file:
        raise InputError("give --target or --target-file, not both")
    allowed = ["previous_scan"]
    if arguments.target or arguments.target_file:
        allowed = ["latest_target", "nearest_stamp"] if arguments.target else ["latest_target"]
    if getattr(arguments, "pairing", allowed[0]) not in allowed:
        needs = "no target" if node.pairing == "previous_scan" else "--target TOPIC"
        raise InputError(f"--pairing {node.pairing} takes {needs}")
    return dataclasses.replace(
        node, pairing=node.pairing if node.pairing in allowed else allowed[0], lossless=True
    )


def _replay(arguments: argparse.Namespace, bag: Bag, settings: Settings, node: NodeSettings) -> Replay:
    source = bag.topic(arguments.source)
    target: str | StreamScan | None = bag.topic(arguments.target) if arguments.target else None
    if target == source:
        raise InputError("to register each scan against the one before, leave --target out")
    if arguments.target_file:
        cloud = read_input(arguments.target_file, settings.max_points, arguments.columns)
        check_units([("the bag", IN_METRES), (arguments.target_file, cloud.crs)])
        target = StreamScan(cloud.points, viewpoint=cloud.viewpoint)
        if node.gravity_frame:  # a file has no frame that TF could know
            note(f"the z axis of {arguments.target_file} is taken to point up")
            target.gravity = np.array([0.0, 0.0, -1.0])
    return Replay(bag, source, target, settings, node, arguments.every, arguments.tf_topic)


def _record(arguments: argparse.Namespace, replay: Replay) -> Counter[str]:
    """Write each step as it comes, and count the reasons. The files take their places only at the end."""
    reasons: Counter[str] = Counter()
    drive = report.DriveView(_names(arguments, replay)) if arguments.report or arguments.plot else None
    with contextlib.ExitStack() as drafts:
        lines, poses = (
            drafts.enter_context(replacing(path)) if path else None
            for path in (arguments.output, arguments.trajectory)
        )
        for step in replay.steps():
            if poses and step.follows_gap:
                poses.write(_GAP)
            if poses and step.pose is not None:
                poses.write(tum_line(step.time_ns, step.pose).encode())
            if drive:
                _show(drive, step)
            if step.record:
                _write_line(lines, step.record)
                reasons[step.record["reason"]] += 1
                _progress(reasons)
            if reasons.total() == arguments.limit:
                break
        if drive and drive.pair:
            report.write(arguments, drafts, drive.pair, drive)
        elif drive:
            note("warning: no pair was registered, so there is nothing to draw")
    return reasons


def _names(arguments: argparse.Namespace, replay: Replay) -> list[tuple[str, str]]:
    target = arguments.target_file or arguments.target or "the scan before"
    return [("Bag", arguments.bag), ("Source", replay.source), ("Target", target)]


def _show(drive: report.DriveView, step: ReplayedPair) -> None:
    pair = None
    if tracked := step.tracked:
        scans = (("Source", tracked.source), ("Target", tracked.target))
        names = [
            (label, f"frame {scan.frame or 'unnamed'}, stamp {scan.stamp_ns / 1e9:.3f} s")
            for label, scan in scans
        ]
        pair = report.PairView(tracked.source.points, tracked.target.points, tracked.result, names)
    if step.follows_gap:
        drive.add_break()
    drive.add(step.time_ns, step.pose, step.record, pair)


def _write_line(stream: BinaryIO | None, record: dict[str, Any]) -> None:
    if stream:
        stream.write(json_line(record).encode())
    else:
        print(json_line(record), end="", flush=True)


def _progress(reasons: Counter[str]) -> None:
    if sys.stderr.isatty():
        print(f"{reasons['ok']:,} of {reasons.total():,} accepted", end="\r", file=sys.stderr, flush=True)


def _conclude(reasons: Counter[str], replay: Replay) -> int:
    for warning in replay.warnings():
        note(f"warning: {warning}")
    refused = "".join(f", {count:,} {reason}" for reason, count in reasons.most_common() if reason != "ok")
    if reasons:
        note(f"{reasons['ok']:,} of {reasons.total():,} accepted{refused}")
    else:
        note("no pair of clouds was found to register")
    return ACCEPTED if reasons["ok"] else NOT_ACCEPTED
