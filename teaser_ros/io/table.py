"""Tables as people save them. The first lines show the layout; where they leave doubt, nothing is guessed."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from typing import BinaryIO, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .columns import UNIT, Schema
from .records import check_claim, check_count, truncated
from .rows import COMMENT, Layout, data_cells, split, two_faced
from .text import as_text, blocks, is_two_faced, number

_SEPARATORS = (";", "\t", "|", ",", None)  # the first wins where two explain as many rows
_SAMPLE_ROWS = 200
_COUNT_LINE = re.compile(r"\s*(\d{1,18})[\s,;]*", re.A)


class _Row(NamedTuple):
    line: int
    cells: list[str]
    numeric: tuple[int, ...]  # the columns that hold a number, or a mark for a missing one


def read_table(stream: BinaryIO, schema: Schema, limit: int, *, counted: bool = False) -> Array:
    """The schema's columns of every row. `counted`: a number alone on a line announces rows, as in PTS."""
    parts: list[Array] = []
    held = claimed = 0
    layout, start = None, 1
    with as_text(stream) as text:
        for first_line, block, lines in blocks(text):
            if layout is None:
                claimed += _take_counts(lines, limit, slice(_SAMPLE_ROWS)) if counted else 0
                layout, start = _find_layout(lines, schema)
                first_line, lines = start, lines[start - 1 :]
            try:
                parts.append(layout.parse(lines, block, first_line))
            except InputError:
                if not (counted and (more := _take_counts(lines, limit, slice(None)))):
                    raise
                claimed += more
                parts.append(layout.parse(lines, block, first_line))
            held += len(parts[-1])
            check_count(held, limit, schema.limit_name)
    if held < claimed:
        raise truncated(claimed, held)
    if not parts:
        raise InputError("the file is empty")
    return np.concatenate(parts)


def _take_counts(lines: list[str], limit: int, among: slice) -> int:
    """The sum of the lines that announce a scan's rows, which are blanked."""
    total = 0
    for place in range(len(lines))[among]:
        if count := _COUNT_LINE.fullmatch(lines[place]):
            total, lines[place] = total + int(count[1]), ""
    check_claim(total, limit)
    return total


def _find_layout(lines: list[str], schema: Schema) -> tuple[Layout, int]:
    """The layout, and the number of the line on which the data starts."""
    needed = len(schema.needed)
    separator, rows = _sample(lines, needed)
    data = [row for row in rows if _count_numbers(row) >= needed]
    if not data:
        return _layout_without_data(lines, rows, schema, separator)
    usual = Counter(row.numeric[:needed] for row in data).most_common(1)[0][0]
    sound = next(row for row in data if row.numeric[:needed] == usual)
    first = next(row for row in rows if row is sound or _looks_like_data(row) or _resembles(row, sound))
    header = _find_header(lines[: first.line - 1], separator, schema)
    if header is None and _is_numbered_header(first, data, separator):
        return _layout_under_numbers(first, schema)
    data = [row for row in data if row.line >= first.line]
    width = Counter(len(row.cells) for row in data).most_common(1)[0][0]
    if header is None:
        _check_unnamed(rows, data, first, schema, separator)
        columns, names = list(usual), []
    else:
        names, columns = header.cells, schema.places(header.cells, header.line)
        width = _check_named(header, data, columns, width, separator)
    decimal = _decimal_mark(data, columns, separator)
    return Layout(tuple(columns), width, separator, decimal, tuple(names)), first.line


def _sample(lines: list[str], needed: int) -> tuple[str | None, list[_Row]]:
    """The separator under which most lines have enough numbers, and the first rows as it splits them."""
    filled = (item for item in enumerate(lines, 1) if data_cells(item[1], ",") and data_cells(item[1], ";"))
    first = list(itertools.islice(filled, _SAMPLE_ROWS))
    samples: dict[str | None, list[_Row]] = {}
    for separator in _SEPARATORS:
        if separator is None or any(separator in line for _, line in first):
            samples[separator] = [_row(place, data_cells(line, separator)) for place, line in first]

    def explained(separator: str | None) -> tuple[int, int]:
        counts = [_count_numbers(row) for row in samples[separator]]
        return sum(count >= needed for count in counts), 0 if max(counts, default=0) >= needed else sum(
            counts
        )

    best = max(samples, key=explained)
    if best == "\t" and _is_padded(samples[best]) and explained(None) == explained(best):
        best = None
    return best, samples[best]


def _is_padded(rows: list[_Row]) -> bool:
    """Whether tabs only line the columns up, so that an empty cell between two is no gap in the data."""
    full = [row.cells for row in rows if _count_numbers(row) >= 3]
    evenly_filled = len({sum(map(bool, cells)) for cells in full}) == 1
    return evenly_filled and ("" in full[0][:3] or len({len(cells) for cells in full}) > 1)


def _row(line: int, cells: list[str]) -> _Row:
    start = next((place for place, cell in enumerate(cells) if cell), 0)
    numeric = [place for place, cell in enumerate(cells[:64]) if place >= start and number(cell) is not None]
    return _Row(line, cells, tuple(numeric))


def _count_numbers(row: _Row) -> int:
    return sum(bool(row.cells[place]) for place in row.numeric)


def _looks_like_data(row: _Row) -> bool:
    """A damaged first row must be reported, not passed over as a title."""
    filled = [place for place, cell in enumerate(row.cells) if cell]
    return _count_numbers(row) >= max(2, len(filled) / 2) and filled[0] in row.numeric


def _resembles(row: _Row, sound: _Row) -> bool:
    """The same for a row whose very first cell is damaged. A title such as `Scan 3 2024` has no decimals."""
    numbers = [row.cells[place] for place in row.numeric if row.cells[place]]
    alike = not all(map(_is_whole, numbers)) or all(_is_whole(sound.cells[place]) for place in sound.numeric)
    return len(row.cells) == len(sound.cells) and len(numbers) >= max(2, _count_numbers(sound) - 1) and alike


def _find_header(lines: list[str], separator: str | None, schema: Schema) -> _Row | None:
    """The line that names most columns, the last of equals. It may be a comment, or be split another way."""
    best, most = None, 1
    for place, line in list(enumerate(lines, 1))[-_SAMPLE_ROWS:]:
        remark = COMMENT.match(line)
        bare = (
            re.sub(r"^\s*(columns|fields|format)\s*[:=]?\s", "", line[remark.end() :], flags=re.I)
            if remark
            else line
        )
        for way in dict.fromkeys([separator, None, ",", ";"]):
            names = split(bare if way else UNIT.sub("", bare), way)
            known = schema.recognises(names)
            # A sentence may mention x and y, or all three; a header is mostly names that are in use.
            whole = known == len(schema.needed) or not remark and way == separator
            if known > 1 and known >= most and whole:
                best, most = _Row(place, names, ()), known
                break
    return best


def _is_numbered_header(first: _Row, data: list[_Row], separator: str | None) -> bool:
    """pandas heads unnamed columns 0, 1, 2, and so on."""
    names = first.cells[first.cells[0] == "" :]
    numbered = separator == "," and names == [str(place) for place in range(len(names))]
    return numbered and len(data) > 1 and all("." in cell for cell in data[1].cells[-len(names) :][:3])


def _layout_under_numbers(header: _Row, schema: Schema) -> tuple[Layout, int]:
    columns = header.numeric[: len(schema.needed)]
    if len(columns) < len(schema.needed):
        raise schema.unnamed(header.cells, header.line, schema.needed[-1])
    return Layout(columns, len(header.cells), ",", ".", tuple(header.cells)), header.line + 1


def _layout_without_data(
    lines: list[str], rows: list[_Row], schema: Schema, separator: str | None
) -> tuple[Layout, int]:
    """A header alone is an empty table, and so are only comments. Anything else is some other file."""
    header = _find_header(lines, separator, schema)
    if header is not None:
        columns = tuple(schema.places(header.cells, header.line))
        return Layout(columns, len(header.cells), separator, ".", tuple(header.cells)), header.line + 1
    needed = len(schema.needed)
    if rows:
        row = next((row for row in rows if _looks_like_data(row)), rows[0])
        raise InputError(
            f"no line has the {needed} numbers {' '.join(schema.needed)}; "
            f"line {row.line} is {lines[row.line - 1].strip()[:60]!r}"
        )
    return Layout(tuple(range(needed)), needed), 1


def _check_unnamed(
    rows: list[_Row], data: list[_Row], first: _Row, schema: Schema, separator: str | None
) -> None:
    """Without names the first numbers of a row are taken, unless something speaks against that."""
    needed = len(schema.needed)
    if len(data) == 1 and _count_numbers(data[0]) > 64 or len(first.cells) > 64 and len(data) <= needed + 1:
        raise InputError(f"line {first.line} has {len(first.cells)} columns; put one point on each line")
    above = [row for row in rows if row.line < first.line][-1:]
    if above and any(cell.lower() in ("lat", "latitude") for cell in above[0].cells):
        raise InputError(
            f"line {above[0].line} names latitudes, but degrees are no lengths; project them first"
        )
    if _count_numbers(data[0]) == needed:
        return
    if separator and above and len(above[0].cells) == len(first.cells) and all(above[0].cells[1:]):
        raise schema.unnamed(above[0].cells, above[0].line, schema.needed[0])
    leading = [[row.cells[place] for place in row.numeric[: needed + 1]] for row in data]
    counts = [int(cells[0]) for cells in leading if cells[0].isascii() and cells[0].isdigit()]
    rising = len(counts) == len(data) > 2 and all(a < b for a, b in itertools.pairwise(counts))
    if rising and any(len(cells) > needed and not any(map(_is_whole, cells[1:])) for cells in leading):
        raise InputError(
            f"the first column from line {first.line} on counts {counts[0]}, {counts[1]}, {counts[2]}, so it "
            f"may number the rows; add a header line, such as: id {' '.join(schema.needed)}"
        )


def _check_named(
    header: _Row, data: list[_Row], columns: list[int], width: int, separator: str | None
) -> int:
    """The table's width, if the names can be lined up with the cells."""
    names = len(header.cells)
    filled = max(place + 1 for row in data for place, cell in enumerate(row.cells) if cell)
    if width > max(columns) and (names == width or separator and filled <= names):
        return width
    split_decimals = separator == "," and all(_is_whole(cell) for row in data for cell in row.cells[:filled])
    row_names = filled == names + 1 and [row.cells[0] for row in data[:3]] in (
        ["1", "2", "3"],
        ["0", "1", "2"],
    )
    if max(columns) < min(len(columns), width) and not split_decimals and not row_names:
        return width
    hint = (
        "; if those commas are decimal ones, separate the columns with semicolons" if split_decimals else ""
    )
    raise InputError(
        f"the header on line {header.line} names {names} columns, but line {data[0].line} has "
        f"{len(data[0].cells)}{hint}"
    )


def _is_whole(cell: str) -> bool:
    return not any(mark in cell for mark in ".,")


def _decimal_mark(data: list[_Row], columns: list[int], separator: str | None) -> str:
    cells = [(row.line, row.cells[place]) for row in data for place in columns if place in row.numeric]
    marked = [(line, cell) for line, cell in cells if not _is_whole(cell)]
    clear = Counter(max(".,", key=cell.rfind) for _, cell in marked if not is_two_faced(cell))
    if clear:
        return clear.most_common(1)[0][0]
    if not any("," in cell for _, cell in marked):
        return "."
    # With three decimals each number has a comma; with grouped thousands the small ones have none.
    bare = any(_is_whole(cell) and math.isfinite(value := number(cell) or 0) and value for _, cell in cells)
    if bare and separator != ";":
        raise two_faced(marked[0][1], marked[0][0])
    return ","
