"""NumPy's .npy. The file is mapped, so that its shape is checked before any data is read."""

from __future__ import annotations

import math
import warnings
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from ..arrays import Array
from ..errors import InputError
from .cloud_file import CloudFile
from .columns import label_columns
from .files import bytes_left, damaged
from .poses import check_not_poses
from .records import Request, check_claim, cloud_from_fields, truncated, wanted_fields

MAGIC = b"\x93NUMPY"
_MOST_COLUMNS = 16  # an array that is wider than this and than its length was saved transposed


def is_array(stream: BinaryIO) -> bool:
    start = stream.read(len(MAGIC))
    stream.seek(0)
    return start == MAGIC


def load(stream: BinaryIO) -> Array:
    if not is_array(stream):
        raise InputError("this is no .npy array (a pickle or an .npz, perhaps); save it with numpy.save")
    with damaged("the .npy header is damaged or truncated"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about headers written by Python 2, which are read all the same
        old = npy_format.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(
            stream
        )
        if dtype.hasobject:
            raise InputError(
                "it holds pickled Python objects, which are never loaded; save an array of numbers"
            )
        if (size := math.prod(shape) * dtype.itemsize) > bytes_left(stream) and shape:
            raise truncated(shape[0], shape[0] * bytes_left(stream) // size)
        return np.asarray(np.load(stream.name, mmap_mode="r", allow_pickle=False))


def read(stream: BinaryIO, request: Request) -> CloudFile:
    """Rows that start with x, y and z, an image of such rows, or records with fields of those names."""
    array = load(stream)
    if names := array.dtype.names:
        check_claim(array.size, request.limit)
        fields = {
            names[i]: array[names[i]]
            for i in wanted_fields(names, request)
            if array[names[i]].shape == array.shape
        }
    else:
        array = array.reshape(0, 3) if array.shape == (0,) else array
        _check_shape(array.shape)
        check_claim(array[..., 0].size, request.limit)
        if not request.columns and array.shape[1:] in ((12,), (16,), (3, 4), (4, 4)):
            check_not_poses(check_real(array[:200]).reshape(-1, math.prod(array.shape[1:])).astype(float))
        width = array.shape[-1]
        columns = label_columns(request.columns or "xyz"[:width], width)
        fields = {name: array[..., column] for name, column in columns.items()}
        names = (*columns, *(f"column {i + 1}" for i in range(width) if i not in columns.values()))
    fields = {name: check_real(values).reshape(-1) for name, values in fields.items()}
    return cloud_from_fields(fields, request, names, flat=not array.dtype.names)


def _check_shape(shape: tuple[int, ...]) -> None:
    transposed = len(shape) == 2 and (
        shape[0] == 3 and shape[1] > 4 or shape[1] > max(shape[0], _MOST_COLUMNS)
    )
    if transposed or not (
        len(shape) == 2 and shape[1] >= 2 or len(shape) == 3 and 3 <= shape[2] <= _MOST_COLUMNS
    ):
        hint = "; transpose it" if transposed else ""
        raise InputError(f"the array must have shape (N, 3), or further columns, not {shape}{hint}")


def check_real(array: Array) -> Array:
    if array.dtype.kind not in "fiu":
        raise InputError(f"the array must hold real numbers, not {array.dtype.name}")
    return array
