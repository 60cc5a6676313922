import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from teaser_ros import Edge, InputError, information_for_g2o, optimize_graph
from teaser_ros.io.g2o import G2oEdge, dump_graph
from teaser_ros.mapping.building.graph import solve_graph
from teaser_ros.simulation import pose, random_transform

gtsam = pytest.importorskip("gtsam")
SIGMAS = np.array([0.02, 0.01, 0.03, 0.002, 0.004, 0.001])


def disturbed(transform, error):
    moved = transform.copy()
    moved[:3, :3] = Rotation.from_rotvec(error[3:]).as_matrix() @ transform[:3, :3]
    moved[:3, 3] += error[:3]
    return moved


def measure(truth, source, target, rng, kind="loop"):
    between = np.linalg.inv(truth[target]) @ truth[source]
    return Edge(source, target, disturbed(between, rng.normal(0, SIGMAS)), np.diag(SIGMAS**2), kind)


def circle(count, laps=1):
    angles = np.linspace(0, 2 * np.pi * laps, count, endpoint=False)
    poses = np.array([pose(20 * np.cos(a), 20 * np.sin(a), np.sin(3 * a), np.degrees(a), 5) for a in angles])
    return np.linalg.inv(poses[0]) @ poses


@pytest.mark.parametrize("kind", ["tracked", "pair"])
def test_one_false_edge_for_every_five_changes_nothing_and_is_listed(kind):
    rng, truth = np.random.default_rng(0), circle(80, 2)
    true = [measure(truth, k, k - 1, rng, kind) for k in range(1, 80)]
    true += [measure(truth, k, k - 40, rng) for k in range(40, 80, 2)]
    true += [measure(truth, k, k - gap, rng) for gap in (2, 3) for k in range(gap, 80) if kind == "pair"]
    ends = [rng.choice(80, 2, replace=False).tolist() for _ in range(len(true) // 5)]
    false = [
        Edge(*pair, pose(*rng.normal(0, 2, 3), rng.uniform(0, 360)), np.diag(SIGMAS**2)) for pair in ends
    ]
    clean, planted = optimize_graph(80, true), optimize_graph(80, false + true)
    assert [edge.accepted for edge in planted.edges] == [False] * len(false) + [True] * len(true)
    assert np.abs(planted.poses - clean.poses).max() < 0.01 and not planted.groups.any()
    assert np.linalg.norm((clean.poses - truth)[:, :3, 3], axis=1).max() < 0.8


def test_parts_stay_apart_without_an_edge_or_with_two_that_contradict_each_other():
    rng, truth = np.random.default_rng(1), circle(9)
    steps = [measure(truth, k, k - 1, rng, "tracked") for k in (1, 2, 4, 5, 6, 7)]
    assert optimize_graph(9, steps).groups.tolist() == [1, 1, 1, 0, 0, 0, 0, 0, 2]
    right, wrong = measure(truth, 3, 2, rng), Edge(5, 0, pose(1, 2, 0, 70), np.diag(SIGMAS**2))
    assert optimize_graph(9, [*steps, right]).groups.tolist() == [0] * 8 + [1]
    tied = optimize_graph(9, [*steps, right, wrong])
    assert tied.groups[0] != tied.groups[3] and not any(edge.accepted for edge in tied.edges[-2:])
    np.testing.assert_allclose(tied.poses[[0, 3, 8]], [np.eye(4)] * 3, atol=1e-9)


def test_each_edge_counts_by_its_covariance_in_the_targets_frame():
    sure_of_x, sure_of_y = (np.diag([*variances, 1, 1, 1, 1]) for variances in ((1e-4, 1), (1, 1e-4)))
    edges = [
        Edge(1, 0, pose(1, 1, 0, 90), sure_of_x, "tracked"),
        Edge(1, 0, pose(2, 2, 0, 90), sure_of_y, "tracked"),
    ]
    np.testing.assert_allclose(optimize_graph(2, edges).poses[1], pose(1, 2, 0, 90), atol=0.01)


def test_gravity_straightens_a_path_that_drifts_upwards():
    steps = [Edge(k, k - 1, pose(2, 0, 0, 0, -0.1), np.eye(6) * 2e-3, "tracked") for k in range(1, 100)]
    free, level = solve_graph(100, steps), solve_graph(100, steps, dict.fromkeys(range(100), np.eye(3)[2]))
    assert free.poses[-1, 2, 3] > 15 and np.abs(level.poses[:, 2, 3]).max() < 3


def test_an_edge_keeps_its_meaning_in_other_frames():
    rng = np.random.default_rng(2)
    between, source, target = (random_transform(rng) for _ in range(3))
    edge, error = Edge(1, 0, between, np.diag(SIGMAS**2)), SIGMAS * [1, -2, 0.5, 1, 1, -1] / 100
    moved, wrong = (
        each.reframed(source, target, 3.0)
        for each in (edge, Edge(1, 0, disturbed(between, error), edge.covariance))
    )
    turn = Rotation.from_matrix(wrong.rotation @ moved.rotation.T).as_rotvec()
    seen = np.concatenate([(wrong.T_target_source - moved.T_target_source)[:3, 3], turn])
    assert seen @ np.linalg.solve(moved.covariance, seen) == pytest.approx(
        ((error / SIGMAS) ** 2).sum(), rel=0.01
    )


@pytest.mark.parametrize(("reader", "factor"), [("gtsam", 1), ("g2o", 4)])
def test_gtsam_reads_its_own_form_with_the_right_weights(tmp_path, reader, factor):
    edge = Edge(7, 3, pose(1, 2, 3, 40, 10), np.diag(SIGMAS**2))
    poses = {3: np.eye(4), 7: disturbed(edge.T_target_source, SIGMAS * [0, 0, 0, 1, 1, 1])}
    with open(tmp_path / "a.g2o", "wb") as stream:
        written = G2oEdge(3, 7, edge.T_target_source, information_for_g2o(edge))
        dump_graph(stream, {3: "a\nb", 7: "VERTEX_SE3:QUAT 9"}, poses, [written], reader)
    graph, values = gtsam.readG2o(str(tmp_path / "a.g2o"), True)
    assert list(values.keys()) == [3, 7] and 2 * graph.error(values) == pytest.approx(3 * factor, rel=0.01)


@pytest.mark.parametrize(
    ("edge", "said"),
    [
        (Edge(0, 2, np.eye(4), np.eye(6)), "from 0 to 1"),
        (Edge(1, 1, np.eye(4), np.eye(6)), "two different"),
        (Edge(0, 1, np.eye(3), np.eye(6)), "T_target_source of edge 0"),
        (Edge(0, 1, np.eye(4), -np.eye(6)), "positive definite"),
        ((0, 1), "must be a teaser_ros.Edge"),
    ],
)
def test_malformed_edges(edge, said):
    with pytest.raises(InputError, match=said):
        optimize_graph(2, [edge])
