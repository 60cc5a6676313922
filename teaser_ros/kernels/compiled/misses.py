"""The bound on a scan's misses. `vectorised.misses` states what the function does."""

from __future__ import annotations

import math

import numpy as np

from ..types import COUNTER_BITS, Bits, Doubles2, Ints2
from .jit import kernel

_BLOCK = 512  # boxes that go through the points together, so that each step is one loop over whole vectors
_COMPACT_EVERY = 8


@kernel
def rule_out(
    words: Bits, points: Doubles2, grids: Ints2, boxes: Doubles2, allowed: int, heights: Bits
) -> None:
    bits = 0
    while bits < COUNTER_BITS and allowed >> bits:
        bits += 1
    start = (1 << bits) - 1 - allowed
    poses, counters = np.empty((4, _BLOCK)), np.empty((COUNTER_BITS, _BLOCK), np.uint64)
    rows, cells = np.empty(_BLOCK, np.int64), np.empty(_BLOCK, np.uint32)
    alive, carry = np.empty(_BLOCK, np.uint64), np.empty(_BLOCK, np.uint64)
    xs, ys, cosines, sines = poses[0], poses[1], poses[2], poses[3]
    for block in range(0, len(boxes), _BLOCK):
        count = min(_BLOCK, len(boxes) - block)
        for box in range(count):
            row = rows[box] = block + box
            xs[box], ys[box], alive[box], heights[row] = boxes[row, 0], boxes[row, 1], heights[row], 0
            cosines[box], sines[box] = math.cos(boxes[row, 2]), math.sin(boxes[row, 2])
        for bit in range(bits):
            counters[bit] = np.uint64(0) - np.uint64(start >> bit & 1)
        for point in range(len(points)):
            x, y, scale = points[point, 0], points[point, 1], points[point, 2]
            left, bottom, first = points[point, 3], points[point, 4], np.int32(grids[point, 0])
            last_column, last_row = grids[point, 1] - 1.0, grids[point, 2] - 1.0
            up, shift = np.int32(grids[point, 2]), np.uint64(grids[point, 3])
            for box in range(count):
                across = min(
                    max((xs[box] + cosines[box] * x - sines[box] * y) * scale + left, 0.0), last_column
                )
                along = min(
                    max((ys[box] + sines[box] * x + cosines[box] * y) * scale + bottom, 0.0), last_row
                )
                cells[box] = first + np.int32(across) * up + np.int32(along)
            for box in range(count):
                word = words[cells[box]]
                carry[box] = ~(word >> shift | word << ((np.uint64(64) - shift) & np.uint64(63)))
            for bit in range(bits):
                counter = counters[bit]
                for box in range(count):
                    counter[box], carry[box] = counter[box] ^ carry[box], counter[box] & carry[box]
            for box in range(count):
                alive[box] &= ~carry[box]
            if point >= allowed and point % _COMPACT_EVERY == 0:
                kept = 0
                for box in range(count):
                    cells[kept] = box
                    kept += alive[box] != 0
                if 4 * kept < 3 * count:
                    count = kept
                    for box in range(kept):
                        source = cells[box]
                        rows[box], alive[box] = rows[source], alive[source]
                        for part in range(4):
                            poses[part, box] = poses[part, source]
                        for bit in range(bits):
                            counters[bit, box] = counters[bit, source]
                if not count:
                    break
        for box in range(count):
            heights[rows[box]] = alive[box]
