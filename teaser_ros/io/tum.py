"""Trajectories: TUM's `seconds x y z qx qy qz qw` on each line, or KITTI's rows of a matrix."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..geometry import rotation_from_quaternion, transform_from
from .columns import UNIT, pose_axis
from .files import PathLike, reading, replacing
from .poses import pose_from_row
from .text import HEADER_PREFIX, line_blocks, open_text, parse_number, plain_number, split_cells
from .writing import tum_line

MAX_POSES = 5_000_000
_TUM, _KITTI = (8,), (12, 16)  # the numbers on a line
_SEPARATORS = (None, ",", ";", "|", "\t")
_TIME = re.compile(r"time|stamp|sec|nano|^\W*(t|[mun]?s)\W*$", re.I)
_LATEST_STAMP_S = 9e9  # its nanoseconds still fit in an int64
_QUATERNION_TOLERANCE = 0.02  # of its length, which allows for two decimals


class Trajectory(NamedTuple):
    stamps_ns: Array  # (N,) int64, in the file's order
    poses: Array  # (N, 4, 4)


class _WideTable(NamedTuple):
    """One whose header names more columns than a pose has."""

    separator: str | None
    width: int
    order: list[int]

    def pick(self, line: str) -> tuple[list[str], list[float]]:
        """The pose's cells in TUM's order, and the numbers among them."""
        cells = split_cells(line, self.separator)
        if len(cells) < self.width or any(cells[self.width :]):
            return cells, []
        cells = [cells[column] for column in self.order]
        return cells, [value for value in map(parse_number, cells) if value is not None]


def write_tum(path: PathLike, stamps_ns: Iterable[int], poses: Iterable[Array]) -> None:
    with replacing(path) as stream:
        for stamp_ns, pose in zip(stamps_ns, poses, strict=True):
            stream.write(tum_line(int(stamp_ns), pose).encode())


def read_tum(path: PathLike) -> Trajectory:
    """A header may reorder the columns, and name more. Comments, empty lines and titles are passed over."""
    return Trajectory(*_read(path, _TUM))


def read_poses(path: PathLike) -> tuple[Array | None, Array]:
    """The stamps and poses of a TUM file, or None and the poses of a KITTI file."""
    stamps_ns, poses = _read(path, _TUM + _KITTI)
    return stamps_ns if len(stamps_ns) else None, poses


def _read(path: PathLike, widths: tuple[int, ...]) -> tuple[Array, Array]:
    stamps_ns, poses, titles, order = list[int](), list[Array](), list[tuple[int, str]](), list[int]()
    wide = None
    with reading(path) as stream, open_text(stream) as text:
        for first_line, lines in line_blocks(text):
            for number, line in enumerate(lines, first_line):
                cells, values = _split_numbers(line, widths)
                if not poses and _is_title(cells, values):
                    titles = [*titles[-200:], (number, line)]
                    continue
                if not cells:
                    continue
                if wide := wide if poses else _wide_table(titles, line):
                    (cells, values), widths, order = wide.pick(line), _TUM, list(range(8))
                if len(cells) not in widths or len(values) != len(cells) or not np.isfinite(values).all():
                    raise InputError(f"line {number} is not {_expected(widths)}: {line.strip()[:60]!r}")
                widths = (len(values),)
                if widths == _TUM:
                    order = order or _column_order(titles)
                    stamps_ns.append(_stamp_ns(cells[order[0]], values[order[0]], number))
                    poses.append(_pose([values[column] for column in order[1:]], number))
                else:
                    poses.append(pose_from_row(values, number))
            if len(poses) > MAX_POSES:
                raise InputError(f"it has more than the limit of {MAX_POSES:,} poses")
        if not poses:
            raise InputError("it holds no poses")
    return np.array(stamps_ns, np.int64), np.array(poses)


def _expected(widths: tuple[int, ...]) -> str:
    return " or ".join(
        "the 8 numbers seconds x y z qx qy qz qw" if width == 8 else f"the {width} numbers of a KITTI pose"
        for width in widths[:2]
    )


def _split_numbers(line: str, widths: tuple[int, ...]) -> tuple[list[str], list[float]]:
    """The filled cells and the numbers among them, under the separator that gives most numbers."""
    best: tuple[list[str], list[float]] | None = None
    for separator in _SEPARATORS:
        cells = list(filter(None, split_cells(line, separator)))
        values = [value for value in map(parse_number, cells) if value is not None]
        if not cells or len(cells) == len(values) and len(cells) in widths:
            return cells, values
        best = best if best and len(best[1]) >= len(values) else (cells, values)
    return best or ([], [])


def _is_title(cells: list[str], values: list[float]) -> bool:
    return len(values) <= len(cells) / 2 and len(values) < 6 or len(cells) == 1


def _names(title: str) -> Iterator[list[str]]:
    """A title's cells, under each separator."""
    title = title[prefix.end() :] if (prefix := HEADER_PREFIX.match(title)) else title
    return (split_cells(UNIT.sub("", title), separator) for separator in _SEPARATORS)


def _wide_table(titles: list[tuple[int, str]], first_row: str) -> _WideTable | None:
    for _, title in reversed(titles):
        for names in _names(title):
            if sum(map(bool, names)) > 8 and (order := _named_order(names)):
                for separator in _SEPARATORS:
                    if len((table := _WideTable(separator, len(names), order)).pick(first_row)[1]) == 8:
                        return table
    return None


def _column_order(titles: list[tuple[int, str]]) -> list[int]:
    """The columns of the stamp, x, y, z, qx, qy, qz and qw, by the last title that names any."""
    for number, line in reversed(titles):
        for cells in _names(line):
            names = list(filter(None, cells))
            only_remarks_follow = len(names) >= 8 and not any(map(pose_axis, names[8:]))
            if only_remarks_follow and (order := _named_order(names[:8])):
                return order
            named = {at: found[1] for at, name in enumerate(names) if (found := pose_axis(name))}
            if len(names) == 8 and len(named) > 2 and any(" xyzxyzw"[at] != named[at] for at in named):
                raise _unclear_order(number)
        axes = "".join(found[1] for word in re.findall(r"[\w.]+", line) if (found := pose_axis(word)))
        is_unusual = axes not in ("xyzxyzw", "xyzw") and (len(axes) > 5 or len(axes) > 3 and "w" in axes)
        if is_unusual or re.search(r"\bwxyz\b|\bq\w*[01]\W+q\w*[12]\W+q\w*[23]\b", line, re.I):
            raise _unclear_order(number)
    return list(range(8))


def _unclear_order(number: int) -> InputError:
    return InputError(
        f"line {number} seems to put the columns in another order than TUM's; "
        "name each of them there, as time, x, y, z, qx, qy, qz or qw"
    )


def _named_order(names: list[str]) -> list[int] | None:
    """The quaternion's names share the stem of w. Where the stems do not tell, the position comes first."""
    found = {column: axis for column, name in enumerate(names) if (axis := pose_axis(name))}
    if sorted(axis for _, axis in found.values()) != sorted("xyzxyzw"):
        return None
    scalar, stem = next((column, stem) for column, (stem, axis) in found.items() if axis == "w")
    vector = [column for column in found if column != scalar and found[column][0] == stem]
    if len(vector) != 3:
        vector = [column for column in found if column != scalar][3:]
        if any(found[column][0] not in ("", "t", "p") for column in found.keys() - {scalar, *vector}):
            return None
    position = [column for column in found if column not in (scalar, *vector)]
    order = [column for group in (position, vector) for column in sorted(group, key=lambda at: found[at][1])]
    if "".join(found[column][1] for column in order) != "xyzxyz":
        return None
    others = [column for column in range(len(names)) if column not in found]
    stamps = others if len(others) == 1 else [column for column in others if _TIME.search(names[column])]
    return [*stamps, *order, scalar] if len(stamps) == 1 else None


def _stamp_ns(cell: str, seconds: float, number: int) -> int:
    if abs(seconds) > _LATEST_STAMP_S:
        raise InputError(f"line {number} has the stamp {cell[:30]}, but stamps must be in seconds")
    return round(Decimal(plain_number(cell) or 0) * 10**9)  # a float would lose the nanoseconds


def _pose(values: list[float], number: int) -> Array:
    if abs(np.linalg.norm(values[3:]) - 1) > _QUATERNION_TOLERANCE:
        raise InputError(f"qx, qy, qz and qw on line {number} are no unit quaternion")
    return transform_from(rotation_from_quaternion(values[3:]), values[:3])
