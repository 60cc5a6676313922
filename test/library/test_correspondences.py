import networkx
import numpy as np
import pytest
from scipy.stats import chi2

import teaser_ros
from teaser_ros import InputError, register_correspondences
from teaser_ros.geometry import apply, pose_error, rotation_from_vector, transform_from
from teaser_ros.simulation import planted_matches, pose, random_transform


def solve(planted, **options):
    return register_correspondences(planted.source, planted.target, planted.noise_bound, **options)


def is_right(result, truth, degrees=5, distance=0.1):
    return bool(np.all(np.less(pose_error(result.T_target_source, truth), (degrees, distance))))


def two_groups(rng, first, second, outliers=100):
    """Matches that follow two different transforms, and some that follow none."""
    truths = random_transform(rng), random_transform(rng)
    source = rng.random((first + second + outliers, 3))
    parts = apply(truths[0], source[:first]), apply(truths[1], source[first : first + second])
    target = np.vstack([*parts, rng.uniform(-4, 4, (outliers, 3))])
    return source, target + rng.normal(0, 0.002, target.shape), truths


@pytest.mark.parametrize(
    ("count", "outliers", "unknown"), [(100, 0.9, False), (1000, 0.99, False), (100, 0.8, True)]
)
def test_the_papers_bunny_is_right_and_accepted_in_every_run(data, count, outliers, unknown):
    bunny = teaser_ros.read_cloud(data / "teaser" / "bun_zipper_res3.ply")
    for seed in range(40):
        rng = np.random.default_rng(seed)
        planted = planted_matches(
            rng, count, outliers, shape=bunny, scale=rng.uniform(1, 5) if unknown else 1
        )
        result = solve(planted, estimate_scale=unknown)
        assert is_right(result, planted.T_target_source), seed
        assert result.accepted, seed
        assert result.certificate.status == "certified", seed


@pytest.mark.parametrize("number", range(1, 7))
def test_teaser_plus_plus_benchmarks(data, backend, number):
    folder = data / "teaser" / "benchmark" / f"benchmark_{number}"
    source, target = (teaser_ros.read_cloud(folder / name) for name in ("src.ply", "dst.ply"))
    bound = float((folder / "parameters.txt").read_text().split()[-1])
    scale, rotation, translation = (np.loadtxt(folder / f"{name}_ref.csv", delimiter=",") for name in "sRt")
    result = register_correspondences(source, target, bound, estimate_scale=True)
    tolerance = 1e-5 if number < 6 else 1e-2
    degrees, distance = pose_error(result.T_target_source, transform_from(rotation, translation))
    assert result.accepted
    assert abs(result.scale - scale) < tolerance
    assert np.radians(degrees) < tolerance
    assert distance < (2 * tolerance if number == 6 else tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inlier_selection": "greedy"},
        {"inlier_selection": "k_core", "k_core_share": 0.1},
        {"inlier_selection": "none", "rotation_tims": "complete"},
        {"rotation_solver": "fgr", "inlier_selection": "none"},
        {"rotation_tims": "chain", "voting": "consensus", "translation_solver": "vector"},
        {"estimate_scale": True, "voting": "consensus"},
    ],
    ids=str,
)
def test_every_variant_finds_the_planted_inliers(backend, options):
    planted = planted_matches(np.random.default_rng(3), 80, 0.5)
    result = solve(planted, **options)
    assert result.accepted
    assert is_right(result, planted.T_target_source, 1.5, 0.03)
    assert result.inliers.tolist() == planted.inliers.tolist()


def test_each_row_has_its_own_bound(backend):
    rng = np.random.default_rng(0)
    source, truth = rng.random((60, 3)), random_transform(rng)
    bounds = np.where(np.arange(60) < 10, 1e-4, 0.1)
    target = apply(truth, source) + 0.2 * bounds[:, None] * rng.normal(size=(60, 3))
    target[0] += 0.01
    result = register_correspondences(source, target, bounds)
    assert result.inliers.tolist() == list(range(1, 60))
    assert is_right(result, truth, 0.01, 1e-4)


def test_the_clique_bound_proves_the_inlier_count(backend):
    planted = planted_matches(np.random.default_rng(1), 200, 0.9)
    bound = solve(planted).certificate.clique_bound
    assert (bound.max_inliers, bound.inliers, bound.tight, bound.lower_bound) == (20, 20, True, 180)
    assert 180 < bound.cost < 200
    for options in ({"estimate_scale": True}, {"one_to_one": True}):
        assert solve(planted, **options).certificate.clique_bound is None


def test_solving_and_certifying_are_two_steps():
    planted = planted_matches(np.random.default_rng(1), 100, 0.8)
    solved = solve(planted, certifier="none")
    certified = teaser_ros.certify_result(solved)
    assert (solved.certificate.status, certified.certificate.status) == ("not_requested", "certified")
    assert certified.certificate.cost == solve(planted).certificate.cost
    assert 0 < certified.certificate.angle_to_result_rad < 0.05
    assert np.array_equal(solved.T_target_source, certified.T_target_source)


def test_a_larger_mirror_clique_does_not_hide_the_true_one(backend):
    source, target, truths = two_groups(np.random.default_rng(0), 15, 60)
    target[15:75, 0] *= -1
    result = register_correspondences(source, target, 0.02)
    assert result.accepted
    assert is_right(result, truths[0], 1, 0.02)
    assert not result.certificate.clique_bound.tight


def test_two_equal_groups_are_ambiguous_until_a_prior_chooses(backend):
    source, target, truths = two_groups(np.random.default_rng(0), 30, 28)
    result = register_correspondences(source, target, 0.02)
    assert result.reason == "ambiguous"
    assert is_right(result, truths[0])
    assert pose_error(result.alternatives[0].T_target_source, truths[1])[0] < 1
    near = truths[1] @ pose(0.1, 0, 0, 5)
    chosen = register_correspondences(source, target, 0.02, prior=near, prior_covariance=0.01 * np.eye(6))
    assert chosen.accepted
    assert is_right(chosen, truths[1])
    far = pose(30, 0, 0)
    assert not register_correspondences(
        source, target, 0.02, prior=far, prior_covariance=0.01 * np.eye(6)
    ).accepted


@pytest.mark.parametrize(
    "options", [{}, {"motion": "yaw"}, {"motion": "planar"}, {"estimate_scale": True}], ids=str
)
def test_pure_noise_is_refused(options):
    rng = np.random.default_rng(0)
    for count in (3, 4, 6, 10, 30, 100) if options.get("estimate_scale") else (3, 4, 6, 10, 30, 100, 500):
        for bound in (0.005, 0.02, 0.06, 0.15):
            for shape in ([1, 1, 1], [1, 1, 0.01]):
                source, target = rng.random((2, count, 3)) * shape
                result = register_correspondences(source, target, bound, certifier="none", **options)
                assert not result.accepted, (count, bound, shape)


def test_gravity_leaves_only_yaw(backend):
    rng = np.random.default_rng(0)
    tilts = rotation_from_vector([0.4, -0.2, 0]), rotation_from_vector([3.0, 0.5, 0])
    truth = transform_from(tilts[1], 0) @ pose(1, 2, 0.5, 130) @ transform_from(tilts[0].T, 0)
    source = rng.random((300, 3))
    target = np.vstack(
        [apply(truth, source[:12]) + rng.normal(0, 0.003, (12, 3)), rng.uniform(-2, 2, (288, 3))]
    )
    down = [tilt @ [0, 0, -9.8] for tilt in tilts]
    result = register_correspondences(source, target, 0.02, source_gravity=down[0], target_gravity=down[1])
    assert result.accepted
    assert is_right(result, truth, 1, 0.02)
    assert result.rotation @ down[0] == pytest.approx(down[1])
    assert result.certificate.status == "certified"
    assert result.certificate.angle_to_result_rad < 0.02
    with pytest.raises(InputError, match="both"):
        register_correspondences(source, target, 0.02, source_gravity=down[0])


def test_planar_motion_ignores_height(backend):
    rng = np.random.default_rng(0)
    source, truth = rng.random((100, 3)), pose(3, -1, 0, -75)
    target = np.vstack([apply(truth, source[:20]), rng.uniform(-2, 2, (80, 3))])
    target[:, 2] = rng.random(100)
    result = register_correspondences(source, target, 0.01, motion="planar")
    assert result.accepted
    assert result.T_target_source == pytest.approx(truth, abs=1e-9)


def test_a_callers_tim_graph_is_what_the_rotation_is_fitted_to(backend):
    planted = planted_matches(np.random.default_rng(0), 60, 0.3, scale=2.0)
    ring = networkx.circulant_graph(60, [1, 7])
    inliers = set(planted.inliers.tolist())
    for graph in (ring, list(ring.edges)):
        result = solve(planted, tim_graph=graph, estimate_scale=True)
        assert is_right(result, planted.T_target_source, 1, 0.03)
        assert sum(set(edge) <= inliers for edge in ring.edges) <= result.certificate.vectors < 120
    for graph, cause in (([(0, 60)], "row 60"), ([], "with an edge"), ([("a", "b")], "pairs")):
        with pytest.raises(InputError, match=cause):
            solve(planted, tim_graph=graph)


def test_all_to_all_needs_no_matches(backend):
    rng = np.random.default_rng(0)
    source, truth, seen = rng.random((40, 3)), random_transform(rng), rng.permutation(40)[:12]
    result = teaser_ros.register_all_to_all(source, apply(truth, source[seen]), 0.002)
    assert result.accepted
    assert result.T_target_source == pytest.approx(truth, abs=1e-9)
    assert result.inliers.tolist() == seen[result.target_inliers].tolist()
    with pytest.raises(InputError, match="max_correspondences"):
        teaser_ros.register_all_to_all(np.zeros((300, 3)), np.zeros((300, 3)), 0.1)


def test_the_bound_from_sigma_is_the_chi_square_quantile():
    assert teaser_ros.noise_bound_from_sigma(0.01) == pytest.approx(0.0554, abs=1e-4)
    assert teaser_ros.noise_bound_from_sigma(2, 0.9) == pytest.approx(2 * chi2.ppf(0.9, 3) ** 0.5)
    for sigma, probability in ((0, 0.9), (1, 1), (1, -0.1), (np.nan, 0.5)):
        with pytest.raises(InputError):
            teaser_ros.noise_bound_from_sigma(sigma, probability)
