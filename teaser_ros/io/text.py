"""The lines, cells and numbers of a text table."""

from __future__ import annotations

import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from typing import BinaryIO, TextIO

from ..errors import InputError

_SPREADSHEET_ERROR = r"N/A|(?:REF|VALUE|NUM|DIV/0)!|NAME\?"  # after a #, these are missing values
COMMENT = re.compile(rf"[\s\"\ufeff]*(#(?!{_SPREADSHEET_ERROR})|//|%)+")
HEADER_PREFIX = re.compile(COMMENT.pattern + r"(\s*(columns|fields|format)\s*[:=]?\s)?", re.I)
AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 has decimals or grouped thousands
_TRAILING_COMMENT = re.compile(rf"\s(#(?!{_SPREADSHEET_ERROR})|//).*")
_NOT_FINITE = r"[-+]?(nan(\(\w*\))?|inf(inity)?|1\.#(qnan|snan|ind|inf)\d*)"
_MISSING = re.compile(rf"|#?n/?a|null|none|#({_SPREADSHEET_ERROR})|{_NOT_FINITE}", re.I)
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|[.,]\d+)([ed][-+]?\d+)?", re.I)
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_BLOCK_CHARACTERS = 1 << 17  # no more than the csv module takes in one cell


def open_text(stream: BinaryIO) -> TextIO:
    """A whole file as text. Numbers are ASCII in every code page, so other bytes may be replaced."""
    start = stream.read(4)
    stream.seek(0)
    return io.TextIOWrapper(stream, json.detect_encoding(start), errors="replace")


def line_blocks(text: TextIO) -> Iterator[tuple[int, list[str]]]:
    """The lines in blocks of bounded size, each with the number of its first line."""
    first_line = 1
    while lines := text.readlines(_BLOCK_CHARACTERS):
        if "\0" in (block := "".join(lines)):
            line = first_line + block.count("\n", 0, block.index("\0"))
            raise InputError(f"line {line} holds binary data, not text")
        if len(lines[-1]) >= _BLOCK_CHARACTERS:
            raise InputError(f"line {first_line + len(lines) - 1} is too long to be one row")
        yield first_line, lines
        first_line += len(lines)


def split_cells(line: str, separator: str | None) -> list[str]:
    """The cells of a line, without quotes, padding or comments. A line that holds nothing has no cells."""
    if COMMENT.match(line):
        return []
    line = line if separator and '"' in line else _TRAILING_COMMENT.sub("", line)
    line = line.replace("\ufeff", "").rstrip("\x1a\n")[:_BLOCK_CHARACTERS]
    line = line if separator else " ".join(line.split())
    line = line.replace("\0", "\ufffd")  # Python 3.10's csv module refuses it
    cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    cells = [cell.strip().strip("'") for cell in cells]
    return cells if any(cells) else []


def parse_number(cell: str) -> float | None:
    """The value of a cell with either decimal mark. A missing value gives NaN, and a word gives None."""
    return None if (digits := plain_number(cell)) is None else float(digits)


def plain_number(cell: str) -> str | None:
    """The same as text that `float` and `Decimal` take, with all its digits."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if _PLAIN.fullmatch(cell):
        return cell.replace(",", ".").lower().replace("d", "e")
    if grouped := _GROUPED.fullmatch(cell):
        return f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"
    return "nan" if _MISSING.fullmatch(cell) else None
