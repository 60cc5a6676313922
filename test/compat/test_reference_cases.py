"""What TEASER++'s own tests expect of its data files."""

import numpy as np
import pytest

from teaser_ros import read_cloud
from teaser_ros.compat import teaserpp_python as tpp
from teaser_ros.geometry import angle_between

GNC_TLS, FGR, _ = tpp.RotationEstimationAlgorithm
OBJECT_ROTATION = np.array([[0.9974, -0.0199, -0.0696], [0.0138, 0.9961, -0.0875], [0.0710, 0.0863, 0.9937]])


def table(folder, name):
    return np.loadtxt(folder / f"{name}.csv", delimiter=",")


def parameters(folder):
    lines = (folder / "parameters.txt").read_text().splitlines()
    return {name: float(value) for name, value in (line.split(":") for line in lines if line)}


@pytest.fixture
def unit(data):
    return data / "teaser" / "unit" / "registration_test"


@pytest.mark.parametrize(("algorithm", "threshold"), [(GNC_TLS, 1e-12), (FGR, 0.005)])
@pytest.mark.parametrize("number", range(1, 7))
def test_the_six_benchmarks(data, number, algorithm, threshold):
    folder = data / "teaser" / "benchmark" / f"benchmark_{number}"
    solver = tpp.RobustRegistrationSolver(
        noise_bound=parameters(folder)["Noise Bound"],
        rotation_estimation_algorithm=algorithm,
        rotation_cost_threshold=threshold,
    )
    found = solver.solve(read_cloud(folder / "src.ply").T, read_cloud(folder / "dst.ply").T)
    allowed = {"ref": (1e-2, 1e-2, 2e-2), "est": (1e-5, 1e-3, 1e-3)}
    for kind in allowed if algorithm is GNC_TLS else ["ref"]:  # "est" is a truncated cost's optimum
        errors = (
            abs(found.scale - table(folder, f"s_{kind}")),
            angle_between(found.rotation, table(folder, f"R_{kind}")),
            np.linalg.norm(found.translation - table(folder, f"t_{kind}")),
        )
        np.testing.assert_array_less(errors, allowed[kind] if number == 6 else 1e-5)


@pytest.mark.parametrize("algorithm", [GNC_TLS, FGR])
@pytest.mark.parametrize(
    ("scaling", "scale", "turn", "shift"), [(True, 0.955885, 0.25, 0.15), (False, 1, 0.2, 0.1)]
)
def test_the_object_in_its_scene(unit, algorithm, scaling, scale, turn, shift):
    solver = tpp.RobustRegistrationSolver(0.0067364, 1, scaling, algorithm, rotation_cost_threshold=0.005)
    found = solver.solve(table(unit, "objectIn"), table(unit, "sceneIn"))
    assert found.scale == pytest.approx(scale, abs=1e-4)
    assert angle_between(found.rotation, OBJECT_ROTATION) <= turn
    assert np.linalg.norm(found.translation - [-0.1011, 0.0908, 0.1344]) <= shift


def test_the_pairs_that_agree_with_scale_one(unit):
    solver = tpp.RobustRegistrationSolver(noise_bound=0.0067364, estimate_scaling=False)
    solver.solve(table(unit, "objectIn"), table(unit, "sceneIn"))
    expected = np.zeros((168, 168), bool)
    expected[~np.eye(168, dtype=bool)] = table(unit, "fixed_scale_inliers")  # it lists ordered pairs
    assert np.array_equal(solver.getScaleInliersMask(), expected[np.triu_indices(168, 1)])


@pytest.mark.parametrize("algorithm", [GNC_TLS, FGR])
def test_rotation_alone(unit, algorithm):
    left, _, right = np.linalg.svd(OBJECT_ROTATION)
    src = table(unit, "rotation_only_src").T
    solver = tpp.RobustRegistrationSolver(0.0067364, rotation_estimation_algorithm=algorithm)
    assert angle_between(solver.solve(src, left @ right @ src).rotation, left @ right) < 1e-5


def test_a_thousand_matches_give_a_pose_that_fits_its_inliers(unit):
    src, dst = (read_cloud(unit / f"1000point_{name}.ply").T for name in ("model", "scene"))
    solver = tpp.RobustRegistrationSolver(noise_bound=0.0337, estimate_scaling=False)
    found = solver.solve(src, dst)
    inliers = solver.getInputOrderedTranslationInliers()
    assert len(inliers) >= 10
    assert np.abs(found.rotation @ src + found.translation[:, None] - dst)[:, inliers].max() <= 0.0337


def certified(data, size, number, iterations):
    folder = data / "teaser" / "unit" / f"certification_{size}_instances" / f"case_{number}"
    params = tpp.DRSCertifier.Params()
    params.noise_bound, params.max_iterations = parameters(folder)["noise_bound"], iterations
    found = tpp.DRSCertifier(params).certify(
        *(table(folder, name) for name in ("R_est", "v1", "v2", "theta_est"))
    )
    return found, table(folder, "suboptimality_traj")


@pytest.mark.parametrize(("size", "number"), [("small", 1), ("small", 2), ("small", 3), ("large", 1)])
def test_the_certifiers_trajectories(data, size, number):
    found, expected = certified(data, size, number, 2e2)
    assert found.is_optimal is True
    assert found.best_suboptimality == pytest.approx(expected.min(), abs=1e-7)
    np.testing.assert_allclose(found.suboptimality_traj, expected, rtol=1e-7, atol=1e-7)


def test_the_case_that_does_not_converge(data):
    found, expected = certified(data, "large", 2, 60.0)
    assert found.is_optimal is False
    np.testing.assert_allclose(found.suboptimality_traj, expected[:60], rtol=1e-7, atol=1e-7)
