"""From the inputs of `teaser map` to runs of scans."""

from __future__ import annotations

import argparse
import contextlib
import os
from pathlib import Path, PurePath

from ...errors import InputError
from ...io.bags import bag_files, is_bag, open_bag
from ...io.columns import parse_columns
from ...io.guard import protect_inputs
from ...mapping.building.rules import PairRules
from ...mapping.building.scans import Run
from ...mapping.loops.file import is_store
from ...settings import Settings
from .bags import BagDrive
from .files import FileScans, scans_in

_FOR_BAGS = ("source", "tf_topic", "odom_topic", "odom_frame", "sensor_frame")
_LONGEST_NAME = 150


class Inputs:
    """Each bag and each folder is a drive, and so are all single files together. Or all files are one set."""

    def __init__(
        self, arguments: argparse.Namespace, settings: Settings, stack: contextlib.ExitStack
    ) -> None:
        _check(arguments)
        self.store = next(filter(is_store, arguments.inputs), None)
        if self.store and len(arguments.inputs) + len(arguments.odometry) + bool(arguments.keyframes) > 1:
            raise InputError(f"{self.store} is a keyframe store; give it alone, and without --keyframes")
        bags = [path for path in arguments.inputs if not self.store and is_bag(path)]
        self.is_drive = bool(self.store or bags or arguments.ordered or arguments.odometry)
        self.folders = [path for path in arguments.inputs if os.path.isdir(path) and path not in bags]
        side_files = {Path(path).resolve() for path in (*arguments.odometry, arguments.reference) if path}
        listed: dict[str, list[str]] = {}  # by the name of the drive; a bag has no files
        for path in () if self.store else arguments.inputs:
            if path in bags:
                listed[path] = []
            else:
                name = path if path in self.folders and self.is_drive else ""
                listed.setdefault(name, []).extend(
                    scans_in(path, side_files, arguments.columns) if path in self.folders else [path]
                )
        if arguments.odometry and len(arguments.odometry) != len(listed) - len(bags):
            raise InputError(
                f"give --odometry once for each of the {len(listed) - len(bags)} drives in files"
            )
        odometry = iter(arguments.odometry)
        self._sources = [
            FileScans(
                Path(name).resolve().name if name else "files",
                paths,
                next(odometry, None),
                arguments,
                settings,
            )
            if paths
            else BagDrive(stack.enter_context(open_bag(name)), arguments, settings)
            for name, paths in listed.items()
        ]
        self.runs: list[Run] = []
        for source in self._sources:
            name = "".join(filter(str.isprintable, source.name))[:_LONGEST_NAME]
            name += f" ({len(self.runs) + 1})" if any(run.name == name for run in self.runs) else ""
            self.runs.append(Run(name, source.readers, len(source.scan_names)))
        self.scan_names = [name for source in self._sources for name in source.scan_names]
        self.files = [*(str(file) for bag in bags for file in bag_files(bag)), *arguments.odometry]
        self.files += [path for paths in listed.values() for path in paths]
        self.files += [self.store] if self.store else []
        protect_inputs(self.files)
        if self.is_drive and (arguments.forbid or arguments.force):
            raise InputError("only scans in no order have pairs to --forbid or --force")
        forbid, force = (_pairs(named, self.scan_names) for named in (arguments.forbid, arguments.force))
        self.rules = PairRules.checked(forbid, force, self.scan_names)

    def notes(self) -> list[str]:
        return [text for source in self._sources for text in source.notes()]


def _pairs(named: list[list[str]], names: list[str]) -> list[tuple[int, int]]:
    pairs = []
    for words in named:
        first, second = (_scans_named(word, names) for word in words)
        pairs += (own := [(a, b) for a in first for b in second if a != b])
        if not own:
            raise InputError(f"{words[0]} and {words[1]} are the same scan")
    return pairs


def _scans_named(word: str, names: list[str]) -> list[int]:
    """By the whole name, by a file's name that only one scan has, or by a pattern with * or ?."""
    found = [scan for scan, name in enumerate(names) if os.path.abspath(name) == os.path.abspath(word)]
    found = found or [scan for scan, name in enumerate(names) if os.path.basename(name) == word]
    if len(found) > 1:
        raise InputError(f"several scans are named {word}; give the folder too")
    found = found or [scan for scan, name in enumerate(names) if PurePath(name).match(word or "/")]
    if not found:
        raise InputError(f"no scan is named {word}; the first is {names[0]}")
    return found


def _check(arguments: argparse.Namespace) -> None:
    seen = set()
    for path in arguments.inputs:
        if not os.path.exists(path):
            raise InputError(f"{path}: there is no such file or folder")
        if os.path.realpath(path) in seen:
            raise InputError(f"{path} is given twice")
        seen.add(os.path.realpath(path))
    parse_columns(arguments.columns)
    for name in () if any(map(is_bag, arguments.inputs)) else _FOR_BAGS:
        if getattr(arguments, name):
            raise InputError(f"--{name.replace('_', '-')} is for bags, and no input is one")
    if arguments.no_odometry and (arguments.odometry or arguments.odom_topic or arguments.odom_frame):
        raise InputError("--no-odometry cannot go with a flag that names the odometry")
