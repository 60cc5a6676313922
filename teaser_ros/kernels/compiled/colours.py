"""Greedy colouring. `vectorised.colours` states what each function does."""

from __future__ import annotations

import numpy as np

from ..types import Bits, Bits2, Doubles3, Flags, Floats2, Floats3, Ints
from .jit import inner, kernel
from .simd import LANES, below, bit, count_bits, load, lowest_bit, splat, store, without_lowest

# Each function allocates for its kernel, which keeps NumPy's constructors out of the compilation.


def colourable(graph: Bits2, sets: Bits2, colours: int) -> tuple[Flags, int]:
    enough, scratch = np.empty(len(sets), bool), np.empty((2, sets.shape[1]), np.uint64)
    return enough, _colourable(graph, sets, colours, scratch, enough)


def block_colours(in_block: Bits, sets: Bits2) -> Ints:
    colours = np.zeros(len(sets), np.int64)
    _block_colours(in_block, sets, colours)
    return colours


def rotation_colours(rotations: Doubles3, blocks: Floats3, limits: Floats3) -> Ints:
    size = blocks.shape[2]
    colours, shifts = np.zeros(len(rotations), np.int64), np.empty((3, size), np.float32)
    graph, sets = np.empty((size, size // 64), np.uint64), np.empty((2, size // 64), np.uint64)
    _rotation_colours(rotations, blocks, limits, shifts, graph, sets, colours)
    return colours


@inner
def _use_one_colour(graph: Bits2, sets: Bits2) -> int:
    """Take a colour's vertices out of sets[0], and count them. Only edges to later vertices are read."""
    words, taken = sets.shape[1], 0
    for word in range(words):
        sets[1, word] = sets[0, word]
    for word in range(words):
        free = sets[1, word]
        while free:
            vertex = np.uint64(64 * word + lowest_bit(free))
            sets[0, word] ^= bit(vertex)
            free = without_lowest(free) & ~graph[vertex, word]
            taken += 1
            for later in range(np.uint64(word + 1), np.uint64(words)):
                sets[1, later] &= ~graph[vertex, later]
    return taken


@kernel
def _colourable(graph: Bits2, sets: Bits2, colours: int, scratch: Bits2, enough: Flags) -> int:
    steps = 0
    for place in range(len(sets)):
        left, spare = 0, colours
        for word in range(sets.shape[1]):
            scratch[0, word] = sets[place, word]
            left += count_bits(sets[place, word])
        steps += left
        while 0 < spare < left:
            spare -= 1
            left -= _use_one_colour(graph, scratch)
        enough[place] = left <= spare
        steps -= left
    return steps


@kernel
def _block_colours(in_block: Bits, sets: Bits2, colours: Ints) -> None:
    for place in range(len(sets)):
        for word in range(sets.shape[1]):
            waiting = sets[place, word]
            while waiting:
                colours[place] += 1
                free = waiting
                while free:
                    rest = without_lowest(free)
                    waiting ^= free ^ rest
                    free = rest & ~in_block[np.uint64(64 * word + lowest_bit(free))]


@kernel
def _rotation_colours(
    rotations: Doubles3,
    blocks: Floats3,
    limits: Floats3,
    shifts: Floats2,
    graph: Bits2,
    sets: Bits2,
    colours: Ints,
) -> None:
    size, words = graph.shape
    for block in range(len(blocks)):
        start = 6 * size * block
        for turn in range(len(rotations)):
            for axis in range(3):
                for first in range(0, size, LANES):
                    shift = load(blocks, start + (3 + axis) * size + first)
                    for k in range(3):
                        shift -= splat(rotations[turn, axis, k]) * load(blocks, start + k * size + first)
                    store(shifts, axis * size + first, shift)
            for row in range(size):
                x, y, z = splat(shifts[0, row]), splat(shifts[1, row]), splat(shifts[2, row])
                for word in range(row // 64, words):
                    joined = np.uint64(0)
                    for first in range(max(64 * word, row & -LANES), 64 * word + 64, LANES):
                        dx = load(shifts, first) - x
                        dy = load(shifts, size + first) - y
                        dz = load(shifts, 2 * size + first) - z
                        limit = load(limits, (block * size + row) * size + first)
                        joined |= below(dx * dx + dy * dy + dz * dz, limit) << np.uint64(first & 63)
                    graph[row, word] = joined
            for word in range(words):
                sets[0, word] = ~np.uint64(0)
            left = size
            while left:
                colours[turn] += 1
                left -= _use_one_colour(graph, sets)
