"""Rows of numbers in a known layout. NumPy parses clean blocks, and the others are read line by line."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .records import truncated
from .text import AMBIGUOUS_NUMBER, COMMENT, parse_number, split_cells


@dataclass(frozen=True)
class Layout:
    columns: Sequence[int]  # the ones to keep, in order
    width: int
    separator: str | None = None  # None stands for any white space
    decimal: str = "."
    header: Sequence[str] = ()
    extras: Sequence[int] = ()  # further columns to keep, in which anything but a number is a missing value

    def parse(self, lines: list[str], first_line: int) -> Array:
        """The kept columns of `lines`."""
        try:
            return self._parse_with_numpy(lines)
        except (ValueError, IndexError, TypeError):  # NumPy before 1.23 takes no quotechar
            rows = [self._parse_line(line, number) for number, line in enumerate(lines, first_line)]
            return np.array([row for row in rows if row], float).reshape(
                -1, len(self.columns) + len(self.extras)
            )

    def _parse_with_numpy(self, lines: list[str]) -> Array:
        block = "".join(lines)
        for mark in filter(block.__contains__, "#%/"):
            lines = [line for line in lines if mark not in line or not COMMENT.match(line)]
            block = "".join(lines)
        if not block.strip() or self.decimal == "," and ("." in block or self.separator == ","):
            raise ValueError("NumPy would warn about an empty block, or misread grouped thousands")
        lines = block.replace(",", ".").split("\n") if self.decimal == "," else lines
        quoting: dict[str, Any] = {"quotechar": '"'} if '"' in block else {}
        # The other columns are cut to one character, which checks each row's width at almost no cost.
        kept = [*self.columns, *self.extras]
        dtype = [(str(i), "f8" if i in kept else "U1") for i in range(self.width)]
        table = np.loadtxt(lines, dtype, comments=None, delimiter=self.separator, ndmin=1, **quoting)
        if quoting and len(table) < len(lines) - lines.count("\n") - lines.count(""):
            raise ValueError("an open quote has swallowed lines")
        return np.column_stack([table[str(column)] for column in kept])

    def _parse_line(self, line: str, number: int) -> list[float]:
        cells = split_cells(line, self.separator)
        if not cells or cells == self.header:  # files that were joined repeat their header
            return []
        # Words may follow a row, and a row under a header may leave out its last cells.
        surplus = next(filter(None, cells[max(self.width, len(self.header)) :]), "no number")
        may_be_short = self.separator and self.header and line.endswith("\n")
        if parse_number(surplus) is not None or len(cells) <= (
            max(self.columns) if may_be_short else self.width - 1
        ):
            cause = "; is the file truncated?" if len(cells) < self.width and line[-1] != "\n" else ""
            raise InputError(
                f"line {number} has {len(cells)} columns, not {self.width}: {line.strip()[:60]!r}{cause}"
            )
        extras = (parse_number(cells[column]) if column < len(cells) else None for column in self.extras)
        values = [self._parse_cell(cells[column], number) for column in self.columns]
        return values + [np.nan if value is None else value for value in extras]

    def _parse_cell(self, cell: str, number: int) -> float:
        value = parse_number(cell)
        if value is None:
            raise InputError(f"line {number} has {cell[:40]!r} where a number belongs")
        if self.decimal not in cell and AMBIGUOUS_NUMBER.fullmatch(cell):
            raise InputError(
                f"line {number} has {cell!r}, which may have decimals or grouped thousands; "
                "save every number with a decimal point and no grouping"
            )
        return value


def read_counted_rows(
    text: Iterator[str], count: int, width: int, columns: Sequence[int], first_line: int
) -> tuple[Array, int]:
    """The next `count` rows, as a header announces them, and the number of the last line that was read."""
    parts: list[Array] = [np.empty((0, len(columns)))]
    held = 0
    while lines := list(itertools.islice(text, min(count - held, 1 << 13))):
        block = "".join(lines)
        # Programs that ran in another locale write decimal commas even here.
        layout = Layout(columns, width, decimal="," if "," in block and "." not in block else ".")
        parts.append(layout.parse(lines, first_line))
        held, first_line = held + len(parts[-1]), first_line + len(lines)
    if held < count:
        raise truncated(count, held)
    return np.concatenate(parts), first_line - 1
