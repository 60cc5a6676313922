"""Reading a table of correspondences."""

from __future__ import annotations

import math
from typing import BinaryIO, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..settings import Settings
from . import npy
from .clouds import Columns
from .columns import MATCH, label_columns, parse_columns
from .files import PathLike, reading
from .records import Request, check_count
from .table import read_table


class Correspondences(NamedTuple):
    """Every row of the file, finite or not."""

    source: Array
    target: Array
    noise_bounds: Array | None


def read_correspondences(
    path: PathLike, *, max_correspondences: int = Settings.max_correspondences, columns: Columns = None
) -> Correspondences:
    """A text table or .npy array whose rows are a source point, its target, and perhaps a noise bound."""
    request = Request(max_correspondences, parse_columns(columns))
    with reading(path) as stream, np.errstate(invalid="ignore", over="ignore"):
        if npy.is_array(stream) or str(path).lower().endswith(".npy"):
            fields = _read_array(stream, request)
        else:
            fields, _ = read_table(stream, MATCH, request)
    table = np.column_stack([fields[name] for name in MATCH.required])
    return Correspondences(table[:, :3], table[:, 3:], fields.get("noise_bound"))


def _read_array(stream: BinaryIO, request: Request) -> dict[str, Array]:
    array = npy.check_real(npy.load(stream))
    if array.shape[1:] not in ((6,), (7,), (2, 3)) and not (request.columns and array.ndim == 2):
        raise InputError(f"correspondences must have shape (N, 6), (N, 7) or (N, 2, 3), not {array.shape}")
    check_count(len(array), request.limit, MATCH.limit_name)
    table = array.astype(float).reshape(len(array), math.prod(array.shape[1:]))
    labels = request.columns or (MATCH.required + MATCH.optional)[: table.shape[1]]
    return {name: table[:, i] for name, i in label_columns(labels, table.shape[1], schema=MATCH).items()}
