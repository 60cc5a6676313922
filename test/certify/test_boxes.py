"""The kernel's bounds, against rotations sampled in each region."""

import numpy as np
import pytest
from certify.problems import cost, planted, unit_vectors
from scipy.spatial.transform import Rotation

from teaser_ros import kernels


def regions(seed):
    rng = np.random.default_rng(seed)
    bound = rng.choice([0.02, 0.2, 1.0, 3.0])
    source, target, _ = planted(rng, rng.integers(1, 40), rng.random(), bound / 3, truth=np.eye(3))
    source, target = source / bound, target / bound
    a, b = np.linalg.norm(source, axis=1), np.linalg.norm(target, axis=1)
    pairs = np.ascontiguousarray(np.vstack([source.T / a, target.T / b, (a - b) ** 2, a * b]))
    outer = np.minimum(bound * 10 ** rng.uniform(-2, 1.5, size=(3, 4)), np.pi)
    inner = outer * rng.choice([0, 0.5, 0.9], size=(3, 4))
    centres = rng.normal(size=(3, 1, 3)) * [[[0]], [[bound]], [[2]]] + rng.normal(size=(3, 4, 3)) * bound / 9
    return rng, source, target, (pairs, centres, inner, outer)


@pytest.mark.parametrize("yaw", [False, True])
def test_no_rotation_in_a_region_costs_less_than_its_bound(backend, yaw):
    closeness = []
    for seed in range(60):
        rng, source, target, arguments = regions(seed)
        _, centres, inner, outer = arguments
        lower, at_centre = kernels.boxes.bound_regions(*arguments, yaw, np.inf)
        for group, j in np.ndindex(3, 4):
            centre = Rotation.from_rotvec(centres[group, j]).as_matrix()
            axes = rng.choice([-1, 1], size=(150, 1)) * [0, 0, 1] if yaw else unit_vectors(rng, 150)
            angles = np.interp(
                rng.uniform(-0.5, 1.5, size=(150, 1)), [0, 1], [inner[group, j], outer[group, j]]
            )
            least = cost(source, target, 1.0, Rotation.from_rotvec(axes * angles).as_matrix() @ centre).min()
            assert lower[group, j] <= least
            assert at_centre[group, j] == pytest.approx(cost(source, target, 1.0, centre))
            closeness.append(lower[group, j] / least)
    assert np.median(closeness) > 0.9


@pytest.mark.parametrize("yaw", [False, True])
def test_the_back_ends_agree(yaw):
    pytest.importorskip("numba")
    for seed in range(100):
        found = []
        for name in ("numba", "numpy"):
            with kernels.using(name):
                found.append(kernels.boxes.bound_regions(*regions(seed)[3], yaw, [np.inf, 5.0][seed % 2]))
        np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-6)
