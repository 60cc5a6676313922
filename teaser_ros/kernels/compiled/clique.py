"""Cliques in a bit-packed graph. `vectorised.clique` states what each function does."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..types import Bits, Bits2, Flags, Ints, Ints2
from .jit import inner, kernel
from .simd import bit, count_bits, lowest_bit, without_lowest


@inner
def _listed(bits: Bits, out: Ints) -> int:
    count = 0
    for word in range(len(bits)):
        left = bits[word]
        while left:
            out[count] = 64 * word + lowest_bit(left)
            count += 1
            left = without_lowest(left)
    return count


@inner
def _shared(graph: Bits2, vertex: int, bits: Bits) -> int:
    count = 0
    for word in range(len(bits)):
        count += count_bits(graph[vertex, word] & bits[word])
    return count


@inner
def _rank(graph: Bits2, candidates: Bits, scratch: Ints2) -> int:
    """Counting sort of the candidates into scratch[3], by how many of the others they miss."""
    listed, missed, starts, ranked = scratch[0], scratch[1], scratch[2], scratch[3]
    count = _listed(candidates, listed)
    for index in range(count + 1):
        starts[index] = 0
    for index in range(count):
        missed[index] = count - 1 - _shared(graph, listed[index], candidates)
        starts[missed[index] + 1] += 1
    for index in range(count):
        starts[index + 1] += starts[index]
    for index in range(count):
        ranked[starts[missed[index]]] = listed[index]
        starts[missed[index]] += 1
    return count


@kernel
def grow(graph: Bits2, order: Ints, used: Flags, most: int) -> tuple[Ints, Bits2]:
    words = graph.shape[1]
    seeds, cliques = np.empty(most, np.int64), np.zeros((most, words), np.uint64)
    scratch, candidates = np.empty((4, len(graph) + 1), np.int64), np.empty(words, np.uint64)
    found = 0
    for seed in order:
        if found == most:
            break
        if used[seed]:
            continue
        seeds[found], used[seed] = seed, True
        cliques[found, seed >> 6] = bit(seed)
        for word in range(words):
            candidates[word] = graph[seed, word]
        count = 1
        while count:
            count = _rank(graph, candidates, scratch)
            for index in range(count):
                vertex = scratch[3, index]
                if candidates[vertex >> 6] & bit(vertex):
                    cliques[found, vertex >> 6] |= bit(vertex)
                    used[vertex] = True
                    left = 0
                    for word in range(words):
                        candidates[word] &= graph[vertex, word]
                        left += count_bits(candidates[word])
                    if 2 * left < count:
                        break
        found += 1
    return seeds[:found], cliques[:found]


@kernel
def greedy(graph: Bits2, degrees: Ints) -> tuple[Ints, int]:
    seed, members = np.zeros(1, np.int64), np.empty(len(graph), np.int64)
    for vertex in range(len(graph)):
        if degrees[vertex] > degrees[seed[0]]:
            seed[0] = vertex
    size = _listed(grow(graph, seed, np.zeros(len(graph), np.bool_), 1)[1][0], members)
    contenders = 0
    for vertex in range(len(graph)):
        contenders += degrees[vertex] >= size
    return members[:size], contenders


@kernel
def peel(graph: Bits2, degrees: Ints, kept: Ints, least: int) -> Ints:
    alive, stay = np.zeros(graph.shape[1], np.uint64), np.empty(len(kept), np.int64)
    count = 0
    for vertex in kept:
        if degrees[vertex] >= least:
            alive[vertex >> 6] |= bit(vertex)
            stay[count] = vertex
            count += 1
    if count < len(kept):
        for index in range(count):
            degrees[stay[index]] = _shared(graph, stay[index], alive)
    return stay[:count]


@kernel
def induce(graph: Bits2, kept: Ints, out: Bits2, start: int, stop: int) -> None:
    indices, alive = np.empty(len(graph), np.int64), np.zeros(graph.shape[1], np.uint64)
    for index in range(len(kept)):
        indices[kept[index]] = index
        alive[kept[index] >> 6] |= bit(kept[index])
    for row in range(start, stop):
        for word in range(len(alive)):
            left = graph[kept[row], word] & alive[word]
            while left:
                index = indices[64 * word + lowest_bit(left)]
                out[row, index >> 6] |= bit(index)
                left = without_lowest(left)


@inner
def _colour(graph: Bits2, candidates: Bits, spare: Bits2, pool: Ints2, top: int, needed: int) -> Any:
    """Push the candidates whose greedy colour is above `needed`. Gives the new top, and the work."""
    words, colour = len(candidates), 0
    waiting, free = spare[0], spare[1]
    left = 0
    for word in range(words):
        waiting[word] = candidates[word]
        left += count_bits(candidates[word])
    work = (left + 1) * (words + 8)
    while left:
        colour += 1
        for word in range(words):
            free[word] = waiting[word]
        for word in range(words):
            while free[word]:
                vertex = 64 * word + lowest_bit(free[word])
                waiting[word] &= ~bit(vertex)
                free[word] &= ~bit(vertex)
                left -= 1
                for later in range(np.uint64(word), np.uint64(words)):
                    free[later] &= ~graph[vertex, later]
                if colour > needed:
                    pool[top, 0], pool[top, 1] = vertex, colour
                    top += 1
    return top, work


@kernel
def _advance(graph: Bits2, sets: Bits2, pool: Ints2, path: Ints2, state: Ints, allowance: int) -> int:
    """Each line of `path` is a depth: where its part of the pool ends, its vertex, and the best clique's."""
    depth, best, work = state[0], state[1], 0
    spare = np.empty((2, graph.shape[1]), np.uint64)
    if depth < 0:
        path[0, 0], work = _colour(graph, sets[0], spare, pool, 0, best)
        depth = 0
    while work < allowance and path[depth, 0] + len(graph) <= len(pool):
        top = path[depth, 0]
        if top == (path[depth - 1, 0] if depth else 0) or depth + pool[top - 1, 1] <= best:
            if depth == 0:
                state[2] = 1
                break
            depth -= 1
            continue
        vertex = pool[top - 1, 0]
        if depth == 0:
            state[3] = pool[top - 1, 1]
        path[depth, 0], path[depth, 1] = top - 1, vertex
        sets[depth, vertex >> 6] &= ~bit(vertex)
        for word in range(graph.shape[1]):
            sets[depth + 1, word] = sets[depth, word] & graph[vertex, word]
        depth += 1
        if depth > best:
            best = depth
            for level in range(depth):
                path[level, 2] = path[level, 1]
        path[depth, 0], spent = _colour(graph, sets[depth], spare, pool, top - 1, best - depth)
        work += spent
    if state[0] < 0 and depth == 0 and path[0, 0]:
        state[3] = max(state[3], pool[path[0, 0] - 1, 1])
    state[0], state[1] = depth, best
    return work


class Search:
    def __init__(self, graph: Bits2, beat: int) -> None:
        count, words = graph.shape
        self._graph, self._beat = graph, beat
        self._sets = np.empty((count + 2, words), np.uint64)  # pages are touched only as the search deepens
        self._sets[0] = ~np.uint64(0)
        self._sets[0, -1] >>= np.uint64(-count % 64)
        self._pool = np.empty((2 * count, 2), np.int64)
        self._path = np.zeros((count + 2, 3), np.int64)
        self._state = np.array([-1, beat, 0, 0])  # depth, best size, finished, colour of the open branch

    def advance(self, allowance: int) -> int:
        work = 0
        while not self.finished and (work < allowance or self._state[0] < 0):
            if self._path[self._state[0], 0] + len(self._graph) > len(self._pool):
                self._pool = np.concatenate([self._pool, self._pool])
            work += _advance(self._graph, self._sets, self._pool, self._path, self._state, allowance - work)
        return work

    @property
    def finished(self) -> bool:
        return bool(self._state[2])

    @property
    def best(self) -> Ints:
        return self._path[: self._state[1] if self._state[1] > self._beat else 0, 2].copy()

    @property
    def upper_bound(self) -> int:
        return int(max(self._state[1], 0 if self.finished else self._state[3]))
