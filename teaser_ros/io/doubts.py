"""Signs that a table's columns are not what they would be taken for. Each ends in a question to the user."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .columns import Schema, is_placeholder, is_quantity

_CONVINCING_ROWS = 8  # fewer rows may rise by chance
_SHUFFLED_ROWS = 50  # this many whole coordinates in so small a range would repeat
_CLOCK_READING = 1e8  # larger than any map coordinate in metres or feet, and smaller than seconds since 1970


def check_other_header(
    names: Sequence[str], line: int, schema: Schema, *, is_delimited: bool, has_spare_columns: bool
) -> None:
    """Refuse a line above the data that has a word for each column, unless it is only a title."""
    if {"lat", "latitude"} & {name.lower().partition(" ")[0] for name in names}:
        raise InputError(f"line {line} names latitudes, but degrees are no lengths; project them first")
    if all(map(is_placeholder, names)) and not has_spare_columns:
        return
    if is_delimited or 2 * sum(map(is_quantity, names)) >= len(names):
        schema.find_columns(names, f"the header on line {line}")


def check_first_column(table: Array, line: int, schema: Schema) -> None:
    """`table` has the first columns of a file with no header, and one more if the file has one to spare."""
    needed = len(schema.required)
    table = table[np.isfinite(table[:, :needed]).all(axis=1)] if table.shape[1] > needed else table[:10_000]
    if len(table) and (suspicion := _suspicion(np.nan_to_num(table, posinf=0, neginf=0), needed)):
        roles = ",".join(schema.required)
        raise InputError(
            f"the first column from line {line} on "
            f"({', '.join(f'{value:.15g}' for value in table[:3, 0])}) {suspicion}. "
            f"Say what it is with a header line or with --columns, such as _,{roles} or {roles}"
        )


def _suspicion(table: Array, needed: int) -> str | None:
    first, second, rows = table[:, 0], table[:, 1], len(table)
    steps, is_whole = np.diff(first), [bool((column == column.round()).all()) for column in table.T]
    is_even = rows > 2 and steps.min() > 0 and steps.max() < 1.05 * steps.min()
    if table.shape[1] == needed:  # with no column to spare, only the plainest signs count
        if rows < 2 * _CONVINCING_ROWS or not is_even:
            return None
        if needed == 2 and second.min() >= 0:
            return "rises evenly, so it may hold angles and the second ranges; convert those to x and y"
        return "may number the rows" if is_whole[0] and steps[0] == 1 and not any(is_whole[1:3]) else None
    if is_whole[0] and not any(is_whole[1:3]) and (steps.any() or not is_whole[-1]):
        return "may number the rows"
    if np.abs(first).min() > _CLOCK_READING > np.abs(second).max():
        return "may hold times"
    if is_whole[0] and rows >= _SHUFFLED_ROWS and np.ptp(first) < 2 * rows and len(np.unique(first)) == rows:
        return "may number the rows"
    is_brief = rows > 2 and np.ptp(first) < 0.1 * np.ptp(second)
    rises = (is_even or is_brief or rows >= _CONVINCING_ROWS) and steps.min() >= 0 and steps.any()
    rises = rises and not np.allclose(steps, np.diff(second))  # those are points along a diagonal
    # A cloud that is sorted by x rises too. It is known by a grid's repeats, or by a whole intensity after z.
    is_sorted_cloud = is_whole[-1] and not is_whole[-2] and np.ptp(table[:, -1]) > 0
    if rises and not is_sorted_cloud and not _is_grid(first, second):
        return "only rises, so it may number the rows or hold times"
    return None


def _is_grid(first: Array, second: Array) -> bool:
    lines, across = len(np.unique(first)), len(np.unique(second))
    return lines < len(first) and lines * across <= 4 * len(first)
