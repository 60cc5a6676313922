"""Grouping rows by hashing. `vectorised.rows` states what each function does."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...arrays import LARGEST_COORDINATE
from ..types import GRID_REACH, HASH_FACTOR, SKETCH_BITS, Bits, Doubles, Doubles2, Floats2, Ints, Ints2
from .jit import helper, inner, kernel

_MIX = np.uint64(HASH_FACTOR)


@helper
def _table(count: int) -> Any:
    """An empty hash table with room to spare, and the shift that turns a mixed key into a slot."""
    bits = 4
    while 1 << bits < 2 * count:
        bits += 1
    return np.zeros(1 << bits, np.int32), np.uint64(64 - bits)


@helper
def _number_points(points: Doubles2, kept: Ints, ids: Ints2, side: int) -> None:
    table, shift = _table(2 * len(kept))
    for index in range(len(kept)):
        row, key = kept[index], np.uint64(0)
        for axis in range(3):
            key = (key ^ (key >> np.uint64(29)) ^ np.float64(points[row, axis] + 0.0).view(np.uint64)) * _MIX
        slot = np.int64(key >> shift)
        while table[slot]:
            other = kept[table[slot] - 1]
            x, y, z = points[other, 0], points[other, 1], points[other, 2]
            if x == points[row, 0] and y == points[row, 1] and z == points[row, 2]:
                break
            slot = (slot + 1) & (len(table) - 1)
        if not table[slot]:
            table[slot] = index + 1
        ids[index, side] = table[slot] - 1


@helper
def _identify(source: Doubles2, target: Doubles2) -> tuple[Ints, Ints2, bool]:
    kept, count = np.empty(len(source), np.int64), 0
    for row in range(len(source)):
        usable = True
        for axis in range(3):
            usable &= abs(source[row, axis]) < LARGEST_COORDINATE
            usable &= abs(target[row, axis]) < LARGEST_COORDINATE
        kept[count] = row
        count += usable
    ids = np.empty((count, 2), np.int64)
    _number_points(source, kept[:count], ids, np.int64(0))
    _number_points(target, kept[:count], ids, np.int64(1))
    repeats = False
    for index in range(count):
        repeats |= ids[index, 0] != index and ids[index, 1] != index
    return kept[:count], ids, repeats


@inner
def _ranked(values: Doubles, rank: int) -> float:
    """`sorted(values)[rank]`. For a few values, counting beats a sort, whose branches cannot be foreseen."""
    found = math.inf
    for value in values:
        count = 0
        for other in range(len(values)):
            count += values[other] <= value
        found = min(found, value if count > rank else math.inf)
    return found


@helper
def _centre(points: Doubles2, kept: Ints, out: Doubles2, centre: Doubles) -> float:
    samples = min(len(kept), 31)
    values, middle = np.full(32, math.inf), np.zeros(4)
    for axis in range(4 if samples else 0):
        for sample in range(samples):
            row = kept[sample * len(kept) // samples]
            if axis < 3:
                values[sample] = points[row, axis]
            else:
                x, y, z = points[row, 0] - middle[0], points[row, 1] - middle[1], points[row, 2] - middle[2]
                values[sample] = math.sqrt(x * x + y * y + z * z)
        middle[axis] = _ranked(values, samples // 2 if axis < 3 else 3 * samples // 4)
    for axis in range(3):
        centre[axis] = middle[axis]
    for index in range(len(kept)):
        for axis in range(3):
            out[index, axis] = points[kept[index], axis] - middle[axis]
    return middle[3]


@kernel
def screen(source: Doubles2, target: Doubles2) -> Any:
    kept, ids, repeats = _identify(source, target)
    points, centres = np.empty((2, len(kept), 3)), np.empty((2, 3))
    radii = _centre(source, kept, points[0], centres[0]), _centre(target, kept, points[1], centres[1])
    return kept, ids, repeats, points, centres, radii


@helper
def _voxels(points: Any, corner: Doubles, size: float, flat: bool) -> Any:
    table, shift = _table(len(points))
    keys, sums = np.empty(len(points), np.int64), np.empty((len(points), 4))
    firsts = np.empty(len(points), np.int64)
    count, latest, voxel, per_size = 0, -1, 0, 1 / size
    for row in range(len(points)):
        x, y, z = np.float64(points[row, 0]), np.float64(points[row, 1]), np.float64(points[row, 2])
        if x == 0 and y == 0 and z == 0:
            continue
        x, y = x * per_size - corner[0], y * per_size - corner[1]
        z = z * 0.0 if flat else z * per_size - corner[2]
        if not (abs(x) < GRID_REACH and abs(y) < GRID_REACH and abs(z) < GRID_REACH):
            continue
        key = (int(x + GRID_REACH) << 42) | (int(y + GRID_REACH) << 21) | int(z + GRID_REACH)
        if key != latest:  # a scan's next point is usually in the same voxel
            latest, slot = key, np.int64((np.uint64(key) * _MIX) >> shift)
            while table[slot] and keys[table[slot] - 1] != key:
                slot = (slot + 1) & (len(table) - 1)
            if not table[slot]:
                keys[count], firsts[count] = key, row
                sums[count, 0] = sums[count, 1] = sums[count, 2] = sums[count, 3] = 0.0
                count += 1
                table[slot] = count
            voxel = table[slot] - 1
        sums[voxel, 0] += x
        sums[voxel, 1] += y
        sums[voxel, 2] += z
        sums[voxel, 3] += 1.0
    return keys[:count], sums[:count], firsts[:count]


@kernel
def _voxels_of_floats(points: Floats2, corner: Doubles, size: float, flat: bool) -> Any:
    return _voxels(points, corner, size, flat)


@kernel
def _voxels_of_doubles(points: Doubles2, corner: Doubles, size: float, flat: bool) -> Any:
    return _voxels(points, corner, size, flat)


def voxels(points: Any, corner: Doubles, size: float, flat: bool) -> tuple[Ints, Doubles2, Ints]:
    return (_voxels_of_floats if points.dtype == np.float32 else _voxels_of_doubles)(
        points, corner, size, flat
    )


@helper
def _mark_voxels(points: Any, shell: Doubles, size: float, flat: bool, marks: Bits) -> None:
    per_size, near, far = 1 / size, shell[0] ** 2, shell[1] ** 2
    for row in range(np.uint64(len(points))):
        x, y, z = np.float64(points[row, 0]), np.float64(points[row, 1]), np.float64(points[row, 2])
        if near < x * x + y * y + z * z < far:
            cell = np.floor(x * per_size) + np.floor(y * per_size) * math.e
            cell += 0.0 if flat else np.floor(z * per_size) * math.pi
            key = np.float64(cell).view(np.uint64) * _MIX
            slot = (key ^ key >> np.uint64(32)) * _MIX >> np.uint64(64 - SKETCH_BITS)
            marks[slot >> np.uint64(6)] |= np.uint64(1) << (slot & np.uint64(63))


@kernel
def _mark_floats(points: Floats2, shell: Doubles, size: float, flat: bool, marks: Bits) -> None:
    _mark_voxels(points, shell, size, flat, marks)


@kernel
def _mark_doubles(points: Doubles2, shell: Doubles, size: float, flat: bool, marks: Bits) -> None:
    _mark_voxels(points, shell, size, flat, marks)


def voxel_sketch(points: Any, shell: Doubles, size: float, flat: bool) -> Bits:
    marks = np.zeros(1 << SKETCH_BITS - 6, np.uint64)
    (_mark_floats if points.dtype == np.float32 else _mark_doubles)(points, shell, size, flat, marks)
    return marks
