"""Least-squares fits to matches. `vectorised.fit` states what each function does."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..types import REFITS, SCALE, TILT, Bits2, Doubles, Doubles2, Doubles3, Ints, Ints2
from .jit import helper, inner, kernel
from .simd import bit, lowest_bit, without_lowest

Triple = tuple[float, float, float]


@helper
def _diagonalise(matrix: Doubles2) -> int:
    """Jacobi rotations on the symmetric top half of an 8×4 matrix, whose bottom half collects them.

    Gives the column of the largest eigenvalue.
    """
    for i in range(4):
        matrix[4 + i, i] = 1.0
    for _ in range(12):
        settled = True
        for p in range(3):
            for q in range(p + 1, 4):
                if abs(matrix[p, q]) <= 1e-17 * (abs(matrix[p, p]) + abs(matrix[q, q])):
                    continue
                settled = False
                ratio = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
                tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(ratio * ratio + 1))
                c = 1 / math.sqrt(tangent * tangent + 1)
                s = tangent * c
                for k in range(8):
                    x, y = matrix[k, p], matrix[k, q]
                    matrix[k, p], matrix[k, q] = c * x - s * y, s * x + c * y
                for k in range(4):
                    x, y = matrix[p, k], matrix[q, k]
                    matrix[p, k], matrix[q, k] = c * x - s * y, s * x + c * y
                matrix[p, q] = matrix[q, p] = 0.0
        if settled:
            break
    best = 0
    for k in range(1, 4):
        if matrix[k, k] > matrix[best, best]:
            best = k
    return best


@helper
def _best_rotation(h: Doubles2, model: int, out: Doubles2) -> None:
    """The R that maximises trace(Rᵀ h), from Horn's quaternion matrix, into the corner of `out`."""
    matrix = np.zeros((8, 4))
    trace = h[0, 0] + h[1, 1] + h[2, 2]
    matrix[0, 0] = trace
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        matrix[0, i + 1] = matrix[i + 1, 0] = h[k, j] - h[j, k]
        matrix[i + 1, i + 1] = 2 * h[i, i] - trace
        matrix[j + 1, k + 1] = matrix[k + 1, j + 1] = h[j, k] + h[k, j]
    if model & TILT:
        best = _diagonalise(matrix)
        w, x, y, z = matrix[4, best], matrix[5, best], matrix[6, best], matrix[7, best]
    else:
        half = math.atan2(h[1, 0] - h[0, 1], h[0, 0] + h[1, 1]) / 2
        w, x, y, z = math.cos(half), 0.0, 0.0, math.sin(half)
    out[0, 0], out[0, 1], out[0, 2] = 1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)
    out[1, 0], out[1, 1], out[1, 2] = 2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)
    out[2, 0], out[2, 1], out[2, 2] = 2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)


@inner
def _offset(turn: Doubles2, scale: float, source: Doubles2, target: Doubles2, row: int) -> Triple:
    """A target point less its source point, which the 3×3 corner of `turn` and `scale` act on."""
    x, y, z = scale * source[row, 0], scale * source[row, 1], scale * source[row, 2]
    return (
        target[row, 0] - (turn[0, 0] * x + turn[0, 1] * y + turn[0, 2] * z),
        target[row, 1] - (turn[1, 0] * x + turn[1, 1] * y + turn[1, 2] * z),
        target[row, 2] - (turn[2, 0] * x + turn[2, 1] * y + turn[2, 2] * z),
    )


@inner
def _miss(pose: Doubles2, source: Doubles2, target: Doubles2, row: int) -> float:
    x, y, z = _offset(pose, 1.0, source, target, row)
    return (x - pose[0, 3]) ** 2 + (y - pose[1, 3]) ** 2 + (z - pose[2, 3]) ** 2


@kernel
def squared_residuals(pose: Doubles2, source: Doubles2, target: Doubles2, bounds: Doubles) -> Doubles:
    out = np.empty(len(bounds))
    for row in range(len(bounds)):
        out[row] = _miss(pose, source, target, row) / bounds[row] ** 2
    return out


@kernel
def degrees_apart(
    pose: Doubles2, source: Doubles2, target: Doubles2, bounds: Doubles, limit: float, degrees: Ints
) -> tuple[int, int]:
    highest, total = -1, 0
    for row in range(len(bounds)):
        if degrees[row] > highest and _miss(pose, source, target, row) > limit * bounds[row] ** 2:
            highest = degrees[row]
        total += degrees[row]
    return highest, total


@kernel
def turn(source: Doubles2, target: Doubles2, bounds: Doubles, weights: Doubles, model: int) -> Any:
    h, rotation, worst = np.zeros((3, 3)), np.empty((3, 3)), 0.0
    for row in range(len(bounds)):
        weight = (weights[row] if len(weights) else 1.0) / bounds[row] ** 2
        for i in range(3):
            for j in range(3):
                h[i, j] += weight * target[row, i] * source[row, j]
    _best_rotation(h, model, rotation)
    for row in range(len(bounds)):
        x, y, z = _offset(rotation, 1.0, source, target, row)
        worst = max(worst, (x * x + y * y + z * z) / bounds[row] ** 2)
    return rotation, worst


@kernel
def uncentred(pose: Doubles2, source_origin: Doubles, target_origin: Doubles) -> tuple[Doubles2, Doubles]:
    linear, translation = np.empty((3, 3)), np.empty(3)
    for i in range(3):
        translation[i] = target_origin[i] + pose[i, 3]
        for j in range(3):
            linear[i, j] = pose[i, j]
            translation[i] -= pose[i, j] * source_origin[j]
    return linear, translation


@kernel
def differences(source: Doubles2, target: Doubles2, bounds: Doubles, pairs: Ints2, scale: float) -> Any:
    first, second, allowed = np.empty((len(pairs), 3)), np.empty((len(pairs), 3)), np.empty(len(pairs))
    for pair in range(len(pairs)):
        i, j = pairs[pair, 0], pairs[pair, 1]
        allowed[pair] = bounds[i] + bounds[j]
        for axis in range(3):
            first[pair, axis] = scale * (source[j, axis] - source[i, axis])
            second[pair, axis] = target[j, axis] - target[i, axis]
    return first, second, allowed


@helper
def _moments(first: Doubles2, second: Doubles2, bounds: Doubles, rows: Ints) -> Any:
    """Lines 0 and 1 are the weighted centroids, and the rest the scatter of `second` against `first`."""
    out, total, spread = np.zeros((5, 3)), 0.0, 0.0
    for row in rows:
        weight = 1 / bounds[row] ** 2
        total += weight
        for axis in range(3):
            out[0, axis] += weight * first[row, axis]
            out[1, axis] += weight * second[row, axis]
    for axis in range(3):
        out[0, axis] /= total
        out[1, axis] /= total
    for row in rows:
        weight = 1 / bounds[row] ** 2
        x, y, z = first[row, 0] - out[0, 0], first[row, 1] - out[0, 1], first[row, 2] - out[0, 2]
        spread += weight * (x * x + y * y + z * z)
        for axis in range(3):
            other = weight * (second[row, axis] - out[1, axis])
            out[2 + axis, 0] += other * x
            out[2 + axis, 1] += other * y
            out[2 + axis, 2] += other * z
    return out, total, spread


@kernel
def principal_axes(points: Doubles2, bounds: Doubles, rows: Ints, pose: Doubles2) -> Any:
    moments, weight, _ = _moments(points, points, bounds, rows)
    matrix, centroid = np.zeros((8, 4)), np.zeros(3)
    for i in range(3):
        centroid[i] = pose[i, 3]
        for j in range(3):
            centroid[i] += pose[i, j] * moments[0, j]
            for k in range(9):
                matrix[i, j] += pose[i, k // 3] * moments[2 + k // 3, k % 3] * pose[j, k % 3]
    _diagonalise(matrix)
    axes = (
        (matrix[4, 0], matrix[5, 0], matrix[6, 0]),
        (matrix[4, 1], matrix[5, 1], matrix[6, 1]),
        (matrix[4, 2], matrix[5, 2], matrix[6, 2]),
    )
    return (centroid[0], centroid[1], centroid[2]), (matrix[0, 0], matrix[1, 1], matrix[2, 2]), axes, weight


@kernel
def off_axis(points: Doubles2, bounds: Doubles, rows: Ints, spare: int, model: int) -> tuple[float, Triple]:
    kept, axis, total = np.empty(len(rows), np.int64), np.zeros(3), 0.0
    for index in range(len(rows)):
        kept[index] = rows[index]
    for count in range(len(rows), len(rows) - spare - 1, -1):
        moments, matrix = _moments(points, points, bounds, kept[:count])[0], np.zeros((8, 4))
        for k in range(9):
            matrix[k // 3, k % 3] = moments[2 + k // 3, k % 3]
        column = _diagonalise(matrix)
        for i in range(3):
            axis[i] = matrix[4 + i, column] if model & TILT else i == 2
        total, furthest, worst = 0.0, 0, 0.0
        for index in range(count):
            along = square = 0.0
            for i in range(3):
                offset = points[kept[index], i] - moments[0, i]
                along, square = along + offset * axis[i], square + offset * offset
            own = (square - along * along) / bounds[kept[index]] ** 2
            total += own
            if own > worst:
                furthest, worst = index, own
        kept[furthest] = kept[count - 1]
    return total, (axis[0], axis[1], axis[2])


@helper
def _fit(source: Doubles2, target: Doubles2, bounds: Doubles, rows: Ints, model: int, pose: Doubles2) -> None:
    moments, _, spread = _moments(source, target, bounds, rows)
    _best_rotation(moments[2:], model, pose)
    scale = 1.0
    if model & SCALE:
        along = 0.0
        for i in range(3):
            for j in range(3):
                along += pose[i, j] * moments[2 + i, j]
        if along > 0 and spread > 0:
            scale = along / spread
    for i in range(3):
        pose[i, 3] = moments[1, i]
        for j in range(3):
            pose[i, j] *= scale
            pose[i, 3] -= pose[i, j] * moments[0, j]
    pose[3, 3] = 1.0


@helper
def _distinct(ids: Ints2, rows: Ints) -> int:
    seen = np.zeros((2, (len(ids) + 63) // 64), np.uint64)
    fewest = len(rows)
    for side in range(2):
        count = 0
        for row in rows:
            point = ids[row, side]
            count += not seen[side, point >> 6] & bit(point)
            seen[side, point >> 6] |= bit(point)
        fewest = min(fewest, count)
    return fewest


@kernel
def settle(
    source: Doubles2, target: Doubles2, bounds: Doubles, ids: Ints2, rows: Ints, among: Ints, model: int
) -> Any:
    pose, inliers = np.zeros((4, 4)), np.empty(len(among), np.int64)
    cost = 0.0
    for _ in range(REFITS):
        _fit(source, target, bounds, rows, model, pose)
        count, cost, same = 0, 0.0, True
        for row in among:
            miss, allowed = _miss(pose, source, target, row), bounds[row] ** 2
            if miss <= allowed:
                same = same and count < len(rows) and rows[count] == row
                inliers[count] = row
                count += 1
                cost += miss / allowed
        same = same and count == len(rows)
        rows = inliers[:count]
        if same or count < 2:
            break
    return pose, rows, _distinct(ids, rows), cost


@kernel
def settle_from(
    source: Doubles2,
    target: Doubles2,
    bounds: Doubles,
    ids: Ints2,
    rotation: Doubles2,
    scale: float,
    translation: Doubles,
    fallback: Ints,
    model: int,
) -> Any:
    rows, among, count = np.empty(len(bounds), np.int64), np.empty(len(bounds), np.int64), 0
    for row in range(len(bounds)):
        x, y, z = _offset(rotation, scale, source, target, row)
        miss = (x - translation[0]) ** 2 + (y - translation[1]) ** 2 + (z - translation[2]) ** 2
        rows[count] = among[row] = row
        count += miss <= bounds[row] ** 2
    return settle(source, target, bounds, ids, rows[:count] if count >= 2 else fallback, among, model)


@kernel
def settle_each(
    source: Doubles2, target: Doubles2, bounds: Doubles, ids: Ints2, sets: Bits2, among: Bits2, model: int
) -> tuple[Doubles3, Ints]:
    poses, supports = np.empty((len(sets), 4, 4)), np.empty(len(sets), np.int64)
    listed = np.empty((2, len(bounds)), np.int64)
    for each in range(len(sets)):
        size = reach = 0
        for word in range(sets.shape[1]):
            left = sets[each, word] | among[each, word]
            while left:
                row = 64 * word + lowest_bit(left)
                listed[0, size] = listed[1, reach] = row
                size += (sets[each, word] & bit(row)) != 0
                reach += 1
                left = without_lowest(left)
            sets[each, word] = 0
        pose, inliers, supports[each], _ = settle(
            source, target, bounds, ids, listed[0][:size], listed[1][:reach], model
        )
        for row in inliers:
            sets[each, row >> 6] |= bit(row)
        for i in range(4):
            for j in range(4):
                poses[each, i, j] = pose[i, j]
    return poses, supports
