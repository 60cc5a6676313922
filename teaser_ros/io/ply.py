"""Stanford's PLY: ASCII and both byte orders.

We parse it ourselves because plyfile is under the GPL, and the node must read a map with NumPy alone.
"""

from __future__ import annotations

import io
import itertools
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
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
    truncated,
    wanted_fields,
    whole_number,
)
from .rows import read_counted_rows

_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_OLD_TYPES = {"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I", "float": "f"}
_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_TYPES = {**_OLD_TYPES, "double": "d", "float16": "e", "float32": "f", "float64": "d"}
_TYPES |= dict(zip(_INTEGERS, "bBhHiIqQ", strict=True))


class _Property(NamedTuple):
    name: str
    code: str  # for the struct module and NumPy: the type of the number, or of a list's length
    item_size: int | None  # the bytes of one item, if the property is a list


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[_Property]

    @property
    def has_lists(self) -> bool:
        return any(item.item_size for item in self.properties)


def read(stream: BinaryIO, request: Request) -> CloudFile:
    encoding, elements, header_length = _read_header(stream)
    index = next((i for i, element in enumerate(elements) if element.name.lower() == "vertex"), None)
    if index is None:
        raise InputError("the header has no vertex element")
    before, vertices, after = elements[:index], elements[index], elements[index + 1 :]
    check_claim(vertices.rows, request.limit)
    find_axes([item.name for item in vertices.properties if not item.item_size])
    if encoding == "ascii":
        fields = _read_ascii(stream, before, vertices, after, header_length + 1, request)
    else:
        for element in before:
            _read_binary(stream, element, "before its vertices")
        fields = _read_binary(stream, vertices, "among its vertices")
        _check_complete(stream, after)
    has_faces = any(element.name.lower() == "face" and element.rows for element in elements)
    return cloud_from_fields(
        fields, request, [item.name for item in vertices.properties] + ["faces"] * has_faces
    )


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
        if keyword == "format" and words and words[0] in _BYTE_ORDERS:
            encoding = words[0]
        elif keyword == "element" and len(words) == 2 and encoding:
            elements.append(_Element(words[0], whole_number(words[1], f"the count on line {number}"), []))
        elif keyword == "property" and elements and (item := _parse_property(words, _BYTE_ORDERS[encoding])):
            elements[-1].properties.append(item)
        elif keyword in ("format", "element", "property", "end_header"):
            raise InputError(
                f"line {number} of the header makes no sense: {' '.join([keyword, *words])[:60]!r}"
            )


def _parse_property(words: list[str], order: str) -> _Property | None:
    if len(words) >= 2 and words[0] in _TYPES:
        return _Property(" ".join(words[1:]), order + _TYPES[words[0]], None)
    if (
        len(words) == 4
        and words[0] == "list"
        and words[2] in _TYPES
        and _TYPES.get(words[1], "f") not in "efd"
    ):
        return _Property(words[3], order + _TYPES[words[1]], struct.calcsize(order + _TYPES[words[2]]))
    return None


def _read_ascii(
    stream: BinaryIO,
    before: list[_Element],
    vertices: _Element,
    after: list[_Element],
    line: int,
    request: Request,
) -> dict[str, Array]:
    names = [item.name for item in vertices.properties]
    with io.TextIOWrapper(stream, "utf-8", "replace") as text:
        filled = filter(str.strip, text)
        line += _skip_lines(filled, before, "before its vertices")
        if vertices.has_lists:
            with damaged("a vertex is not what the header describes"):
                rows = [
                    _ascii_row(row.split(), vertices)
                    for _, row in zip(range(vertices.rows), filled, strict=False)
                ]
            if len(rows) < vertices.rows:
                raise truncated(vertices.rows, len(rows))
            table: Array = np.array(rows).reshape(-1, len(names))
        else:
            columns = wanted_fields(names, request)
            table, _ = read_counted_rows(text, vertices.rows, len(names), columns, line)
            names = [names[column] for column in columns]
        _skip_lines(filled, after, "after its vertices")
    # Whole numbers get their stated type, which tells a colour's range. Decimals keep all their digits.
    codes = {
        item.name: item.code
        for item in vertices.properties
        if item.code[1] not in "efd" and item.name.lower() not in ("x", "y", "z")
    }
    return {
        name: column.astype(codes.get(name, float), copy=False)
        for name, column in zip(names, table.T, strict=True)
    }


def _skip_lines(lines: Iterator[str], elements: list[_Element], where: str) -> int:
    count = sum(element.rows for element in elements)
    if sum(1 for _ in zip(range(count), lines, strict=False)) < count:
        raise InputError(f"the file is truncated {where}")
    return count


def _ascii_row(words: list[str], element: _Element) -> list[float]:
    """One number for each property. A list gives its length."""
    row, position = [], 0
    for item in element.properties:
        row.append(float(words[position]))
        position += 1 + (abs(int(row[-1])) if item.item_size else 0)
    return row


def _read_binary(stream: BinaryIO, element: _Element, where: str) -> dict[str, Array]:
    if element.has_lists:
        rows = [_binary_row(stream, element, where) for _ in range(element.rows)]
        table = np.array(rows, float).reshape(-1, len(element.properties))
        return {item.name: column for item, column in zip(element.properties, table.T, strict=True)}
    offsets = [0, *itertools.accumulate(struct.calcsize(item.code) for item in element.properties)]
    fields = {item.name: (np.dtype(item.code), offsets[i]) for i, item in enumerate(element.properties)}
    return map_records(stream, element.rows, offsets[-1], fields)


def _check_complete(stream: BinaryIO, elements: list[_Element]) -> None:
    """Walking through faces is slow, so we do it only if the file is too short for rows like the first."""
    for element in elements:
        start, left = stream.tell(), bytes_left(stream)
        for row in range(element.rows):
            _binary_row(stream, element, "after its vertices")
            if row == 0 and element.rows * (stream.tell() - start) <= left:
                return


def _binary_row(stream: BinaryIO, element: _Element, where: str) -> list[float]:
    """One number for each property. A list gives its length."""
    row = []
    try:
        for _, code, item_size in element.properties:
            row.append(struct.unpack(code, stream.read(struct.calcsize(code)))[0])
            if item_size and len(stream.read(min(abs(row[-1]), 1 << 20) * item_size)) != row[-1] * item_size:
                raise struct.error
    except struct.error:
        raise InputError(f"the file is truncated {where}, or damaged there") from None
    return row


def write(stream: BinaryIO, cloud: CloudFile, dtype: str) -> None:
    """Binary, with coordinates of type `dtype`, and the intensity as PCL's point types have it."""
    columns = dict(zip("xyz", cloud.points.astype(dtype).T, strict=True))
    columns |= attribute_columns(cloud.attributes)
    if "intensity" in columns:
        columns["intensity"] = columns["intensity"].astype(np.float32)
    type_names = {np.dtype(code): name for name, code in reversed(_TYPES.items())}  # the oldest name of each
    properties = "".join(f"property {type_names[values.dtype]} {name}\n" for name, values in columns.items())
    count = len(cloud.points)
    stream.write(
        f"ply\nformat binary_little_endian 1.0\nelement vertex {count}\n{properties}end_header\n".encode()
    )
    stream.write(as_records(columns).tobytes())
