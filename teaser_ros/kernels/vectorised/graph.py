"""The compatibility graph: a row of bits for each match.

`connect`, `connect_oriented` and `mirror` take a range of 64-row blocks, and write to no other rows, so that
ranges can run at once. The first two start at the diagonal's block.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.distance import cdist

from ..bitsets import pack, sizes, unpack, words_for
from ..types import Bits2, Doubles, Doubles2, Flags, Floats2, Floats3, Ints, Ints2
from .lists import dots

_UPPER = np.triu(np.ones((64, 64), bool), 1)
_SQUARE_ERROR = 4e-6  # of a squared distance in float32, as a share of its two ends' squared radii


def columns(source: Doubles2, target: Doubles2, bounds: Doubles, scale: float) -> tuple[Floats2, Doubles]:
    """A table for `connect`, in this form's own layout, and the bounds padded for rounding.

    Without the padding, two inliers right at their bounds could be parted, and the clique bound be false.
    """
    magnitudes = bounds + (scale * np.abs(source) + np.abs(target)) @ np.ones(3)
    return np.vstack([_factors(scale * source), _factors(target)]), bounds + 1e-15 * magnitudes


def _factors(points: Doubles2) -> Floats2:
    """(10, N). Products of the first five rows with the others are squared distances, never below zero."""
    squares, ones = np.einsum("ij,ij->i", points, points) * (1 + _SQUARE_ERROR / 2), np.ones(len(points))
    with np.errstate(over="ignore"):
        return np.vstack([points.T, squares, ones, -2 * points.T, ones, squares]).astype(np.float32)


def _lengths(factors: Floats2, rows: slice, rest: slice) -> Floats2:
    squares = factors[:5, rows].T @ factors[5:10, rest]
    return np.sqrt(squares, out=squares)


def _length_error(table: Floats2) -> float:
    """The most by which the difference of two `_lengths` is off, or infinity beyond float32's range."""
    largest = float(table[[3, 13]].max(initial=0.0))
    return math.sqrt(2 * _SQUARE_ERROR * largest) if 1e-20 < largest < 1e30 else math.inf


def _store_block(graph: Bits2, block: int, agree: Flags) -> None:
    graph[64 * block : 64 * block + 64, block:] = pack(agree)


def mirror(graph: Bits2, start: int, stop: int) -> None:
    """Fill these rows up to the diagonal from what lies above it, and clear the diagonal."""
    for block in range(start, stop):
        first, end = 64 * block, min(64 * block + 64, len(graph))
        above = unpack(graph[:end, block : block + 1].copy(), end - first)
        upper = above[first:] & _UPPER[: end - first, : end - first]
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
    widest, error = float(bounds.max()), _length_error(table)
    uniform, close = widest <= bounds.min() * (1 + 1e-10), []
    for block in range(start, stop):
        rows, rest = slice(64 * block, 64 * block + 64), slice(64 * block, None)
        if uniform and error < widest / 2:
            change = _lengths(table[:10], rows, rest)
            change -= _lengths(table[10:], rows, rest)
            agree = np.abs(change, out=change) <= 2 * widest + error
            places = (agree & (change >= 2 * widest - error)).ravel().nonzero()[0]
            close.append(places + (places // agree.shape[1] + 1 + len(graph)) * 64 * block)
        else:
            change = cdist(source[rows], source[rest]) * scale
            change -= cdist(target[rows], target[rest])
            agree = np.abs(change, out=change) <= (
                2 * widest if uniform else bounds[rows, None] + bounds[rest]
            )
        _store_block(graph, block, agree)
    if close:  # the few pairs that float32 leaves in doubt, numbered along whole rows
        first, second = np.divmod(np.concatenate(close), len(graph))
        lines = (side.take(first, 0) - side.take(second, 0) for side in (source, target))
        ours, theirs = (np.sqrt(np.einsum("ij,ij->i", line, line)) for line in lines)
        apart = np.abs(scale * ours - theirs) > 2 * widest
        bits = np.uint64(1) << (second[apart] & 63).astype(np.uint64)
        np.bitwise_and.at(graph, (first[apart], second[apart] >> 6), ~bits)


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
    table = np.ascontiguousarray(ends[:, :, :3].transpose(0, 2, 1)).reshape(12, -1)
    points = [(side - side.mean(axis=0))[:, :3].astype(float) for side in ends[::2]]
    factors = np.vstack([_factors(side) for side in points])
    error = _length_error(factors)
    exact = error > reach / 2  # in a large map
    screen = reach if exact else reach + error  # the pairs that pass it are measured again
    for block in range(start, stop):
        rows, rest = slice(64 * block, min(64 * block + 64, len(graph))), slice(64 * block, len(graph))
        lengths = [
            cdist(side[rows], side[rest]) if exact else _lengths(factors[line:], rows, rest)
            for side, line in zip(points, (0, 10), strict=True)
        ]
        between = [normals[:, rows].T @ normals[:, rest] for normals in (table[3:6], table[9:])]
        agree = (np.abs(lengths[0] - lengths[1]) < screen) & _close(between[0], between[1], slack, signed)
        pairs = np.flatnonzero(agree)
        first, second = (64 * block + part for part in np.divmod(pairs, agree.shape[1]))
        near, far = table.take(first, axis=1), table.take(second, axis=1)
        lines = far[:3] - near[:3], far[6:9] - near[6:9]
        a, b = (np.sqrt(dots(line, line)) for line in lines)
        passed = np.abs(a - b) < reach
        for end in (near, far):
            passed &= _close(dots(lines[0], end[3:6]) * b, dots(lines[1], end[9:]) * a, slack * a * b, signed)
        agree.ravel()[pairs] = passed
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
