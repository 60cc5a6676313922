"""Reading a table of correspondences."""

from __future__ import annotations

from typing import BinaryIO, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..settings import Settings
from . import npy
from .columns import MATCH
from .files import PathLike, reading
from .records import check_count
from .table import read_table


class Correspondences(NamedTuple):
    """Every row of the file, finite or not."""

    source: Array
    target: Array
    noise_bounds: Array | None


def read_correspondences(
    path: PathLike, *, max_correspondences: int = Settings.max_correspondences
) -> Correspondences:
    """A text table or .npy array whose rows are a source point, its target, and perhaps a noise bound."""
    with reading(path) as stream, np.errstate(invalid="ignore", over="ignore"):
        if npy.is_array(stream) or str(path).lower().endswith(".npy"):
            table = _read_array(stream, max_correspondences)
        else:
            table = read_table(stream, MATCH, max_correspondences)
    return Correspondences(table[:, :3], table[:, 3:6], table[:, 6] if table.shape[1] > 6 else None)


def _read_array(stream: BinaryIO, limit: int) -> Array:
    array = npy.check_real(npy.load(stream))
    if array.shape[1:] not in ((6,), (7,), (2, 3)):
        raise InputError(f"correspondences must have shape (N, 6), (N, 7) or (N, 2, 3), not {array.shape}")
    check_count(len(array), limit, MATCH.limit_name)
    return array.astype(float).reshape(-1, 7 if array.shape[1] == 7 else 6)
