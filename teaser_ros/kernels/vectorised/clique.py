"""Cliques in a bit-packed graph. Sequential steps use Python's integers as sets."""

from __future__ import annotations

import numpy as np

from ..bitsets import members, pack, sizes, unpack
from ..types import Bits, Bits2, Flags, Ints


def _as_integer(bits: Bits) -> int:
    return int.from_bytes(bits.tobytes(), "little")


def _as_bits(integer: int, words: int) -> Bits:
    return np.frombuffer(integer.to_bytes(8 * words, "little"), np.uint64)


def _shared(graph: Bits2, vertices: Ints, bits: Bits) -> Ints:
    parts = [sizes(graph[vertices[first : first + 1024]] & bits) for first in range(0, len(vertices), 1024)]
    return np.concatenate(parts) if parts else np.zeros(0, np.int64)


def grow(graph: Bits2, order: Ints, used: Flags, most: int) -> tuple[Ints, Bits2]:
    """Greedy cliques from up to `most` seeds: the vertices of `order` that are not `used`, in turn.

    Candidates join in the order of their degree among the candidates, which is counted again each time that
    half of them are gone. Members become `used`.
    """
    seeds: list[int] = []
    cliques = np.zeros((most, graph.shape[1]), np.uint64)
    for seed in order[~used[order]].tolist():
        if len(seeds) == most:
            break
        if not used[seed]:
            cliques[len(seeds)] = _grown(graph, seed)
            used[members(cliques[len(seeds)])] = True
            seeds.append(seed)
    return np.array(seeds, np.int64), cliques[: len(seeds)]


def greedy(graph: Bits2, degrees: Ints) -> tuple[Ints, int]:
    """The clique that grows from the best connected vertex, and how many have the degree for a larger one."""
    clique = members(_grown(graph, int(degrees.argmax())))
    return clique, int(np.count_nonzero(degrees >= len(clique)))


def _grown(graph: Bits2, seed: int) -> Bits:
    clique, candidates = 1 << seed, _as_integer(graph[seed])
    while candidates:
        bits = _as_bits(candidates, graph.shape[1])
        listed = members(bits)
        for vertex in listed[np.argsort(-_shared(graph, listed, bits), kind="stable")].tolist():
            if candidates >> vertex & 1:
                clique |= 1 << vertex
                candidates &= _as_integer(graph[vertex])
                if 2 * candidates.bit_count() < len(listed):
                    break
    return _as_bits(clique, graph.shape[1])


def peel(graph: Bits2, degrees: Ints, kept: Ints, least: int) -> Ints:
    """One round towards a k-core: those of `kept` with degree `least` or more, whose `degrees` it updates."""
    stay = kept[degrees[kept] >= least]
    if len(stay) < len(kept):
        alive = np.zeros(len(graph), bool)
        alive[stay] = True
        degrees[stay] = _shared(graph, stay, pack(alive))
    return stay


def induce(graph: Bits2, kept: Ints, out: Bits2, start: int, stop: int) -> None:
    """Write a range of rows of the graph among `kept`, numbered in that order, into the zeroed `out`."""
    out[start:stop] = pack(unpack(graph[kept[start:stop]], len(graph)).take(kept, axis=1))


class Search:
    """Branch and bound with greedy colouring, for a clique larger than `beat`. It can pause at any node.

    After the first `advance`, `upper_bound` is true of the whole graph, or equals `beat`.
    """

    def __init__(self, graph: Bits2, beat: int) -> None:
        self._rows = [_as_integer(row) for row in graph]
        self._step = graph.shape[1] + 8
        self._size = beat
        self._open_colour = 0
        self._sets: list[int] = []
        self._branches: list[list[tuple[int, int]]] = []
        self._path: list[int] = []
        self.finished = False
        self.best: Ints = np.zeros(0, np.int64)

    @property
    def upper_bound(self) -> int:
        return max(self._size, 0 if self.finished else self._open_colour)

    def advance(self, allowance: int) -> int:
        """Search until about `allowance` word operations are spent, and return how many were."""
        work = 0
        if not self._sets:
            work = self._descend((1 << len(self._rows)) - 1)
            self._open_colour = self._branches[0][-1][1] if self._branches[0] else 0
        while work < allowance and not self.finished:
            branches, depth = self._branches[-1], len(self._path)
            if branches and depth + branches[-1][1] > self._size:
                vertex, colour = branches.pop()
                if depth == 0:
                    self._open_colour = colour
                self._path.append(vertex)
                self._sets[-1] &= ~(1 << vertex)
                if depth >= self._size:
                    self._size, self.best = depth + 1, np.array(self._path)
                work += self._descend(self._sets[-1] & self._rows[vertex])
            elif depth:
                del self._sets[-1], self._branches[-1], self._path[-1]
            else:
                self.finished = True
        return work

    def _descend(self, candidates: int) -> int:
        branches, waiting, colour, needed = [], candidates, 0, self._size - len(self._path)
        while waiting:
            colour += 1
            free = waiting
            while free:
                lowest = free & -free
                vertex = lowest.bit_length() - 1
                waiting ^= lowest
                free &= ~(self._rows[vertex] | lowest)
                if colour > needed:
                    branches.append((vertex, colour))
        self._sets.append(candidates)
        self._branches.append(branches)
        return (candidates.bit_count() + 1) * self._step
