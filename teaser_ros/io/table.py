"""Tables as people save them. The first lines show the layout, and where they leave doubt we refuse."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from statistics import mode
from typing import BinaryIO

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .columns import UNIT, Schema
from .records import check_claim, check_count, truncated
from .rows import Layout
from .text import AMBIGUOUS_NUMBER, COMMENT, line_blocks, open_text, parse_number, split_cells

_SEPARATORS = (";", "\t", "|", ",", None)  # the first wins where two explain as many rows
_SAMPLE_ROWS, _WIDEST_ROW = 200, 64
_HEADER_PREFIX = re.compile(COMMENT.pattern + r"(\s*(columns|fields|format)\s*[:=]?\s)?", re.I)


class _Row:
    def __init__(self, line: int, cells: list[str]) -> None:
        self.line, self.cells = line, cells
        self.start = next((i for i, cell in enumerate(cells) if cell), 0)
        # The columns that hold a number or a missing value, and those of their cells that are not empty.
        self.numeric = [
            i for i in range(self.start, len(cells[:_WIDEST_ROW])) if parse_number(cells[i]) is not None
        ]
        self.numbers = [cells[i] for i in self.numeric if cells[i]]


def read_table(stream: BinaryIO, schema: Schema, limit: int, *, has_counts: bool = False) -> Array:
    """The schema's columns of every row. With `has_counts`, a lone number announces rows, as in PTS."""
    parts, held, claimed, layout = [], 0, 0, None
    with open_text(stream) as text:
        for first_line, lines in line_blocks(text):
            for i, line in enumerate(lines if has_counts else ()):
                if len(line) < 20 and (count := line.strip(" \t\n,;")).isdecimal():
                    claimed, lines[i] = claimed + int(count), "\n"
                    check_claim(claimed, limit)
            if layout is None:
                layout, first_line = _find_layout(lines, schema)
                lines = lines[first_line - 1 :]
            parts.append(layout.parse(lines, first_line))
            held += len(parts[-1])
            check_count(held, limit, schema.limit_name)
    if held < claimed:
        raise truncated(claimed, held)
    if not parts:
        raise InputError("the file is empty")
    return np.concatenate(parts)


def _find_layout(lines: list[str], schema: Schema) -> tuple[Layout, int]:
    """The layout, and the number of the line on which the data starts."""
    needed = len(schema.required)
    separator, rows = _find_separator(lines, needed)
    data = [row for row in rows if len(row.numbers) >= needed]
    if not data:  # a header alone is an empty table, and so are comments alone
        header = _find_header(lines, separator, schema)
        if rows and not header:
            shown = f"line {rows[0].line} is {lines[rows[0].line - 1].strip()[:60]!r}"
            raise InputError(f"no line has the {needed} numbers {' '.join(schema.required)}; {shown}")
        header = header or _Row(0, list(schema.required))
        columns = schema.find_columns(header.cells, header.line)
        return Layout(columns, len(header.cells), separator, ".", header.cells), header.line + 1
    columns = list(mode(tuple(row.numeric[:needed]) for row in data))
    typical = next(row for row in data if row.numeric[:needed] == columns)
    first = next(row for row in rows if row is typical or _is_data(row, typical))
    data = [row for row in data if row.line >= first.line]
    width = mode(len(row.cells) for row in data)
    if header := _find_header(lines[: first.line - 1], separator, schema):
        columns = schema.find_columns(header.cells, header.line)
        _check_header_fits(header, data, columns, width, separator)
    elif separator == "," and _is_pandas_header(first, data):
        return Layout(first.numeric[:needed], width, ",", ".", first.cells), first.line + 1
    else:
        _check_unnamed([row for row in rows if row.line < first.line][-1:], data, schema, separator)
    decimal = _decimal_mark([row.cells[i] for row in data for i in columns if i in row.numeric], separator)
    return Layout(columns, width, separator, decimal, header.cells if header else ()), first.line


def _find_separator(lines: list[str], needed: int) -> tuple[str | None, list[_Row]]:
    """The separator under which most lines have enough numbers, and the first rows as it splits them."""
    filled = (item for item in enumerate(lines, 1) if split_cells(item[1], ",") and split_cells(item[1], ";"))
    sample = list(itertools.islice(filled, _SAMPLE_ROWS))
    present = [mark for mark in _SEPARATORS if mark is None or any(mark in line for _, line in sample)]
    rows = {mark: [_Row(number, split_cells(line, mark)) for number, line in sample] for mark in present}
    full = {mark: [row.cells for row in rows[mark] if len(row.numbers) >= needed] for mark in present}
    best = max(present, key=lambda mark: len(full[mark]))
    if best == "\t" and len(full[None]) == len(full[best]) > 0:
        # Where tabs only line the columns up, an empty cell between two of them is no missing value.
        evenly_filled = len({sum(map(bool, cells)) for cells in full[best]}) == 1
        if evenly_filled and ("" in full[best][0][:3] or len(set(map(len, full[best]))) > 1):
            best = None
    return best, rows[best]


def _is_data(row: _Row, typical: _Row) -> bool:
    """A damaged first row must be reported. A title such as `Scan 3 2024` must be passed over."""
    if row.start in row.numeric and len(row.numbers) >= max(2, sum(map(bool, row.cells)) / 2):
        return True
    same_shape = len(row.cells) == len(typical.cells) and len(row.numbers) >= max(2, len(typical.numbers) - 1)
    return same_shape and (_has_decimals(row.numbers) or not _has_decimals(typical.numbers))


def _has_decimals(cells: list[str]) -> bool:
    return any("." in cell or "," in cell for cell in cells)


def _find_header(lines: list[str], separator: str | None, schema: Schema) -> _Row | None:
    """The last of the lines that name most columns. It may be a comment, or have another separator."""
    header, most = None, 2
    for number, line in list(enumerate(lines, 1))[-_SAMPLE_ROWS:]:
        prefix = _HEADER_PREFIX.match(line)
        line = line[prefix.end() :] if prefix else line
        for mark in (separator, None, ",", ";"):
            names = split_cells(line if mark else UNIT.sub("", line), mark)
            known = len(set(map(schema.role, names)) & set(schema.required))
            # A remark may mention x and y, so an unusual line counts only if it names every column.
            if known >= most and (known == len(schema.required) or not prefix and mark == separator):
                header, most = _Row(number, names), known
                break
    return header


def _is_pandas_header(first: _Row, data: list[_Row]) -> bool:
    """pandas heads unnamed columns 0, 1, 2 and so on."""
    names = first.cells[first.start :]
    numbered = first in data[:-1] and names == [str(i) for i in range(len(names))]
    return numbered and all("." in cell for cell in data[1].cells[-len(names) :][:3])


def _check_header_fits(
    header: _Row, data: list[_Row], columns: list[int], width: int, separator: str | None
) -> None:
    names = len(header.cells)
    filled = max(i + 1 for row in data for i, cell in enumerate(row.cells) if cell)
    split_decimals = separator == "," and not any(_has_decimals(row.cells) for row in data)
    row_names = filled == names + 1 and [row.cells[0] for row in data[:3]] in (list("123"), list("012"))
    # Coordinates in the first columns are safe even if later names hold spaces or are missing.
    leading = max(columns) < len(columns) and not split_decimals and not row_names
    if width <= max(columns) or not (names == width or separator and filled <= names or leading):
        hint = "; if those commas are decimal ones, separate the columns with semicolons" * split_decimals
        found = f"line {data[0].line} has {len(data[0].cells)}"
        raise InputError(f"the header on line {header.line} names {names} columns, but {found}{hint}")


def _check_unnamed(above: list[_Row], data: list[_Row], schema: Schema, separator: str | None) -> None:
    """Without a header the first numbers of each row are taken, unless something speaks against that."""
    needed, first = len(schema.required), data[0]
    if len(first.cells) > _WIDEST_ROW and len(data) <= needed + 1:
        raise InputError(f"line {first.line} has {len(first.cells)} columns; put one point on each line")
    for row in above:
        if {"lat", "latitude"} & {cell.lower() for cell in row.cells}:
            raise InputError(
                f"line {row.line} names latitudes, but degrees are no lengths; project them first"
            )
        if separator and len(row.cells) == len(first.cells) and all(row.cells[1:]) and first.numbers[needed:]:
            schema.find_columns(row.cells, row.line)  # a header with other names, which this refuses
    counts = [int(row.numbers[0][:19]) for row in data if row.numbers[0].isdecimal()]
    rising = len(counts) == len(data) > 2 and counts == sorted(set(counts))
    if rising and any(
        sum(_has_decimals([cell]) for cell in row.numbers[1 : needed + 1]) == needed for row in data
    ):
        raise InputError(
            f"the first column from line {first.line} on counts {counts[0]}, {counts[1]}, {counts[2]}, so it "
            f"may number the rows; add a header line, such as: id {' '.join(schema.required)}"
        )


def _decimal_mark(cells: list[str], separator: str | None) -> str:
    """The mark of the numbers that can be read in only one way. `Layout` refuses those in doubt."""
    marked = [cell for cell in cells if _has_decimals([cell])]
    if clear := Counter(max(".,", key=cell.rfind) for cell in marked if not AMBIGUOUS_NUMBER.fullmatch(cell)):
        return clear.most_common(1)[0][0]
    # With three decimals every number has a comma. With grouped thousands the small numbers have none.
    whole = any(cell.lstrip("+-0").isdecimal() for cell in cells)
    return "," if any("," in cell for cell in marked) and (separator == ";" or not whole) else "."
