"""Each stage of describing a cloud, against plain arithmetic."""

import sys

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from teaser_ros import Budget, kernels
from teaser_ros.clouds import downsample as downsampling
from teaser_ros.clouds.downsample import downsample
from teaser_ros.clouds.matching import match
from teaser_ros.clouds.normals import fit_planes
from teaser_ros.clouds.prepared import prepare
from teaser_ros.clouds.visibility import build_depth_map
from teaser_ros.geometry import apply, transform_from
from teaser_ros.simulation import depth_image, office, pose, random_transform, scan

pytestmark = pytest.mark.usefixtures("backend")


def voxels_of(points, size=1.0):
    voxels = downsample(points, size, False, Budget())
    return voxels, kernels.neighbours.Tree(voxels.points, voxels.keys)


def ball(radius=12):
    points = np.random.default_rng(0).normal(size=(30_000, 3))
    return radius * points / np.linalg.norm(points, axis=1, keepdims=True)


@pytest.mark.parametrize("per_call", [700, 10**6])
def test_downsampling_gives_each_voxels_centroid(monkeypatch, per_call):
    monkeypatch.setattr(downsampling, "_POINTS_PER_CALL", per_call)
    points = np.random.default_rng(0).uniform(-2, 2, (3000, 3)) + [5e6, -3e5, 0]
    cells = {}
    for row, point in enumerate(points):
        cells.setdefault(tuple(np.floor(point / 0.5)), []).append(row)
    voxels, _ = voxels_of(points, 0.5)
    groups = {rows[0]: rows for rows in cells.values()}
    assert sorted(voxels.rows) == sorted(groups)
    wanted = np.array([points[groups[row]].mean(axis=0) for row in voxels.rows])
    assert voxels.origin + 0.5 * voxels.points == pytest.approx(wanted, abs=1e-5)


def test_the_tree_equals_brute_force():
    rng = np.random.default_rng(0)
    voxels, tree = voxels_of(rng.normal(0, [12, 6, 2], (1500, 3)))
    distances = cdist(voxels.points, voxels.points) + 99 * np.eye(len(voxels.points))
    ends, found = tree.within(3.2, 100, 900)
    for place, row in enumerate(distances[100:900]):
        assert found[ends[place] : ends[place + 1]].tolist() == np.flatnonzero(row < 3.2).tolist()
    queries, move = rng.normal(0, 8, (500, 3)).astype(np.float32), random_transform(rng)
    distances = cdist(apply(move, queries), voxels.points)
    wanted = np.where(distances.min(axis=1) < 2, distances.argmin(axis=1), -1)
    for guesses in (np.full(500, -1), rng.integers(len(voxels.points), size=500)):
        tree.nearest(queries, move, 2.0, guesses)
        assert guesses.tolist() == wanted.tolist()


def test_a_balls_normals_are_radial():
    voxels, tree = voxels_of(ball())
    normals = fit_planes(voxels.points, tree, False, 0, Budget()).normals
    assert np.abs(((voxels.points + voxels.origin) * normals).sum(axis=1)).min() > 0.995 * 12


def test_descriptors_tell_a_dome_from_a_bowl_only_by_their_signs():
    cap = ball(8)[ball(8)[:, 2] > 3]
    views = [prepare(cap, 1.0, np.array([0, 0, height]), False, 0, Budget()) for height in (60.0, 0.0)]
    signed, unsigned = (
        [view.features(kind, 0, Budget()).descriptors for view in views] for kind in (True, False)
    )
    assert np.linalg.norm(signed[0], axis=1) == pytest.approx(1, abs=1e-5)
    assert cdist(*signed).min() > 0.3
    assert unsigned[0] == pytest.approx(unsigned[1], abs=1e-5)


def test_the_back_ends_describe_alike():
    points = scan(office(), pose(1, 0, 1), columns=400)
    here = prepare(points, 0.12, None, False, 0, Budget()).features(True, 0, Budget())
    with kernels.using("numpy"):
        there = prepare(points, 0.12, None, False, 0, Budget()).features(True, 0, Budget())
    shared, first, second = np.intersect1d(here.rows, there.rows, return_indices=True)
    assert len(shared) > 0.99 * len(here.rows)
    assert np.quantile(np.abs(here.descriptors[first] - there.descriptors[second]).max(axis=1), 0.99) < 0.01


@pytest.mark.parametrize(("sizes", "least"), [((50, 4000), 1.0), ((900, 700), 1.0), ((2400, 9000), 0.9)])
def test_matching_finds_the_nearest_descriptor(sizes, least):
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(4, 19))
    source, target = ((100 + rng.normal(size=(size, 4)) @ mixing).astype(np.float32) for size in sizes)
    found = set(zip(*(side.tolist() for side in match(source, target, False, 0, Budget())), strict=True))
    distances = cdist(source, target)
    wanted = (
        enumerate(distances.argmin(axis=1))
        if sizes[0] < sizes[1]
        else zip(distances.argmin(axis=0), range(sizes[1]), strict=True)
    )
    assert np.mean([pair in found for pair in wanted]) >= least


def test_only_points_in_seen_space_intrude():
    shell = ball(30).astype(np.float32)
    depth_map = build_depth_map(shell, *np.ones((2, len(shell)), bool), shell[:0], np.zeros(3))
    counts = [
        kernels.visibility.free_space_violations(*depth_map, factor * shell[:100], np.eye(4))
        for factor in (0.5, 1.0, 2.0)
    ]
    assert counts == [(100, 100), (0, 100), (0, 0)]
    layers = np.vstack([shell, 2 * shell, 3 * shell])
    assert build_depth_map(layers, *np.ones((2, len(layers)), bool), shell[:0], np.zeros(3)) is None
    screened = build_depth_map(shell, *np.ones((2, len(shell)), bool), 0.4 * shell[:100], np.zeros(3))
    assert kernels.visibility.free_space_violations(*screened, 0.5 * shell[:100], np.eye(4))[0] == 0


def test_a_viewpoint_is_found_when_the_origin_is_not_the_sensor():
    points = depth_image(office(), pose(0, 0, 1.4, 40, 15))
    for shift, located in (
        ([0, 0, 0], True),
        ([4e5, 5e6, 30], False),
        ([-9, -3, 2], False),
        (-points.mean(0), False),
    ):
        cloud = prepare(apply(transform_from(np.eye(3), shift), points), 0.05, None, False, 0, Budget())
        assert (cloud.depth_map is not None) == located
        assert np.mean(((shift - cloud.points) * cloud.normals).sum(axis=1) > 0) > 0.85


def test_what_saves_memory_in_huge_clouds_changes_no_descriptor(monkeypatch):
    points = np.random.default_rng(0).permutation(ball(20))
    usual = prepare(points, 1.0, None, False, 0, Budget()).features(True, 0, Budget())
    monkeypatch.setattr("teaser_ros.clouds.fpfh.MANY_VOXELS", 1)
    for name in ("_POINTS_PER_CALL", "_UNMERGED"):
        monkeypatch.setattr(sys.modules[downsample.__module__], name, 2000)
    thrifty = prepare(points, 1.0, None, False, 0, Budget()).features(True, 0, Budget())
    assert len(points) > 6000 and len(usual.rows) > 3000 and thrifty.rows.tolist() == usual.rows.tolist()
    np.testing.assert_allclose(thrifty.descriptors, usual.descriptors, atol=1e-3)


@pytest.mark.parametrize("stretch", [[3, 2, 0.1], [3, 0, 0], [1, 1, 1], [3, 3, 0]])
def test_normals_are_the_least_axis_of_the_weighted_neighbours(stretch):
    turn = random_transform(np.random.default_rng(1))
    voxels, tree = voxels_of(apply(turn, np.random.default_rng(0).normal(0, stretch, (300, 3))))
    planes, points = fit_planes(voxels.points, tree, False, 0, Budget()), voxels.points.astype(float)
    for normal, weights in zip(
        planes.normals, np.maximum(1 - cdist(points, points) ** 2 / 3.2**2, 0) ** 2, strict=True
    ):
        scatter = np.cov(points.T, aweights=weights, bias=True)
        assert normal @ normal == pytest.approx(1, abs=1e-3)
        assert normal @ scatter @ normal == pytest.approx(np.linalg.eigvalsh(scatter)[0], abs=2e-3)
