"""A faked clock passes the deadline at every place where the time is read."""

import itertools
import threading

import numpy as np
import pytest

from teaser_ros import Budget, prepare_cloud, register_clouds, register_correspondences
from teaser_ros.simulation import planted_matches


def stages_stopped(call, most):
    """Run `call` with the deadline at each of up to `most` readings, and check that little follows it."""
    clock = itertools.count()
    whole = call(Budget(10**9, clock=clock.__next__))
    assert whole.cut_short == ()
    readings, stages = next(clock), set()
    for deadline in sorted({*range(1, 16), *np.linspace(1, readings, most).astype(int).tolist()}):
        clock = itertools.count()
        result = call(Budget(deadline, clock=clock.__next__))
        assert next(clock) - deadline < 30
        assert np.isfinite(result.T_target_source).all()
        if set(result.cut_short) - {"certificate", "error_bounds"}:
            assert result.reason == "timeout"
        else:
            assert result.reason == whole.reason
        stages.update(result.cut_short[:1])
    return stages


def test_every_stage_of_clouds_stops(street_pair):
    source, target = (cloud[::2] for cloud in street_pair[:2])
    stages = stages_stopped(lambda budget: register_clouds(source, target, threads=1, budget=budget), 60)
    assert stages >= {
        "voxel_size",
        "downsample",
        "normals",
        "features",
        "matching",
        "graph",
        "hypotheses",
        "refinement",
    }


def test_every_stage_of_correspondences_stops(backend):
    source, target = np.random.default_rng(0).random((2, 60, 3))

    def call(**options):
        return lambda budget: register_correspondences(
            source, target, 0.08, threads=1, budget=budget, **options
        )

    stages = stages_stopped(call(), 60) | stages_stopped(call(estimate_scale=True), 12)
    stages |= stages_stopped(call(inlier_selection="none", translation_solver="vector", max_boxes=5000), 20)
    assert stages >= {"graph", "clique", "hypotheses", "rotation", "translation"}


def test_a_deadline_in_the_tighter_error_bounds_leaves_the_pose_accepted():
    matches, clock = planted_matches(np.random.default_rng(0), 40, 0.3)[:3], itertools.count()
    options = {"error_bounds": "tighter", "certifier": "none", "threads": 1}
    register_correspondences(*matches, budget=Budget(10**9, clock=clock.__next__), **options)
    budget = Budget(next(clock) - 3, clock=itertools.count().__next__)
    result = register_correspondences(*matches, budget=budget, **options)
    assert (
        result.cut_short == ("error_bounds",) and result.error_bounds.method == "scatter" and result.accepted
    )


def test_a_cancelled_call_says_so(street_pair):
    cancel = threading.Event()
    cancel.set()
    planted = planted_matches(np.random.default_rng(0), 100, 0.5)
    assert register_correspondences(*planted[:3], budget=Budget(cancel=cancel)).reason == "cancelled"
    assert register_clouds(*street_pair[:2], 0.4, budget=Budget(cancel=cancel)).reason == "cancelled"
    with pytest.raises(TimeoutError):
        prepare_cloud(street_pair[0], 0.4, budget=Budget(cancel=cancel))
