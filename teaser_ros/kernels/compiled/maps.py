"""A scan against a map. `vectorised.maps` states what each function does."""

from __future__ import annotations

from ..types import Doubles2, Floats2, Ints
from .jit import kernel


@kernel
def equations(
    scan: Floats2,
    surface: Floats2,
    normals: Floats2,
    nearest: Ints,
    pose: Doubles2,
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
        u, v, w = float(normals[other, 0]), float(normals[other, 1]), float(normals[other, 2])
        residual = u * (surface[other, 0] - pose[0, 3] - x) + v * (surface[other, 1] - pose[1, 3] - y)
        residual += w * (surface[other, 2] - pose[2, 3] - z)
        weight = 1 / (1 + (residual / kernel_width) ** 2)
        out[count, 0], out[count, 1], out[count, 2] = weight * u, weight * v, weight * w
        out[count, 3], out[count, 4] = weight * (y * w - z * v), weight * (z * u - x * w)
        out[count, 5], out[count, 6], out[count, 7] = weight * (x * v - y * u), weight * residual, row
        count += 1
    return count
