"""Reading a cloud from a file of any supported format."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..settings import Settings, specs
from . import las, npy, pcd, ply
from .columns import POINT
from .files import PathLike, bytes_left, reading
from .records import CloudFile, check_count, map_records, stack_points
from .table import read_table

TEXT_SUFFIXES = (".xyz", ".pts", ".csv", ".txt", ".asc", ".tsv", ".xyzn", ".xyzrgb")
BAG_SUFFIXES = (".bag", ".mcap", ".db3", ".cdr")

_Reader = Callable[[BinaryIO, int], CloudFile]
_WITH_SIGNATURE: dict[str, tuple[bytes, _Reader]] = {
    ".pcd": (
        rb"(\xef\xbb\xbf)?(\s*#[^\n]*\n)*\s*(VERSION[^\n]*\n\s*)?(FIELDS|COLUMNS) [^\n]*\n\s*SIZE",
        pcd.read,
    ),
    ".ply": (rb"(\xef\xbb\xbf)?ply\s+(format|comment)", ply.read),
    ".las": (rb"LASF", las.read),
    ".laz": (rb"LASF", las.read),
    ".npy": (npy.MAGIC, npy.read),
}


def read_cloud(path: PathLike, *, max_points: int = Settings.max_points) -> Array:
    """The finite points of a PCD, PLY, LAS, LAZ, KITTI .bin, .npy or text file, as (N, 3) float64."""
    return finite_rows(read_cloud_file(path, max_points=max_points).points)


def read_cloud_file(path: PathLike, *, max_points: int = Settings.max_points) -> CloudFile:
    """Every row of such a file, and the sensor's position if the file states one."""
    limit = specs(Settings)["max_points"].checked(max_points)
    # Drivers mark missing returns with signalling NaNs, which NumPy reports when it converts them.
    with reading(path) as stream, np.errstate(invalid="ignore", over="ignore"):
        return _reader_for(stream, Path(path).name.lower())(stream, limit)


def finite_rows(points: Array) -> Array:
    finite = np.isfinite(points)
    return points if finite.all() else points.compress(finite[:, 0] & finite[:, 1] & finite[:, 2], axis=0)


def _reader_for(stream: BinaryIO, name: str) -> _Reader:
    """A format's signature in the first bytes counts for more than the file's suffix."""
    start, suffix = stream.read(1024), Path(name).suffix
    stream.seek(0)
    for signature, reader in _WITH_SIGNATURE.values():
        if re.match(signature, start):
            return reader
    if start.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the data; run git lfs pull")
    if suffix in _WITH_SIGNATURE:
        return _WITH_SIGNATURE[suffix][1]
    if suffix == ".bin":
        return lambda stream, limit: _read_floats(stream, limit, 5 if name.endswith(".pcd.bin") else 4)
    if suffix in TEXT_SUFFIXES:
        return lambda stream, limit: CloudFile(read_table(stream, POINT, limit, has_counts=suffix == ".pts"))
    if suffix in BAG_SUFFIXES:
        raise InputError("this is a bag, not one cloud; use teaser bag")
    raise InputError(
        f"unknown format; the known ones are {' '.join([*_WITH_SIGNATURE, '.bin', *TEXT_SUFFIXES])}"
    )


def _read_floats(stream: BinaryIO, limit: int, floats: int) -> CloudFile:
    """KITTI's scans have four float32 for each point and no header; nuScenes' .pcd.bin have five."""
    count, rest = divmod(bytes_left(stream), 4 * floats)
    if rest:
        raise InputError(
            f"the file is truncated, or no KITTI scan: its size is no multiple of {4 * floats} bytes "
            f"({floats} float32 for each point)"
        )
    check_count(count, limit)
    axes = {axis: (np.dtype("<f4"), 4 * i) for i, axis in enumerate("xyz")}
    return CloudFile(stack_points(map_records(stream, count, 4 * floats, axes)))
