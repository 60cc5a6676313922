"""No certifier may claim more than is true. The truth is the optimum found by brute force."""

import numpy as np
import pytest
from certify.problems import awkward, cost, optimum

from teaser_ros import certify_rotation, estimate_rotation, kernels


def judged(seed, motion="free", **settings):
    """Checks every claim in one certificate, and gives whether it settled the question."""
    source, target, bounds, given = awkward(seed, yaw=motion == "yaw")
    least = cost(source, target, bounds, optimum(source, target, bounds, yaw=motion == "yaw"))
    own = cost(source, target, bounds, given)
    found = certify_rotation(source, target, given, noise_bound=bounds, motion=motion, **settings)
    assert 0 <= found.lower_bound <= least * (1 + 1e-12) + 1e-15, seed
    assert found.cost == pytest.approx(own, rel=1e-7, abs=1e-12), seed
    if found.status == "certified":
        assert own - least <= 1e-3 * own + 1e-9, seed
    else:
        assert found.detail, seed
    if found.better_rotation is not None:
        assert cost(source, target, bounds, found.better_rotation) < own, seed
    return found.status == "certified" or found.better_rotation is not None or "nothing to" in found.detail


@pytest.mark.parametrize("motion", ["free", "yaw"])
def test_branch_and_bound_is_sound_and_settles_nearly_all(backend, motion):
    seeds = range(1500) if (backend, motion) == ("numba", "free") else range(2000, 2200)
    # The rest have a circle of near-optimal rotations, too thin for so few boxes.
    assert np.mean([judged(seed, motion, max_boxes=20_000) for seed in seeds]) > 0.9


def test_a_search_that_is_cut_off_is_sound():
    settled = [judged(seed, max_boxes=27 + seed % 300) for seed in range(3000, 3300)]
    assert 0.2 < np.mean(settled) < 1


def test_douglas_rachford_is_sound():
    options = {"certifier": "douglas_rachford", "douglas_rachford_iterations": 12}
    assert np.mean([judged(seed, **options) for seed in range(4000, 4600)]) > 0.5


@pytest.mark.parametrize(("iterations", "share"), [(50, 0.5), (400, 0.7)])
def test_the_relaxation_is_sound_however_early_it_stops(iterations, share):
    pytest.importorskip("scs")
    seeds = range(100 * iterations, 100 * iterations + 100)
    assert np.mean([judged(seed, certifier="sdp", sdp_iterations=iterations) for seed in seeds]) > share


def test_the_search_reaches_the_optimum():
    certified = 0
    for seed in range(6000, 6300):
        source, target, bounds, _ = awkward(seed)
        least = cost(source, target, bounds, optimum(source, target, bounds))
        found = estimate_rotation(source, target, noise_bound=bounds, max_boxes=20_000)
        if found.certificate.status == "certified":
            certified += 1
            assert cost(source, target, bounds, found.rotation) * (1 - 1e-3) <= least + 1e-9, seed
    assert certified > 240


def test_the_back_ends_reach_the_same_verdicts():
    pytest.importorskip("numba")
    for seed in range(7000, 7060):
        source, target, bounds, given = awkward(seed)
        found = []
        for name in ("numba", "numpy"):
            with kernels.using(name):
                found.append(certify_rotation(source, target, given, noise_bound=bounds, max_boxes=20_000))
        assert found[0].status == found[1].status, seed
        assert found[0].lower_bound == pytest.approx(found[1].lower_bound, rel=2e-3, abs=1e-9), seed
