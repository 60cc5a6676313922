"""Scans as a map is built from them. They are read when they are needed, and read again for the merge."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ...arrays import Array
from ...errors import InputError
from ...io import CloudFile


class MapScan(NamedTuple):
    cloud: CloudFile
    T_odom_sensor: Array | None = None
    stamp_ns: int | None = None
    times: Array | None = None  # of each point, in seconds after the stamp
    T_base_sensor: Array | None = None  # tells how the sensor is mounted, where there is no odometry

    @property
    def stamp_s(self) -> float | None:
        return None if self.stamp_ns is None else self.stamp_ns / 1e9


# Reads one scan, with its attributes if it is given True. One that cannot be read raises `InputError`.
Reader = Callable[[bool], MapScan]
# Is told the stage's name, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]


class Run(NamedTuple):
    """One drive, or a set of scans in no order."""

    name: str
    readers: Callable[[], Iterable[Reader]]  # the same scans each time
    size: int  # how many there are, for the progress


def no_progress(stage: str, done: int, total: int) -> None:
    """The library prints nothing."""


def check_some_left(skipped: dict[int, str], count: int) -> None:
    if len(skipped) == count:
        raise InputError(f"no scan can be used; the first: {skipped[0]}" if count else "there are no scans")
