"""The compatibility graph: a row of bits for each match.

`connect`, `connect_oriented` and `mirror` take a range of 64-row blocks, and write to no other rows, so that
ranges can run at once. The first two start at the diagonal's block.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from ..bitsets import pack, sizes, unpack, words_for
from ..types import Bits2, Doubles, Doubles2, Flags, Floats2, Floats3, Ints, Ints2


def columns(source: Doubles2, target: Doubles2, bounds: Doubles, scale: float) -> tuple[Floats2, Doubles]:
    """A table for `connect`, which this form does not need, and the bounds padded for rounding.

    Without the padding, two inliers right at their bounds could be parted, and the clique bound be false.
    """
    magnitudes = bounds + (scale * np.abs(source) + np.abs(target)).sum(axis=1)
    return np.empty((0, 0), np.float32), bounds + 1e-15 * magnitudes


def _store_block(graph: Bits2, block: int, agree: Flags) -> None:
    graph[64 * block : 64 * block + 64, block:] = pack(agree)


def mirror(graph: Bits2, start: int, stop: int) -> None:
    """Fill these rows up to the diagonal from what lies above it, and clear the diagonal."""
    for block in range(start, stop):
        first, end = 64 * block, min(64 * block + 64, len(graph))
        above = unpack(graph[:end, block : block + 1].copy(), end - first)
        upper = np.triu(above[first:], 1)
        above[first:] = upper | upper.T
        graph[first:end, : block + 1] = pack(np.ascontiguousarray(above.T))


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
    """Join two matches if their lengths in source and target differ by at most the sum of their bounds."""
    widest = bounds.max()
    uniform = widest <= bounds.min() * (1 + 1e-10)
    for block in range(start, stop):
        rows, rest = slice(64 * block, 64 * block + 64), slice(64 * block, None)
        change = cdist(source[rows], source[rest])
        if scale != 1:
            change *= scale
        change -= cdist(target[rows], target[rest])
        allowed = 2 * widest if uniform else bounds[rows, None] + bounds[rest]
        _store_block(graph, block, np.abs(change, out=change) <= allowed)


def whole(source: Doubles2, target: Doubles2, bounds: Doubles, scale: float) -> Bits2:
    """`columns`, `connect` and `mirror` in one call, for a graph that is too small to be cut into pieces."""
    words = words_for(len(bounds))
    graph, (table, padded) = np.empty((len(bounds), words), np.uint64), columns(source, target, bounds, scale)
    connect(graph, table, source, target, padded, scale, 0, words)
    mirror(graph, 0, words)
    return graph


def connect_oriented(
    graph: Bits2, ends: Floats3, reach: float, slack: float, signed: bool, start: int, stop: int
) -> None:
    """Join two matches if their lengths differ by under `reach`, and three cosines by under `slack`.

    The cosines are those among their two normals and the line between them. `ends` is (4, N, 4):
    the source's points and normals, then the target's, each in the first three of four columns.
    """
    table = ends[:, :, :3].transpose(0, 2, 1).reshape(12, -1)
    sides = [(table[line : line + 3].T.astype(float), table[line + 3 : line + 6]) for line in (0, 6)]
    for block in range(start, stop):
        rows, rest = slice(64 * block, min(64 * block + 64, len(graph))), slice(64 * block, len(graph))
        lengths = [cdist(points[rows], points[rest]) for points, _ in sides]
        between = [normals[:, rows].T @ normals[:, rest] for _, normals in sides]
        agree = (np.abs(lengths[0] - lengths[1]) < reach) & _close(between[0], between[1], slack, signed)
        pairs = np.flatnonzero(agree)
        first, second = (64 * block + part for part in np.divmod(pairs, agree.shape[1]))
        a, b = (length.ravel()[pairs] for length in lengths)
        near, far = table.take(first, axis=1), table.take(second, axis=1)
        lines = far[:3] - near[:3], far[6:9] - near[6:9]
        for end in (near, far):
            along = (lines[0] * end[3:6]).sum(axis=0) * b, (lines[1] * end[9:]).sum(axis=0) * a
            agree.ravel()[pairs[~_close(along[0], along[1], slack * a * b, signed)]] = False
        _store_block(graph, block, agree)


def _close(first: Doubles, second: Doubles, slack: Doubles | float, signed: bool) -> Flags:
    return np.abs(first - second if signed else np.abs(first) - np.abs(second)) < slack


def prune(graph: Bits2, ids: Ints2, rise: Doubles, bounds: Doubles, start: int, stop: int) -> None:
    """In a range of rows, part the matches that share a point, or whose `rise` differs beyond the bounds."""
    for first in range(start, stop, 64):
        rows = slice(first, min(first + 64, stop))
        keep = unpack(graph[rows], len(graph))
        keep &= (ids[rows, :1] != ids[:, 0]) & (ids[rows, 1:] != ids[:, 1])
        if rise.any():
            keep &= np.abs(rise[rows, None] - rise) <= bounds[rows, None] + bounds
        graph[rows] = pack(keep)


def degrees(graph: Bits2) -> Ints:
    return np.concatenate([sizes(graph[first : first + 1024]) for first in range(0, len(graph), 1024)])
