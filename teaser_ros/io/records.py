"""What the cloud formats share: header lines, limits, and fixed-size binary records."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .attributes import attribute_field, gather_attributes
from .cloud_file import CloudFile
from .files import bytes_left

_HEADER_BYTES = 1 << 20
_BLOCK_ROWS = 1 << 13  # few enough to stay in the processor's cache while all three axes are copied


@dataclass(frozen=True)
class Request:
    """What the caller wants from a reader."""

    limit: int  # of the rows
    columns: tuple[str, ...] = ()
    attributes: bool = False
    sample_mesh: bool = False


def check_count(count: int, limit: int, limit_name: str = "max_points") -> None:
    if count > limit:
        raise InputError(f"it has at least {count:,} rows, more than {limit_name} = {limit:,}")


def check_claim(count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"the header claims {count:,} points, more than max_points = {limit:,}")


def truncated(claimed: int, held: int) -> InputError:
    return InputError(f"the file is truncated: its header claims {claimed:,} points, and it holds {held:,}")


def whole_number(word: str, name: str) -> int:
    if not (word.isdecimal() and len(word) < 20):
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
    """The indices of x, y and z among a header's field names, in either case."""
    lowered = [name.lower() for name in names]
    for axis in "xyz":
        if axis not in lowered:
            raise InputError(f"it has no {axis} field, only {' '.join(names)[:120] or 'none'}")
    return [names.index(axis) if axis in names else lowered.index(axis) for axis in "xyz"]


def map_records(
    stream: BinaryIO, count: int, step: int, fields: Mapping[str, tuple[np.dtype, int]]
) -> dict[str, Array]:
    """A view of each field, given its type and offset, in the next `count` records of `step` bytes."""
    if count * step > bytes_left(stream):
        raise truncated(count, bytes_left(stream) // step)
    if count == 0:
        return {name: np.empty(0, dtype) for name, (dtype, _) in fields.items()}
    start = stream.tell()
    raw = np.memmap(stream, np.uint8, "r", start, count * step)
    stream.seek(start + count * step)
    return {name: np.ndarray(count, dtype, raw, offset, (step,)) for name, (dtype, offset) in fields.items()}


def wanted_fields(names: Sequence[str], request: Request) -> list[int]:
    """The indices of x, y and z, and then of the attributes if they were asked for."""
    return find_axes(names) + [
        i for i, name in enumerate(names) if request.attributes and attribute_field(name)
    ]


def cloud_from_fields(
    fields: Mapping[str, Array], request: Request, names: Sequence[str] | None = None, *, flat: bool = False
) -> CloudFile:
    """Copy a cloud out of `fields`. `names` lists all of the file's. With `flat`, z may be absent."""
    keys = list(fields)
    if flat and "z" not in fields:
        axes = [fields["x"], fields["y"], np.zeros(len(fields["x"]))]
    else:
        axes = [fields[keys[index]] for index in find_axes(keys)]
    points = np.empty((len(axes[0]), 3))
    for start in range(0, len(points), _BLOCK_ROWS):
        for column, values in enumerate(axes):
            points[start : start + _BLOCK_ROWS, column] = values[start : start + _BLOCK_ROWS]
    attributes, unread = gather_attributes(
        fields if request.attributes else {}, keys if names is None else names
    )
    return CloudFile(points, None, attributes, unread)
