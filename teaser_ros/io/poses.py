"""Poses as rows of a matrix, as KITTI keeps them, and what tells a camera's poses from a LiDAR's."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..geometry import nearest_rotation, transform_from
from .files import reading
from .text import line_blocks, open_text, parse_number

_ROTATION_TOLERANCE = 0.02  # allows for two decimals
# Odometry is a camera's if it is this many times more along z and about y than along and about the others.
_DOMINANCE, _LEAST_TURN_RAD, _TALLEST_LIFT_M = 2.0, 0.2, 100.0


def are_pose_rows(rows: Array) -> bool:
    """Whether each row is the first three or all four rows of a 4×4 pose."""
    if rows.shape[1] not in (12, 16) or not len(rows) or not (np.abs(rows[:, :11:5]) < 2).all():
        return False
    rotations = np.clip(rows[:, :12].reshape(-1, 3, 4)[:, :, :3], -2, 2)
    errors = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3))
    is_affine = rows.shape[1] == 12 or np.allclose(rows[:, 12:], [0, 0, 0, 1])
    return bool(is_affine and (errors < _ROTATION_TOLERANCE).all() and (np.linalg.det(rotations) > 0).all())


def pose_from_row(values: list[float], line: int) -> Array:
    if not (np.isfinite(values).all() and are_pose_rows(np.array([values]))):
        raise InputError(f"the {len(values)} numbers on line {line} are not the rows of a rigid pose")
    matrix = np.reshape(values[:12], (3, 4))
    return transform_from(nearest_rotation(matrix[:, :3]), matrix[:, 3])


def check_not_poses(rows: Array) -> None:
    """`rows` are the first of a table that would be taken for points. A number may precede each pose."""
    if are_pose_rows(rows) or are_pose_rows(rows[:, 1:]):
        raise InputError("it holds poses, not points; teaser map takes KITTI's text file as --odometry")


def moves_along_z(poses: Array) -> bool:
    """Whether the sensor travels mainly along its own z axis, as a camera does."""
    steps = np.einsum("nji,nj->ni", poses[:-1, :3, :3], np.diff(poses[:, :3, 3], axis=0))
    x, y, z = np.abs(steps).sum(axis=0)
    return bool(z > _DOMINANCE * max(x, y))


def has_vertical_y(poses: Array) -> bool:
    """Whether a camera drives about in a frame with y down. A LiDAR in a lift moves along z too."""
    if len(poses) < 2 or not moves_along_z(poses):
        return False
    from scipy.spatial.transform import Rotation  # slow to import

    turns = Rotation.from_matrix(poses[1:, :3, :3] @ poses[:-1, :3, :3].transpose(0, 2, 1)).as_rotvec()
    x, y, z = np.abs(turns).sum(axis=0)
    width, depth, length = np.ptp(poses[:, :3, 3], axis=0)
    turns_about_y = y > max(_DOMINANCE * max(x, z), _LEAST_TURN_RAD)
    return bool(max(width, length) > _DOMINANCE * depth and (turns_about_y or length > _TALLEST_LIFT_M))


def find_calibration(folders: Iterable[Path]) -> tuple[Path, Array] | None:
    """The first calib.txt with KITTI's line `Tr:`, and that T_camera_lidar."""
    for path in filter(Path.is_file, (folder / "calib.txt" for folder in folders)):
        with reading(path) as stream, open_text(stream) as text:
            for first_line, lines in line_blocks(text):
                for number, (key, _, rest) in enumerate((line.partition(":") for line in lines), first_line):
                    if key.strip() == "Tr":
                        values = [parse_number(cell) for cell in rest.split()]
                        return path, pose_from_row([np.nan if v is None else v for v in values], number)
    return None
