"""The compatibility graph: which pairs of matches could both be right. One bit for each pair."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..errors import InputError
from ..kernels.bitsets import members, words_for
from ..kernels.threads import ranges, spread
from .matches import Matches

# Tiles of 64×64 pairs: how many are worth waking a thread for, and how many take a few milliseconds.
_TILES_PER_THREAD, _TILES_PER_CALL = 100, 300
_FEW = 13 * 64  # matches, whose tiles are too few to wake a thread for


def distance_graph(matches: Matches, scale: float, threads: int, budget: Budget) -> Array:
    """Join two matches if their distance is the same on both sides, within their bounds.

    The inliers of any transform with this scale form a clique.
    """
    source, target, bounds, _ = matches
    if len(bounds) <= _FEW:
        budget.check("graph")
        return kernels.graph.whole(source, target, bounds, scale)
    family = kernels.graph  # the table suits only the back end that made it
    table, padded = family.columns(source, target, bounds, scale)

    def connect(graph: Array, start: int, stop: int) -> None:
        family.connect(graph, table, source, target, padded, scale, start, stop)

    return _built(len(bounds), connect, threads, budget)


def oriented_graph(
    matches: Matches, normals: tuple[Array, Array], slack: float, signed: bool, threads: int, budget: Budget
) -> Array:
    """The angles among two matches' normals and the line between them must agree too."""
    count = len(matches.bounds)
    ends = np.zeros((4, count, 4), np.float32)
    ends[:, :, :3] = matches.source, normals[0], matches.target, normals[1]
    reach = 0.75 * float(matches.bounds[0])  # two errors rarely add up along the line

    def connect(graph: Array, start: int, stop: int) -> None:
        kernels.graph.connect_oriented(graph, ends, reach, slack, signed, start, stop)

    return _built(count, connect, threads, budget)


def _built(count: int, connect: Callable[[Array, int, int], None], threads: int, budget: Budget) -> Array:
    words = words_for(count)
    graph = np.empty((count, words), np.uint64)

    def fill(blocks: tuple[int, int]) -> None:
        budget.check("graph")
        connect(graph, *blocks)

    def complete(blocks: tuple[int, int]) -> None:
        budget.check("graph")
        kernels.graph.mirror(graph, *blocks)

    spread(fill, _blocks(words), threads)
    spread(complete, ranges(words, max(4 * _TILES_PER_CALL // words, 1)), threads)
    return graph


@functools.lru_cache(maxsize=64)
def _blocks(words: int) -> list[tuple[int, int]]:
    """Ranges of row blocks with about equal work. A block starts at the diagonal, so later ones are short."""
    tiles = words * (words + 1) // 2
    calls = 1 if tiles < _TILES_PER_THREAD else max(math.ceil(tiles / _TILES_PER_CALL), 5)
    edges = sorted({round(words * (1 - math.sqrt(1 - call / calls))) for call in range(calls + 1)})
    return list(itertools.pairwise(edges))


def prune(graph: Array, matches: Matches, yaw_scale: float | None, threads: int, budget: Budget) -> None:
    """Disconnect the matches that share a point, since a point matches at most one other.

    With `yaw_scale`, the scale of a turn about z, also those that disagree on the change of height.
    """
    count = len(graph)
    rise = np.zeros(count) if yaw_scale is None else matches.target[:, 2] - yaw_scale * matches.source[:, 2]

    def part(rows: tuple[int, int]) -> None:
        budget.check("graph")
        kernels.graph.prune(graph, matches.ids, rise, matches.bounds, *rows)

    spread(part, ranges(count, max(2_000_000 // count, 1)), threads)


def to_networkx(graph: Array, labels: Array) -> Any:
    import networkx

    exported = networkx.Graph()
    exported.add_nodes_from(labels.tolist())
    for vertex, label in enumerate(labels.tolist()):
        others = members(graph[vertex])
        exported.add_edges_from((label, other) for other in labels[others[others > vertex]].tolist())
    return exported


def caller_pairs(tim_graph: Any, rows: Array, total: int) -> Array:
    """A caller's networkx graph or edge list over `total` rows, as pairs of indices among the kept `rows`."""
    edges = list(tim_graph.edges()) if hasattr(tim_graph, "edges") else tim_graph
    try:
        pairs = np.asarray(edges)
    except (ValueError, TypeError):
        pairs = np.zeros(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise InputError("tim_graph must be a networkx graph or a list of (row, row) pairs, with an edge")
    stray = pairs[(pairs < 0) | (pairs >= total)]
    if len(stray):
        raise InputError(f"tim_graph names row {stray[0]}, but the rows are 0 to {total - 1}")
    indices = np.full(total, -1)
    indices[rows] = np.arange(len(rows))
    pairs = np.sort(indices[pairs], axis=1)
    return np.unique(pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] != pairs[:, 1])], axis=0)
