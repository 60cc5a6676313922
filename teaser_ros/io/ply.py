"""Stanford's PLY: ASCII and both byte orders. Only the vertices are kept."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .files import bytes_left
from .records import CloudFile, check_claim, find_axes, header_lines, read_records, truncated, whole_number
from .rows import read_counted_rows

_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_OLD_NAMES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES = {**_OLD_NAMES, "float": "f4", "double": "f8", "float16": "f2", "float32": "f4", "float64": "f8"} | {
    f"{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class _Property(NamedTuple):
    name: str
    dtype: np.dtype
    length: np.dtype | None  # the type of a list's length


@dataclass
class _Element:
    name: str
    rows: int
    properties: list[_Property] = field(default_factory=list)

    @property
    def has_lists(self) -> bool:
        return any(item.length is not None for item in self.properties)

    @property
    def sizes(self) -> list[int]:
        """The bytes of each property, where every list is empty."""
        return [(item.dtype if item.length is None else item.length).itemsize for item in self.properties]


def read(stream: BinaryIO, limit: int) -> CloudFile:
    encoding, elements, lines = _read_header(stream)
    place = next((i for i, element in enumerate(elements) if element.name.lower() == "vertex"), None)
    if place is None:
        raise InputError("the header has no vertex element")
    before, vertices, after = elements[:place], elements[place], elements[place + 1 :]
    check_claim(vertices.rows, limit)
    axes = find_axes([item.name for item in vertices.properties])
    if any(vertices.properties[axis].length is not None for axis in axes):
        raise InputError("x, y and z must be numbers, not lists")
    if encoding == "ascii":
        points = _read_ascii(stream, before, vertices, axes, lines)
        cut = bool(after) and _count_lines(stream) < lines + sum(element.rows for element in elements)
    else:
        for element in before:
            _skip(stream, element)
        points = _read_binary(stream, vertices, axes)
        cut = bool(after) and _is_cut(stream, after)
    if cut:
        raise InputError("the file is truncated after its vertices")
    return CloudFile(points)


def _count_lines(stream: BinaryIO) -> int:
    stream.seek(0)
    count, last = 0, b""
    while block := stream.read(1 << 20):
        count, last = count + (block.count(b"\n") or block.count(b"\r")), block[-1:]
    return count + (last not in b"\r\n")


def _is_cut(stream: BinaryIO, rest: list[_Element]) -> bool:
    """Whether the elements after the vertices are surely incomplete. Walking through faces would be slow."""
    start, left, faces = stream.tell(), bytes_left(stream), rest[0]
    if sum(element.rows * sum(element.sizes) for element in rest) > left:
        return True
    if not (faces.rows and faces.properties[0].length is not None):
        return False
    length = np.frombuffer(_read_row(stream, faces)[0], np.uint8)
    step = stream.tell() - start
    if faces.rows * step <= left:
        return False
    rows = np.memmap(stream, np.uint8, "r", start, (left // step, step))
    return bool((rows[:, : len(length)] == length).all())  # else some faces have fewer corners than the first


def _read_header(stream: BinaryIO) -> tuple[str, list[_Element], int]:
    lines = header_lines(stream, "end_header")
    if next(lines)[1][0].lower() != "ply":
        raise InputError("this is no PLY file: it does not start with ply")
    encoding = ""
    elements: list[_Element] = []
    while True:
        number, (keyword, *words) = next(lines)
        if keyword == "end_header" and encoding:
            return encoding, [element for element in elements if element.properties], number
        if keyword == "format" and words and words[0] in _ORDERS:
            encoding = words[0]
        elif keyword == "element" and len(words) == 2 and encoding:
            elements.append(_Element(words[0], whole_number(words[1], f"the count on line {number}")))
        elif keyword == "property" and elements and (item := _property(words, _ORDERS[encoding])):
            elements[-1].properties.append(item)
        elif keyword in ("format", "element", "property", "end_header"):
            raise InputError(
                f"line {number} of the header makes no sense: {' '.join([keyword, *words])[:60]!r}"
            )


def _property(words: list[str], order: str) -> _Property | None:
    if len(words) >= 2 and words[0] in _TYPES:
        return _Property(" ".join(words[1:]), np.dtype(order + _TYPES[words[0]]), None)
    if len(words) == 4 and words[0] == "list" and words[2] in _TYPES and _TYPES.get(words[1], "f")[0] != "f":
        return _Property(words[3], np.dtype(order + _TYPES[words[2]]), np.dtype(order + _TYPES[words[1]]))
    return None


def _read_ascii(
    stream: BinaryIO, before: list[_Element], vertices: _Element, axes: list[int], line: int
) -> Array:
    skipped = sum(element.rows for element in before)
    while skipped:
        if not (text := stream.readline()):
            raise InputError("the file is truncated before its vertices")
        skipped, line = skipped - bool(text.strip()), line + 1
    if vertices.has_lists:
        return _read_ascii_lists(stream, vertices, axes, line + 1)
    return read_counted_rows(stream, vertices.rows, len(vertices.properties), axes, line + 1, last=False)


def _read_ascii_lists(stream: BinaryIO, vertices: _Element, axes: list[int], first_line: int) -> Array:
    rows = []
    for number, text in zip(range(first_line, first_line + vertices.rows), stream, strict=False):
        words, starts = text.split(), [0]
        try:
            for item in vertices.properties:
                starts.append(starts[-1] + 1 + (0 if item.length is None else abs(int(words[starts[-1]]))))
            rows.append([float(words[starts[axis]]) for axis in axes])
        except (ValueError, IndexError):
            raise InputError(f"line {number} is not the vertex that the header describes") from None
    if len(rows) < vertices.rows:
        raise truncated(vertices.rows, len(rows))
    return np.array(rows).reshape(-1, 3)


def _read_binary(stream: BinaryIO, vertices: _Element, axes: list[int]) -> Array:
    sizes, kinds = vertices.sizes, [vertices.properties[axis].dtype for axis in axes]
    if not vertices.has_lists:
        offsets = [sum(sizes[:axis]) for axis in axes]
        return read_records(stream, vertices.rows, sum(sizes), list(zip(kinds, offsets, strict=True)))
    packed = bytearray()
    for _ in range(vertices.rows):
        values = _read_row(stream, vertices)
        packed += b"".join(values[axis] for axis in axes)
    records = np.frombuffer(packed, list(zip("xyz", kinds, strict=True)))
    return np.column_stack([records[axis].astype(float) for axis in "xyz"])


def _skip(stream: BinaryIO, element: _Element) -> None:
    size = element.rows * sum(element.sizes)
    if size > bytes_left(stream):
        raise InputError("the file is truncated before its vertices")
    if not element.has_lists:
        stream.seek(size, os.SEEK_CUR)
        return
    for _ in range(element.rows):
        _read_row(stream, element)


def _read_row(stream: BinaryIO, element: _Element) -> list[bytes]:
    """The bytes of each number in one row that has lists, which are passed over."""
    values = []
    for item in element.properties:
        size = (item.dtype if item.length is None else item.length).itemsize
        values.append(stream.read(size))
        whole = len(values[-1]) == size
        if whole and item.length is not None:
            size = int(np.frombuffer(values[-1], item.length)[0]) * item.dtype.itemsize
            whole = 0 <= size < 1 << 24 and len(stream.read(size)) == size
        if not whole:
            raise InputError(f"the file is truncated or damaged inside its {element.name[:30]} element")
    return values


def write(stream: BinaryIO, points: Array) -> None:
    properties = "".join(f"property double {axis}\n" for axis in "xyz")
    header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(points)}\n{properties}end_header\n"
    stream.write(header.encode())
    stream.write(points.astype("<f8").tobytes())
