"""The Point Cloud Library's PCD: ASCII, binary and compressed.

We parse it ourselves because pypcd4 refuses old headers and upper-case field names, and the node must read
a map with NumPy alone.
"""

from __future__ import annotations

import io
import struct
from dataclasses import replace
from typing import BinaryIO, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError, require
from .attributes import as_records, attribute_columns
from .cloud_file import CloudFile
from .files import bytes_left, damaged
from .records import (
    Request,
    check_claim,
    cloud_from_fields,
    find_axes,
    header_lines,
    map_records,
    wanted_fields,
    whole_number,
)
from .rows import read_counted_rows
from .text import split_cells

_TYPES = {("F", 4), ("F", 8)} | {(kind, size) for kind in "IU" for size in (1, 2, 4, 8)}
_NO_VIEWPOINT = [0, 0, 0, 1, 0, 0, 0]
_LZF_LARGEST_RATIO = 88  # three bytes stand for at most 264

_Header = dict[str, list[str]]


class _Field(NamedTuple):
    name: str
    kind: str
    size: int
    repeats: int

    @property
    def is_number(self) -> bool:
        return (self.kind, self.size) in _TYPES and self.repeats == 1

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(f"<{self.kind.lower()}{self.size}")


def read(stream: BinaryIO, request: Request) -> CloudFile:
    header, header_length = _read_header(stream)
    fields, count, viewpoint = _fields(header), _count(header), _viewpoint(header)
    check_claim(count, request.limit)
    for name, kind, size, repeats in (fields[i] for i in find_axes([field.name for field in fields])):
        if (kind, size) not in _TYPES or repeats != 1:
            raise InputError(
                f"the field {name} must be one number, not TYPE {kind[:20]} SIZE {size} COUNT {repeats}"
            )
    encoding = " ".join(header["DATA"][:1]).lower()
    if encoding == "ascii":
        values = _read_ascii(stream, fields, count, header_length + 1, request)
    elif encoding == "binary_compressed" and count:
        values = _read_compressed(stream, fields, count)
    elif encoding in ("binary", "binary_compressed"):
        values = map_records(stream, count, *_layout(fields))
    else:
        raise InputError(f"DATA must be ascii, binary or binary_compressed, not {encoding[:30]!r}")
    return replace(cloud_from_fields(values, request, [field.name for field in fields]), viewpoint=viewpoint)


def _read_header(stream: BinaryIO) -> tuple[_Header, int]:
    header: _Header = {}
    lines = header_lines(stream, "DATA")
    while "DATA" not in header:
        number, words = next(lines)
        if words := " ".join(words).partition("#")[0].split():
            header[words[0].upper()] = words[1:]
    return header, number


def _fields(header: _Header) -> list[_Field]:
    names = header.get("FIELDS") or header.get("COLUMNS")
    if not names:
        raise InputError("the header has no FIELDS line")
    defaults = {"TYPE": "F", "SIZE": "4", "COUNT": "1"}  # early versions of the format leave these out
    lists = {key: header.get(key, [default] * len(names)) for key, default in defaults.items()}
    for key, words in lists.items():
        if len(words) != len(names):
            raise InputError(f"the header has {len(names)} FIELDS, but {len(words)} entries in {key}")
    return [
        _Field(name, kind.upper(), whole_number(size, "SIZE"), whole_number(repeats, "COUNT"))
        for name, kind, size, repeats in zip(names, *lists.values(), strict=True)
    ]


def _count(header: _Header) -> int:
    stated = {
        key: whole_number(" ".join(header[key]), key)
        for key in ("WIDTH", "HEIGHT", "POINTS")
        if key in header
    }
    grid = stated.get("WIDTH", 0) * stated.get("HEIGHT", 1)
    if "POINTS" not in stated and "WIDTH" not in stated:
        raise InputError("the header has neither POINTS nor WIDTH")
    if grid and stated.get("POINTS", grid) != grid:
        raise InputError(f"the header claims {stated['POINTS']:,} POINTS, but WIDTH times HEIGHT is {grid:,}")
    return stated.get("POINTS", grid)


def _viewpoint(header: _Header) -> Array | None:
    """Writers that know no viewpoint put the identity, even on a map, so the identity counts as none."""
    try:
        pose = [float(word) for word in header["VIEWPOINT"]] if "VIEWPOINT" in header else _NO_VIEWPOINT
    except ValueError:
        pose = []
    if len(pose) != 7 or not np.isfinite(pose[:3]).all():
        raise InputError("VIEWPOINT must be seven numbers: a position and a quaternion")
    return None if pose[:6] in (_NO_VIEWPOINT[:6], [0] * 6) else np.array(pose[:3])


def _layout(fields: list[_Field]) -> tuple[int, dict[str, tuple[np.dtype, int]]]:
    """The bytes of one point, and the type and offset of each field that is one number."""
    step, numbers = 0, dict[str, tuple[np.dtype, int]]()
    for field in fields:
        if field.is_number:
            numbers.setdefault(field.name, (field.dtype, step))
        step += field.size * field.repeats
    return step, numbers


def _unpadded(fields: list[_Field]) -> list[_Field]:
    """Some writers store the padding fields, named _, in ASCII and compressed data, and some do not."""
    return [field for field in fields if field.name != "_"]


def _read_ascii(
    stream: BinaryIO, fields: list[_Field], count: int, first_line: int, request: Request
) -> dict[str, Array]:
    start = stream.tell()
    width = len(stream.readline(1 << 20).partition(b"\r")[0].split())
    stream.seek(start)
    if width == sum(field.repeats for field in _unpadded(fields)):
        fields = _unpadded(fields)
    repeats = [field.repeats for field in fields]
    if count and sum(repeats) > bytes_left(stream):
        raise InputError("the file is truncated: it holds less than one point")
    wanted = [i for i in wanted_fields([field.name for field in fields], request) if fields[i].is_number]
    columns = [sum(repeats[:i]) for i in wanted]
    with io.TextIOWrapper(stream, "utf-8", "replace") as text:
        table, _ = read_counted_rows(text, count, sum(repeats), columns, first_line)
        if count and any(split_cells(line, None) for line in text):
            raise InputError(f"it holds more than the {count:,} points that its header claims")
    values = dict(zip("xyz", table.T, strict=False))
    return values | {
        fields[i].name: column.astype(fields[i].dtype)
        for i, column in zip(wanted[3:], table.T[3:], strict=True)
    }


def _read_compressed(stream: BinaryIO, fields: list[_Field], count: int) -> dict[str, Array]:
    """One LZF block, which holds all of the first field, then all of the second, and so on."""
    sizes = stream.read(8)
    packed, unpacked = struct.unpack("<II", sizes.ljust(8, b"\xff"))
    if len(sizes) < 8 or packed > bytes_left(stream):
        raise InputError("the file is truncated: it ends inside its compressed block")
    step, numbers = _layout(fields)
    if unpacked != count * step:
        step, numbers = _layout(_unpadded(fields))
    if unpacked != count * step or unpacked > packed * _LZF_LARGEST_RATIO:
        raise InputError(
            f"the header claims {count:,} points of {step} bytes, but the compressed block of {packed:,} "
            f"bytes states {unpacked:,}"
        )
    lzf = require("lzf", "pcd", "reading compressed PCD")
    with damaged("the compressed block is damaged"):
        raw = lzf.decompress(stream.read(packed), unpacked)
    if raw is None or len(raw) != unpacked:
        fault = "expands past" if raw is None else "falls short of"
        raise InputError(f"the compressed block {fault} its stated size of {unpacked:,} bytes")
    return {
        name: np.frombuffer(raw, dtype, count, offset * count) for name, (dtype, offset) in numbers.items()
    }


def write(stream: BinaryIO, cloud: CloudFile, dtype: str) -> None:
    """Binary, with coordinates of type `dtype`, and the attributes as PCL's point types have them."""
    points, columns = cloud.points, attribute_columns(cloud.attributes)
    if "red" in columns:
        packed = np.column_stack(
            [columns.pop("blue"), columns.pop("green"), columns.pop("red"), np.zeros(len(points), np.uint8)]
        )
        columns["rgb"] = np.ascontiguousarray(packed).view("<f4")[:, 0]
    if "intensity" in columns:
        columns["intensity"] = columns["intensity"].astype(np.float32)
    columns = {f"normal_{name[1]}" if name[0] == "n" else name: values for name, values in columns.items()}
    columns = dict(zip("xyz", points.astype(dtype).T, strict=True)) | columns
    position = [0, 0, 0] if cloud.viewpoint is None else np.asarray(cloud.viewpoint, float).tolist()
    lines = [
        "VERSION 0.7",
        "FIELDS " + " ".join(columns),
        "SIZE " + " ".join(str(values.itemsize) for values in columns.values()),
        "TYPE " + " ".join(values.dtype.kind.upper() for values in columns.values()),
        "COUNT" + " 1" * len(columns),
        f"WIDTH {len(points)}",
        "HEIGHT 1",
        f"VIEWPOINT {' '.join(map(str, position))} 1 0 0 0",
        f"POINTS {len(points)}",
        "DATA binary\n",
    ]
    stream.write("\n".join(lines).encode())
    stream.write(as_records(columns).tobytes())
