"""E57 and PTX, in which a surveyor's scanner keeps several scans, each with the pose of its station."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any, BinaryIO, TextIO

import numpy as np

from ..arrays import Array, as_finite
from ..errors import InputError, require
from ..geometry import apply, as_rotation, inverse, rotation_from_quaternion, transform_from
from .cloud_file import CloudFile
from .files import damaged
from .records import Request, check_claim, cloud_from_fields, whole_number
from .rows import read_counted_rows
from .text import open_text, parse_number, split_cells

E57_MAGIC = b"ASTM-E57"
_PTX_FIELDS = ("x", "y", "z", "intensity", "red", "green", "blue")
_PTX_HEADER_WIDTHS = (
    1,
    1,
    3,
    3,
    3,
    3,
    4,
    4,
    4,
    4,
)  # the grid's size, the scanner's position and axes, a matrix


def read_e57(stream: BinaryIO, request: Request) -> Generator[CloudFile, None, None]:
    pye57 = require("pye57", "e57", "reading E57")
    with damaged("the E57 file is damaged or truncated"), pye57.E57(stream.name) as file:
        for index in range(file.scan_count):
            header = file.get_header(index)
            check_claim(header.point_count, request.limit)
            pose = _e57_pose(header.node)
            scan = cloud_from_fields(_e57_fields(file, index), request)
            # A file whose scans were merged has no pose, and the origin is then no station.
            yield replace(scan, pose=pose, viewpoint=None if np.array_equal(pose, np.eye(4)) else np.zeros(3))


def _e57_fields(file: Any, index: int) -> dict[str, Array]:
    """The valid points in the scanner's frame. pye57 converts spherical coordinates."""
    if not file.get_header(index).point_count:
        return dict.fromkeys("xyz", np.empty(0))
    data = file.read_scan(index, intensity=True, colors=True, transform=False, ignore_missing_fields=True)
    return {name.removeprefix("cartesian"): values for name, values in data.items()}


def _e57_pose(scan: Any) -> Array:
    """By name, since pye57 takes the parts of a quaternion in whatever order the file has them."""

    def numbers(part: str, names: str, default: list[float]) -> list[float]:
        if not (scan.isDefined("pose") and scan["pose"].isDefined(part)):
            return default
        return [scan["pose"][part][name].value() for name in names]

    quaternion, position = numbers("rotation", "xyzw", [0, 0, 0, 1]), numbers("translation", "xyz", [0, 0, 0])
    rotation = rotation_from_quaternion(quaternion) if any(quaternion) else np.eye(3)
    return as_finite(transform_from(rotation, position), "a scan's pose", (4, 4))


def read_ptx(stream: BinaryIO, request: Request) -> Generator[CloudFile, None, None]:
    with open_text(stream) as text:
        lines = _NumberedLines(text)
        while header := list(itertools.islice(lines.filled(), len(_PTX_HEADER_WIDTHS))):
            count, position, pose = _ptx_header(header)
            check_claim(count, request.limit)
            number, first = next(lines.filled(), (0, "")) if count else (0, "")
            width = max(len(split_cells(first, None)), 3)
            names = _PTX_FIELDS[: width if request.attributes and width in (4, 7) else 3]
            table, lines.number = read_counted_rows(
                itertools.chain([first] if first else [], text),
                count,
                width,
                range(len(names)),
                number or lines.number + 1,
            )
            table = table[table[:, :3].any(axis=1)]  # the grid keeps a missed ray as 0 0 0
            scan = cloud_from_fields(dict(zip(names, table.T, strict=True)), request)
            yield replace(
                scan, pose=pose, viewpoint=apply(inverse(pose), position) if position.any() else np.zeros(3)
            )


class _NumberedLines:
    def __init__(self, text: TextIO) -> None:
        self.text, self.number = text, 0

    def filled(self) -> Iterator[tuple[int, str]]:
        for line in self.text:
            self.number += 1
            if split_cells(line, None):
                yield self.number, line


def _ptx_header(lines: list[tuple[int, str]]) -> tuple[int, Array, Array]:
    """The number of points, the scanner's position in the file's frame, and T_file_scan."""
    rows = []
    for (number, line), width in zip(lines, _PTX_HEADER_WIDTHS, strict=False):
        rows.append([parse_number(cell) for cell in split_cells(line, None)])
        if len(rows[-1]) != width or None in rows[-1]:
            raise InputError(
                f"line {number} must hold {width} number{'s' * (width > 1)} of a PTX scan's header, not "
                f"{line.strip()[:60]!r}"
            )
    if len(rows) < len(_PTX_HEADER_WIDTHS):
        raise InputError(f"the file is truncated inside the header that starts on line {lines[0][0]}")
    columns, height = (
        whole_number(split_cells(line, None)[0], f"line {number}") for number, line in lines[:2]
    )
    name = f"the matrix from line {lines[6][0]} on"
    matrix = as_finite(rows[6:], name, (4, 4))
    pose = matrix if matrix[:3, 3].any() else matrix.T  # PTX puts the translation in the last row
    as_rotation(pose[:3, :3], name)
    return columns * height, as_finite(rows[2], f"line {lines[2][0]}", (3,)), pose
