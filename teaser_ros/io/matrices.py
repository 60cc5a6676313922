"""Reading a small matrix, such as a transform that an earlier run wrote."""

from __future__ import annotations

import io
import re

from ..arrays import Array, as_finite
from ..errors import InputError
from . import npy
from .files import PathLike, bytes_left, parse_json, reading
from .text import open_text, parse_number, split_cells

_LARGEST_BYTES = 1 << 26


def read_matrix(path: PathLike, size: int, key: str) -> Array:
    """A size×size matrix from text, .npy or JSON. A JSON object holds it under `key`."""
    with reading(path) as stream:
        if bytes_left(stream) > _LARGEST_BYTES:
            raise InputError(f"this is far too large for a {size}×{size} matrix")
        if npy.is_array(stream):
            return as_finite(npy.load(stream), key, (size, size))
        with open_text(stream) as lines:
            text = lines.read()
        values = parse_json(text).get(key, []) if text.lstrip().startswith("{") else _rows(text, size)
        return as_finite(values, key, (size, size))


def _rows(text: str, size: int) -> list[list[float | None]]:
    """Brackets are ignored, so that what NumPy prints, and a JSON list, can be pasted."""
    rows = []
    for line_number, line in enumerate(io.StringIO(re.sub(r"\] *,", "\n", text), newline=None), 1):
        bare = re.sub(r"[][]", " ", line).strip(" \t\n,;")
        readings = ([parse_number(cell) for cell in split_cells(bare, mark)] for mark in (";", None, ","))
        numeric = [values for values in readings if len(values) > 1 and None not in values]
        rows += [values for values in numeric if len(values) == size][:1]
        if numeric and all(len(values) != size for values in numeric):
            raise InputError(f"line {line_number} has {len(numeric[0])} numbers, not {size}")
    if len(rows) != size:
        raise InputError(f"it must have {size} lines of {size} numbers, not {len(rows)}")
    return rows
