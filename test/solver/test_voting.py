import itertools

import numpy as np
import pytest

from teaser_ros import Budget, Settings
from teaser_ros.solver.matches import Matches
from teaser_ros.solver.translation import rough_translation, solve_translation
from teaser_ros.solver.voting import vote

pytestmark = pytest.mark.usefixtures("backend")


def cost(x, values, bounds):
    return np.minimum(((x - values) / bounds) ** 2, 1).sum()


def least_cost(values, bounds):
    """The optimum is the weighted mean of some subset, so try them all."""
    subsets = [
        np.array(flags) for flags in itertools.product([False, True], repeat=len(values)) if any(flags)
    ]
    return min(cost(np.average(values[kept], weights=bounds[kept] ** -2), values, bounds) for kept in subsets)


def problems():
    rng = np.random.default_rng(0)
    for trial in range(120):
        count = rng.integers(1, 9)
        values, bounds = rng.normal(size=count), rng.uniform(0.05, 1, count)
        if trial % 4 == 1:  # ties and touching intervals
            values, bounds = np.round(2 * values), np.ceil(2 * bounds)
        elif trial % 4 == 2:  # far from zero, with a stray value
            values = 1e6 + values
            values[0] = -1e12
        elif trial % 4 == 3:
            bounds = 10 ** rng.uniform(-4, 3, count)
        yield values, bounds


def test_voting_equals_brute_force():
    for values, bounds in problems():
        assert cost(vote(values, bounds), values, bounds) <= least_cost(values, bounds) + 1e-5


def test_the_vote_on_matches_equals_brute_force():
    quarter_turn = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
    for values, bounds in problems():
        source = np.tile([1.0, 0, 0], (len(values), 1))
        matches = Matches(source, values[:, None] + [0, 2, 0], bounds, None)
        voted = rough_translation(matches, np.arange(len(values)), quarter_turn, 2.0, Settings(), Budget())
        assert max(cost(x, values, bounds) for x in voted) <= least_cost(values, bounds) + 1e-5


def test_consensus_finds_the_largest_set():
    for values, bounds in problems():
        lower, upper = values - bounds, values + bounds
        most = max(((lower <= end) & (end <= upper)).sum() for end in lower)
        found = vote(values, bounds, "consensus")
        assert ((lower <= found) & (found <= upper)).sum() == most


def test_the_papers_example_separates_the_two_objectives():
    values, bounds = np.array([0.0, 0, 3]), np.full(3, 2.0)
    assert vote(values, bounds) == pytest.approx(0)
    assert vote(values, bounds, "consensus") == pytest.approx(1.5)


def test_a_bound_lost_in_rounding_does_no_harm():
    values = np.array([1e20, 1.0, 1.01, -1e25] * 10)
    assert vote(values, np.full(40, 0.1)) == pytest.approx(1.005)


def test_whole_vectors_are_not_fooled_by_axes_that_vote_apart():
    rng = np.random.default_rng(1)
    groups = [rng.uniform(-50, 50, (8, 3)) for _ in range(3)]
    for axis, group in enumerate(groups):
        group[:, axis] = 9.0
    offsets, bounds = np.vstack([*groups, np.tile([1.0, 2, 3], (5, 1))]), np.full(29, 0.1)
    assert solve_translation(offsets, bounds, Settings(), Budget()) == pytest.approx([9, 9, 9])
    whole = solve_translation(offsets, bounds, Settings(translation_solver="vector"), Budget())
    assert whole == pytest.approx([1, 2, 3])
