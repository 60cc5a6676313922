"""Neighbour search. `vectorised.neighbours` states what each method does.

The points come in Morton order, so splitting at the highest bit in which a run's keys differ gives a tree
with no sorting. A leaf is one vector of lanes. Nodes are stored depth first, each with the node to skip to.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..types import Doubles2, Floats2, Indices, Ints, Ints2
from .jit import inner, kernel
from .simd import LANES, below, bit, least, load, lowest_bit, splat, without_lowest


@kernel
def _build(points: Floats2, keys: Ints, nodes: Ints2, boxes: Floats2) -> int:
    """Each node is (first point, end, node to skip to), with its box as the lower and the upper corner."""
    count, waiting, depth = 0, np.empty((130, 2), np.int64), 1
    waiting[0, 0], waiting[0, 1] = 0, len(keys)
    while depth:
        depth -= 1
        first, end = waiting[depth, 0], waiting[depth, 1]
        nodes[count, 0], nodes[count, 1] = first, end
        count += 1
        if end - first > LANES:
            differing, low, high = keys[first] ^ keys[end - 1], first, end - 1
            while high - low > 1:
                middle = (low + high) >> 1
                if keys[middle] ^ keys[first] < keys[middle] ^ keys[first] ^ differing:
                    low = middle
                else:
                    high = middle
            waiting[depth, 0], waiting[depth + 1, 0], waiting[depth + 1, 1] = high, first, high
            depth += 2
    for node in range(count - 1, -1, -1):
        first, end = nodes[node, 0], nodes[node, 1]
        right = nodes[node + 1, 2] if end - first > LANES else 0
        nodes[node, 2] = nodes[right, 2] if right else node + 1
        for axis in range(3):
            if right:
                boxes[node, axis] = min(boxes[node + 1, axis], boxes[right, axis])
                boxes[node, 3 + axis] = max(boxes[node + 1, 3 + axis], boxes[right, 3 + axis])
                continue
            boxes[node, axis] = boxes[node, 3 + axis] = points[axis, first]
            for point in range(first + 1, end):
                boxes[node, axis] = min(boxes[node, axis], points[axis, point])
                boxes[node, 3 + axis] = max(boxes[node, 3 + axis], points[axis, point])
    return count


@inner
def _gap(boxes: Floats2, node: int, low: Any, high: Any) -> Any:
    """The squared distance between a node's box and another."""
    node, zero = np.uint64(node), np.float32(0)  # type: ignore[assignment]
    x = max(max(boxes[node, 0] - high[0], low[0] - boxes[node, 3]), zero)
    y = max(max(boxes[node, 1] - high[1], low[1] - boxes[node, 4]), zero)
    z = max(max(boxes[node, 2] - high[2], low[2] - boxes[node, 5]), zero)
    return x * x + y * y + z * z


@inner
def _distances(points: Floats2, first: int, query: Any) -> Any:
    x = load(points, first) - splat(query[0])
    y = load(points, points.shape[1] + first) - splat(query[1])
    z = load(points, 2 * points.shape[1] + first) - splat(query[2])
    return x * x + y * y + z * z


@kernel
def _within(
    points: Floats2, nodes: Ints2, boxes: Floats2, radius: float, start: int, ends: Ints, found: Indices
) -> None:
    """One walk of the tree serves all points of a leaf. Nearby leaves are joined into runs of points."""
    runs, reach = np.empty((len(nodes), 2), np.int64), np.float32(radius * radius)
    stop, size, leaf = start + len(ends) - 1, np.uint64(0), 0
    ends[0] = 0
    while leaf < len(nodes) and nodes[leaf, 0] < stop:
        if nodes[leaf, 1] <= start or nodes[leaf, 2] != leaf + 1:
            leaf = nodes[leaf, 2] if nodes[leaf, 1] <= start else leaf + 1
            continue
        low = boxes[leaf, 0], boxes[leaf, 1], boxes[leaf, 2]
        high = boxes[leaf, 3], boxes[leaf, 4], boxes[leaf, 5]
        node = near = 0
        while node < len(nodes):
            if _gap(boxes, node, low, high) >= reach:
                node = nodes[node, 2]
                continue
            if nodes[node, 2] == node + 1:
                if not near or runs[near - 1, 1] != nodes[node, 0]:
                    runs[near, 0] = nodes[node, 0]
                    near += 1
                runs[near - 1, 1] = nodes[node, 1]
            node += 1
        for point in range(max(nodes[leaf, 0], start), min(nodes[leaf, 1], stop)):
            query = points[0, point], points[1, point], points[2, point]
            for run in range(near):
                for first in range(runs[run, 0], runs[run, 1], 64):
                    close, length = np.uint64(0), min(runs[run, 1] - first, 64)
                    for lane in range(0, length, LANES):
                        close |= below(_distances(points, first + lane, query), splat(reach)) << np.uint64(
                            lane
                        )
                    close &= ~np.uint64(0) >> np.uint64(64 - length)
                    if first <= point < first + length:
                        close &= ~bit(point - first)
                    while close:
                        found[size] = first + lowest_bit(close)
                        size += np.uint64(1)
                        close = without_lowest(close)
            ends[point - start + 1] = size
        leaf += 1


@kernel
def _nearest(
    points: Floats2,
    nodes: Ints2,
    boxes: Floats2,
    queries: Floats2,
    pose: Doubles2,
    radius: float,
    found: Ints,
) -> None:
    for row in range(len(queries)):
        x, y, z = queries[row, 0], queries[row, 1], queries[row, 2]
        query = (
            np.float32(pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z + pose[0, 3]),
            np.float32(pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z + pose[1, 3]),
            np.float32(pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z + pose[2, 3]),
        )
        best, winner, node = np.float32(radius * radius), -1, 0
        first = max(found[row] - LANES // 2, 0) if found[row] >= 0 else -1
        while True:
            if first >= 0:
                # Lanes past the end of a leaf are other points, or padding far away: no harm in them.
                distances = _distances(points, first, query)
                if below(distances, splat(best)):
                    best = least(distances)
                    winner = first + lowest_bit(~below(splat(best), distances))
                first = -1
            if node == len(nodes):
                break
            if _gap(boxes, node, query, query) >= best:
                node = nodes[node, 2]
            else:
                first = nodes[node, 0] if nodes[node, 2] == node + 1 else -1
                node += 1
        found[row] = winner


class Tree:
    def __init__(self, points: Floats2, keys: Ints) -> None:
        self._points = np.full((3, len(points) + LANES), 1e15, np.float32)
        self._points[:, : len(points)] = points.T
        nodes, boxes = np.empty((2 * len(points), 3), np.int64), np.empty((2 * len(points), 6), np.float32)
        count = _build(self._points, keys, nodes, boxes) if len(points) else 0
        self._parts = self._points, nodes[:count].copy(), boxes[:count].copy()

    def within(self, radius: float, start: int, stop: int) -> tuple[Ints, Indices]:
        most = min(int(4.2 * (radius + 1.8) ** 3), self._points.shape[1])  # the voxels that a ball can touch
        ends, found = np.empty(stop - start + 1, np.int64), np.empty((stop - start) * most, np.int32)
        _within(*self._parts, radius, start, ends, found)
        return ends, found[: ends[-1]].copy()

    def nearest(self, queries: Floats2, pose: Doubles2, radius: float, found: Ints) -> None:
        _nearest(*self._parts, queries, pose, radius, found)
