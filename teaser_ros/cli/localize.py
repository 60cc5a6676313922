"""`teaser localize`: a bag's scans placed in a map by the localization node's own code."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import itertools
import math
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..errors import InputError
from ..geometry import rotation_from_vector, transform_from
from ..io import nav2
from ..io.bags import Bag, is_bag, open_bag
from ..io.crs import IN_METRES, check_units
from ..io.files import replacing
from ..io.guard import check_outputs
from ..io.sweeps import TimedCloud
from ..io.writing import tum_line
from ..mapping.localizer import Localizer
from ..mapping.robot import Robot, RobotFix
from ..mapping.robot_settings import LOCALIZATION, RobotSettings
from ..result import plain
from ..settings import Settings
from . import options, report
from .console import ACCEPTED, FORMAT_VERSION, NOT_ACCEPTED, failure, json_line, note
from .inputs import add_columns, add_tf_topic, open_recording, read_input
from .report.path import PathView

_FRAMES = ("base_frame", "odom_frame", "correct_odometry", "sensor_frame", "time_jump_s")
_POSES = ("T_map_sensor", "T_map_base", "base_covariance", "T_map_odom")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs = parser.add_argument_group("input")
    inputs.add_argument(
        "map_file", metavar="MAP", help="a cloud file, a folder of tiles, or a Nav2 map's YAML"
    )
    inputs.add_argument("bag", metavar="BAG", help="a ROS 2 bag's folder, or a .mcap, .db3 or .bag file")
    inputs.add_argument("--source", "--topic", metavar="TOPIC", help="the scans [the only suitable topic]")
    add_tf_topic(inputs)
    inputs.add_argument("--odom-topic", metavar="TOPIC", help="take the odometry from here, rather than TF")
    inputs.add_argument(
        "--initial-pose",
        nargs=3,
        type=options.finite,
        metavar=("X", "Y", "YAW_DEG"),
        help="where the base starts; none is needed",
    )
    inputs.add_argument("--every", type=options.count, default=1, metavar="N", help="take every Nth scan")
    inputs.add_argument("--limit", type=options.count, metavar="N", help="stop after N results")
    add_columns(inputs)
    outputs = parser.add_argument_group("output")
    outputs.add_argument("--output", metavar="FILE", help="write the JSON Lines here, not to stdout")
    outputs.add_argument("--trajectory", metavar="FILE", help="write the base's accepted poses, as TUM")
    outputs.add_argument("--plot", metavar="FILE.png", help="draw the path on the map; also .svg, .pdf")
    options.add_flags(parser.add_argument_group("the robot"), [LOCALIZATION.specs[name] for name in _FRAMES])
    options.add_settings(parser, LOCALIZATION)


def run(arguments: argparse.Namespace) -> int:
    settings, robot_settings = options.chosen_settings(arguments, own=LOCALIZATION)
    if is_bag(arguments.map_file) and not is_bag(arguments.bag):
        raise InputError("the map comes first, and then the bag")
    report.check_plot(arguments.plot)
    with open_bag(arguments.bag) as bag:
        bag.check_has_clouds()
        check_outputs([arguments.output, arguments.trajectory, arguments.plot])
        content, localizer = _load_map(arguments, settings)
        drive = _Drive(arguments, bag, localizer, cast(RobotSettings, robot_settings))
        _record(arguments, drive, PathView(content))
    return drive.conclude()


def _load_map(arguments: argparse.Namespace, settings: Settings) -> tuple[Any, Localizer]:
    content: Any
    if nav2.is_map(arguments.map_file):
        content = nav2.read_map(arguments.map_file)
    elif Path(arguments.map_file).is_dir():
        localizer = Localizer(arguments.map_file, settings=settings)
        return localizer.points, localizer
    elif Path(arguments.map_file).suffix.lower() in (".pgm", ".png"):
        raise InputError(f"{arguments.map_file}: an image has no scale; give the Nav2 map's YAML file")
    else:
        cloud = read_input(arguments.map_file, settings.max_points, arguments.columns)
        check_units([("the bag", IN_METRES), (arguments.map_file, cloud.crs)])
        content = cloud.points
    try:
        return content, Localizer(content, settings=settings)
    except InputError as error:
        raise InputError(f"{arguments.map_file}: {error}") from error


class _Drive:
    """The scans of one topic, each placed with the bag's own TF."""

    def __init__(
        self, arguments: argparse.Namespace, bag: Bag, localizer: Localizer, robot_settings: RobotSettings
    ) -> None:
        self.reasons: Counter[str] = Counter()
        self._messages: dict[str, str] = {}  # by reason, the last scan's
        self._recording = open_recording(
            bag, arguments, robot_settings.sensor_frame, prefer_laser=localizer.planar
        )
        for text in self._recording.notes:
            note(text)
        self._localizer, self._tree = localizer, self._recording.tree
        self._options = dataclasses.replace(robot_settings, sensor_frame=self._recording.sensor_frame)
        self._every, self._odom_topic = arguments.every, arguments.odom_topic
        self._robot = Robot(self._tree.lookup)
        if arguments.initial_pose:
            x, y, yaw_deg = arguments.initial_pose
            turn = rotation_from_vector([0, 0, math.radians(yaw_deg)])
            self._robot.place(transform_from(turn, [x, y, 0]), np.zeros((6, 6)))
        self._may_choose_odometry = robot_settings.odom_frame == RobotSettings.odom_frame
        self._troubles: dict[str, tuple[str, int]] = {}  # by kind: the first message, and how many scans
        self._last_stamp_ns = self._time_jumps = self._times_lost = 0
        self._state = self._base_frame = ""
        self._certified, self._oldest_proof_s, self._why_unproved = 0, 0.0, ""

    def steps(self) -> Iterator[tuple[dict[str, Any], RobotFix | None]]:
        """Each scan's line, and its fix unless the message is malformed."""
        for scan in self._recording.scans(self._every):
            source = scan.origin
            try:
                sweep = scan.read(self._localizer.settings.max_points)
                source |= {"frame": sweep.frame, "stamp_ns": sweep.stamp_ns, "points": len(sweep.points)}
                found = self._place(sweep)
                outcome = _outcome(found)
            except InputError as error:
                found, outcome = (
                    None,
                    {
                        **failure(error),
                        "state": self._localizer.state,
                        "certified": False,
                        "certificate_age_s": None,
                        **dict.fromkeys(_POSES),
                    },
                )
                del outcome["T_target_source"]
                self._trouble("malformed", str(error))
            self.reasons[outcome["reason"]] += 1
            yield {"format_version": FORMAT_VERSION, "source": source, **outcome}, found

    def _place(self, sweep: TimedCloud) -> RobotFix:
        if self._may_choose_odometry:
            self._choose_odometry(self._options.sensor_frame or sweep.frame)
        if sweep.stamp_ns < self._last_stamp_ns - self._options.time_jump_s * 1e9:
            self._time_jumps += 1
            self._robot.relocalize()
        self._last_stamp_ns = sweep.stamp_ns
        found = self._robot.update(self._localizer, sweep, self._options)
        for kind, text in found.troubles.items():
            self._trouble(kind, text)
        self._messages[found.fix.reason.value] = found.fix.message
        self._times_lost += found.fix.state == "lost" and self._state == "tracking"
        self._state, self._base_frame = found.fix.state, found.base_frame
        if found.certificate.status == "certified":
            self._certified += 1
            self._oldest_proof_s = max(self._oldest_proof_s, found.certificate_age_s)
        elif found.fix.accepted:
            self._why_unproved = found.certificate.detail
        return found

    def _choose_odometry(self, sensor: str) -> None:
        self._may_choose_odometry = False
        frame = self._tree.odometry_frame(sensor)
        usual = self._options.odom_frame
        is_frozen = self._tree.is_frozen(usual, sensor)
        is_better = frame != usual and (self._odom_topic or is_frozen or usual not in self._tree.frames)
        if frame and is_better and self._options.correct_odometry:
            note(f"taking the frame {frame!r} for the odometry; --odom-frame names another")
            self._options = dataclasses.replace(self._options, odom_frame=frame)
        elif is_frozen and self._options.correct_odometry:
            note(f"the bag has no odometry: only /tf_static joins {usual!r} to {sensor!r}")
            self._options = dataclasses.replace(self._options, correct_odometry=False)

    def _trouble(self, kind: str, text: str) -> None:
        first, count = self._troubles.get(kind, (text, 0))
        self._troubles[kind] = first, count + 1

    def tally(self) -> str:
        refused = "".join(f", {count:,} {name}" for name, count in self.reasons.most_common() if name != "ok")
        return f"{self.reasons['ok']:,} of {self.reasons.total():,} scans accepted{refused}"

    def proofs(self) -> str:
        age = f", by proofs at most {self._oldest_proof_s:.1f} s old" if self._certified else ""
        return f"{self._certified:,} of {self.reasons['ok']:,} accepted poses certified{age}"

    def conclude(self) -> int:
        warnings = self._recording.warnings
        warnings += [
            f"{count:,} of {self.reasons.total():,} scans: {text}" for text, count in self._troubles.values()
        ]
        counted = {
            "times that the robot was lost": self._times_lost,
            "times that the stamps went back, each starting the search afresh": self._time_jumps,
        }
        for warning in (*warnings, *(f"{what}: {count:,}" for what, count in counted.items() if count)):
            note(f"warning: {warning}")
        note(
            self.tally()
            + (f"; the poses are of the frame {self._base_frame!r}" if self.reasons["ok"] else "")
        )
        if self.reasons["ok"]:
            why = f"; the last that is not: {self._why_unproved}" if self._why_unproved else ""
            note(self.proofs() + why)
        for reason, _ in self.reasons.most_common(1):
            if reason != "ok" and reason in self._messages:
                note(f"the last scan that was refused as {reason}: {self._messages[reason]}")
        return ACCEPTED if self.reasons["ok"] else NOT_ACCEPTED


def _outcome(found: RobotFix) -> dict[str, Any]:
    robot = {
        "base_frame": found.base_frame,
        "T_map_base": found.T_map_base,
        "base_covariance": found.covariance,
        "T_map_odom": found.T_map_odom,
        "has_odometry": found.has_odometry,
        "certified": found.certificate.status == "certified",
        "certificate_age_s": found.certificate_age_s,
    }
    return {**found.fix.to_dict(), **plain(robot), "error": None}


def _record(arguments: argparse.Namespace, drive: _Drive, view: PathView) -> None:
    """Write each step as it comes. The files take their places only at the end."""
    with contextlib.ExitStack() as drafts:
        lines, poses, picture = (
            drafts.enter_context(replacing(path)) if path else None
            for path in (arguments.output, arguments.trajectory, arguments.plot)
        )
        for record, found in itertools.islice(drive.steps(), arguments.limit):
            if lines:
                lines.write(json_line(record).encode())
            else:
                print(json_line(record), end="", flush=True)
            pose = found.T_map_base if found else None
            if poses and pose is not None:
                poses.write(tum_line(record["source"]["stamp_ns"], pose).encode())
            view.add(pose, record["state"], record["certified"])
            if sys.stderr.isatty():
                print(drive.tally().partition(", ")[0], end="\r", file=sys.stderr, flush=True)
        if picture:
            title = f"{Path(arguments.bag).name} in {Path(arguments.map_file).name}: {drive.tally()}"
            view.save(picture, Path(arguments.plot).suffix[1:].lower(), f"{title}; {drive.proofs()}")
