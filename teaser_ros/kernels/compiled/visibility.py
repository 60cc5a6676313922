"""Depth maps on the faces of a cube. `vectorised.visibility` states what each function does."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..types import (
    APART,
    EXPECTED_DEPTH,
    FACING_COSINE,
    MISSING,
    OCCLUSION_DEPTH,
    RANGE_FACTOR,
    RANGE_MARGIN,
    Doubles,
    Doubles2,
    Doubles3,
    Floats2,
    Floats3,
    Ints,
    Ints2,
)
from .jit import inner, kernel


@inner
def _cell(x: float, y: float, z: float, side: int) -> Any:
    if abs(x) >= abs(y) and abs(x) >= abs(z):
        face, major, u, v = 0, x, y, z
    elif abs(y) >= abs(z):
        face, major, u, v = 1, y, x, z
    else:
        face, major, u, v = 2, z, x, y
    per_major = 0.4999 * side / max(abs(major), 1e-6)
    return face + 3 * (major < 0), int(u * per_major + side / 2), int(v * per_major + side / 2)


@kernel
def project(points: Floats2, viewpoint: Doubles, depths: Floats3, hidden: Doubles) -> None:
    for final in range(2):
        for row in range(len(points)):
            x, y, z = (
                points[row, 0] - viewpoint[0],
                points[row, 1] - viewpoint[1],
                points[row, 2] - viewpoint[2],
            )
            cell, distance = _cell(x, y, z, depths.shape[1]), math.sqrt(x * x + y * y + z * z)
            if final:
                hidden[row] = distance - depths[cell]
            elif distance < depths[cell]:
                depths[cell] = distance


@inner
def _moved(pose: Doubles2, rows: Floats2, row: int, shift: float) -> Any:
    u, v, w = rows[row, 0], rows[row, 1], rows[row, 2]
    return (
        pose[0, 0] * u + pose[0, 1] * v + pose[0, 2] * w + pose[0, 3] * shift,
        pose[1, 0] * u + pose[1, 1] * v + pose[1, 2] * w + pose[1, 3] * shift,
        pose[2, 0] * u + pose[2, 1] * v + pose[2, 2] * w + pose[2, 3] * shift,
    )


@kernel
def free_space_violations(
    viewpoint: Doubles, depths: Floats3, points: Floats2, pose: Doubles2
) -> tuple[int, int]:
    violations = visible = 0
    for row in range(len(points)):
        x, y, z = _moved(pose, points, row, 1.0)
        x, y, z = x - viewpoint[0], y - viewpoint[1], z - viewpoint[2]
        distance = math.sqrt(x * x + y * y + z * z)
        if distance < np.inf:
            margin = depths[_cell(x, y, z, depths.shape[1])] - RANGE_FACTOR * distance - RANGE_MARGIN
            violations += 0 < margin < np.inf
            visible += -OCCLUSION_DEPTH < margin < np.inf
    return violations, visible


@kernel
def violations_of_each(viewpoint: Doubles, depths: Floats3, points: Floats2, poses: Doubles3) -> Ints2:
    counts = np.empty((len(poses), 2), np.int64)
    for each in range(len(poses)):
        counts[each, 0], counts[each, 1] = free_space_violations(viewpoint, depths, points, poses[each])
    return counts


@kernel
def mark_missing(
    viewpoint: Doubles, depths: Floats3, points: Floats2, normals: Floats2, pose: Doubles2, states: Ints
) -> int:
    missing = 0
    for row in range(len(points)):
        if states[row] != APART:
            continue
        x, y, z = _moved(pose, points, row, 1.0)
        x, y, z = x - viewpoint[0], y - viewpoint[1], z - viewpoint[2]
        u, v, w = _moved(pose, normals, row, 0.0)
        distance = math.sqrt(x * x + y * y + z * z)
        if distance < np.inf and x * u + y * v + z * w < -FACING_COSINE * distance:
            margin = depths[_cell(x, y, z, depths.shape[1])] - RANGE_FACTOR * distance - RANGE_MARGIN
            if -EXPECTED_DEPTH < margin < np.inf:
                missing, states[row] = missing + 1, MISSING
    return missing
