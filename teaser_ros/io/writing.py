"""Clouds, transforms, trajectories and pose graph edges, in the formats that other programs read."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_float64, as_numbers, as_points
from ..errors import InputError
from ..geometry import nearest_rotation, quaternion_from_rotation
from . import las, pcd, ply
from .attributes import FIELDS, as_records, attribute_columns, normalised
from .cloud_file import CloudFile
from .files import PathLike, replacing

CLOUD_SUFFIXES = (".pcd", ".ply", ".las", ".laz", ".npy", ".bin", ".xyz", ".pts", ".csv", ".txt", ".asc")
# The attributes that a format can hold, where that is not all of them.
_HELD = {".npy": (), ".xyz": (), ".bin": ("intensity",), ".pts": ("intensity", "color")}
# float32 will do if it rounds by at most this share of the cloud's extent, kept within these limits.
_ROUNDING_SHARE, _ROUNDING_LIMITS = 1e-4, (2.0**-14, 1e-3)

_log = logging.getLogger(__name__)


def write_cloud(
    path: PathLike, points: ArrayLike | CloudFile, *, viewpoint: Array | None = None
) -> tuple[str, ...]:
    """Write the finite points in the format that the suffix names. A failure leaves any old file as it was.

    A `CloudFile` brings its attributes and coordinate system. Returns the names of what the file lacks.
    """
    suffix = cloud_suffix(path)
    cloud = points if isinstance(points, CloudFile) else CloudFile(as_numbers(points, "points"))
    cloud = replace(
        cloud,
        points=as_float64(as_points(cloud.points, "points", 2**62, "the limit")),
        viewpoint=cloud.viewpoint if viewpoint is None else viewpoint,
    )
    for name, values in cloud.attributes.items():
        shape = (len(cloud.points), 3) if len(FIELDS.get(name, ())) == 3 else (len(cloud.points),)
        if name in FIELDS and np.shape(values) != shape:
            raise InputError(f"the attribute {name} must have shape {shape}, not {np.shape(values)}")
    finite = np.logical_and.reduce(np.isfinite(cloud.points), axis=1)
    with replacing(path) as stream:
        return dump_cloud(stream, suffix, cloud if finite.all() else cloud.select(finite))


def cloud_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in CLOUD_SUFFIXES or str(path).lower().endswith(".pcd.bin"):
        raise InputError(f"cannot write {path}: a cloud's name must end in one of {' '.join(CLOUD_SUFFIXES)}")
    return suffix


def dump_cloud(stream: BinaryIO, suffix: str, cloud: CloudFile) -> tuple[str, ...]:
    """Write finite points, and return the names of what the format cannot hold or the reader left out."""
    is_las, points = suffix in (".las", ".laz"), cloud.points
    held = {
        name: normalised(name, values)
        for name, values in cloud.attributes.items()
        if name in _HELD.get(suffix, FIELDS)
    }
    if (
        is_las
        and "classification" in held
        and ((held["classification"] < 0) | (held["classification"] > 255)).any()
    ):
        del held["classification"]
    dropped = [*(name for name in cloud.attributes if name not in held), *cloud.unread]
    dropped += ["coordinate system"] if cloud.crs and cloud.crs.records and not is_las else []
    cloud = replace(cloud, attributes=held)
    if suffix in (".pcd", ".ply"):  # PCL's point types take only float32
        if is_wide := not _fits_float32(points):
            _log.warning(
                "warning: the %s file gets float64 coordinates, since float32 would round them. Programs "
                "built on PCL cannot read those; for them, move the cloud nearer to the origin",
                suffix,
            )
        (pcd if suffix == ".pcd" else ply).write(stream, cloud, "f8" if is_wide else "f4")
    elif is_las:
        las.write(stream, cloud, compress=suffix == ".laz")
    elif suffix == ".npy":
        np.save(stream, points)
    elif suffix == ".bin":
        if not _fits_float32(points):
            raise InputError("a .bin file holds float32, which would round these coordinates; write .ply")
        stream.write(
            np.column_stack([points, held.get("intensity", np.zeros(len(points)))]).astype("<f4").tobytes()
        )
    else:
        _dump_text(stream, suffix, cloud)
    return tuple(dict.fromkeys(dropped))


def _fits_float32(points: Array) -> bool:
    if not len(points):
        return True
    with np.errstate(over="ignore"):
        allowed = np.clip(_ROUNDING_SHARE * np.ptp(points, axis=0).max(), *_ROUNDING_LIMITS)
        blocks = (points[start : start + (1 << 16)] for start in range(0, len(points), 1 << 16))
        return all(np.abs(block.astype(np.float32) - block).max() <= allowed for block in blocks)


def _dump_text(stream: BinaryIO, suffix: str, cloud: CloudFile) -> None:
    columns = dict(zip("xyz", cloud.points.T, strict=True)) | attribute_columns(cloud.attributes)
    if suffix == ".csv":
        stream.write(f"{','.join(columns)}\n".encode())
    elif suffix == ".pts":
        stream.write(f"{len(cloud.points)}\n".encode())
    elif cloud.attributes:
        stream.write(f"# {' '.join(columns)}\n".encode())
    dump_rows(stream, as_records(columns), "," if suffix == ".csv" else " ")


def dump_rows(stream: BinaryIO, rows: Array, separator: str = " ") -> None:
    for start in range(0, len(rows), 1 << 16):
        block = rows[start : start + (1 << 16)].tolist()
        stream.write("".join(_joined(row, separator) + "\n" for row in block).encode())


def tum_line(stamp_ns: int, T_world_sensor: Array) -> str:
    """Seconds, x y z, qx qy qz qw. The stamp keeps its nanoseconds, which a float would not."""
    seconds, nanoseconds = divmod(abs(stamp_ns), 10**9)
    return f"{'-' * (stamp_ns < 0)}{seconds}.{nanoseconds:09d} {_pose(T_world_sensor)}\n"


def g2o_vertex(vertex_id: int, pose: Array) -> str:
    return f"VERTEX_SE3:QUAT {vertex_id} {_pose(pose)}\n"


def g2o_edge(target_id: int, source_id: int, T_target_source: Array, information: Array) -> str:
    """The pose of the second vertex in the first one's frame, then the upper triangle by rows."""
    upper = _joined(information[np.triu_indices(6)].tolist())
    return f"EDGE_SE3:QUAT {target_id} {source_id} {_pose(T_target_source)} {upper}\n"


def _pose(transform: Array) -> str:
    quaternion = quaternion_from_rotation(nearest_rotation(transform[:3, :3]))
    return _joined([*transform[:3, 3].tolist(), *quaternion.tolist()])


def _joined(values: Iterable[float], separator: str = " ") -> str:
    """The shortest digits that read back as the same float64."""
    return separator.join(map(repr, values))
