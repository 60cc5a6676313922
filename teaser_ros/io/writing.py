"""Clouds, transforms, trajectories and pose graph edges, in the formats that other programs read."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_float64, as_points
from ..errors import InputError
from ..geometry import nearest_rotation, quaternion_from_rotation
from . import las, pcd, ply
from .clouds import finite_rows
from .files import PathLike, replacing

CLOUD_SUFFIXES = (".pcd", ".ply", ".las", ".laz", ".npy", ".bin", ".xyz", ".pts", ".csv", ".txt", ".asc")
_FLOAT32_RANGE = 2048.0  # within it, float32 rounds metres by less than 0.1 mm


def write_cloud(path: PathLike, points: ArrayLike, *, viewpoint: Array | None = None) -> None:
    """Write the finite points in the format that the suffix names. A failure leaves any old file."""
    suffix = cloud_suffix(path)
    finite = finite_rows(as_float64(as_points(points, "points", 2**62, "the limit")))
    with replacing(path) as stream:
        dump_cloud(stream, suffix, finite, viewpoint)


def cloud_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in CLOUD_SUFFIXES or str(path).lower().endswith(".pcd.bin"):
        raise InputError(f"cannot write {path}: a cloud's name must end in one of {' '.join(CLOUD_SUFFIXES)}")
    return suffix


def dump_cloud(stream: BinaryIO, suffix: str, points: Array, viewpoint: Array | None) -> None:
    near = np.abs(points).max(initial=0) < _FLOAT32_RANGE
    if suffix == ".pcd":  # PCL's own point types take only float32
        pcd.write(stream, points.astype("<f4" if near else "<f8"), viewpoint)
    elif suffix == ".ply":
        ply.write(stream, points)
    elif suffix in (".las", ".laz"):
        las.write(stream, points, compress=suffix == ".laz")
    elif suffix == ".npy":
        np.save(stream, points)
    elif suffix == ".bin":
        if not near:
            raise InputError("a .bin file holds float32, which would round these coordinates; write .ply")
        stream.write(np.column_stack([points, np.zeros(len(points))]).astype("<f4").tobytes())
    else:
        stream.write({".csv": "x,y,z\n", ".pts": f"{len(points)}\n"}.get(suffix, "").encode())
        dump_rows(stream, points, "," if suffix == ".csv" else " ")


def dump_rows(stream: BinaryIO, rows: Array, separator: str = " ") -> None:
    for start in range(0, len(rows), 1 << 16):
        block = rows[start : start + (1 << 16)].tolist()
        stream.write("".join(_joined(row, separator) + "\n" for row in block).encode())


def tum_line(stamp_ns: int, T_world_sensor: Array) -> str:
    """Seconds, x y z, qx qy qz qw. The stamp keeps its nanoseconds, which a float would not."""
    seconds, nanoseconds = divmod(abs(stamp_ns), 10**9)
    return f"{'-' * (stamp_ns < 0)}{seconds}.{nanoseconds:09d} {_pose(T_world_sensor)}\n"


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
