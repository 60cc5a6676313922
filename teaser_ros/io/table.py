"""Tables as people save them. The first lines show the layout, and where they leave doubt we refuse."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping
from statistics import mode
from typing import BinaryIO, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .attributes import attribute_field
from .columns import FLAT_POINT, POINT, UNIT, Schema, label_columns
from .doubts import check_first_column, check_other_header
from .poses import check_not_poses
from .records import Request, check_claim, check_count, truncated
from .rows import Layout
from .text import AMBIGUOUS_NUMBER, HEADER_PREFIX, line_blocks, open_text, parse_number, split_cells

_SEPARATORS = (";", "\t", "|", ",", None)  # the first wins where two explain as many rows
_SAMPLE_ROWS, _WIDEST_ROW = 200, 64

Conventions = Mapping[int, str]  # for a number of columns, the names of those after x, y and z


class _Plan(NamedTuple):
    layout: Layout
    first_line: int  # of the data
    kept: list[str]  # the name of each column that the layout keeps
    others: list[str]  # the names of the columns that are no coordinates
    to_check: Schema | None = None  # set if nothing says that the coordinates come first


class _Row:
    """One line of the sample, split into cells."""

    def __init__(self, line: int, cells: list[str]) -> None:
        self.line, self.cells = line, cells
        self.start = next((i for i, cell in enumerate(cells) if cell), 0)
        # The columns that hold a number or a missing value, and those of their cells that are not empty.
        self.numeric = [
            i for i in range(self.start, len(cells[:_WIDEST_ROW])) if parse_number(cells[i]) is not None
        ]
        self.numbers = [cells[i] for i in self.numeric if cells[i]]
        self.is_pair = len(self.numbers) == sum(map(bool, cells)) == 2


def read_table(
    stream: BinaryIO,
    schema: Schema,
    request: Request,
    *,
    has_counts: bool = False,
    conventions: Conventions | None = None,
) -> tuple[dict[str, Array], list[str]]:
    """The wanted columns by name, and the names of all that have no role in the schema.

    With `has_counts`, a number alone on a line announces rows, as in PTS.
    """
    parts, held, claimed, plan = [], 0, 0, None
    with open_text(stream) as text:
        for first_line, lines in line_blocks(text):
            for i, line in enumerate(lines if has_counts else ()):
                if len(line) < 20 and (count := line.strip(" \t\n,;")).isdecimal():
                    claimed, lines[i] = claimed + int(count), "\n"
                    check_claim(claimed, request.limit)
            if plan is None:
                plan = _make_plan(lines, schema, request, conventions or {})
                first_line, lines = plan.first_line, lines[plan.first_line - 1 :]
            parts.append(plan.layout.parse(lines, first_line))
            held += len(parts[-1])
            check_count(held, request.limit, schema.limit_name)
    if held < claimed:
        raise truncated(claimed, held)
    if plan is None:
        raise InputError("the file is empty")
    table = np.concatenate(parts)
    if plan.to_check:
        check_first_column(table, plan.first_line, plan.to_check)
    return dict(zip(plan.kept, table.T, strict=True)), plan.others


def _make_plan(lines: list[str], schema: Schema, request: Request, conventions: Conventions) -> _Plan:
    """Find the separator, the first row of data and its header, and choose the columns."""
    separator, rows = _find_separator(lines, len(schema.required))
    stated_schema = schema
    if schema is POINT and _is_flat(lines, rows, separator, request):
        schema = FLAT_POINT
    needed = len(schema.required)
    data = [row for row in rows if len(row.numbers) >= needed]
    if not data:
        return _plan_without_data(lines, rows, separator, schema)
    leading = list(mode(tuple(row.numeric[:needed]) for row in data))  # the first columns that hold numbers
    typical = next(row for row in data if row.numeric[:needed] == leading)
    first = next(row for row in rows if row is typical or _is_data(row, typical))
    data = [row for row in data if row.line >= first.line]
    above, width = lines[: first.line - 1], mode(len(row.cells) for row in data)

    header = _find_header(above, separator, schema)
    other_header, is_delimited = _find_other_header(above, separator, typical)
    first_line, names = first.line, header.cells if header else other_header.cells if other_header else []
    if header is None and separator == "," and _is_pandas_header(first, data):
        first_line, names, leading = first.line + 1, first.cells, first.numeric[:needed]

    if request.columns:
        columns = label_columns(request.columns, width, names, stated_schema)
    elif header:
        columns = schema.find_columns(names, f"the header on line {header.line}")
        _check_header_fits(header, data, list(columns.values()), width, separator)
    else:
        if width > _WIDEST_ROW and len(data) <= needed + 1:
            raise InputError(f"line {first.line} has {width} columns; put one point on each line")
        alike = [row.numbers for row in data if len(row.numbers) == len(typical.numbers)]
        check_not_poses(np.array([[parse_number(cell) for cell in cells] for cells in alike], float))
        if other_header:
            is_wide = len(typical.numbers) > needed
            check_other_header(
                names, other_header.line, schema, is_delimited=is_delimited, has_spare_columns=is_wide
            )
        columns = dict(zip(schema.required, leading, strict=False))
        columns |= {name: needed + i for i, name in enumerate(conventions.get(width, "").split())}
    is_assumed = not (request.columns or header or width in conventions)

    kept = {name: i for name, i in columns.items() if name in schema.required + schema.optional}
    others = _other_columns(columns, kept, names if len(names) == width else [], data, width)
    numeric = {name: i for name, i in others.items() if i in typical.numeric}
    if is_assumed:  # the next column is read too, since it may turn out to be the last coordinate
        extras = {name: i for name, i in numeric.items() if i == leading[-1] + 1}
    else:
        extras = {name: i for name, i in numeric.items() if request.attributes and attribute_field(name)}
    decimal = _decimal_mark(
        [row.cells[i] for row in data for i in kept.values() if i in row.numeric], separator
    )
    repeatable = names if header or is_delimited or first_line > first.line else []
    layout = Layout(list(kept.values()), width, separator, decimal, repeatable, list(extras.values()))
    return _Plan(layout, first_line, [*kept, *extras], list(others), schema if is_assumed else None)


def _other_columns(
    labelled: dict[str, int], kept: dict[str, int], header: list[str], data: list[_Row], width: int
) -> dict[str, int]:
    """Each further column that holds anything, under the user's label, its header's name or its number."""
    filled = {i for row in data for i, cell in enumerate(row.cells[:width]) if cell} - set(kept.values())
    labels = dict(enumerate(header)) | {i: name for name, i in labelled.items()}
    names = {i: labels.get(i) for i in sorted(filled)}
    return {name if name and name not in kept else f"column {i + 1}": i for i, name in names.items()}


def _is_flat(lines: list[str], rows: list[_Row], separator: str | None, request: Request) -> bool:
    """Whether the table is a 2D scan. Without a header, a word after two numbers may be a damaged z."""
    if any(len(row.numbers) > 2 for row in rows):
        return False
    header = _find_header(lines[:_SAMPLE_ROWS], separator, POINT)
    if header:
        return POINT.covers(header.cells) == 2
    return bool(request.columns) or any(row.is_pair for row in rows)


def _plan_without_data(lines: list[str], rows: list[_Row], separator: str | None, schema: Schema) -> _Plan:
    """A header alone is an empty table, and so are comments alone."""
    header = _find_header(lines, separator, schema)
    if rows and not header:
        shown = f"line {rows[0].line} is {lines[rows[0].line - 1].strip()[:60]!r}"
        raise InputError(
            f"no line has the {len(schema.required)} numbers {' '.join(schema.required)}; {shown}"
        )
    header = header or _Row(0, list(schema.required))
    columns = schema.find_columns(header.cells, f"the header on line {header.line}")
    layout = Layout(list(columns.values()), len(header.cells), separator, ".", header.cells)
    return _Plan(layout, header.line + 1, list(columns), [])


def _find_separator(lines: list[str], needed: int) -> tuple[str | None, list[_Row]]:
    """The separator under which most lines have enough numbers, and the first rows as it splits them."""
    filled = (item for item in enumerate(lines, 1) if split_cells(item[1], ",") and split_cells(item[1], ";"))
    sample = list(itertools.islice(filled, _SAMPLE_ROWS))
    present = [mark for mark in _SEPARATORS if mark is None or any(mark in line for _, line in sample)]
    rows = {mark: [_Row(number, split_cells(line, mark)) for number, line in sample] for mark in present}
    if (
        "," in present
        and sum(sum("," in cell for cell in row.numbers) > 1 for row in rows[None]) >= len(sample) / 2
    ):
        present.remove(",")  # in `100,100 200,111`, the commas are decimal and `100 200` is no grouped number
    if not any(len(row.numbers) >= needed for mark in present for row in rows[mark]):
        needed = 2  # a 2D scan, or a table that will be refused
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
    same_shape = len(row.cells) == len(typical.cells) and len(row.numbers) >= len(typical.numbers) - 1
    return same_shape and (_has_decimals(row.numbers) or not _has_decimals(typical.numbers))


def _has_decimals(cells: list[str]) -> bool:
    return any("." in cell or "," in cell for cell in cells)


def _find_header(lines: list[str], separator: str | None, schema: Schema) -> _Row | None:
    """The last of the lines that name most columns. It may be a comment, or have another separator."""
    header, most = None, 2
    for number, line in list(enumerate(lines, 1))[-_SAMPLE_ROWS:]:
        prefix = HEADER_PREFIX.match(line)
        line = line[prefix.end() :] if prefix else line
        for mark in (separator, None, ",", ";"):
            names = split_cells(line if mark else UNIT.sub("", line), mark)
            known = schema.covers(names)
            # A remark may mention x and y, so an unusual line counts only if it names every column.
            if known >= most and (known == len(schema.required) or not prefix and mark == separator):
                header, most = _Row(number, names), known
                break
    return header


def _find_other_header(lines: list[str], separator: str | None, typical: _Row) -> tuple[_Row | None, bool]:
    """The nearest line with a word for each column, and whether its separator shows it to be no title."""
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip(" \t\n,;#=-")]
    for number, line in reversed(filled[-3:]):
        prefix = HEADER_PREFIX.match(line)
        line = line[prefix.end() :] if prefix else line
        for mark in (separator, ",", None):
            row = _Row(number, split_cells(line if mark else UNIT.sub("", line), mark))
            if (
                len(row.cells) == len(typical.cells)
                and not row.numbers
                and all(row.cells[i] for i in typical.numeric[1:] if typical.cells[i])
            ):
                is_delimited = mark is not None and (
                    mark == separator and not prefix or len(typical.numbers) > 3
                )
                return row, is_delimited and number == filled[-1][0]
    return None, False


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


def _decimal_mark(cells: list[str], separator: str | None) -> str:
    """The mark of the numbers that can be read in only one way. `Layout` refuses those in doubt."""
    marked = [cell for cell in cells if _has_decimals([cell])]
    if clear := Counter(max(".,", key=cell.rfind) for cell in marked if not AMBIGUOUS_NUMBER.fullmatch(cell)):
        return clear.most_common(1)[0][0]
    # With three decimals every number has a comma. With grouped thousands the small numbers have none.
    whole = any(cell.lstrip("+-0").isdecimal() for cell in cells)
    return "," if any("," in cell for cell in marked) and (separator == ";" or not whole) else "."
