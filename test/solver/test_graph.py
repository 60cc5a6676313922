import networkx
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from teaser_ros import Budget, InputError, compatibility_graph
from teaser_ros.kernels.bitsets import unpack
from teaser_ros.solver.graph import distance_graph, oriented_graph, prune
from teaser_ros.solver.matches import Matches, numbered

pytestmark = pytest.mark.usefixtures("backend")


def matches_of(source, target, bounds):
    rows = np.arange(len(source))
    return Matches(source, target, np.full(len(source), bounds), numbered(rows, rows))


def expected(matches, scale=1.0):
    change = np.abs(cdist(matches.target, matches.target) - scale * cdist(matches.source, matches.source))
    return (change <= matches.bounds[:, None] + matches.bounds) & ~np.eye(len(change), dtype=bool)


@pytest.mark.parametrize("count", [1, 2, 63, 64, 65, 200, 1700])
@pytest.mark.parametrize("scale", [1.0, 2.5])
def test_the_graph_holds_exactly_the_compatible_pairs(count, scale):
    rng = np.random.default_rng(count)
    matches = matches_of(
        rng.random((count, 3)), scale * rng.random((count, 3)), rng.uniform(0.01, 0.2, count)
    )
    graph = distance_graph(matches, scale, 0, Budget())
    assert np.array_equal(unpack(graph, count), expected(matches, scale))
    assert not unpack(graph, 64 * graph.shape[1])[:, count:].any()


@pytest.mark.parametrize(("size", "bound"), [(1e4, 1e-5), (1e-12, 1e-14), (1e25, 1e20), (1.0, 1e3)])
def test_float32_never_decides_a_close_pair(size, bound):
    rng = np.random.default_rng(0)
    source = size * rng.random((150, 3))
    matches = matches_of(source, source + 1.5 * bound * rng.normal(size=(150, 3)), bound)
    assert np.array_equal(unpack(distance_graph(matches, 1.0, 0, Budget()), 150), expected(matches))


def test_inliers_right_at_their_bounds_stay_joined():
    along = np.random.default_rng(0).random(200)[:, None] * 1000
    direction, sides = np.array([1, 2, 2]) / 3, np.resize([1e-3, -1e-3], (200, 1))
    matches = matches_of(along * direction, (along + sides) * direction, 1e-3)
    assert unpack(distance_graph(matches, 1.0, 0, Budget()), 200).sum() == 200 * 199


@pytest.mark.parametrize("signed", [True, False])
def test_normals_must_agree_too(signed):
    rng = np.random.default_rng(0)
    matches = matches_of(10 * rng.random((150, 3)), 10 * rng.random((150, 3)), 2.0)
    normals = rng.normal(size=(2, 150, 3))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    measures = []
    for points, side in zip(matches[:2], normals, strict=True):
        lengths = cdist(points, points) + np.eye(150)
        lines = (points - points[:, None]) / lengths[..., None]
        cosines = np.array([(lines * side[:, None]).sum(2), (lines * side).sum(2), side @ side.T])
        measures.append((lengths, cosines if signed else np.abs(cosines)))
    (a, first), (b, second) = measures
    wanted = (np.abs(a - b) < 1.5) & (np.abs(first - second) < 0.4).all(axis=0) & ~np.eye(150, dtype=bool)
    assert wanted.any()
    assert np.array_equal(unpack(oriented_graph(matches, normals, 0.4, signed, 0, Budget()), 150), wanted)


def test_pruning_parts_shared_points_and_unequal_rises():
    rng = np.random.default_rng(0)
    i, j = rng.integers(12, size=(2, 100))
    matches = Matches(rng.random((12, 3))[i], rng.random((12, 3))[j], np.full(100, 0.1), numbered(i, j))
    graph = distance_graph(matches, 1.0, 0, Budget())
    prune(graph, matches, 1.0, 0, Budget())
    rise = matches.target[:, 2] - matches.source[:, 2]
    wanted = expected(matches) & (i != i[:, None]) & (j != j[:, None]) & (np.abs(rise - rise[:, None]) <= 0.2)
    assert np.array_equal(unpack(graph, 100), wanted)


def test_the_exported_graph_names_the_callers_rows():
    source = np.array([[0, 0, 0], [np.nan, 0, 0], [1, 0, 0], [0, 2, 0], [9, 9, 9.0]])
    target = source + 5
    target[4] = -40
    graph = compatibility_graph(source, target, 0.01)
    assert isinstance(graph, networkx.Graph)
    assert sorted(graph.nodes) == [0, 2, 3, 4]
    assert sorted(graph.edges) == [(0, 2), (0, 3), (2, 3)]


def test_teaser_plus_plus_counts_the_same_pairs(data):
    folder = data / "teaser" / "unit" / "registration_test"
    source, target = (np.loadtxt(folder / name, delimiter=",").T for name in ("objectIn.csv", "sceneIn.csv"))
    assert 2 * compatibility_graph(source, target, 0.0067364).number_of_edges() == 4016


def test_a_graph_with_too_many_edges_is_refused_before_it_is_built():
    points = np.random.default_rng(0).random((50_000, 3))
    assert compatibility_graph(points[:10], points[:10], 0.01, max_edges=45).number_of_edges() == 45
    with pytest.raises(InputError, match="45 edges, more than max_edges = 44"):
        compatibility_graph(points[:10], points[:10], 0.01, max_edges=44)
    with pytest.raises(InputError, match="max_edges = 2,000,000"):
        compatibility_graph(points, points, 0.01)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_pairs_near_the_limit_are_settled_in_full_precision(unit):
    rng = np.random.default_rng(0)
    source = unit * rng.uniform(-1, 1, (900, 3))
    target, bound = 2 * source + unit * rng.normal(0, 0.04, source.shape), 0.03 * unit
    wanted = (np.abs(2 * cdist(source, source) - cdist(target, target)) <= 2 * bound) & ~np.eye(
        900, dtype=bool
    )
    matches = Matches(source, target, np.full(900, bound), np.zeros((0, 2), np.int64))
    assert (unpack(distance_graph(matches, 2.0, 0, Budget()), 900) == wanted).all()


def test_an_oriented_graph_holds_its_limit_in_a_wide_scene():
    """Along one line with equal normals, only the lengths can part two matches."""
    rng, along = np.random.default_rng(0), np.array([1.0, 0, 0])
    source = np.arange(-150, 150)[:, None] * along
    target = source + 0.25 * rng.integers(0, 8, (300, 1)) * along + rng.uniform(0, 0.002, (300, 1)) * along
    normals, matches = np.tile([0.0, 0, 1], (300, 1)), matches_of(source, target, 2.0)
    found = unpack(oriented_graph(matches, (normals, normals), 0.25, True, 0, Budget()), 300)
    excess = np.abs(cdist(source, source) - cdist(target, target)) - 1.5
    clear = (np.abs(excess) > 1e-4) & (cdist(target, target) > 0.1)
    assert (found == (excess < 0))[clear].all()
