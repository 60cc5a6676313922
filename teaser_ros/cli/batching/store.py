"""The results file: JSON Lines with one record for each pair, which is also all that resuming needs."""

from __future__ import annotations

import contextlib
import json
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from ... import __version__
from ...errors import InputError
from ...geometry import pose_error
from ...io.files import blaming, replacing
from ...io.guard import is_device
from ...settings import Settings, specs
from ..console import FORMAT_VERSION, json_line
from .pairs import FilePair
from .work import Outcome

Record = dict[str, Any]

_START = b'{"format_version"'
_REQUIRED = ("source", "target", "repeat", "request", "accepted", "reason", "error", "T_target_source")
_KEPT_IN_MEMORY = ("accepted", "reason", "error", "T_target_source", "g2o_information", "score")


class Store:
    """`done` holds the main fields of each finished pair's record, by the pair's index in the list."""

    def __init__(
        self, path: str, pairs: Sequence[FilePair], settings: Settings, more: Sequence[str] = ()
    ) -> None:
        """`more` names further keys of a record for `done` to hold."""
        self._kept = (*_KEPT_IN_MEMORY, *more)
        self.done: dict[int, Record] = {}
        self.strangers = 0  # records of pairs that are not in the list; they are kept
        self._path, self._timeout_s = path, settings.timeout_s
        self._pairs = {pair.key: pair for pair in pairs}
        # Only what differs from the defaults, so that a release with a new setting can still resume.
        self._settings = {
            name: getattr(settings, name)
            for name, spec in specs(Settings).items()
            if getattr(settings, name) != spec.default and name not in ("threads", "timeout_s")
        }
        self._stream: BinaryIO

    @contextlib.contextmanager
    def opened(self, restart: bool) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            with blaming(self._path):
                self._stream = stack.enter_context(self._locked())
                if not is_device(self._path) and os.path.getsize(self._path):
                    with open(self._path, "rb") as old, replacing(self._path) as new:
                        new.writelines(_nothing_of(old) if restart else self._still_good(old))
                    self._stream = stack.enter_context(self._locked())
            yield

    def add(self, pair: FilePair, request: Record, outcome: Outcome) -> None:
        request = {**request, "settings": self._settings, "timeout_s": self._timeout_s}
        line = self._line(pair, {**outcome, "request": request, "teaser_version": __version__})
        with blaming(self._path):
            size = os.fstat(self._stream.fileno()).st_size
            try:
                while line:
                    line = line[self._stream.write(line) :]
            except OSError:  # a full disk leaves no half line
                with contextlib.suppress(OSError):
                    self._stream.truncate(size)
                raise

    @contextlib.contextmanager
    def _locked(self) -> Iterator[BinaryIO]:
        with open(self._path, "ab", buffering=0) as stream:
            if not is_device(self._path) and not (
                try_lock(stream) and os.path.samestat(os.fstat(stream.fileno()), os.stat(self._path))
            ):
                raise InputError("another batch is writing to it")
            yield stream

    def _line(self, pair: FilePair, outcome: Outcome) -> bytes:
        """What the list says of the pair is renewed each time, since the list may have been edited."""
        listed = {"index": pair.index, "source": pair.source.name, "target": pair.target.name}
        listed |= {"repeat": pair.repeat, "group": pair.group, "score": _score(pair, outcome)}
        record = {"format_version": FORMAT_VERSION, **listed, **outcome} | listed
        self.done[pair.index] = {key: record.get(key) for key in self._kept}
        return json_line(record).encode()

    def _still_good(self, old: BinaryIO) -> Iterator[bytes]:
        for number, line in enumerate(old, 1):
            record = _parsed(line, number)
            if record is None:
                continue
            pair = self._pairs.get((record["source"], record["target"], record["repeat"]))
            if record["error"] is None:
                self._check_settings(record["request"].get("settings", {}))
            if pair is None and record["error"] is None:
                self.strangers += 1
                yield json_line({**record, "index": None}).encode()
            elif pair and pair.index not in self.done and self._answers(record, pair):
                yield self._line(pair, record)

    def _check_settings(self, stored: Record) -> None:
        for name in sorted({*stored, *self._settings}):
            before, now = (group.get(name, "the default") for group in (stored, self._settings))
            if before != now:
                raise InputError(
                    f"its results were made with {name} = {before}, not {now}; "
                    "choose another --output, or discard them with --restart"
                )

    def _answers(self, record: Record, pair: FilePair) -> bool:
        """Failures are tried again. A file that has gone since does not undo its result."""
        then = record["request"]
        hurried = record.get("cut_short") and self._timeout_s > then.get("timeout_s", 0)
        now = {key: value for key, value in request_of(pair).items() if value or not key.endswith("_file")}
        return not (record["error"] or pair.fault or hurried or any(then.get(key) != now[key] for key in now))


def request_of(pair: FilePair) -> Record:
    """Beside the settings, everything on which a pair's answer depends."""
    request: Record = {"voxel_size": pair.voxel_size}
    for side, cloud in (("source", pair.source), ("target", pair.target)):
        request[f"{side}_file"] = cloud.stamp()
        request[f"{side}_viewpoint"] = cloud.viewpoint and list(cloud.viewpoint)
        request[f"{side}_columns"] = list(cloud.columns) or None
    return request


def _nothing_of(old: BinaryIO) -> list[bytes]:
    """`--restart` discards results, even those of a later release, but never another kind of file."""
    for number, line in enumerate(old, 1):
        if not (line.startswith(_START) and b'"repeat":' in line and b'"request":' in line):
            _parsed(line, number)
    return []


def _parsed(line: bytes, number: int) -> Record | None:
    """None for a line that a kill or a power cut tore. Anything else means that the file is not ours."""
    line = line.strip(b"\0 \r\n")
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        if _START.startswith(line) or line.startswith(_START):
            return None
        record = None
    fields = record if isinstance(record, dict) else {}
    if fields.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"line {number} has format_version {fields['format_version']}, from a later release")
    if not all(key in fields for key in _REQUIRED):
        raise InputError(
            f"line {number} is not a batch's result, so the file is left alone; choose another --output"
        )
    return fields


def _score(pair: FilePair, outcome: Outcome) -> Record | None:
    if not pair.scored:
        return None
    degrees = distance = None
    if pair.truth is not None and outcome["T_target_source"] is not None:
        degrees, distance = pose_error(np.array(outcome["T_target_source"]), pair.truth)
    return {
        "same_place": pair.truth is not None,
        "rotation_error_deg": degrees,
        "translation_error": distance,
    }


def try_lock(stream: BinaryIO) -> bool:
    """False if another process holds the file. The lock dies with its process, so none is ever stale."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some network file systems have no locks at all
            return not isinstance(error, BlockingIOError)
    return True
