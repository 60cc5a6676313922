"""What `certify_problem` adopts, refuses and reports."""

import itertools
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from certify.problems import cost, planted, turned, unit_vectors

from teaser_ros import Budget, InputError, Settings
from teaser_ros.certify import certify_problem
from teaser_ros.geometry import angle_between
from teaser_ros.result import CliqueBound, RotationProblem

CERTIFIERS = ["branch_and_bound", "douglas_rachford", "sdp"]
CLIQUE = CliqueBound(10, 10, 91.0, 90.0, True)


@pytest.fixture(params=CERTIFIERS)
def certifier(request):
    if request.param == "sdp":
        pytest.importorskip("scs")
    return request.param


def certify(source, target, rotation, adopt, budget=None, bound=0.1, **settings):
    problem = RotationProblem(source, target, np.full(len(source), bound), rotation, "these vectors", CLIQUE)
    return certify_problem(problem, Settings(**settings), budget or Budget(), adopt=adopt)


@pytest.mark.parametrize(("adopt", "status"), [("never", "inconclusive"), ("nearby", "certified")])
def test_an_estimate_within_the_noise_is_polished_only_if_allowed(certifier, adopt, status):
    source, target, truth = planted(np.random.default_rng(0), 12, 0.25)
    given = turned(truth, [0.03, 0, 0])
    found = certify(source, target, given, adopt, certifier=certifier)
    assert (found.status, found.method, found.covers) == (status, certifier, "these vectors")
    assert found.clique_bound is CLIQUE
    assert np.array_equal(found.rotation, given) == (adopt == "never")
    assert found.cost == pytest.approx(cost(source, target, 0.1, found.rotation))


@pytest.mark.parametrize("searcher", ["branch_and_bound", "sdp"])
def test_a_registration_does_not_adopt_a_distant_rotation(searcher):
    if searcher == "sdp":
        pytest.importorskip("scs")
    source, target, truth = planted(np.random.default_rng(1), 12, 0.25)
    given = turned(truth, [0, 1, 0])
    found = certify(source, target, given, "nearby", certifier=searcher)
    assert found.status == "inconclusive"
    assert "costs less" in found.detail
    assert np.array_equal(found.rotation, given)
    assert angle_between(found.better_rotation, truth) < 0.03


def test_always_repairs_a_wrong_estimate(certifier):
    source, target, truth = planted(np.random.default_rng(1), 12, 0.25)
    found = certify(source, target, turned(truth, [0, 1, 0]), "always", certifier=certifier)
    assert found.status == "certified"
    assert angle_between(found.rotation, truth) < 0.03


def test_vectors_that_no_rotation_fits_do_not_dilute_the_gap():
    rng = np.random.default_rng(2)
    source, target, truth = planted(rng, 10, 0.0)
    padding = unit_vectors(rng, 20_000)
    source, target = np.vstack([source, padding]), np.vstack([target, 3 * padding])
    found = certify(source, target, turned(truth, [0, 0, 2]), "never")
    assert found.status == "inconclusive"
    assert found.gap > 0.9
    assert 20_000 < found.lower_bound < 20_001


def test_a_problem_in_which_the_rotation_does_not_matter_is_not_certified(certifier):
    source = unit_vectors(np.random.default_rng(3), 5)
    for target in (3 * source, 0 * source):
        found = certify(source, target, np.eye(3), "always", certifier=certifier)
        assert (found.status, found.cost) == ("inconclusive", 5)


@pytest.mark.parametrize("bound", [1e-9, 1e-14, 1e-25])
def test_a_tiny_noise_bound_does_not_certify_a_wrong_rotation(backend, bound):
    source, target, _ = planted(np.random.default_rng(4), 10, 0.3, sigma=0.0)
    found = certify(source, target, np.eye(3), "never", bound=bound, max_boxes=5000)
    assert found.status == "inconclusive"
    assert found.lower_bound <= 3


def test_yaw_is_searched_about_the_vertical_only():
    source, target, _ = planted(np.random.default_rng(5), 12, 0.0, truth=turned(np.eye(3), [1.0, 0, 0]))
    yawed = turned(np.eye(3), [0, 0, 2.5])
    target[:4] = source[:4] @ yawed.T
    found = certify(source, target, np.eye(3), "always", motion="yaw")
    assert found.status == "certified"
    assert "about the vertical only" in found.covers
    assert angle_between(found.rotation, yawed) < 1e-9
    relaxed = certify(source, target, yawed, "nearby", motion="yaw", certifier="douglas_rachford")
    assert relaxed.status == "inconclusive"


@pytest.mark.parametrize("name", ["douglas_rachford", "sdp"])
def test_an_oversized_problem_is_refused_before_its_matrix_exists(name):
    source, target, truth = planted(np.random.default_rng(6), 2000, 0.0)
    tracemalloc.start()
    with pytest.raises(InputError, match=f"max_{name}_vectors.*branch_and_bound") as refusal:
        certify(source, target, truth, "never", certifier=name)
    found = certify(source, target, truth, "nearby", certifier=name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6  # the matrix would take 500 MB
    assert (found.status, found.detail) == ("inconclusive", str(refusal.value))


def test_a_missing_scs_is_named_and_loses_no_pose(monkeypatch):
    monkeypatch.setitem(sys.modules, "scs", None)
    source, target, truth = planted(np.random.default_rng(7), 8, 0.0)
    with pytest.raises(InputError, match="pip install"):
        certify(source, target, truth, "never", certifier="sdp")
    assert "scs" in certify(source, target, truth, "nearby", certifier="sdp").detail


@pytest.mark.parametrize("readings", [1, 2, 4])
def test_each_certifier_stops_at_the_deadline(certifier, readings):
    source, target, truth = planted(np.random.default_rng(8), 20, 0.85, sigma=0.002)
    clock = itertools.count()
    budget = Budget(readings - 0.5, clock=lambda: next(clock))
    found = certify(source, target, truth, "nearby", budget, 0.01, certifier=certifier, certificate_gap=1e-6)
    assert (found.status, budget.cut_short) == ("timed_out", ["certificate"])
    assert next(clock) <= readings + 2
    assert found.lower_bound <= cost(source, target, 0.01, truth)


def test_a_cancelled_call_proves_nothing(certifier):
    source, target, truth = planted(np.random.default_rng(9), 10, 0.2)
    cancel = threading.Event()
    cancel.set()
    found = certify(source, target, truth, "nearby", Budget(cancel=cancel), certifier=certifier)
    assert (found.status, found.iterations) == ("timed_out", 0)


def test_the_cap_on_boxes_holds_and_is_named():
    source, target, truth = planted(np.random.default_rng(10), 100, 0.9)
    found = certify(source, target, truth, "nearby", max_boxes=500)
    assert found.status == "inconclusive"
    assert found.iterations <= 500
    assert "max_boxes = 500" in found.detail


def test_a_long_line_of_inliers_does_not_use_up_the_boxes():
    rng = np.random.default_rng(13)
    source = np.outer(rng.uniform(0.5, 1, 10), [1, 2, 3])
    found = certify(source, source + rng.normal(scale=2e-6, size=(10, 3)), np.eye(3), "nearby", bound=1e-5)
    assert found.status == "inconclusive"
    assert "on one line" in found.detail
    assert found.iterations <= 100_000


def test_shells_alone_settle_a_problem_of_inliers(backend):
    source, target, truth = planted(np.random.default_rng(11), 1000, 0.05)
    found = certify(source, target, truth, "nearby")
    assert found.status == "certified"
    assert found.iterations < 27


def test_threads_do_not_change_the_answer():
    source, target, _ = planted(np.random.default_rng(12), 200, 0.95)
    one, two = (certify(source, target, np.eye(3), "always", threads=threads) for threads in (1, 2))
    assert one.iterations == two.iterations > 5000
    assert one.lower_bound == two.lower_bound
    assert np.array_equal(one.rotation, two.rotation)


def test_no_certifier_still_passes_the_clique_bound_on():
    found = certify(np.eye(3), np.eye(3), np.eye(3), "nearby", certifier="none")
    assert (found.status, found.clique_bound) == ("not_requested", CLIQUE)
