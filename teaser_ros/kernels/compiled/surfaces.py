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
    CONVEX_HEIGHT,
    CROSSING_COSINE,
    DETAIL_THICKNESS,
    ICP_DAMPING,
    OFF,
    ON,
    OVER_RADIUS,
    PAIRED_COSINE,
    PARALLEL_COSINE,
    PAST_EDGE,
    PLANE_HEIGHT,
    PLANE_SAMPLES,
    PLANE_SLOPE,
    SMALL_PLANE,
    SMOOTH_COSINE,
    SURFACE_THICKNESS,
    Doubles2,
    Floats2,
    Indices,
    Ints,
)
from .jit import inner, kernel
from .simd import (
    LANES,
    absolute,
    below,
    count_bits,
    gather,
    lane_numbers,
    load,
    root,
    splat,
    total,
    where_below,
)

# The polynomial in cos(3a / 2) that gives cos(a) to 1e-11, from its highest power down. It solves a cubic.
_NODES = (1 + np.cos(np.linspace(0, np.pi, 40))) / 2
_TWO_THIRDS_COSINE = tuple(np.polyfit(_NODES, np.cos(2 / 3 * np.arccos(_NODES)), 12).tolist())


@inner
def _thinnest(xx: float, xy: float, xz: float, yy: float, yz: float, zz: float) -> Any:
    """The unit eigenvector of the least eigenvalue of a symmetric 3×3 matrix, and that value."""
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    size = math.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-30
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    half_cosine, cosine = math.sqrt(min(max(0.5 - determinant / (4 * size**3), 0.0), 1.0)), 0.0
    for coefficient in _TWO_THIRDS_COSINE:
        cosine = cosine * half_cosine + coefficient
    low = mean - 2 * size * cosine
    a, b, c = xx - low, yy - low, zz - low
    first, second, third = b * c - yz * yz, a * c - xz * xz, a * b - xy * xy
    x, y, z = first, xz * yz - c * xy, xy * yz - b * xz
    if third >= max(first, second):
        x, y, z = z, xy * xz - a * yz, third
    elif second >= first:
        x, y, z = y, second, xy * xz - a * yz
    length = math.sqrt(x * x + y * y + z * z)
    if length < 1e-12:
        x, y, z, length = 0.0, 0.0, 1.0, 1.0
    return x / length, y / length, z / length, low


@inner
def _offsets(points: Floats2, point: int, found: Indices, first: int) -> Any:
    x, y, z = gather(found, first, points)
    return x - splat(points[point, 0]), y - splat(points[point, 1]), z - splat(points[point, 2])


@kernel
def fit_planes(
    points: Floats2, start: int, ends: Ints, found: Indices, radius: float, flat: bool, out: Floats2
) -> None:
    """Three passes, so that the long chain of sums for one point's normal overlaps the next point's."""
    count, zero, one = len(ends) - 1, splat(0), splat(1)
    sums = np.empty((10, count), np.float32)
    for index in range(count):
        mass = x = y = z = xx = xy = xz = yy = yz = zz = zero
        for first in range(ends[index], ends[index + 1], LANES):
            u, v, w = _offsets(points, start + index, found, first)
            weight = one - (u * u + v * v + w * w) * splat(1 / radius**2)
            weight = where_below(lane_numbers(), splat(ends[index + 1] - first), weight * weight, zero)
            p, q, r = weight * u, weight * v, weight * w
            mass, x, y, z = mass + weight, x + p, y + q, z + r
            xx, xy, xz, yy, yz, zz = xx + p * u, xy + p * v, xz + p * w, yy + q * v, yz + q * w, zz + r * w
        sums[0, index], sums[1, index], sums[2, index] = total(x), total(y), total(z)
        sums[3, index], sums[4, index], sums[5, index] = total(xx), total(xy), total(xz)
        sums[6, index], sums[7, index], sums[8, index] = total(yy), total(yz), total(zz)
        sums[9, index] = total(mass)
    for index in range(count):
        share = 1 / (1 + np.float64(sums[9, index]))
        a, b, c = sums[0, index] * share, sums[1, index] * share, sums[2, index] * share
        n1, n2, n3, variance = _thinnest(
            sums[3, index] * share - a * a,
            sums[4, index] * share - a * b,
            sums[5, index] * share - a * c,
            sums[6, index] * share - b * b,
            sums[7, index] * share - b * c,
            sums[8, index] * share - c * c + flat * radius**2,
        )
        sums[0, index], sums[1, index], sums[2, index] = n1, n2, n3
        sums[3, index], sums[4, index] = a * n1 + b * n2 + c * n3, math.sqrt(max(variance, 0.0))
    for index in range(count):
        mass = lift = zero
        for first in range(ends[index], ends[index + 1], LANES):
            u, v, w = _offsets(points, start + index, found, first)
            height = u * splat(sums[0, index]) + v * splat(sums[1, index]) + w * splat(sums[2, index])
            weight = one - (u * u + v * v + w * w - height * height) * splat(0.5)
            weight = where_below(zero, weight, weight * weight, zero)
            weight = where_below(absolute(height), splat(SURFACE_THICKNESS), weight, zero)
            weight = where_below(lane_numbers(), splat(ends[index + 1] - first), weight, zero)
            mass, lift = mass + weight, lift + weight * height
        for column in range(5):
            out[start + index, column] = sums[column, index]
        out[start + index, 5] = total(lift) / (1 + total(mass))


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
def take_step(equations: Doubles2, motions: Doubles2, pose: Doubles2) -> float:
    full, size = np.zeros((7, 7)), motions.shape[1]
    for row in range(len(equations)):
        for i in range(7):
            for j in range(i + 1):
                full[i, j] += equations[row, i] * equations[row, j]
    system = np.zeros((size, size + 2))  # the Hessian, and the gradient twice
    for k in range(size):
        for i in range(6):
            system[k, size] += motions[i, k] * full[6, i]
            for j in range(6):
                for m in range(size):
                    system[k, m] += motions[i, k] * full[max(i, j), min(i, j)] * motions[j, m]
        system[k, k] += ICP_DAMPING * (system[k, k] + len(equations))
        system[k, size + 1] = system[k, size]
    for k in range(size):  # Gauss-Jordan, which needs no pivoting on a positive definite matrix
        for m in range(size):
            factor = 0.0 if m == k else system[m, k] / system[k, k]
            for j in range(size + 1):
                system[m, j] -= factor * system[k, j]
    step, gain = np.zeros(6), 0.0
    for k in range(size):
        gain += system[k, size] / system[k, k] * system[k, size + 1]
        for i in range(6):
            step[i] += motions[i, k] * system[k, size] / system[k, k]
    a, b, c = step[3], step[4], step[5]
    angle = math.sqrt(a * a + b * b + c * c) + 1e-100
    sine, versine = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    for j in range(4):  # Rodrigues' formula
        x, y, z = pose[0, j], pose[1, j], pose[2, j]
        u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
        pose[0, j] += sine * u + versine * (b * w - c * v) + step[0] * pose[3, j]
        pose[1, j] += sine * v + versine * (c * u - a * w) + step[1] * pose[3, j]
        pose[2, j] += sine * w + versine * (a * v - b * u) + step[2] * pose[3, j]
    return math.sqrt(abs(gain) / len(equations))


@kernel
def contact(
    source: Floats2,
    source_normals: Floats2,
    source_shapes: Floats2,
    target: Floats2,
    target_normals: Floats2,
    target_shapes: Floats2,
    found: Ints,
    pose: Doubles2,
    signed: bool,
    states: Ints,
) -> tuple[Any, ...]:
    on = off = past_edge = in_front = behind = tilted = crossing = detail_on = detail_off = convex = 0
    squares = count = first = second = first_squares = second_squares = products = 0.0
    for row in range(len(found)):
        other, states[row] = found[row], APART
        if other < 0:
            continue
        u, v, w = _turned(pose, source_normals, row, 0.0)
        x, y, z = _turned(pose, source, row, 1.0)
        x, y, z = x - target[other, 0], y - target[other, 1], z - target[other, 2]
        p, q, r = target_normals[other, 0], target_normals[other, 1], target_normals[other, 2]
        height, square, cosine = x * p + y * q + z * r, x * x + y * y + z * z, u * p + v * q + w * r
        side = 1.0 if signed else math.copysign(1.0, cosine)
        ours, theirs, cosine = source_shapes[row, 1], target_shapes[other, 1], side * cosine
        level, close = abs(height) < CONTACT_HEIGHT, square < CONTACT_RADIUS**2
        if level and close and cosine > CONTACT_COSINE:
            on, squares, states[row] = on + 1, squares + height * height, ON
            tilted += cosine <= SMOOTH_COSINE
            detail_on += ours > DETAIL_THICKNESS
            convex += max(side * source_shapes[row, 0], target_shapes[other, 0]) < CONVEX_HEIGHT
        elif close or not level:
            off, states[row] = off + 1, OFF
            crossing += close and cosine < CROSSING_COSINE
            detail_off += ours > DETAIL_THICKNESS
        else:
            past_edge, states[row] = past_edge + 1, PAST_EDGE
        if square - height * height < OVER_RADIUS**2:
            in_front += height > CLEAR_HEIGHT
            behind += height < -CLEAR_HEIGHT
        if close:
            count, first, second, products = (
                count + 1,
                first + ours,
                second + theirs,
                products + ours * theirs,
            )
            first_squares, second_squares = first_squares + ours * ours, second_squares + theirs * theirs
    count = max(count, 1.0)
    spread = math.sqrt(abs((first_squares - first**2 / count) * (second_squares - second**2 / count)))
    counts = on, off, past_edge, in_front, behind, tilted, crossing, detail_on, detail_off, convex
    return counts, squares, products - first * second / count, spread


@kernel
def variety(points: Floats2, normals: Floats2, states: Ints) -> tuple[float, float, float]:
    on = np.empty(len(states), np.int64)
    total_on = 0
    for row in range(len(states)):
        on[total_on] = row
        total_on += states[row] == ON
    count, width = min(total_on, PLANE_SAMPLES), PLANE_SAMPLES + LANES
    table = np.zeros((6, width), np.float32)
    for index in range(count):
        for axis in range(3):
            row = on[index * total_on // count]
            table[axis, index], table[3 + axis, index] = points[row, axis], normals[row, axis]
    directions = planes = small = 0.0
    for index in range(count):
        u, v, w = splat(table[3, index]), splat(table[4, index]), splat(table[5, index])
        parallel = level = 0
        for first in range(0, count, LANES):
            x = load(table, first) - splat(table[0, index])
            y = load(table, width + first) - splat(table[1, index])
            z = load(table, 2 * width + first) - splat(table[2, index])
            p, q, r = (
                load(table, 3 * width + first),
                load(table, 4 * width + first),
                load(table, 5 * width + first),
            )
            alike = below(splat(PARALLEL_COSINE), absolute(u * p + v * q + w * r))
            heights = absolute(x * u + y * v + z * w) + absolute(x * p + y * q + z * r)
            allowed = splat(2 * PLANE_HEIGHT) + splat(2 * PLANE_SLOPE) * root(x * x + y * y + z * z)
            parallel, level = (
                parallel + count_bits(alike),
                level + count_bits(alike & below(heights, allowed)),
            )
        directions += math.log(count / max(parallel, 1)) / count
        planes += math.log(count / max(level, 1)) / count
        small += (level < SMALL_PLANE * count + 1) / (count + 1 / SMALL_PLANE)
    return directions, planes, small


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
