"""A bound on how many points of a scan miss a map, for boxes of poses and for 64 heights at once."""

from __future__ import annotations

import numpy as np

from ..types import COUNTER_BITS, Bits, Doubles2, Ints2

_COMPACT_EVERY = 12  # points, after which the boxes that have no height left are dropped


def rule_out(
    words: Bits, points: Doubles2, grids: Ints2, boxes: Doubles2, allowed: int, heights: Bits
) -> None:
    """In each box's word of `heights`, clear the bits at which more than `allowed` points must miss.

    A box is (x, y, yaw) of its centre. A point is (x, y) and the (scale, x, y) that take a position to a cell
    of the grid that it reads. Its row of `grids` has that grid's first index in `words`, its cells along x
    and y, and the bits by which the point's own height rotates a word. Cells on a grid's border are empty.
    """
    rows, alive = np.arange(len(boxes)), heights.copy()
    poses = np.array([boxes[:, 0], boxes[:, 1], np.cos(boxes[:, 2]), np.sin(boxes[:, 2])])
    # Bit k of each height's count is in counters[k]. They start so that one miss too many overflows.
    bits = min(allowed.bit_length(), COUNTER_BITS)
    start = (2**bits - 1 - allowed) >> np.arange(bits) & 1
    counters = np.outer(start.astype(np.uint64) * ~np.uint64(0), np.ones(len(boxes), np.uint64))
    for count, ((x, y, scale, left, bottom), (first, across, up, shift)) in enumerate(
        zip(points.tolist(), grids.tolist(), strict=True), 1
    ):
        column = (
            ((poses[0] + poses[2] * x - poses[3] * y) * scale + left).astype(np.int64).clip(0, across - 1)
        )
        row = ((poses[1] + poses[3] * x + poses[2] * y) * scale + bottom).astype(np.int64).clip(0, up - 1)
        word = words.take(first + column * up + row)
        carry = ~(word >> np.uint64(shift) | word << np.uint64(-shift % 64))
        for counter in counters:
            counter ^= carry
            carry &= ~counter
        alive &= ~carry
        if count > allowed and count % _COMPACT_EVERY == 0:
            kept = alive.nonzero()[0]
            rows, alive, poses, counters = (
                rows[kept],
                alive[kept],
                poses.take(kept, 1),
                counters.take(kept, 1),
            )
    heights[:] = 0
    heights[rows] = alive
