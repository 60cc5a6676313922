"""Rows of numbers in a known layout: by NumPy where they are clean, and one by one where they are not."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .records import truncated
from .text import as_text, blocks, is_two_faced, number

COMMENT = re.compile(r"[\s\"\ufeff]*(#(?!N/A)|//|%)+")
_REMARK = re.compile(r"\s(#(?!N/A)|//).*")
_WIDEST_FAST_ROW = 2000


def split(line: str, separator: str | None) -> list[str]:
    """The cells of a line, without quotes or padding."""
    line = line.replace("\ufeff", "").rstrip("\x1a")
    if '"' in line and len(line) < csv.field_size_limit():
        spaced = line if separator else " ".join(line.split())
        cells = next(csv.reader([spaced], delimiter=separator or " ", skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip().strip("'") for cell in cells]


def data_cells(line: str, separator: str | None) -> list[str]:
    """The same without comments. A line that holds nothing has no cells."""
    if COMMENT.match(line):
        return []
    cells = split(line if separator and '"' in line else _REMARK.sub("", line), separator)
    return cells if any(cells) else []


@dataclass(frozen=True)
class Layout:
    columns: tuple[int, ...]  # the ones to keep, in order
    width: int
    separator: str | None = None  # None: any white space
    decimal: str = "."
    header: tuple[str, ...] = ()

    def parse(self, lines: list[str], block: str, first_line: int) -> Array:
        """The kept columns of `lines`, which all come from `block`."""
        clean = self._parse_clean(lines, block)
        if clean is not None:
            return clean
        rows = []
        for line_number, line in enumerate(lines, first_line):
            cells = data_cells(line, self.separator)
            if cells and tuple(cells) != self.header:  # files that were joined repeat their header
                self._check_width(cells, line_number, ended=block.endswith("\n") or line is not lines[-1])
                rows.append([self._value(cells[column], line_number) for column in self.columns])
        return np.array(rows, float).reshape(-1, len(self.columns))

    def _parse_clean(self, lines: list[str], block: str) -> Array | None:
        for mark in filter(block.__contains__, "#%/"):
            lines = [line for line in lines if mark not in line or not COMMENT.match(line)]
        if self.width > _WIDEST_FAST_ROW or not any(line.strip() for line in lines):
            return None
        if self.decimal == ",":
            if "." in block and any("." in line for line in lines) or self.separator == ",":
                return None
            lines = "\n".join(lines).replace(",", ".").split("\n")
        quoting: dict[str, Any] = {"quotechar": '"'} if '"' in block else {}  # before NumPy 1.23, a TypeError
        # Other columns are cut to one character: that checks the width, and costs almost nothing.
        dtype = [(str(i), "f8" if i in self.columns else "U1") for i in range(self.width)]
        try:
            table = np.loadtxt(lines, dtype, comments=None, delimiter=self.separator, ndmin=1, **quoting)
        except (ValueError, IndexError, TypeError):
            return None
        if (
            quoting and len(table) < len(lines) and len(table) < sum(map(bool, lines))
        ):  # an open quote has swallowed lines
            return None
        return np.column_stack([table[str(column)] for column in self.columns])

    def _check_width(self, cells: list[str], line_number: int, ended: bool) -> None:
        """Notes may follow a row, and a named table's last cells may be left out. Else columns have moved."""
        if len(cells) >= self.width:
            surplus = next((cell for cell in cells[self.width :] if cell), None)
            named = len(cells) <= len(self.header)
            if surplus is None or named or number(surplus) is None:
                return
        elif self.separator and self.header and ended and len(cells) > max(self.columns):
            return
        cause = "; is the file truncated?" if len(cells) < self.width and not ended else ""
        shown = (self.separator or " ").join(cells)[:60]
        raise InputError(f"line {line_number} has {len(cells)} columns, not {self.width}: {shown!r}{cause}")

    def _value(self, cell: str, line_number: int) -> float:
        value = number(cell)
        if value is None:
            raise InputError(f"line {line_number} has {cell[:40]!r} where a number belongs")
        if self.decimal not in cell and is_two_faced(cell):
            raise two_faced(cell, line_number)
        return value


def two_faced(cell: str, line_number: int) -> InputError:
    return InputError(
        f"line {line_number} has {cell!r}, which may have decimals or grouped thousands; "
        "save every number with a decimal point and no grouping"
    )


def read_counted_rows(
    stream: BinaryIO, count: int, width: int, columns: Sequence[int], first_line: int, *, last: bool
) -> Array:
    """The `count` rows that a PCD or PLY header announces. `last`: no other data may follow them."""
    parts, held = [np.empty((0, 3))], 0
    with as_text(stream) as text:
        for start, block, lines in blocks(text, first_line):
            # Programs that ran in another locale write decimal commas even here.
            layout = Layout(tuple(columns), width, decimal="," if "," in block and "." not in block else ".")
            while lines and (held < count or last):
                taken = len(lines) if last else count - held
                parts.append(layout.parse(lines[:taken], block, start))
                held, start, lines = held + len(parts[-1]), start + taken, lines[taken:]
            if held > count:
                raise InputError(f"it holds more than the {count:,} points that its header claims")
            if held == count and not last:
                break
    if held < count:
        raise truncated(count, held)
    return np.concatenate(parts)
