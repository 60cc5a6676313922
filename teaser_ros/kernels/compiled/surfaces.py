"""Normals, and the point-to-plane equations. `vectorised.surfaces` states what each function does."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..types import (
    APART,
    CLEAR_HEIGHT,
    CONTACT_COSINE,
    CONTACT_HEIGHT,
    CONTACT_RADIUS,
    CROSSING_COSINE,
    OFF,
    ON,
    OVER_RADIUS,
    PAIRED_COSINE,
    PAST_EDGE,
    SMOOTH_COSINE,
    SURFACE_THICKNESS,
    Doubles2,
    Floats2,
    Indices,
    Ints,
)
from .jit import inner, kernel


@inner
def _thinnest(xx: float, xy: float, xz: float, yy: float, yz: float, zz: float) -> Any:
    """The unit eigenvector of the least eigenvalue of a symmetric 3×3 matrix."""
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    size = math.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-30
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    cosine = math.cos(math.acos(min(max(determinant / (2 * size**3), -1.0), 1.0)) / 3)
    low = mean - size * (cosine + math.sqrt(3 * max(1 - cosine * cosine, 0.0)))
    a, b, c = xx - low, yy - low, zz - low
    first, second, third = b * c - yz * yz, a * c - xz * xz, a * b - xy * xy
    if third >= first and third >= second:
        x, y, z = xy * yz - b * xz, xy * xz - a * yz, third
    elif second >= first:
        x, y, z = xz * yz - c * xy, second, xy * xz - a * yz
    else:
        x, y, z = first, xz * yz - c * xy, xy * yz - b * xz
    length = math.sqrt(x * x + y * y + z * z)
    if length < 1e-12:
        x, y, z, length = 0.0, 0.0, 1.0, 1.0
    return x / length, y / length, z / length


@kernel
def fit_planes(
    points: Floats2, start: int, ends: Ints, found: Indices, radius: float, flat: bool, out: Floats2
) -> None:
    per_square, one = np.float32(1 / radius**2), np.float32(1)
    for index in range(len(ends) - 1):
        point, total = start + index, one
        x = y = z = xx = xy = xz = yy = yz = zz = np.float32(0)
        for pair in range(np.uint64(ends[index]), np.uint64(ends[index + 1])):
            other = np.uint32(found[pair])
            u = points[other, 0] - points[point, 0]
            v = points[other, 1] - points[point, 1]
            w = points[other, 2] - points[point, 2]
            weight = one - (u * u + v * v + w * w) * per_square
            weight *= weight
            p, q, r = weight * u, weight * v, weight * w
            total, x, y, z = total + weight, x + p, y + q, z + r
            xx, xy, xz, yy, yz, zz = xx + p * u, xy + p * v, xz + p * w, yy + q * v, yz + q * w, zz + r * w
        share = 1 / np.float64(total)
        a, b, c = x * share, y * share, z * share
        a, b, c = _thinnest(
            xx * share - a * a,
            xy * share - a * b,
            xz * share - a * c,
            yy * share - b * b,
            yz * share - b * c,
            zz * share - c * c + flat * radius**2,
        )
        p, q, r, total, lift = np.float32(a), np.float32(b), np.float32(c), one, np.float32(0)
        for pair in range(np.uint64(ends[index]), np.uint64(ends[index + 1])):
            other = np.uint32(found[pair])
            u = points[other, 0] - points[point, 0]
            v = points[other, 1] - points[point, 1]
            w = points[other, 2] - points[point, 2]
            height = u * p + v * q + w * r
            weight = max(one - (u * u + v * v + w * w - height * height) * np.float32(0.5), np.float32(0))
            weight *= weight * np.float32(abs(height) < np.float32(SURFACE_THICKNESS))
            total, lift = total + weight, lift + weight * height
        out[point, 0], out[point, 1], out[point, 2], out[point, 3] = p, q, r, lift / total


@inner
def _turned(pose: Doubles2, rows: Floats2, row: int, shift: float) -> Any:
    x, y, z = rows[row, 0], rows[row, 1], rows[row, 2]
    return (
        pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z + pose[0, 3] * shift,
        pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z + pose[1, 3] * shift,
        pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z + pose[2, 3] * shift,
    )


@kernel
def plane_equations(
    source: Floats2,
    source_normals: Floats2,
    target: Floats2,
    target_normals: Floats2,
    found: Ints,
    pose: Doubles2,
    kernel_width: float,
    equations: Doubles2,
) -> int:
    count = 0
    for row in range(len(found)):
        other = found[row]
        if other < 0:
            continue
        u, v, w = _turned(pose, source_normals, row, 0.0)
        p, q, r = target_normals[other, 0], target_normals[other, 1], target_normals[other, 2]
        cosine = u * p + v * q + w * r
        if abs(cosine) < PAIRED_COSINE:
            continue
        side = math.copysign(1.0, cosine)
        u, v, w = (p + side * u) / 2, (q + side * v) / 2, (r + side * w) / 2
        x, y, z = _turned(pose, source, row, 1.0)
        residual = u * (target[other, 0] - x) + v * (target[other, 1] - y) + w * (target[other, 2] - z)
        weight = 1 / (1 + (residual / kernel_width) ** 2)
        equation = u, v, w, y * w - z * v, z * u - x * w, x * v - y * u, residual
        for column in range(7):
            equations[count, column] = weight * equation[column]
        equations[count, 7] = row
        count += 1
    return count


@kernel
def contact(
    source: Floats2,
    source_normals: Floats2,
    target: Floats2,
    target_normals: Floats2,
    found: Ints,
    pose: Doubles2,
    signed: bool,
    states: Ints,
) -> tuple[int, int, int, int, int, float]:
    on = off = in_front = behind = angled = 0
    squares = 0.0
    for row in range(len(found)):
        other, states[row] = found[row], APART
        if other < 0:
            continue
        u, v, w = _turned(pose, source_normals, row, 0.0)
        x, y, z = _turned(pose, source, row, 1.0)
        x, y, z = x - target[other, 0], y - target[other, 1], z - target[other, 2]
        p, q, r = target_normals[other, 0], target_normals[other, 1], target_normals[other, 2]
        height, square, cosine = x * p + y * q + z * r, x * x + y * y + z * z, u * p + v * q + w * r
        cosine = cosine if signed else abs(cosine)
        level, close = abs(height) < CONTACT_HEIGHT, square < CONTACT_RADIUS**2
        if level and close and cosine > CONTACT_COSINE:
            on, squares, states[row] = on + 1, squares + height * height, ON
            angled += cosine <= SMOOTH_COSINE
        elif close or not level:
            off, states[row] = off + 1, OFF
            angled += close and cosine < CROSSING_COSINE
        else:
            states[row] = PAST_EDGE
        if square - height * height < OVER_RADIUS**2:
            in_front += height > CLEAR_HEIGHT
            behind += height < -CLEAR_HEIGHT
    return on, off, in_front, behind, angled, squares


@kernel
def stiffness(points: Floats2, normals: Floats2, states: Ints) -> Doubles2:
    count = a = b = c = squares = 0.0
    for row in range(len(states)):
        if states[row] == ON:
            x, y, z = np.float64(points[row, 0]), np.float64(points[row, 1]), np.float64(points[row, 2])
            count, a, b, c, squares = count + 1, a + x, b + y, c + z, squares + x * x + y * y + z * z
    count = max(count, 1.0)
    a, b, c = a / count, b / count, c / count
    scale, matrix = 1 / math.sqrt(squares / count - a * a - b * b - c * c + 1), np.zeros((6, 6))
    for row in range(len(states)):
        if states[row] == ON:
            x, y, z = scale * (points[row, 0] - a), scale * (points[row, 1] - b), scale * (points[row, 2] - c)
            u, v, w = np.float64(normals[row, 0]), np.float64(normals[row, 1]), np.float64(normals[row, 2])
            jacobian = u, v, w, y * w - z * v, z * u - x * w, x * v - y * u
            for i in range(6):
                for j in range(6):
                    matrix[i, j] += jacobian[i] * jacobian[j]
    return matrix
