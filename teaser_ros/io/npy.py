"""NumPy's .npy. The header is checked before any data is read, and nothing is ever unpickled."""

from __future__ import annotations

import math
import warnings
from typing import BinaryIO, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .files import bytes_left, damaged
from .records import CloudFile, check_claim, find_axes, read_records

MAGIC = b"\x93NUMPY"


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype


def read_header(stream: BinaryIO) -> Header:
    if stream.read(len(MAGIC)) != MAGIC:
        raise InputError("this is no .npy array (a pickle or an .npz, perhaps); save it with numpy.save")
    stream.seek(0)
    with damaged("the .npy header is damaged or truncated"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about headers written by Python 2, which are read all the same
        old = np.lib.format.read_magic(stream) == (1, 0)
        parse = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        header = Header(*parse(stream))
    if header.dtype.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded; save an array of numbers")
    if any(not 0 <= length < 2**48 for length in header.shape):
        raise InputError(f"the header claims the impossible shape {header.shape}")
    return header


def read_values(stream: BinaryIO, header: Header) -> Array:
    """The whole array, in its own shape and type."""
    _check_real(header.dtype)
    count = math.prod(header.shape)
    if count * header.dtype.itemsize > bytes_left(stream):
        raise InputError(f"the file is truncated: it holds less than its header's shape {header.shape}")
    values = np.fromfile(stream, header.dtype, count)
    return values.reshape(header.shape, order="F" if header.fortran_order else "C")


def read(stream: BinaryIO, limit: int) -> CloudFile:
    """Rows that start with x, y and z, an image of such rows, or records with fields of those names."""
    header = read_header(stream)
    shape, dtype = header.shape, header.dtype
    if dtype.names and dtype.fields:
        axes = [dtype.fields[dtype.names[place]][:2] for place in find_axes(dtype.names)]
        count, step = math.prod(shape), dtype.itemsize
    elif shape == (0,):
        return CloudFile(np.empty((0, 3)))
    else:
        _check_shape(shape)
        axes = [(dtype, place * dtype.itemsize) for place in range(3)]
        count, step = math.prod(shape[:-1]), shape[-1] * dtype.itemsize
    for kind, _ in axes:
        _check_real(kind)
    check_claim(count, limit)
    if header.fortran_order and not dtype.names:
        return CloudFile(np.array(read_values(stream, header)[..., :3], float, order="C").reshape(-1, 3))
    return CloudFile(read_records(stream, count, step, axes))


def _check_shape(shape: tuple[int, ...]) -> None:
    lying = len(shape) == 2 and (shape[0] == 3 and shape[1] > 4 or shape[1] > max(shape[0], 16))
    if lying or len(shape) not in (2, 3) or shape[-1] < 3 or len(shape) == 3 and shape[-1] > 16:
        hint = "; transpose it" if lying else ""
        raise InputError(f"the array must have shape (N, 3), or further columns, not {shape}{hint}")


def _check_real(dtype: np.dtype) -> None:
    if dtype.kind not in "fiu":
        raise InputError(f"the array must hold real numbers, not {dtype.name}")
