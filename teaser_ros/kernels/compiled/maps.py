"""A scan against a map. `vectorised.maps` states what each function does."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..types import Doubles, Doubles2, Floats2, Ints
from .jit import kernel


@kernel
def equations(
    scan: Floats2,
    points: Floats2,
    surface: Floats2,
    normals: Floats2,
    nearest: Ints,
    pose: Doubles2,
    radius: float,
    kernel_width: float,
    out: Doubles2,
) -> int:
    count = 0
    for row in range(len(nearest)):
        other = nearest[row]
        if other < 0:
            continue
        a, b, c = scan[row, 0], scan[row, 1], scan[row, 2]
        x = pose[0, 0] * a + pose[0, 1] * b + pose[0, 2] * c
        y = pose[1, 0] * a + pose[1, 1] * b + pose[1, 2] * c
        z = pose[2, 0] * a + pose[2, 1] * b + pose[2, 2] * c
        dx, dy = points[other, 0] - pose[0, 3] - x, points[other, 1] - pose[1, 3] - y
        if dx * dx + dy * dy + (points[other, 2] - pose[2, 3] - z) ** 2 >= radius * radius:
            continue
        u, v, w = float(normals[other, 0]), float(normals[other, 1]), float(normals[other, 2])
        if u == 0 and v == 0 and w == 0:
            continue
        residual = u * (surface[other, 0] - pose[0, 3] - x) + v * (surface[other, 1] - pose[1, 3] - y)
        residual += w * (surface[other, 2] - pose[2, 3] - z)
        weight = 1 / (1 + (residual / kernel_width) ** 2)
        out[count, 0], out[count, 1], out[count, 2] = weight * u, weight * v, weight * w
        out[count, 3], out[count, 4] = weight * (y * w - z * v), weight * (z * u - x * w)
        out[count, 5], out[count, 6], out[count, 7] = weight * (x * v - y * u), weight * residual, row
        count += 1
    return count


@kernel
def touch(
    scan: Floats2,
    surface: Floats2,
    normals: Floats2,
    nearest: Ints,
    pose: Doubles2,
    up: Doubles,
    most_height: float,
    radius: float,
    level_cosine: float,
) -> Any:
    on, unexplained = np.empty(len(scan), np.bool_), np.empty(len(scan), np.bool_)
    count, squared_heights = 0, 0.0
    for row in range(len(scan)):
        other, x, y, z = max(nearest[row], 0), scan[row, 0], scan[row, 1], scan[row, 2]
        height = square = rise = 0.0
        for axis in range(3 if nearest[row] >= 0 else 0):
            offset = pose[axis, 0] * x + pose[axis, 1] * y + pose[axis, 2] * z + pose[axis, 3]
            offset -= surface[other, axis]
            height, square = height + offset * normals[other, axis], square + offset * offset
            rise += normals[other, axis] * up[axis]
        in_plane, level = (nearest[row] >= 0) & (abs(height) < most_height), abs(rise) > level_cosine
        on[row] = in_plane & (not level) & (square < radius * radius)
        unexplained[row] = not (on[row] | (in_plane & level))
        count, squared_heights = count + on[row], squared_heights + on[row] * height * height
    return on, unexplained, count, squared_heights
