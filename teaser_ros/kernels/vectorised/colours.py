"""Greedy colouring, for the pose certificate: no clique has more members than its graph needs colours.

A colour goes to the first vertex that has none, and then to each later one that it can. Colouring blocks of
vertices separately, each with colours of its own, gives a weaker bound for a fraction of the work.
"""

from __future__ import annotations

import numpy as np

from ..bitsets import pack, unpack
from ..types import Bits, Bits2, Doubles3, Flags, Floats3, Ints

_PAIRS_PER_PASS = 100_000  # whose arrays stay in the processor's cache


def colourable(graph: Bits2, sets: Bits2, colours: int) -> tuple[Flags, int]:
    """For each set of vertices, whether it needs at most `colours` colours.

    The sets may have fewer words than the graph. Also gives the work: how many vertices were coloured.
    """
    rows = graph[:, : sets.shape[1]]
    # Bits are reversed, so that the first vertex of a set is its highest bit, which Python finds at once.
    size = 64 * sets.shape[1]
    involved = np.flatnonzero(unpack(np.bitwise_or.reduce(sets), size))
    strangers, singles = [0] * (size + 1), [0] * (size + 1)
    for place, others in zip((size - involved).tolist(), _reversed(~rows[involved]), strict=True):
        singles[place] = 1 << place - 1
        strangers[place] = others & singles[place] - 1
    enough, steps = [], 0
    for waiting in _reversed(sets):
        before, spare = waiting.bit_count(), colours
        while 0 < spare < waiting.bit_count():
            spare -= 1
            free = waiting
            while free:
                place = free.bit_length()
                waiting ^= singles[place]
                free &= strangers[place]
        enough.append(waiting.bit_count() <= spare)
        steps += before - waiting.bit_count()
    return np.array(enough, bool), steps


_REVERSED_BYTES = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def _reversed(sets: Bits2) -> list[int]:
    data, width = sets.tobytes().translate(_REVERSED_BYTES), 8 * sets.shape[1]
    return [int.from_bytes(data[start : start + width], "big") for start in range(0, len(data), width)]


def block_colours(in_block: Bits, sets: Bits2) -> Ints:
    """For each set, the colours that it needs in blocks of 64. `in_block` has each vertex's edges there."""
    words = sets.shape[1]
    waiting = sets.reshape(1, -1).copy()
    firsts = np.tile(64 * np.arange(words), len(sets))
    return _count_colours(in_block[None], firsts, waiting).reshape(-1, words).sum(axis=1)


def rotation_colours(rotations: Doubles3, blocks: Floats3, limits: Floats3) -> Ints:
    """For each rotation R, the colours that all blocks of matches need together.

    `blocks` is (B, 6, size): the coordinates of p and then of q, for a multiple of 64 matches. A match asks
    for the shift `q - R p`, and two are joined if their shifts' squared distance is under `limits[b, i, j]`.
    """
    count, _, size = blocks.shape
    graphs = np.empty((count, len(rotations), size, size // 64), np.uint64)
    step = max(_PAIRS_PER_PASS // size**2, 1)
    for block, limit, graph in zip(blocks.astype(float), limits.astype(float), graphs, strict=True):
        shifts = block[3:] - rotations @ block[:3]
        squares = (shifts * shifts).sum(axis=1, keepdims=True)
        left = np.concatenate([-2 * shifts, squares, np.ones_like(squares)], axis=1).swapaxes(1, 2).copy()
        right = np.concatenate([shifts, np.ones_like(squares), squares], axis=1)
        for start in range(0, len(rotations), step):
            part = slice(start, start + step)
            graph[part] = pack(left[part] @ right[part] < limit)
    problems = count * len(rotations)
    everything = np.full((size // 64, problems), ~np.uint64(0))
    rows = graphs.reshape(-1, size // 64).T
    return _count_colours(rows, size * np.arange(problems), everything).reshape(count, -1).sum(axis=0)


def _count_colours(rows: Bits2, firsts: Ints, waiting: Bits2) -> Ints:
    """Many small colourings in step. Words run down the arrays, and each colouring has a column.

    Vertex v of a colouring has its neighbours in column `firsts + v` of `rows`.
    """
    colours, going = np.zeros(len(firsts), np.int64), np.arange(len(firsts))
    free = np.zeros_like(waiting)
    while True:
        if not (left := waiting.any(axis=0)).all():
            going, firsts = going[left], firsts[left]
            waiting, free = waiting.compress(left, axis=1), free.compress(left, axis=1)
        if not len(going):
            return colours
        fresh = ~free.any(axis=0)
        colours[going] += fresh
        free |= waiting * fresh
        lowest = free & -free
        for word in range(1, len(free)):  # only the first word that is not empty keeps its lowest bit
            lowest[word] *= ~free[:word].any(axis=0)
        values = 2.0 ** (64 * np.arange(len(free))) @ lowest.astype(np.float64)
        waiting ^= lowest
        free &= ~(lowest | rows.take(firsts + np.frexp(values)[1] - 1, axis=1))
