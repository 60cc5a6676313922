"""The compatibility graph. `vectorised.graph` states what each function does."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..types import Bits, Bits2, Doubles, Doubles2, Floats2, Floats3, Indices, Ints, Ints2
from .jit import inner, kernel
from .simd import (
    LANES,
    absolute,
    append,
    below,
    bit,
    count_bits,
    gather,
    load,
    lowest_bit,
    root,
    splat,
    without_lowest,
)

_CACHED_COLUMNS = 1024  # that stay in the cache while a block of rows passes them


@kernel
def columns(source: Doubles2, target: Doubles2, bounds: Doubles, scale: float) -> tuple[Floats2, Doubles]:
    """The table has six coordinates, and each bound narrowed and widened by what float32 can lose."""
    table = np.zeros((8, (len(bounds) + 63) // 64 * 64), np.float32)
    padded, per_bound = np.empty(len(bounds)), 1 / bounds[0] if len(bounds) else 1.0
    for row in range(len(bounds)):
        size = bounds[row]
        for axis in range(3):
            table[axis, row] = scale * source[row, axis] * per_bound
            table[3 + axis, row] = target[row, axis] * per_bound
            size += abs(scale * source[row, axis]) + abs(target[row, axis])
        rounding, padded[row] = 1e-6 * size, bounds[row] + 1e-15 * size
        table[6, row] = (bounds[row] - rounding) * per_bound if rounding < bounds[row] else np.nan
        table[7, row] = (bounds[row] + rounding) * per_bound
    return table, padded


@inner
def _offsets(table: Floats2, line: int, row: int, first: int) -> Any:
    width = table.shape[1]
    return (
        load(table, line * width + first) - splat(table[line, row]),
        load(table, (line + 1) * width + first) - splat(table[line + 1, row]),
        load(table, (line + 2) * width + first) - splat(table[line + 2, row]),
    )


@inner
def _real(count: int, word: int) -> Any:
    """The bits of a word that stand for matches rather than padding."""
    return ~np.uint64(0) if count >= 64 * word + 64 else bit(count) - np.uint64(1)


@inner
def _swap(tile: Bits, half: int, mask: Any) -> None:
    for start in range(0, 64, 2 * half):
        for row in range(np.uint64(start), np.uint64(start + half)):
            swapped = ((tile[row] >> np.uint64(half)) ^ tile[row + np.uint64(half)]) & mask
            tile[row] ^= swapped << np.uint64(half)
            tile[row + np.uint64(half)] ^= swapped


@kernel
def mirror(graph: Bits2, start: int, stop: int) -> None:
    """Tiles of 64×64 bits are transposed by swapping ever smaller blocks of them."""
    count, tile = len(graph), np.empty(64, np.uint64)
    for block in range(start, stop):
        rows = min(64, count - 64 * block)
        for word in range(block + 1):
            for row in range(64):
                later = ~np.uint64(0) if word < block else ~((bit(row) << np.uint64(1)) - np.uint64(1))
                tile[row] = graph[64 * word + row, block] & later if 64 * word + row < count else np.uint64(0)
            if word == block:
                for row in range(rows):
                    graph[64 * block + row, block] = tile[row]
            _swap(tile, np.int64(32), np.uint64(0x00000000FFFFFFFF))
            _swap(tile, np.int64(16), np.uint64(0x0000FFFF0000FFFF))
            _swap(tile, np.int64(8), np.uint64(0x00FF00FF00FF00FF))
            _swap(tile, np.int64(4), np.uint64(0x0F0F0F0F0F0F0F0F))
            _swap(tile, np.int64(2), np.uint64(0x3333333333333333))
            _swap(tile, np.int64(1), np.uint64(0x5555555555555555))
            for row in range(rows):
                own = graph[64 * block + row, word] if word == block else np.uint64(0)
                graph[64 * block + row, word] = tile[row] | own


@kernel
def connect(
    graph: Bits2,
    table: Floats2,
    source: Doubles2,
    target: Doubles2,
    bounds: Doubles,
    scale: float,
    start: int,
    stop: int,
) -> None:
    """With A and B the squared lengths, the test is (A - B)² <= δ²(2(A + B) - δ²) or A + B <= δ².

    That needs no root and does not cancel. The few pairs that float32 leaves in doubt go to float64.
    """
    count, width = len(bounds), table.shape[1]
    for block in range(start, stop):
        for word in range(block, graph.shape[1]):
            widest = np.float32(0)
            for other in range(64 * word, 64 * word + 64):
                widest = max(widest, table[7, other])
            for row in range(64 * block, min(64 * block + 64, count)):
                skipped = (row & 63) // LANES * LANES if word == block else 0  # `mirror` fills those lanes
                sure, never = np.uint64(0), bit(skipped) - np.uint64(1)
                loosest = splat(np.float32(2.001) * (widest + table[7, row]) ** 2)
                for lane in range(skipped, min(64, count - 64 * word), LANES):
                    first = 64 * word + lane
                    x, y, z = _offsets(table, 0, row, first)
                    a = x * x + y * y + z * z
                    x, y, z = _offsets(table, 3, row, first)
                    b = x * x + y * y + z * z
                    gap, both = (a - b) * (a - b), a + b
                    beyond = below(loosest * both, gap)
                    if beyond != np.uint64(2**LANES - 1):  # in a sparse graph, most lanes end above
                        wide = load(table, 7 * width + first) + splat(table[7, row])
                        narrow = load(table, 6 * width + first) + splat(table[6, row])
                        narrow, both = narrow * narrow, both + both
                        beyond = below(wide * wide * both, gap)
                        sure |= below(gap, narrow * (both - narrow)) << np.uint64(lane)
                    never |= beyond << np.uint64(lane)
                doubtful = ~(sure | never) & _real(count, word)
                while doubtful:
                    other = 64 * word + lowest_bit(doubtful)
                    first_length = second_length = 0.0
                    for axis in range(3):
                        first_length += (source[row, axis] - source[other, axis]) ** 2
                        second_length += (target[row, axis] - target[other, axis]) ** 2
                    change = abs(math.sqrt(second_length) - scale * math.sqrt(first_length))
                    if change <= bounds[row] + bounds[other]:
                        sure |= bit(other)
                    doubtful = without_lowest(doubtful)
                graph[row, word] = sure & _real(count, word)


@kernel
def whole(source: Doubles2, target: Doubles2, bounds: Doubles, scale: float) -> Bits2:
    table, padded = columns(source, target, bounds, scale)
    words = table.shape[1] // 64
    graph = np.empty((len(bounds), words), np.uint64)
    connect(graph, table, source, target, padded, scale, np.int64(0), words)
    mirror(graph, np.int64(0), words)
    return graph


@inner
def _splats(rows: Floats2, row: int) -> Any:
    return splat(rows[row, 0]), splat(rows[row, 1]), splat(rows[row, 2])


@inner
def _squared_lengths(table: Floats2, line: int, first: int, point: Any) -> Any:
    x = load(table, line * table.shape[1] + first) - point[0]
    y = load(table, (line + 1) * table.shape[1] + first) - point[1]
    z = load(table, (line + 2) * table.shape[1] + first) - point[2]
    return x * x + y * y + z * z


@inner
def _cosines(points: Floats2, normals: Floats2, row: int, others: Indices, first: int) -> Any:
    """Between one point and sixteen others: their distances, the products of the line between them with
    each end's normal, and the product of those normals."""
    (x, y, z), (p, q, r) = gather(others, first, points), gather(others, first, normals)
    (a, b, c), (u, v, w) = _splats(points, row), _splats(normals, row)
    x, y, z = x - a, y - b, z - c
    return root(x * x + y * y + z * z), x * u + y * v + z * w, x * p + y * q + z * r, u * p + v * q + w * r


@inner
def _is_within(first: Any, second: Any, slack: Any, signed: bool) -> Any:
    return below(absolute(first - second if signed else absolute(first) - absolute(second)), slack)


@kernel
def connect_oriented(
    graph: Bits2, ends: Floats3, reach: float, slack: float, signed: bool, start: int, stop: int
) -> None:
    """Lengths are tested for all pairs, and the angles only for the few that pass."""
    count = len(graph)
    likely, passed = np.empty(_CACHED_COLUMNS + LANES, np.int32), np.empty(_CACHED_COLUMNS + LANES, np.int32)
    width = 64 * graph.shape[1]
    table = np.full((6, width + 5 * LANES), np.nan, np.float32)  # lines 4 kB apart would evict each other
    source, source_normals, target, target_normals = ends[0], ends[1], ends[2], ends[3]
    for row in range(64 * start, count):
        for axis in range(3):
            table[axis, row], table[3 + axis, row] = source[row, axis], target[row, axis]
    for block in range(start, stop):
        for column in range(64 * block, width, _CACHED_COLUMNS):
            last = min(column + _CACHED_COLUMNS, width)
            for row in range(64 * block, min(64 * block + 64, count)):
                size, here, there = 0, _splats(source, row), _splats(target, row)
                for first in range(column, last, LANES):
                    a, b = _squared_lengths(table, 0, first, here), _squared_lengths(table, 3, first, there)
                    alike = below((a - b) * (a - b), splat(2.001 * reach * reach) * (a + b))
                    size = append(likely, size, first, alike)
                for word in range(np.uint64(column >> 6), np.uint64(last >> 6)):
                    graph[row, word] = 0
                for lane in range(np.uint64(size), np.uint64(size + LANES)):
                    likely[lane] = row  # which agrees with nothing, since it has no length
                agreeing = 0
                for first in range(0, size, LANES):
                    p, p1, p2, p3 = _cosines(source, source_normals, row, likely, first)
                    q, q1, q2, q3 = _cosines(target, target_normals, row, likely, first)
                    agree = below(absolute(p - q), splat(reach)) & _is_within(p3, q3, splat(slack), signed)
                    agree &= _is_within(p1 * q, q1 * p, splat(slack) * p * q, signed)
                    agree &= _is_within(p2 * q, q2 * p, splat(slack) * p * q, signed)
                    agreeing = append(passed, agreeing, first, agree)
                for index in range(np.uint64(agreeing)):
                    other = likely[np.uint32(passed[index])]
                    graph[row, np.uint32(other) >> np.uint32(6)] |= bit(other)


@kernel
def prune(graph: Bits2, ids: Ints2, rise: Doubles, bounds: Doubles, start: int, stop: int) -> None:
    for row in range(start, stop):
        for word in range(graph.shape[1]):
            left = graph[row, word]
            while left:
                other = 64 * word + lowest_bit(left)
                shared = ids[row, 0] == ids[other, 0] or ids[row, 1] == ids[other, 1]
                if shared or abs(rise[row] - rise[other]) > bounds[row] + bounds[other]:
                    graph[row, word] &= ~bit(other)
                left = without_lowest(left)


@kernel
def degrees(graph: Bits2) -> Ints:
    counts = np.empty(len(graph), np.int64)
    for row in range(len(graph)):
        count = 0
        for word in range(graph.shape[1]):
            count += count_bits(graph[row, word])
        counts[row] = count
    return counts
