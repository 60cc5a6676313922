import functools
import itertools
import json

import networkx
import numpy as np
import pytest

from teaser_ros import Budget, kernels
from teaser_ros.kernels.bitsets import pack
from teaser_ros.solver.clique import innermost_core, maximum_clique

ENDLESS = 10**12


def from_edges(count, edges):
    flags = np.zeros((count, count), bool)
    flags[edges[:, 0], edges[:, 1]] = True
    return pack(flags | flags.T)


def random_graphs():
    rng = np.random.default_rng(0)
    sizes = [(1, 0.5), (5, 0.0), (64, 1.0), (300, 0.15), (400, 0.05)]
    sizes += [(rng.integers(2, 70), rng.uniform(0.05, 0.75)) for _ in range(60)]
    for seed, (count, density) in enumerate(sizes):
        graph = networkx.gnp_random_graph(int(count), density, seed=seed)
        yield graph, from_edges(count, np.array(graph.edges, int).reshape(-1, 2))


@functools.cache
def solved_graphs():
    return [(graph, packed, max(map(len, networkx.find_cliques(graph)))) for graph, packed in random_graphs()]


def is_clique(graph, members):
    return all(graph.has_edge(*pair) for pair in itertools.combinations(members.tolist(), 2))


def test_the_clique_equals_networkxs(backend):
    for graph, packed, size in solved_graphs():
        found = maximum_clique(packed, ENDLESS, Budget())
        assert is_clique(graph, found.members)
        assert len(found.members) == found.upper_bound == size


@pytest.mark.parametrize("work", [0, 300, 3000, 20_000])
def test_an_unfinished_search_still_bounds_the_clique(backend, work):
    gaps = []
    for graph, packed, size in solved_graphs():
        found = maximum_clique(packed, work, Budget())
        assert is_clique(graph, found.members)
        assert len(found.members) <= size <= found.upper_bound
        gaps.append(found.upper_bound - len(found.members))
    assert max(gaps) > 0


def test_the_back_ends_stop_at_the_same_place():
    pytest.importorskip("numba")
    for _, packed in random_graphs():
        found = []
        for name in ("numba", "numpy"):
            with kernels.using(name):
                clique = maximum_clique(packed, 4000, Budget())
            found.append((clique.members.tolist(), clique.upper_bound))
        assert found[0] == found[1]


def test_the_innermost_core_equals_networkxs(backend):
    for graph, packed in random_graphs():
        core, degree = innermost_core(packed, kernels.graph.degrees(packed), Budget())
        assert degree == max(networkx.core_number(graph).values())
        assert core.tolist() == sorted(networkx.k_core(graph))


def test_the_dimacs_graphs_have_their_known_numbers(data):
    for name, known in json.loads((data / "dimacs" / "expected.json").read_text()).items():
        lines = (data / "dimacs" / name).read_text().splitlines()
        edges = np.array([line.split()[1:] for line in lines if line.startswith("e")], int) - 1
        found = maximum_clique(from_edges(known["vertices"], edges), ENDLESS, Budget())
        assert len(found.members) == found.upper_bound == known["clique_number"], name
        assert is_clique(networkx.Graph(edges.tolist()), found.members)
