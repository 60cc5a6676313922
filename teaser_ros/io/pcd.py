"""The Point Cloud Library's PCD: ASCII, binary and compressed."""

from __future__ import annotations

import struct
from typing import BinaryIO, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError, require
from .files import bytes_left, damaged
from .records import CloudFile, check_claim, find_axes, header_lines, read_records, whole_number
from .rows import read_counted_rows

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
    def dtype(self) -> np.dtype:
        if (self.kind, self.size) not in _TYPES or self.repeats != 1:
            raise InputError(
                f"the field {self.name} must be one number, not TYPE {self.kind[:20]} SIZE {self.size} "
                f"COUNT {self.repeats}"
            )
        return np.dtype(f"<{self.kind.lower()}{self.size}")


def read(stream: BinaryIO, limit: int) -> CloudFile:
    header, lines = _read_header(stream)
    fields, count, viewpoint = _fields(header), _count(header), _viewpoint(header)
    check_claim(count, limit)
    step, axes = _layout(fields)
    encoding = " ".join(header["DATA"][:1]).lower()
    if encoding not in ("ascii", "binary", "binary_compressed"):
        raise InputError(f"DATA must be ascii, binary or binary_compressed, not {encoding[:30]!r}")
    if count == 0:
        return CloudFile(np.empty((0, 3)), viewpoint)
    if encoding == "ascii":
        return CloudFile(_read_ascii(stream, fields, count, lines + 1), viewpoint)
    if encoding == "binary":
        return CloudFile(read_records(stream, count, step, axes), viewpoint)
    return CloudFile(_read_compressed(stream, fields, count), viewpoint)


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
    """Writers that know no viewpoint put the identity, even on a map, so that says nothing."""
    try:
        pose = [float(word) for word in header["VIEWPOINT"]] if "VIEWPOINT" in header else _NO_VIEWPOINT
    except ValueError:
        pose = []
    if len(pose) != 7 or not np.isfinite(pose[:3]).all():
        raise InputError("VIEWPOINT must be seven numbers: a position and a quaternion")
    return None if pose[:6] in (_NO_VIEWPOINT[:6], [0] * 6) else np.array(pose[:3])


def _layout(fields: list[_Field]) -> tuple[int, list[tuple[np.dtype, int]]]:
    """The bytes of one point, and the type and offset of each axis in them."""
    sizes = [field.size * field.repeats for field in fields]
    places = find_axes([field.name for field in fields])
    return sum(sizes), [(fields[place].dtype, sum(sizes[:place])) for place in places]


def _unpadded(fields: list[_Field]) -> list[_Field]:
    """Some writers store the padding fields, named _, in ASCII and compressed data, and some do not."""
    return [field for field in fields if field.name != "_"]


def _read_ascii(stream: BinaryIO, fields: list[_Field], count: int, first_line: int) -> Array:
    start = stream.tell()
    width = len(stream.readline(1 << 20).partition(b"\r")[0].split())
    stream.seek(start)
    if width == sum(field.repeats for field in _unpadded(fields)):
        fields = _unpadded(fields)
    repeats = [field.repeats for field in fields]
    columns = [sum(repeats[:place]) for place in find_axes([field.name for field in fields])]
    return read_counted_rows(stream, count, sum(repeats), columns, first_line, last=True)


def _read_compressed(stream: BinaryIO, fields: list[_Field], count: int) -> Array:
    """One LZF block, which holds all of the first field, then all of the second, and so on."""
    sizes = stream.read(8)
    packed, unpacked = struct.unpack("<II", sizes.ljust(8, b"\xff"))
    if len(sizes) < 8 or packed > bytes_left(stream):
        raise InputError("the file is truncated: it ends inside its compressed block")
    step, axes = _layout(fields)
    if unpacked != count * step:
        step, axes = _layout(_unpadded(fields))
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
    return np.stack([np.frombuffer(raw, kind, count, offset * count) for kind, offset in axes], 1).astype(
        float
    )


def write(stream: BinaryIO, points: Array, viewpoint: Array | None) -> None:
    """Binary, in the type of `points`."""
    position = [0, 0, 0] if viewpoint is None else np.asarray(viewpoint, float).tolist()
    lines = [
        "VERSION 0.7",
        "FIELDS x y z",
        "SIZE" + f" {points.itemsize}" * 3,
        "TYPE F F F",
        "COUNT 1 1 1",
        f"WIDTH {len(points)}",
        "HEIGHT 1",
        f"VIEWPOINT {' '.join(map(str, position))} 1 0 0 0",
        f"POINTS {len(points)}",
        "DATA binary\n",
    ]
    stream.write("\n".join(lines).encode())
    stream.write(points.tobytes())
