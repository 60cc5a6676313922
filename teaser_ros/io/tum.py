"""Trajectories in the TUM format, which evo reads: `seconds x y z qx qy qz qw` on each line."""

from __future__ import annotations

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..geometry import rotation_from_quaternion, transform_from
from .files import PathLike, reading, replacing
from .text import line_blocks, open_text, parse_number, split_cells
from .writing import tum_line

_SCALAR_FIRST = re.compile(r"q\w{0,12}[._]?w\W.{0,20}q\w{0,12}[._]?x", re.I)
MAX_POSES = 5_000_000
_LATEST_STAMP_S = 9e9  # its nanoseconds still fit in an int64
_QUATERNION_TOLERANCE = 0.02  # of its length, which allows for two decimals


class Trajectory(NamedTuple):
    stamps_ns: Array  # (N,) int64, in the file's order
    poses: Array  # (N, 4, 4)


def write_tum(path: PathLike, stamps_ns: Iterable[int], poses: Iterable[Array]) -> None:
    with replacing(path) as stream:
        for stamp_ns, pose in zip(stamps_ns, poses, strict=True):
            stream.write(tum_line(int(stamp_ns), pose).encode())


def read_tum(path: PathLike) -> Trajectory:
    """Comments, empty lines, and titles above the first pose are passed over."""
    stamps_ns, poses = list[int](), list[Array]()
    with reading(path) as stream, open_text(stream) as text:
        for first_line, lines in line_blocks(text):
            for number, line in enumerate(lines, first_line):
                cells, values = _split_numbers(line)
                if not poses and _SCALAR_FIRST.search(line):
                    raise InputError(f"line {number} puts qw first, but the TUM format has it last")
                if not cells or not poses and _is_title(cells, values):
                    continue
                if len(cells) != 8 or len(values) != 8 or not np.isfinite(values).all():
                    raise InputError(
                        f"line {number} is not the 8 numbers seconds x y z qx qy qz qw: {line.strip()[:60]!r}"
                    )
                stamps_ns.append(_stamp_ns(cells[0], values[0], number))
                poses.append(_pose(values[1:], number))
            if len(poses) > MAX_POSES:
                raise InputError(f"it has more than the limit of {MAX_POSES:,} poses")
        if not poses:
            raise InputError("it holds no poses")
    return Trajectory(np.array(stamps_ns, np.int64), np.array(poses))


def _split_numbers(line: str) -> tuple[list[str], list[float]]:
    """The filled cells and the numbers among them, under the separator that gives most numbers."""
    best: tuple[list[str], list[float]] | None = None
    for separator in (None, ",", ";", "|"):
        cells = list(filter(None, split_cells(line, separator)))
        values = [value for value in map(parse_number, cells) if value is not None]
        if not cells or len(cells) == len(values) == 8:
            return cells, values
        best = best if best and len(best[1]) >= len(values) else (cells, values)
    return best or ([], [])


def _is_title(cells: list[str], values: list[float]) -> bool:
    return len(values) <= len(cells) / 2 and len(values) < 6 or len(cells) == 1


def _stamp_ns(cell: str, seconds: float, number: int) -> int:
    if abs(seconds) > _LATEST_STAMP_S:
        raise InputError(f"line {number} has the stamp {cell[:30]}, but stamps must be in seconds")
    try:
        return round(Decimal(cell.replace(",", ".")) * 10**9)  # a float would lose the nanoseconds
    except ArithmeticError:
        return round(seconds * 1e9)


def _pose(values: list[float], number: int) -> Array:
    if abs(np.linalg.norm(values[3:]) - 1) > _QUATERNION_TOLERANCE:
        raise InputError(f"the last four numbers on line {number} are no unit quaternion")
    return transform_from(rotation_from_quaternion(values[3:]), values[:3])
