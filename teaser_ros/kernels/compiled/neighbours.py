"""Neighbour search. `vectorised.neighbours` states what each method does.

The points come in Morton order, so cutting where neighbouring keys differ most gives a tree with no sorting.
A node has up to sixteen children, whose boxes are tested as one vector of lanes, and a leaf as many points.
The leaves are numbered first and the root last. All leaves lie equally deep, so a walk by levels ends with
a list of leaves.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..tree import Tree as Tree
from ..types import SPARE_INDICES, Doubles2, Floats2, Indices, Ints, Ints2
from .jit import inner, kernel
from .simd import (
    LANES,
    append,
    below,
    first_bits,
    least,
    load,
    lowest_bit,
    splat,
    store,
    where_below,
)

_FEWEST_CHILDREN = 4  # of a node above the leaves, except the last of its level
_BATCH = 16  # queries that walk the tree together, so that none waits for its own last step
_NODE_BITS = 27  # of an entry in their queue; the query's number is above these


@kernel
def _build(points: Floats2, keys: Ints, children: Ints2, boxes: Floats2) -> tuple[int, int]:
    """Write each node's first child and their count, and its box. Gives the number of nodes and of leaves."""
    first_keys = np.empty(len(children), np.int64)
    start, stop, count, leaves = 0, len(keys), 0, 0
    while not leaves or stop - start > 1:
        level = count
        while start < stop:
            end, widest = stop, -1
            if stop - start > LANES:
                for cut in range(start + (_FEWEST_CHILDREN if leaves else 1), start + LANES + 1):
                    step = first_keys[cut - 1] ^ first_keys[cut] if leaves else keys[cut - 1] ^ keys[cut]
                    if step > widest:
                        end, widest = cut, step
            children[count, 0], children[count, 1] = start, end - start
            first_keys[count] = first_keys[start] if leaves else keys[start]
            for axis in range(3):
                low, high = np.float32(np.inf), np.float32(-np.inf)
                for child in range(start, end):
                    low = min(low, boxes[axis, child] if leaves else points[axis, child])
                    high = max(high, boxes[3 + axis, child] if leaves else points[axis, child])
                boxes[axis, count], boxes[3 + axis, count] = low, high
            start, count = end, count + 1
        start, stop, leaves = level, count, leaves or count
    return count, leaves


@inner
def _gap(boxes: Floats2, first: int, axis: int, low: float, high: float) -> Any:
    before = load(boxes, axis * boxes.shape[1] + first) - splat(high)
    after = splat(low) - load(boxes, (3 + axis) * boxes.shape[1] + first)
    gap = where_below(after, before, before, after)
    return where_below(splat(0), gap, gap, splat(0))


@inner
def _near_children(children: Ints2, boxes: Floats2, node: Any, low: Any, high: Any, reach: float) -> Any:
    """A bit for each child whose box is nearer to another than the root of `reach`."""
    first = children[node, 0]
    x = _gap(boxes, first, 0, low[0], high[0])
    y = _gap(boxes, first, 1, low[1], high[1])
    z = _gap(boxes, first, 2, low[2], high[2])
    return below(x * x + y * y + z * z, splat(reach)) & first_bits(children[node, 1])


@inner
def _distances(points: Floats2, first: int, query: Any) -> Any:
    x = load(points, first) - splat(query[0])
    y = load(points, points.shape[1] + first) - splat(query[1])
    z = load(points, 2 * points.shape[1] + first) - splat(query[2])
    return x * x + y * y + z * z


@kernel
def _within(
    points: Floats2,
    children: Ints2,
    boxes: Floats2,
    leaves: int,
    radius: float,
    rows: Ints,
    ends: Ints,
    found: Indices,
) -> None:
    """One walk of the tree serves all points of a leaf. Its nearby leaves are packed into full vectors."""
    queue, vectors = np.empty(len(children) + LANES, np.int32), np.empty(leaves, np.int64)
    done, size, reach = 0, 0, np.float32(radius * radius)
    ends[0], leaf = 0, 0
    while done < len(rows):
        while children[leaf, 0] + children[leaf, 1] <= rows[done]:
            leaf += 1
        low = boxes[0, leaf], boxes[1, leaf], boxes[2, leaf]
        high = boxes[3, leaf], boxes[4, leaf], boxes[5, leaf]
        queue[0], head, tail = len(children) - 1, 0, 1
        while head < tail and queue[head] >= leaves:
            node = np.uint32(queue[head])
            near = _near_children(children, boxes, node, low, high, reach)
            head, tail = head + 1, append(queue, tail, children[node, 0], near)
        count = covered = 0
        for index in range(np.uint64(head), np.uint64(tail)):
            node = np.uint32(queue[index])
            vectors[np.uint64(count)] = first = max(children[node, 0], covered)
            is_new = children[node, 0] + children[node, 1] > covered
            count, covered = count + is_new, first + LANES if is_new else covered
        while done < len(rows) and rows[done] < children[leaf, 0] + children[leaf, 1]:
            point = rows[done]
            query = points[0, point], points[1, point], points[2, point]
            for index in range(np.uint64(count)):
                first = vectors[index]
                close = below(_distances(points, first, query), splat(reach))
                itself = np.uint64(1) << min(np.uint64(point - first), np.uint64(LANES))
                size = append(found, size, first, close & ~itself)
            done += 1
            ends[done] = size


@kernel
def _nearest(
    points: Floats2,
    children: Ints2,
    boxes: Floats2,
    leaves: int,
    queries: Floats2,
    pose: Doubles2,
    radius: float,
    found: Ints,
) -> None:
    """A guess only narrows the search. Lanes past the end of a leaf are other points, or far away."""
    queue, moved = np.empty(_BATCH * len(children) + LANES, np.int32), np.empty((_BATCH, 4), np.float32)
    best, best_leaf = np.empty((_BATCH, LANES), np.float32), np.zeros((_BATCH, LANES), np.float32)
    for start in range(0, len(queries), _BATCH):
        head, tail = 0, min(_BATCH, len(queries) - start)
        batch = tail
        for each in range(np.uint64(batch)):
            row, reach = np.uint64(start) + each, np.float32(0)
            x, y, z = queries[row, 0], queries[row, 1], queries[row, 2]
            guess = np.uint64(found[row] if found[row] >= 0 else points.shape[1] - 1)
            for axis in range(3):
                moved[each, axis] = pose[axis, 0] * x + pose[axis, 1] * y + pose[axis, 2] * z + pose[axis, 3]
                reach += (moved[each, axis] - points[axis, guess]) ** 2
            moved[each, 3] = min(radius * radius, 1.001 * float(reach) + 1e-20)
            store(best, LANES * np.int64(each), splat(moved[each, 3]))
            queue[each] = np.int64(each) << _NODE_BITS | len(children) - 1
        for head in range(len(queue)):
            if head == tail or queue[head] & (1 << _NODE_BITS) - 1 < leaves:
                break
            owner, node = np.uint64(queue[head] >> _NODE_BITS), np.uint64(queue[head] & (1 << _NODE_BITS) - 1)
            query = moved[owner, 0], moved[owner, 1], moved[owner, 2]
            near = _near_children(children, boxes, node, query, query, moved[owner, 3])
            tail = append(queue, tail, queue[head] - np.int64(node) + children[node, 0], near)
        for index in range(np.uint64(head), np.uint64(tail)):
            owner, leaf = np.uint64(queue[index] >> _NODE_BITS), queue[index] & (1 << _NODE_BITS) - 1
            query, at = (moved[owner, 0], moved[owner, 1], moved[owner, 2]), LANES * np.int64(owner)
            new, old = _distances(points, children[np.uint64(leaf), 0], query), load(best, at)
            store(best_leaf, at, where_below(new, old, splat(leaf), load(best_leaf, at)))
            store(best, at, where_below(new, old, new, old))
        for each in range(np.uint64(batch)):
            distances = load(best, LANES * np.int64(each))
            nearest = least(distances)
            lane = lowest_bit(~below(splat(nearest), distances))
            point = children[np.uint64(best_leaf[each, np.uint64(lane)]), 0] + lane
            found[np.uint64(start) + each] = point if nearest < moved[each, 3] else -1


class Index:
    def __init__(self, points: Floats2, keys: Ints) -> None:
        self._points = np.full((3, len(points) + LANES), 1e15, np.float32)
        self._points[:, : len(points)] = points.T
        most = 2 * len(points) + 2 * LANES
        children, boxes = np.empty((most, 2), np.int64), np.zeros((6, most), np.float32)
        count, leaves = _build(self._points, keys, children, boxes) if len(points) else (0, 0)
        self._parts = self._points, children[:count].copy(), boxes[:, : count + LANES].copy(), leaves

    def within(self, radius: float, start: int, stop: int) -> tuple[Ints, Indices]:
        return self.around(radius, np.arange(start, stop))

    def around(self, radius: float, rows: Ints) -> tuple[Ints, Indices]:
        most = min(int(4.2 * (radius + 1.8) ** 3), self._points.shape[1])  # the voxels that a ball can touch
        ends = np.empty(len(rows) + 1, np.int64)
        found = np.empty(len(rows) * most + SPARE_INDICES, np.int32)
        _within(*self._parts, radius, rows, ends, found)
        found[ends[-1] : ends[-1] + SPARE_INDICES] = 0
        return ends, found[: ends[-1] + SPARE_INDICES].copy()

    def nearest(self, queries: Floats2, pose: Doubles2, radius: float, found: Ints) -> None:
        if self._points.shape[1] > LANES:
            _nearest(*self._parts, queries, pose, radius, found)
        else:
            found[:] = -1
