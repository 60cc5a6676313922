import itertools
import tracemalloc

import networkx
import numpy as np
import pytest
from certify.problems import planted, turned

from teaser_ros import InputError
from teaser_ros.compat import teaserpp_python as tpp
from teaser_ros.geometry import angle_between
from teaser_ros.simulation import planted_matches

Solver = tpp.RobustRegistrationSolver
BOUND = 0.0554


def solved(count=40, outliers=0.3, scale=1.0, seed=0, **params):
    matches = planted_matches(np.random.default_rng(seed), count, outliers, scale=scale)
    solver = Solver(**{"noise_bound": BOUND, "estimate_scaling": scale != 1} | params)
    solver.solve(matches.source.T, matches.target.T)
    return solver, matches


def test_the_fields_have_teaserpps_order_and_defaults():
    params = tpp.RobustRegistrationSolverParams()
    assert " ".join(params._fields) == (
        "noise_bound cbar2 estimate_scaling rotation_estimation_algorithm rotation_gnc_factor "
        "rotation_max_iterations rotation_cost_threshold rotation_tim_graph inlier_selection_mode "
        "kcore_heuristic_threshold use_max_clique max_clique_exact_solution max_clique_time_limit "
        "max_clique_num_threads"
    )
    assert params == (0.01, 1, True, 0, 1.4, 100, 1e-6, 0, 0, 0.5, True, True, 3000, tpp.OMP_MAX_THREADS)
    assert Solver.INLIER_SELECTION_MODE.KCORE_HEU is tpp.InlierSelectionMode.KCORE_HEU
    assert Solver.INLIER_GRAPH_FORMULATION.COMPLETE is tpp.InlierGraphFormulation.COMPLETE


def test_every_style_of_construction_gives_the_same_solver():
    params = Solver.Params()
    params.noise_bound = BOUND
    params.rotation_estimation_algorithm = Solver.ROTATION_ESTIMATION_ALGORITHM.FGR
    named = tpp.RobustRegistrationSolverParams(
        BOUND, rotation_estimation_algorithm=tpp.RotationEstimationAlgorithm.FGR
    )
    solvers = [Solver(params), Solver(*named), Solver(**named._asdict()), Solver(named)]
    assert all(solver.params == named and solver.getParams() == params for solver in solvers)
    params.noise_bound = 1.0
    assert solvers[0].params.noise_bound == BOUND
    with pytest.raises(AttributeError):
        params.noise_bund = 1.0


@pytest.mark.parametrize("scale", [1.0, 2.5])
@pytest.mark.parametrize("mode", tpp.InlierSelectionMode)
@pytest.mark.parametrize("graph", tpp.InlierGraphFormulation)
@pytest.mark.parametrize("algorithm", list(tpp.RotationEstimationAlgorithm)[:2])
def test_each_option_recovers_a_planted_transform(algorithm, graph, mode, scale):
    options = {"rotation_estimation_algorithm": algorithm, "rotation_tim_graph": graph}
    solver, matches = solved(scale=scale, inlier_selection_mode=mode, **options)
    found, truth = solver.getSolution(), matches.T_target_source
    assert found.scale == pytest.approx(scale, abs=0.02)
    assert angle_between(found.rotation, truth[:3, :3] / scale) < 0.03
    assert np.linalg.norm(found.translation - truth[:3, 3]) < 0.04
    assert solver.getInputOrderedTranslationInliers() == matches.inliers.tolist()
    size = 40 if mode is tpp.InlierSelectionMode.NONE else 28
    assert len(solver.inlier_max_clique) == size
    assert len(solver.rotation_inliers_mask) == (size * (size - 1) // 2 if graph else size)


def test_quatro_turns_about_z_only():
    src = np.random.default_rng(0).random((3, 30))
    solver = Solver(BOUND, 1, False, tpp.RotationEstimationAlgorithm.QUATRO)
    yawed = turned(np.eye(3), [0, 0, 2.0])
    found = solver.solve(src, turned(yawed, [0.02, 0, 0]) @ src)
    np.testing.assert_allclose(found.rotation[2], [0, 0, 1], atol=1e-12)
    assert angle_between(found.rotation, yawed) < 0.01


def test_the_selection_modes_differ_where_they_should():
    options = {
        "count": 36,
        "outliers": 0.0,
        "noise_bound": 0.008,
        "seed": 3,
    }  # too tight, so the graph has holes
    exact = solved(**options)[0]
    graph = networkx.Graph(exact.scale_inliers)
    assert len(exact.inlier_max_clique) == max(map(len, networkx.find_cliques(graph)))
    greedy = solved(inlier_selection_mode=tpp.InlierSelectionMode.PMC_HEU, **options)[0].inlier_max_clique
    assert all(graph.has_edge(*pair) for pair in itertools.combinations(greedy, 2))
    assert solved(max_clique_exact_solution=False, **options)[0].inlier_max_clique == greedy
    core = {"inlier_selection_mode": tpp.InlierSelectionMode.KCORE_HEU, **options}
    assert solved(**core)[0].inlier_max_clique == sorted(networkx.k_core(graph))
    assert solved(kcore_heuristic_threshold=1, **core)[0].inlier_max_clique == greedy
    assert solved(use_max_clique=False, **options)[0].inlier_max_clique == list(range(36))


def test_cbar2_scales_the_squared_bound():
    tight, same = solved(noise_bound=0.01)[0], solved(noise_bound=0.02, cbar2=0.25)[0]
    assert tight.scale_inliers == same.scale_inliers != solved(noise_bound=0.02)[0].scale_inliers


def test_the_getters_describe_all_pairs(backend):
    solver, matches = solved(scale=2.0)
    pairs = list(itertools.combinations(range(40), 2))
    src, dst = (np.array([side[j] - side[i] for i, j in pairs]).T for side in matches[:2])
    agree = (
        np.abs(np.linalg.norm(dst, axis=0) - solver.solution.scale * np.linalg.norm(src, axis=0)) <= 2 * BOUND
    )
    for layout in (solver.src_tims_map, solver.dst_tims_map, solver.getScaleInliersMap()):
        assert np.array_equal(layout.T, pairs)
    assert np.array_equal(solver.src_tims, src)
    assert np.array_equal(solver.dst_tims, dst)
    assert np.array_equal(solver.scale_inliers_mask, agree)
    assert solver.scale_inliers == list(itertools.compress(pairs, agree))
    graph = networkx.Graph(solver.scale_inliers)
    assert solver.inlier_graph == [sorted(graph[row]) if row in graph else [] for row in range(40)]


@pytest.mark.parametrize("graph", tpp.InlierGraphFormulation)
def test_the_getters_describe_the_rotations_pairs(graph):
    solver, matches = solved(scale=2.0, rotation_tim_graph=graph)
    clique, layout = np.array(solver.inlier_max_clique), solver.dst_tims_map_for_rotation
    tail, head = clique[layout] if graph else layout[::-1]
    src, dst = (side[head] - side[tail] for side in matches[:2])
    np.testing.assert_allclose(solver.max_clique_src_tims, src.T)
    np.testing.assert_allclose(solver.max_clique_dst_tims * solver.solution.scale, dst.T)
    misses = dst / solver.solution.scale - src @ solver.solution.rotation.T
    assert solver.gnc_rotation_cost_at_termination == pytest.approx((misses**2).sum())
    assert solver.rotation_inliers == list(range(len(src)))
    assert np.array_equal(solver.translation_inliers_map[solver.translation_inliers], matches.inliers)


def test_nothing_quadratic_is_built_until_it_is_asked_for():
    solved()
    tracemalloc.start()
    solver, matches = solved(4000, 0.95)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(solver.inlier_max_clique) >= set(matches.inliers)
    assert peak < 60e6  # one side's TIMs would take 192 MB


def test_a_solver_can_be_used_again_and_its_solution_changed():
    solver, matches = solved(scale=2.0)
    first = solver.solution
    expected = first.rotation.copy()
    first.scale, first.rotation[:] = 7.0, 0.0
    assert np.array_equal(solver.solution.rotation, expected)
    assert np.array_equal(solver.solve(matches.source.T, matches.target.T).rotation, expected)


def test_columns_that_are_not_finite_keep_their_numbers_and_join_nothing():
    solver, matches = solved()
    matches.source[matches.inliers[2]] = np.nan
    solver.solve(matches.source.T, matches.target.T)
    assert solver.inlier_max_clique == np.delete(matches.inliers, 2).tolist()
    assert solver.inlier_graph[matches.inliers[2]] == []


@pytest.mark.parametrize("count", [0, 1, 3])
def test_with_no_agreement_the_solution_is_the_identity_and_not_valid(count):
    solver = Solver(estimate_scaling=False)
    found = solver.solve(np.eye(3)[:, :count], 5 * np.eye(3)[:, :count])
    assert not found.valid
    assert np.array_equal(found.rotation, np.eye(3))
    assert solver.translation_inliers == solver.scale_inliers == []
    assert solver.max_clique_src_tims.shape == (3, 0)


@pytest.mark.parametrize(
    "params",
    [{"noise_bound": 0}, {"cbar2": -1}, {"rotation_gnc_factor": 1}, {"rotation_tim_graph": "chain"}],
)
def test_a_bad_parameter_is_named_as_the_caller_wrote_it(params):
    with pytest.raises(InputError, match=next(iter(params))):
        Solver(**params)


def test_rows_instead_of_columns_are_refused():
    with pytest.raises(InputError, match=r"\(3, N\).*transpose"):
        Solver().solve(np.zeros((10, 3)), np.zeros((10, 3)))


@pytest.fixture
def certifier():
    params = tpp.DRSCertifier.Params()
    params.noise_bound, params.max_iterations = BOUND, 5e1
    return tpp.DRSCertifier(params)


def test_the_certifier_takes_either_kind_of_label_and_refuses_wrong_answers(certifier):
    source, target, truth = planted(np.random.default_rng(0), 12, 0.25)
    theta = np.arange(12) >= 3
    left, _, right = np.linalg.svd(target[theta].T @ source[theta])
    best = left @ right
    found = certifier.certify(best, source.T, target.T, theta)
    assert found.is_optimal
    assert found == certifier.certify(best, source.T, target.T, np.where(theta, 1.0, -1.0))
    for rotation, labels in ((turned(truth, [0.1, 0, 0]), theta), (best, np.arange(12) >= 4)):
        wrong = certifier.certify(rotation, source.T, target.T, labels)
        assert not wrong.is_optimal
        assert len(wrong.suboptimality_traj) == 50


@pytest.mark.parametrize(
    ("count", "theta", "cause"),
    [(3, [1, 1], "one entry"), (3, [1, 2, 1], "booleans"), (301, [True] * 301, "branch_and_bound")],
)
def test_the_certifier_names_bad_input(certifier, count, theta, cause):
    with pytest.raises(InputError, match=cause):
        certifier.certify(np.eye(3), np.ones((3, count)), np.ones((3, count)), theta)
