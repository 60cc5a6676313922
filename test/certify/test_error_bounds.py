"""Error bounds against the truth, whenever their assumptions hold."""

import math

import numpy as np
import pytest
from certify.problems import turned, unit_vectors

from teaser_ros import Budget, Settings
from teaser_ros.certify import error_bounds
from teaser_ros.geometry import angle_between
from teaser_ros.simulation import random_rotation

METHODS = ["scatter", "plain", "tighter"]


def trial(seed, method, estimated, false=0):
    """The bounds of a pose a little off the truth, and its errors, each as (scale, angle, translation)."""
    rng = np.random.default_rng(seed)
    count, centre = rng.integers(4, 8) + false, rng.normal(size=3) * rng.choice([0, 1e3, 1e7])
    source = rng.normal(size=(count, 3)) * [1, 1, rng.choice([1, 0.1])] + centre
    bounds = rng.choice([1e-4, 0.003, 0.03]) * rng.uniform(1, 1.5, size=count)
    scale, rotation, shift = rng.uniform(0.3, 4), random_rotation(rng), rng.normal(size=3)
    off = bounds.mean() * rng.choice([0.1, 0.4, 2])
    own_scale = scale + estimated * off * rng.normal() / 2
    own_rotation = turned(rotation, off / scale * rng.normal(size=3) / 2)
    own_shift = (scale * rotation - own_scale * own_rotation) @ centre + shift + off * rng.normal(size=3) / 2
    true, own = scale * source @ rotation.T + shift, own_scale * source @ own_rotation.T + own_shift
    # The worst noise hides the pose's error, by pulling each target as far towards it as its bound allows.
    noise = own - true if seed % 2 else bounds[:, None] * unit_vectors(rng, count)
    target = true + noise * np.minimum(bounds / np.linalg.norm(noise, axis=1), 1)[:, None]
    target[:false] = own[:false]
    settings = Settings(error_bounds=method, estimate_scale=estimated)
    found = error_bounds(source, target, bounds, own_rotation, own_shift, own_scale, settings, Budget())
    np.testing.assert_allclose(found.anchor, source.mean(axis=0), atol=1e-6)
    errors = (
        abs(scale - own_scale),
        angle_between(rotation, own_rotation),
        math.hypot(*(own - true).mean(axis=0)),
    )
    return (found.scale, found.rotation_rad, found.translation), errors


@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize(("method", "false"), [("scatter", 0), ("plain", 0), ("tighter", 0), ("tighter", 3)])
def test_bounds_hold_and_say_something(method, false, estimated):
    runs = 1000 if method == "scatter" else 150
    bounds, errors = np.array([trial(seed, method, estimated, false) for seed in range(runs)]).swapaxes(0, 1)
    assert (errors <= bounds).all()
    nearest = (errors / np.maximum(bounds, 1e-300)).max(axis=0)[0 if estimated else 1 :]
    assert (nearest > {"scatter": 0.7, "plain": 0.01, "tighter": 0.1}[method]).all()


def exact(source, method, budget=None, **settings):
    bounds, settings = np.full(len(source), 0.01), Settings(error_bounds=method, **settings)
    return error_bounds(source, source, bounds, np.eye(3), np.zeros(3), 1.0, settings, budget or Budget())


def test_the_scatter_bound_on_an_octahedron():
    found = exact(np.vstack([np.eye(3), -np.eye(3)]), "scatter")
    assert math.sin(found.rotation_rad / 2) == pytest.approx(0.01 * math.sqrt(6) / (2 * math.sqrt(4)))
    assert (found.scale, found.translation) == (0, pytest.approx(0.01))
    assert "the true scale is the given one" in found.assumed


def test_the_plain_bounds_on_a_regular_tetrahedron():
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / math.sqrt(8)  # edges of length 1
    found, alpha, flattest = exact(corners, "plain", estimate_scale=True), 0.02, math.sqrt(0.5)
    frobenius = math.sqrt(8 * (1 - found.scale)) * math.sin(found.rotation_rad / 2)
    assert found.scale == pytest.approx(2 * alpha)
    assert frobenius == pytest.approx(2 * math.sqrt(3) * alpha / flattest)
    assert found.translation == pytest.approx((9 + 3 * math.sqrt(3)) * 0.01)
    assert len(found.checked) == 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize("steps", [[], [1], [1, 2], [1, 2, 4, 7, 9], [3, 3, 3, 3]])
def test_a_rotation_that_the_inliers_leave_free_has_no_bound(method, steps, estimated):
    found = exact(np.outer(steps, [0.3, 0.5, 0.7]), method, estimate_scale=estimated)
    assert found.rotation_rad == math.inf
    assert found.translation > 0


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_scatter_bounds_stand_in_for_too_many_inliers_or_too_little_time(method):
    source = np.random.default_rng(0).random((101, 3))
    assert exact(source, method).method == "scatter"
    assert exact(source[:10], method).method == method
    budget = Budget(0.0)
    assert exact(source[:10], method, budget).method == "scatter"
    assert budget.cut_short == ["error_bounds"]
