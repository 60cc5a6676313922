"""Reading a cloud from a file of any supported format."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..settings import Settings, specs
from . import kitti, las, meshes, npy, pcd, ply, stations
from .cloud_file import CloudFile, merge_clouds
from .columns import POINT, parse_columns
from .crs import check_units
from .files import PathLike, blaming, reading
from .records import Request, check_count, cloud_from_fields
from .table import read_table
from .tiles import check_side_by_side, list_tiles

TEXT_SUFFIXES = (".xyz", ".pts", ".csv", ".txt", ".asc", ".tsv", ".xyzn", ".xyzrgb")
READ_SUFFIXES = (
    ".pcd",
    ".ply",
    ".las",
    ".laz",
    ".npy",
    ".bin",
    ".e57",
    ".ptx",
    ".stl",
    ".obj",
    *TEXT_SUFFIXES,
)
BAG_SUFFIXES = (".bag", ".mcap", ".db3", ".cdr")

_SIGNATURES = {
    ".pcd": rb"(\xef\xbb\xbf)?(\s*#[^\n]*\n)*\s*(VERSION[^\n]*\n\s*)?(FIELDS|COLUMNS) [^\n]*\n\s*SIZE",
    ".ply": rb"(\xef\xbb\xbf)?ply\s+(format|comment)",
    ".las": rb"LASF",
    ".npy": npy.MAGIC,
    ".e57": stations.E57_MAGIC,
}
_NOT_READ = {
    b"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
    b"PK\x03\x04": "a ZIP archive, such as an .npz or a spreadsheet; unpack it, or save it as .npy or .csv",
    b"\x1f\x8b\x08\x08": "compressed with gzip; unpack it first",
    b"CCB2": "CloudCompare's own format; export it as PLY or LAS",
}
# What follows x, y and z in text files of these kinds, by the number of columns.
_CONVENTIONS = {
    ".pts": {4: "intensity", 6: "red green blue", 7: "intensity red green blue"},
    ".xyzn": {6: "nx ny nz"},
    ".xyzrgb": {6: "red green blue"},
}

Columns = str | Sequence[str | int] | None


def read_cloud(
    path: PathLike,
    *,
    max_points: int = Settings.max_points,
    columns: Columns = None,
    sample_mesh: bool = False,
) -> Array:
    """The finite points of a cloud file, as (N, 3) float64. The keywords are those of `read_cloud_file`."""
    return finite_rows(
        read_cloud_file(path, max_points=max_points, columns=columns, sample_mesh=sample_mesh).points
    )


def read_cloud_file(
    path: PathLike,
    *,
    max_points: int = Settings.max_points,
    columns: Columns = None,
    attributes: bool = False,
    sample_mesh: bool = False,
) -> CloudFile:
    """Every row of a file, and the sensor's position if the file states one. Several scans are merged.

    So are the tiles in a folder, which `read_tiles` gives one by one.
    `columns` settles the layout of text, .bin and .npy, as "id,x,y,z", as (2, 3, 4) or by the header's names.
    `attributes` also reads intensity, colour, classification and normals. `sample_mesh` gives points on the
    faces of a coarse mesh in place of its vertices.
    """
    scans, held = [], 0
    if isinstance(path, str | os.PathLike) and os.path.isdir(path):
        for tile in read_tiles(path, max_points=max_points, columns=columns, attributes=attributes):
            scans.append(tile)
            held += len(tile.points)
            with blaming(path):
                check_count(held, max_points)
        return merge_clouds(scans)
    with _scans_of(path, max_points, columns, attributes, sample_mesh) as found:
        for scan in found:
            scans.append(scan if scan.pose is None else scan.moved(scan.pose))
            held += len(scan.points)
            check_count(held, max_points)
    return merge_clouds(scans)


def read_scans(
    path: PathLike,
    *,
    max_points: int = Settings.max_points,
    columns: Columns = None,
    attributes: bool = False,
    sample_mesh: bool = False,
) -> Iterator[CloudFile]:
    """Each scan of an E57 or PTX file in its own frame, with its `pose`. Other files give one cloud."""
    with _scans_of(path, max_points, columns, attributes, sample_mesh) as found:
        yield from found


def read_tiles(
    folder: PathLike,
    *,
    max_points: int = Settings.max_points,
    columns: Columns = None,
    attributes: bool = False,
) -> Iterator[CloudFile]:
    """Each tile of a folder in turn, so that a large map need never be held whole. `max_points` is a tile's.

    After the last one, `InputError` is raised if they are no tiles of one map.
    """
    tiles, systems, boxes = list_tiles(folder), [], []
    for tile in tiles:
        cloud = read_cloud_file(tile.path, max_points=max_points, columns=columns, attributes=attributes)
        systems.append((str(tile.path), cloud.crs))
        if tile.bounds is None and len(points := finite_rows(cloud.points)):
            boxes.append(np.array([(axis.min(), axis.max()) for axis in points.T]).T)
        yield cloud
    check_units(systems)
    with blaming(folder):
        check_side_by_side(boxes)


def finite_rows(points: Array) -> Array:
    finite = np.isfinite(points)
    return points if finite.all() else points.compress(finite[:, 0] & finite[:, 1] & finite[:, 2], axis=0)


@contextlib.contextmanager
def _scans_of(
    path: PathLike, max_points: int, columns: Columns, attributes: bool, sample_mesh: bool
) -> Iterator[Iterator[CloudFile]]:
    limit = specs(Settings)["max_points"].checked(max_points)
    request = Request(limit, parse_columns(columns), attributes, sample_mesh)
    with reading(path) as stream:
        name = Path(path).name.lower()
        suffix = _format_of(stream, Path(name).suffix)
        if suffix in (".e57", ".ptx"):
            with contextlib.closing(
                (stations.read_e57 if suffix == ".e57" else stations.read_ptx)(stream, request)
            ) as scans:
                yield scans
        else:
            # Drivers mark missing returns with signalling NaNs, which NumPy reports when it converts them.
            with np.errstate(invalid="ignore", over="ignore"):
                cloud = _read_single(stream, suffix, name, request)
            yield iter([cloud])


def _format_of(stream: BinaryIO, suffix: str) -> str:
    """A format's signature in the first bytes counts for more than the file's suffix."""
    start = stream.read(1024)
    stream.seek(0)
    for known, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return known
    for signature, description in _NOT_READ.items():
        if start.startswith(signature):
            raise InputError(f"this is {description}")
    if suffix in BAG_SUFFIXES:
        raise InputError("this is a bag, not one cloud; use teaser bag")
    if suffix not in READ_SUFFIXES:
        raise InputError(f"unknown format; the known ones are {' '.join(READ_SUFFIXES)}")
    return suffix


def _read_single(stream: BinaryIO, suffix: str, name: str, request: Request) -> CloudFile:
    if suffix in TEXT_SUFFIXES:
        fields, names = read_table(
            stream, POINT, request, has_counts=suffix == ".pts", conventions=_CONVENTIONS.get(suffix)
        )
        return cloud_from_fields(fields, request, names, flat=True)
    if suffix == ".bin":
        return kitti.read(stream, request, kitti.NUSCENES if name.endswith(".pcd.bin") else kitti.KITTI)
    if suffix in (".stl", ".obj"):
        return meshes.read(stream, request, suffix[1:])
    cloud = {".pcd": pcd, ".ply": ply, ".las": las, ".laz": las, ".npy": npy}[suffix].read(stream, request)
    if request.sample_mesh and "faces" in cloud.unread:
        with open(stream.name, "rb") as again:
            return meshes.sample_ply(again, cloud, request.limit)
    return cloud
