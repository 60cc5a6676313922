"""What the cloud formats share: header lines, limits, and fixed-size binary records."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .files import bytes_left

AXES = ("x", "y", "z")
_BLOCK_BYTES = 1 << 18  # small enough to be converted while it is still in the processor's cache
_HEADER_BYTES = 1 << 20


@dataclass(frozen=True, eq=False)
class CloudFile:
    """Every row of a file, finite or not, so that a result's indices count the file's own rows."""

    points: Array  # (N, 3) float64
    viewpoint: Array | None = None  # where the sensor stood, if the file says


def check_count(count: int, limit: int, limit_name: str = "max_points") -> None:
    if count > limit:
        raise InputError(f"it has at least {count:,} rows, more than {limit_name} = {limit:,}")


def check_claim(count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"the header claims {count:,} points, more than max_points = {limit:,}")


def truncated(claimed: int, held: int) -> InputError:
    return InputError(f"the file is truncated: its header claims {claimed:,} points, and it holds {held:,}")


def whole_number(word: str, name: str) -> int:
    if not (word.isascii() and word.isdigit() and len(word) < 20):
        raise InputError(f"{name} must be a whole number, not {word[:30]!r}")
    return int(word)


def header_lines(stream: BinaryIO, last: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that has any. The caller stops at the keyword `last`."""
    for number, line in enumerate(re.finditer(rb"[^\r\n]*(\r?\n|\r|\Z)", stream.read(_HEADER_BYTES)), 1):
        if words := line[0].decode("utf-8-sig", "replace").split():
            stream.seek(line.end())
            yield number, words
    raise InputError(f"the header has no {last} line; the file is truncated or of another format")


def find_axes(names: Sequence[str]) -> list[int]:
    """The places of x, y and z among a header's field names, in either case."""
    lowered = [name.lower() for name in names]
    for axis in AXES:
        if axis not in lowered:
            raise InputError(f"it has no {axis} field, only {' '.join(names)[:120] or 'none'}")
    return [names.index(axis) if axis in names else lowered.index(axis) for axis in AXES]


def read_records(stream: BinaryIO, count: int, step: int, axes: Sequence[tuple[np.dtype, int]]) -> Array:
    """`count` records of `step` bytes, in which x, y and z each have a type and an offset."""
    if count * step > bytes_left(stream):
        raise truncated(count, bytes_left(stream) // step)
    points = np.empty((count, 3))
    rows = max(_BLOCK_BYTES // step, 1)
    for start in range(0, count, rows):
        block = points[start : start + rows]
        raw = stream.read(len(block) * step)
        if len(raw) < len(block) * step:
            raise truncated(count, start + len(raw) // step)
        for column, (dtype, offset) in enumerate(axes):
            block[:, column] = np.ndarray(len(block), dtype, raw, offset, (step,))
    return points
