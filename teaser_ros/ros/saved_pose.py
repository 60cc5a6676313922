"""The robot's last pose, kept in a file for the next start."""

from __future__ import annotations

import hashlib
import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..geometry import as_pose, pose_error
from ..io.files import parse_json, reading, replacing
from .queues import Job, Worker, one_step

_FORMAT = "teaser_ros pose 1"
_LARGEST_BYTES = 4096
# A robot that stands writes nothing, and one that moves writes once a second, to spare its flash memory.
_INTERVAL_S, _MOVED_DEG, _MOVED_M = 1.0, 2.0, 0.05
_POINTS_HASHED = 100_000


def own_folder() -> Path:
    return Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser().absolute() / "teaser_ros"


def default_path(node_name: str, domain: str) -> Path:
    """Each robot that a host simulates has a name or a domain of its own."""
    return own_folder() / f"{node_name.strip('/').replace('/', '.')}.{domain}.pose.json"


def map_id(points: Array) -> str:
    sample = np.ascontiguousarray(points[:: math.ceil(len(points) / _POINTS_HASHED)], np.float64)
    return f"{len(points)}-{hashlib.sha256(sample.tobytes()).hexdigest()[:32]}"


class SavedPose:
    """The disk is written on a thread of its own, so that a slow one does not delay the tracking."""

    def __init__(self, path: Path, warn: Callable[[str], None], *, is_ours: bool) -> None:
        """Unless the path `is_ours` by its place, a file there that holds no pose is never replaced."""
        self._path, self._warn, self._is_ours = path, warn, is_ours
        self._writer = Worker("saved pose", self._fail)
        self._newest: tuple[str, Array] | None = None
        self._written: tuple[str, Array] | None = None
        self._written_s = -math.inf

    def read(self, wanted_map: str) -> Array | None:
        """`T_map_base`, if the file holds one for this map."""
        if not os.path.lexists(self._path):
            return None
        try:
            map, T_map_base = self._read()
        except InputError as error:
            self._warn(f"Ignoring the saved pose: {error}")
            return None
        if map != wanted_map:
            self._warn(f"Ignoring the saved pose in {self._path}, which is of another map")
            return None
        return T_map_base

    def keep(self, map: str, T_map_base: Array) -> None:
        self._newest = map, T_map_base
        if time.monotonic() - self._written_s >= _INTERVAL_S:
            self.flush()

    def flush(self) -> None:
        newest, written = self._newest, self._written
        if newest is None:
            return
        if written is not None and written[0] == newest[0]:
            degrees, metres = pose_error(newest[1], written[1])
            if degrees < _MOVED_DEG and metres < _MOVED_M:
                return
        self._written, self._written_s = newest, time.monotonic()
        self._submit(lambda: self._write(*newest))

    def forget(self) -> None:
        """The scans contradict the pose, which could mislead the next start in a place that looks alike."""
        if self._newest is not None:
            self._newest = self._written = None
            self._submit(lambda: self._path.unlink(missing_ok=True))

    def close(self, timeout_s: float) -> bool:
        self.flush()
        return self._writer.close(timeout_s)

    def _submit(self, work: Callable[[], None]) -> None:
        def checked() -> None:
            if not self._is_ours and os.path.lexists(self._path):
                self._read()  # raises, rather than let another file be lost
            work()

        self._writer.push("file", Job(one_step(checked), self._fail), 0)

    def _read(self) -> tuple[object, Array]:
        with reading(self._path) as stream:
            content = parse_json(stream.read(_LARGEST_BYTES))
            if not isinstance(content, dict) or content.get("format") != _FORMAT:
                raise InputError("this is not a saved pose")
            return content.get("map"), as_pose(content.get("T_map_base"), "T_map_base")

    def _write(self, map: str, T_map_base: Array) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self._path) as stream:
            stream.write(
                json.dumps({"format": _FORMAT, "map": map, "T_map_base": T_map_base.tolist()}).encode()
            )

    def _fail(self, error: Exception) -> None:
        self._warn(f"The pose cannot be saved: {error}")
