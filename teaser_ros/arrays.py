"""Checks of callers' arrays, which leave here in the one layout that the kernels are compiled for."""

from __future__ import annotations

import contextlib
import math
import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

Array = NDArray[Any]

# Fourth powers of coordinates must stay finite; nothing that a sensor measures comes near.
LARGEST_COORDINATE = 1e30
_FLOAT64 = np.dtype(np.float64)


def as_numbers(value: Any, name: str) -> Array:
    """`value` as an array of real numbers, not yet copied or converted."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {array.dtype.name}")
    if array is not value and isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.float64), np.nan)
    return array


def as_float64(array: Array) -> Array:
    """Contiguous, aligned, writable float64. It may be the caller's own memory, so never write to it."""
    if array.dtype == _FLOAT64 and array.flags.carray:
        return array
    return np.array(array, dtype=np.float64, order="C")


def in_range(rows: Array) -> Array:
    """For each row, whether all its numbers are finite and small enough to compute with."""
    return np.logical_and.reduce(np.abs(rows) < LARGEST_COORDINATE, axis=1)


def as_points(value: Any, name: str, limit: int, limit_name: str) -> Array:
    """An (N, 3) array in the caller's own dtype, of at most `limit` rows."""
    array = as_numbers(value, name)
    if array.shape == (0,):
        return array.reshape(0, 3)
    if array.ndim != 2 or array.shape[1] != 3:
        hint = "; transpose it" if array.ndim == 2 and array.shape[0] == 3 else ""
        raise InputError(f"{name} must have shape (N, 3), not {array.shape}{hint}")
    if len(array) > limit:
        raise InputError(f"{name} has {len(array):,} rows, more than {limit_name} = {limit:,}")
    return array


def as_paired_rows(source: Any, target: Any, limit: int) -> tuple[Array, Array]:
    """Two float64 (N, 3) arrays whose rows correspond. They are copies, which a result may keep."""
    first, second = as_numbers(source, "source"), as_numbers(target, "target")
    if first.shape != second.shape or (first.shape[1:] != (3,) and first.shape != (0,)):
        transposed = first.ndim == 2 and first.shape[0] == 3 and first.shape[1] != 3
        raise InputError(
            f"source has shape {first.shape} and target {second.shape}, but matched rows must both be (N, 3)"
            f"{'; transpose them' if transposed else ''}. For clouds without matches, use register_clouds"
        )
    if len(first) > limit:
        raise InputError(
            f"{len(first):,} correspondences are more than max_correspondences = {limit:,}. "
            "For clouds without matches, use register_clouds"
        )
    if first.ndim == 1:
        return np.zeros((0, 3)), np.zeros((0, 3))
    return first.astype(_FLOAT64, "C"), second.astype(_FLOAT64, "C")


def as_bounds(value: Any, rows: int) -> Array:
    """A noise bound for each of `rows` rows, from one number or one per row."""
    if value is None:
        raise InputError("noise_bound is needed: the largest error of a right match, in the points' unit")
    if type(value) is float and 1 / LARGEST_COORDINATE < value < LARGEST_COORDINATE:
        bounds = np.empty(rows)
        bounds.fill(value)  # in a third of the time of np.full
        return bounds
    array = as_float64(as_numbers(value, "noise_bound"))
    if array.shape not in ((), (rows,)):
        raise InputError(f"noise_bound must be one number or one per row ({rows}), not shape {array.shape}")
    bad = np.flatnonzero(~((array > 1 / LARGEST_COORDINATE) & (array < LARGEST_COORDINATE)))
    if len(bad):
        where = f" in row {bad[0]}" if array.ndim else ""
        raise InputError(f"noise_bound must be positive and finite, not {array.flat[bad[0]]}{where}")
    return np.full(rows, array)


def as_finite(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    array = as_numbers(value, name)
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {array.shape}")
    array = np.array(array, dtype=np.float64, order="C")
    if not (np.abs(array) < LARGEST_COORDINATE).all():
        raise InputError(f"{name} must be finite")
    return array


def sparse_zeros(shape: tuple[int, ...], dtype: type) -> Array:
    """Zeros that take memory only where they are written. NumPy's own come in pages of 2 MB on Linux."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < 1 << 24 or not hasattr(mmap, "MADV_NOHUGEPAGE"):
        return np.zeros(shape, dtype)
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):  # a kernel without such pages
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, dtype).reshape(shape)
