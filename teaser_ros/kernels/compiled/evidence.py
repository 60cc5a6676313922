"""Counts and sums over a pose's matches. `vectorised.evidence` states what each function does."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..types import Doubles, Doubles2, Ints
from .jit import inner, kernel


@kernel
def largest(values: Doubles, rows: Ints) -> float:
    found = -math.inf
    for index in range(len(rows) if len(rows) else len(values)):
        found = max(found, values[rows[index] if len(rows) else index])
    return found


@kernel
def coincidences(pose: Doubles2, source: Doubles2, target: Doubles2, bounds: Doubles, shifts: Ints) -> int:
    """The points are laid out by axis, the target's twice in a row, so that each roll is one vector loop."""
    count = len(bounds)
    moved, rolled = np.empty((3, count)), np.empty((3, 2 * count))
    for row in range(count):
        x, y, z = source[row, 0], source[row, 1], source[row, 2]
        for axis in range(3):
            moved[axis, row] = pose[axis, 0] * x + pose[axis, 1] * y + pose[axis, 2] * z + pose[axis, 3]
            rolled[axis, row] = rolled[axis, count + row] = target[row, axis]
    hits = 0
    for shift in shifts:
        for row in range(count):
            other = np.uint64(row + shift)
            x, y = moved[0, row] - rolled[0, other], moved[1, row] - rolled[1, other]
            z = moved[2, row] - rolled[2, other]
            hits += x * x + y * y + z * z <= bounds[row] * bounds[row]
    return hits


@kernel
def count_clumps(points: Doubles2, rows: Ints, radius: float, most: float) -> int:
    centres, count = np.empty(len(rows), np.int64), 0
    for row in rows:
        if count >= most:
            break
        apart = True
        for index in range(count):
            square = 0.0
            for axis in range(3):
                square += (points[row, axis] - points[centres[index], axis]) ** 2
            apart &= square > radius * radius
        centres[count] = row
        count += apart
    return count


@inner
def _squares_from(row: int, lines: Doubles2, first: int, squares: Doubles) -> None:
    x, y, z = lines[first, row], lines[first + 1, row], lines[first + 2, row]
    for other in range(len(squares)):
        a, b, c = lines[first, other] - x, lines[first + 1, other] - y, lines[first + 2, other] - z
        squares[other] = a * a + b * b + c * c


@kernel
def shared_neighbours(source: Doubles2, target: Doubles2, few: int) -> int:
    count, shared = len(source), 0
    lines, squares = np.empty((6, count)), np.empty(count)
    for row in range(count):
        for axis in range(3):
            lines[axis, row], lines[3 + axis, row] = source[row, axis], target[row, axis]
    for row in range(count):
        _squares_from(row, lines, 0, squares)
        squares[row], nearest, least, rank = math.inf, 0, math.inf, 0
        for other in range(count):
            if squares[other] < least:
                nearest, least = other, squares[other]
        _squares_from(row, lines, 3, squares)
        beside = squares[nearest]
        for other in range(count):
            rank += (squares[other] < beside) + (squares[other] <= beside)
        shared += rank <= 2 * few + 1
    return shared


@kernel
def misfit(source: Doubles2, target: Doubles2, bounds: Doubles, pose: Doubles2) -> Any:
    count, mean, scatter = len(bounds), np.zeros(7), np.zeros((3, 3))
    for row in range(count):
        for axis in range(3):
            mean[axis] += source[row, axis] / count
            mean[3 + axis] += target[row, axis] / count
        mean[6] += bounds[row] / count
    residuals = allowed = 0.0
    for row in range(count):
        allowed += bounds[row] ** 2
        for i in range(3):
            residual = target[row, i] - mean[3 + i]
            for j in range(3):
                residual -= pose[i, j] * (source[row, j] - mean[j])
                scatter[i, j] += (source[row, i] - mean[i]) * (source[row, j] - mean[j])
            residuals += residual**2
    return mean, scatter, residuals, allowed
