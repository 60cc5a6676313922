"""Each bound of the pose certificate by itself, against poses drawn from the boxes that it covers."""

import itertools

import networkx
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from teaser_ros import Budget, kernels
from teaser_ros.certify.pose_rotations import open_rotations
from teaser_ros.certify.pose_score import Scoring, Work
from teaser_ros.kernels.bitsets import pack, unpack
from teaser_ros.kernels.vectorised.poses import cap_table, line_table


def scores_of(poses, points, targets, bounds):
    """(poses, matches)"""
    moved = points @ Rotation.from_rotvec(poses[:, :3]).as_matrix().swapaxes(1, 2) + poses[:, None, 3:]
    return np.maximum(1 - ((targets - moved) ** 2).sum(axis=2) / bounds**2, 0)


@pytest.mark.parametrize("large", [True, False])
def test_no_pose_in_a_box_scores_above_its_bound_or_on_a_match_that_it_dropped(backend, large):
    tightest = 0.0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        count, size = rng.choice([1, 3, 70]), 10 ** rng.uniform(0, 6)  # float32 is coarse at the larger sizes
        centre = rng.normal(size=6) * np.repeat([1, size], 3) * rng.choice([0, 1e-4, 1])
        half = np.repeat([1 / size, 1], 3) * 10 ** rng.uniform(-3, 0.5) * rng.uniform(0.3, 1, 6)
        offsets = rng.choice([-1, 1], (16, 6)) * half
        points, bounds = size * rng.normal(size=(count, 3)), rng.uniform(1, 3, count)
        planted = centre + offsets[0] + rng.choice([-1, 1], 6) * half
        targets = Rotation.from_rotvec(planted[:3]).apply(points) + planted[3:]
        targets += rng.normal(size=(count, 3)) * rng.choice([0, 0.5, 1.5])
        matches = points, targets, bounds, np.zeros(count)
        table = cap_table(*matches, np.linalg.norm(half[3:])) if large else line_table(*matches)
        everything = pack(np.ones((1, count), bool))

        found, nearby = kernels.poses.split(table, centre[None], everything, offsets, half, 0.0, large)

        assert np.array_equal(found[:, :6], centre + offsets)
        steps = np.vstack([list(itertools.product((-1, 1), repeat=6)), rng.uniform(-1, 1, (30, 6))])
        scores = scores_of((found[:, None, :6] + steps * half).reshape(-1, 6), *matches[:3])
        scores = scores.reshape(16, len(steps), count)
        best = scores.sum(axis=2).max(axis=1)
        assert (best <= found[:, 6]).all(), seed
        assert not (scores.any(axis=1) & ~unpack(nearby, count)).any(), seed
        tightest += best[0] > 0.8 * found[0, 6]
    assert tightest > 30  # so the bounds are not true merely by being large


def test_colouring_is_greedy_in_the_order_of_the_rows(backend):
    graph = networkx.gnp_random_graph(150, 0.5, seed=1)
    bits, alive = pack(networkx.to_numpy_array(graph, dtype=bool)), np.arange(150) % 7 != 0

    def colours(vertices):
        return len(set(networkx.greedy_color(graph.subgraph(vertices), lambda *_: sorted(vertices)).values()))

    for vertex in (0, 77, 149):
        neighbours, sets = [other for other in graph[vertex] if alive[other]], bits[[vertex]] & pack(alive)
        needed = colours(neighbours)
        assert kernels.colours.colourable(bits, sets, needed)[0].all()
        assert not kernels.colours.colourable(bits, sets, needed - 1)[0].any()
        in_blocks = sum(
            colours([other for other in neighbours if other // 64 == block]) for block in range(3)
        )
        assert kernels.colours.block_colours(bits[np.arange(150), np.arange(150) // 64], sets).tolist() == [
            in_blocks
        ]


@pytest.mark.parametrize("count", [60, 400])
def test_the_rotation_of_a_pose_with_just_the_score_needed_stays_open(backend, count):
    for seed in range(3):
        rng, needed = np.random.default_rng(seed), 40 if count == 60 else 140
        points, targets = rng.uniform(-20, 20, (2, count, 3))
        turn, errors = Rotation.random(random_state=seed), rng.normal(size=(needed, 3))
        errors *= 0.7 / np.linalg.norm(errors, axis=1, keepdims=True)  # each scores 0.51
        targets[:needed] = turn.apply(points[:needed]) + rng.normal(size=3) + errors
        targets[-3:] = points[-3:]  # the pose under test, which is the identity, always has inliers
        scoring = Scoring(points, targets, np.ones(count), np.zeros(count), "free", needed / 2, needed / 2)

        rotations = open_rotations(scoring, Work(10**9, Budget()))

        assert rotations.meet(turn.as_rotvec()[None], np.zeros(3)).all()
        assert rotations.meet(Rotation.random(200, random_state=1).as_rotvec(), np.zeros(3)).mean() < 0.2


def test_a_box_is_dropped_exactly_if_its_whole_bound_falls_short(backend):
    """The compiled kernel stops reading matches once no child can reach the score."""
    rng = np.random.default_rng(0)
    points, half = 5 * rng.normal(size=(200, 3)), np.repeat([0.02, 0.1], 3)
    targets = points + rng.normal(size=(200, 3)) * np.linspace(0, 1.5, 200)[:, None]
    table, everything = (
        line_table(points, targets, np.ones(200), np.zeros(200)),
        pack(np.ones((40, 200), bool)),
    )
    boxes = table, 3 * half * rng.normal(size=(40, 6)), everything, half * rng.choice([-1, 1], (16, 6)), half
    whole, nearby = kernels.poses.split(*boxes, 0.0, False)
    for least in np.quantile(whole[:, 6], [0.3, 0.7, 0.99]):
        found, stay = kernels.poses.split(*boxes, least, False), whole[:, 6] >= least
        assert np.array_equal(found[0], whole[stay]) and np.array_equal(found[1], nearby[stay])
