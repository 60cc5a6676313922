"""The algebra of the paper's two certifiers, and TEASER++'s reference matrices."""

import itertools

import numpy as np
import pytest
from certify.problems import cost, optimum, planted
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from teaser_ros import certify_rotation
from teaser_ros.certify.douglas_rachford import DualSpace
from teaser_ros.certify.relaxation import cost_matrix, dual_bound
from teaser_ros.certify.sdp import Relaxation


@pytest.fixture
def small():
    source, target, _ = planted(np.random.default_rng(0), 7, 0.3, sigma=0.05)
    source, target = source / 0.3, target / 0.3
    best = optimum(source, target, np.ones(7))
    return source, target, best, np.linalg.norm(target - source @ best.T, axis=1) < 1


def feasible(rng, source, target):
    """A random quaternion and labels, and their cost from the definition."""
    rotation, inliers = Rotation.from_quat(rng.normal(size=4)), rng.random(len(source)) < 0.5
    squares = ((target - rotation.apply(source)) ** 2).sum(axis=1)
    return rotation.as_quat(), inliers, np.where(inliers, squares, 1).sum()


def lifted(quaternion, inliers):
    return np.kron(np.r_[1, 2 * inliers - 1], quaternion)


def symmetric(rng, side):
    matrix = rng.normal(size=(side, side))
    return matrix + matrix.T


def test_the_projection_is_orthogonal_onto_duals_that_vanish_at_the_estimate(small):
    space, rng = DualSpace(*small), np.random.default_rng(1)
    first, second = symmetric(rng, 32), symmetric(rng, 32)
    nearest, other = space.project(first), space.project(second)
    np.testing.assert_allclose(space.project(nearest), nearest, atol=1e-10)
    assert ((first - nearest) * (other - nearest)).sum() == pytest.approx(0, abs=1e-8)
    for member in (nearest, space.initial_guess()):
        np.testing.assert_allclose(member @ lifted([0, 0, 0, 1], small[3]), 0, atol=1e-10)


def test_a_projected_matrix_gives_every_feasible_point_its_cost(small):
    source, target, best, _ = small
    space, rng = DualSpace(*small), np.random.default_rng(2)
    member = space.project(symmetric(rng, 32))
    for _ in range(50):
        quaternion, inliers, expected = feasible(rng, source, target @ best)
        x = lifted(quaternion, inliers)
        assert x @ space.cost @ x == pytest.approx(expected)
        assert x @ member @ x == pytest.approx(expected - cost(source, target, 1.0, best))


def test_a_matrix_that_is_no_dual_cannot_raise_the_bound(small):
    source, target, best, _ = small
    space, rng = DualSpace(*small), np.random.default_rng(3)
    least = cost(source, target, 1.0, best)
    dual = next(itertools.islice(space.iterates(1.999999), 60, None))
    assert least * (1 - 1e-6) < dual_bound(space.cost, dual) <= least
    x = lifted([0, 0, 0, 1], small[3])
    for forged in (dual + np.eye(32), dual + np.outer(x, x), dual - np.outer(x, x) / 50, symmetric(rng, 32)):
        assert dual_bound(space.cost, forged) <= least


def test_every_feasible_point_meets_the_relaxations_constraints_at_its_own_cost(small):
    source, target, _, _ = small
    relaxation, rng = Relaxation(source, target), np.random.default_rng(4)
    assert relaxation.constraints.shape[1] == 1 + 10 * 7 + 6 * 28
    for _ in range(20):
        quaternion, inliers, expected = feasible(rng, source, target)
        u = np.linalg.solve(block_diag(*relaxation.shrink), np.kron(np.r_[1, inliers], quaternion))
        point = relaxation.pack(np.outer(u, u))
        values = relaxation.constraints.T @ point
        np.testing.assert_allclose(values, np.eye(len(values))[0], atol=1e-12)
        assert 7 + relaxation.cost @ point == pytest.approx(expected)


class Reference:
    """One of TEASER++'s cases. Its matrices and costs are ours times the squared noise bound."""

    def __init__(self, data, size, number):
        self.folder = data / "teaser" / "unit" / f"certification_{size}_instances" / f"case_{number}"
        lines = (self.folder / "parameters.txt").read_text().splitlines()
        self.bound = float(dict(line.split(":") for line in lines)["noise_bound"])
        self.source, self.target = self["v1"].T / self.bound, self["v2"].T / self.bound
        self.space = DualSpace(self.source, self.target, self["R_est"], self["theta_est"] > 0)

    def __getitem__(self, name):
        return np.loadtxt(self.folder / f"{name}.csv", delimiter=",")

    def matches(self, ours, name):
        np.testing.assert_allclose(ours * self.bound**2, self[name], atol=1e-7, rtol=0)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_matrices_match_teaserpp(data, number):
    case = Reference(data, "small", number)
    space, start = case.space, case.space.initial_guess()
    case.matches(cost_matrix(case.source, case.target), "Q_cost")
    case.matches(space.estimate_cost, "mu")
    shifted = space.cost - space.estimate_cost * np.diag(np.arange(len(start)) < 4)
    case.matches(shifted - start, "lambda_bar_init")
    last = next(itertools.islice(space.iterates(1.999999), len(case["suboptimality_traj"]) - 1, None))
    case.matches(last, "M_affine_1st_iter")  # the file holds the last iterate, despite its name
    case.matches(last - start, "W_dual_1st_iter")


@pytest.mark.parametrize(("size", "number"), [("small", 1), ("small", 2), ("small", 3), ("large", 1)])
def test_gaps_match_teaserpp_at_each_iteration(data, size, number):
    case = Reference(data, size, number)
    options = {"noise_bound": 1.0, "certifier": "douglas_rachford", "timeout_s": 600}
    found = certify_rotation(case.source, case.target, case["R_est"], **options)
    assert found.status == "certified"
    expected = case["suboptimality_traj"]
    expected = expected[: np.argmax(expected < 1e-3) + 1]
    # The reference counts the outliers that no rotation fits; to compare, they must be in the matrix.
    members = itertools.islice(case.space.iterates(1.999999), len(expected))
    gaps = [1 - dual_bound(case.space.cost, member) / case.space.estimate_cost for member in members]
    np.testing.assert_allclose(gaps, expected, atol=1e-7, rtol=1e-7)


def test_branch_and_bound_settles_the_case_where_douglas_rachford_stalls(data):
    case = Reference(data, "large", 2)
    problem = case.source, case.target, case["R_est"]
    assert certify_rotation(*problem, noise_bound=1.0).status == "certified"
    strict = certify_rotation(*problem, noise_bound=1.0, certificate_gap=1e-7)
    assert strict.status == "inconclusive"
    assert strict.cost == pytest.approx(26.71777, abs=1e-5)
    assert cost(case.source, case.target, 1.0, strict.better_rotation) == pytest.approx(26.71716, abs=1e-5)
    assert strict.lower_bound == pytest.approx(26.71716, abs=1e-5)
