"""Text as editors and spreadsheets save it: encodings, line ends, and the ways to spell a number."""

from __future__ import annotations

import codecs
import contextlib
import io
import json
import math
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, TextIO

from ..errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK_CHARACTERS = 1 << 19
_TO_ASCII = {ord("−"): "-"} | {ord(mark) + 0xFEE0: mark for mark in "0123456789.+-"}  # full-width forms
_MISSING = re.compile(r"|#?n/?a|null|none|[-+]?(nan(\(\w*\))?|inf(inity)?|1\.#(qnan|snan|ind|inf)\d*)", re.I)
_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?", re.I | re.A)
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([.,'’ \xa0\u202f])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?", re.A)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.A)


@contextlib.contextmanager
def as_text(stream: BinaryIO) -> Iterator[TextIO]:
    """The rest of `stream`, with every kind of line end as one. Bytes that are not UTF-8 do no harm."""
    place = stream.tell()
    start = stream.read(512)
    stream.seek(place)
    text = io.TextIOWrapper(stream, _encoding(start), errors="replace")
    try:
        yield text
    finally:
        text.detach()


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def read_document(stream: BinaryIO) -> str:
    """A whole file in which names matter, so that Windows' old code page is decoded too."""
    raw = stream.read()
    try:
        return raw.decode(_encoding(raw[:512]))
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno} is not JSON: {error.msg}") from error
    except (RecursionError, ValueError) as error:
        raise InputError("this JSON is nested too deeply, or holds a number that is too long") from error


def blocks(text: TextIO, first_line: int = 1) -> Iterator[tuple[int, str, list[str]]]:
    """Whole lines in pieces of bounded size: the number of the first, the piece, and its lines."""
    while block := text.read(_BLOCK_CHARACTERS):
        rest = text.readline(_BLOCK_CHARACTERS)
        block += rest
        if "\0" in block:
            line = first_line + block.count("\n", 0, block.index("\0"))
            raise InputError(f"line {line} holds binary data, not text")
        lines = block.removesuffix("\n").split("\n")
        if len(rest) == _BLOCK_CHARACTERS:
            raise InputError(f"line {first_line + len(lines) - 1} is too long to be one row")
        yield first_line, block, lines
        first_line += len(lines)


def number(cell: str) -> float | None:
    """The value of a cell with either decimal mark; NaN for one that stands for a gap; None for a word."""
    cell = cell if cell.isascii() else cell.translate(_TO_ASCII)
    if len(cell) > 400:
        return None
    if _PLAIN.fullmatch(cell):
        return None if cell[-1] == "," else float(cell.replace(",", ".").lower().replace("d", "e"))
    if grouped := _GROUPED.fullmatch(cell):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}")
    return math.nan if _MISSING.fullmatch(cell) else None


def is_two_faced(cell: str) -> bool:
    """Whether the one mark in a cell, as in 1,234, could also group thousands."""
    return bool(_EITHER.fullmatch(cell))
