"""A result whose describing fields are worked out on first reading behaves like a plain frozen dataclass."""

import copy
import dataclasses
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from teaser_ros import Budget, InputError, Result, register_correspondences
from teaser_ros.registration import match_results
from teaser_ros.result import plain
from teaser_ros.simulation import planted_matches

NAMES = [field.name for field in dataclasses.fields(Result)]


def planted():
    return planted_matches(np.random.default_rng(0), 100, 0.8)


def solve(*inputs, **keywords):
    return register_correspondences(*(inputs or planted()[:3]), **{"certifier": "none"} | keywords)


def contents(result):
    return {name: plain(getattr(result, name)) for name in NAMES if name != "timings"}


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.copy,
        copy.deepcopy,
        dataclasses.replace,
        lambda result: pickle.loads(pickle.dumps(result)),
        lambda result: Result(**vars(result)),
    ],
)
def test_a_duplicate_of_an_unread_result_is_whole(duplicate):
    twin = duplicate(solve())
    assert type(twin) is Result and contents(twin) == contents(solve())
    assert np.array_equal(twin.inlier_points[:, 0], planted().source[planted().inliers])


def test_it_is_frozen_and_lists_every_field():
    result = solve()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.covariance = None
    assert list(dataclasses.asdict(result)) == NAMES and sorted(vars(solve())) == sorted(NAMES)
    assert solve().to_dict()["evidence"]["support"] == 20


def test_later_changes_to_any_array_change_no_other_field():
    source, target = planted()[:2]
    bounds = np.full(100, planted().noise_bound)
    expected, result = contents(solve(source, target, bounds)), solve(source, target, bounds)
    problem = result.pose_problem
    handed_out = result.rotation, result.translation, result.inliers
    for array in (source, target, bounds, *handed_out, problem.source, problem.target, problem.bounds):
        array[:] = 0
    for name in ("inlier_points", "covariance", "error_bounds", "evidence", "rotation_problem"):
        assert plain(getattr(result, name)) == expected[name]


@pytest.mark.parametrize("method", ["scatter", "tighter"])
def test_a_deadline_that_passes_after_the_call_changes_nothing(method):
    now, cancel = [0.0], threading.Event()
    result = solve(error_bounds=method, budget=Budget(1.0, clock=lambda: now[0], cancel=cancel))
    now[0] = 2.0
    cancel.set()
    assert result.error_bounds.method == method
    assert contents(result) == contents(solve(error_bounds=method))


@pytest.mark.parametrize("certifier", ["none", "branch_and_bound"])
def test_threads_that_read_at_once_get_one_value(monkeypatch, certifier):
    both_inside, precision_of = threading.Barrier(2, timeout=30), match_results.precision_of

    def meeting(*arguments):
        both_inside.wait()
        return precision_of(*arguments)

    monkeypatch.setattr(match_results, "precision_of", meeting)
    result = solve(certifier=certifier)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: result.covariance, range(2))
    assert first is second is result.covariance


def test_remembered_settings_do_not_let_an_equal_value_of_another_type_pass():
    assert solve(threads=1).settings.threads == 1
    with pytest.raises(InputError, match="threads"):
        solve(threads=True)
    assert solve(body_box=[0, 0, 0, 1, 1, 1]).settings.body_box == "0.0 0.0 0.0 1.0 1.0 1.0"
