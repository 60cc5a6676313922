"""What two clouds show of a pose, and the poses that their surfaces vote for, on known shapes."""

import numpy as np
import pytest

from benchmarks import faults
from teaser_ros import Budget, choose_voxel_size, kernels, prepare_cloud
from teaser_ros.clouds.axes import aligning_rotations, voted_poses
from teaser_ros.clouds.compare import compare, is_object, rough_conflicts
from teaser_ros.clouds.icp import FINE, IcpPair, allowed_motions, icp
from teaser_ros.geometry import apply, inverse, pose_error
from teaser_ros.kernels.bitsets import sizes
from teaser_ros.kernels.types import ON, SKETCH_BITS
from teaser_ros.simulation import pose, scan, street

pytestmark = pytest.mark.usefixtures("backend")
UP = np.array([0.0, 0.0, 1.0])


def squares(*placements):
    """For each (axis, offset), 40 points of a square that faces along the axis, and their normals."""
    grid = np.column_stack([np.zeros(40), *np.divmod(np.arange(40), 5)]) + [0, 100, 100]
    points = [np.roll(grid + [offset, 0, 0], axis, axis=1) for axis, offset in placements]
    normals = [np.tile(np.eye(3)[axis], (40, 1)) for axis, _ in placements]
    return np.vstack(points).astype(np.float32), np.vstack(normals).astype(np.float32)


def street_scans():
    """Two prepared scans, and the pose between their local coordinates."""
    places = pose(0, 0, 1.8, 70), pose(6, 1, 1.8)
    source, target = (prepare_cloud(scan(street(), place, columns=500, reach=35), 0.4) for place in places)
    truth = inverse(places[1]) @ places[0]
    truth[:3, 3] = (apply(truth, source.origin) - target.origin) / 0.4
    return source, target, truth


@pytest.mark.parametrize(
    ("placements", "directions", "planes"),
    [([(2, 0)], 1, 1), ([(0, 0), (1, 0), (2, 0)], 3, 3), ([(0, 0), (0, 9), (1, 0), (1, 9)], 2, 4)],
)
def test_variety_counts_directions_and_planes(placements, directions, planes):
    points, normals = squares(*placements)
    found = kernels.surfaces.variety(points, normals, np.full(len(points), ON))
    assert found == pytest.approx((np.log(directions), np.log(planes), 0))


def test_shapes_tell_a_knob_from_a_hollow_and_from_a_plane():
    ball = np.random.default_rng(0).normal(size=(20_000, 3))
    cap = 6 * (ball / np.linalg.norm(ball, axis=1, keepdims=True))
    cap = cap[cap[:, 2] > 1]
    knob, hollow = (prepare_cloud(cap, 1.0, viewpoint=[0, 0, height]).shapes for height in (60, 0))
    # Under the weights of the normals, a disc of radius 3.2 has a mean squared radius of 3.2² / 4.
    assert np.median(knob[:, 0]) == pytest.approx(-(3.2**2) / 4 / (2 * 6), rel=0.2)
    assert np.median(hollow[:, 0]) == pytest.approx(-np.median(knob[:, 0]), rel=0.05)
    assert np.abs(prepare_cloud(cap * [2, 2, 0] + UP, 1.0, viewpoint=9 * UP).shapes).max() < 1e-3


def test_a_cloud_agrees_with_itself_in_every_count_and_the_back_ends_count_alike():
    source, target, truth = street_scans()
    same = compare(IcpPair(source, source, np.eye(6)), np.eye(4), True, 500).contacts[0]
    assert same[:4] == pytest.approx((500, 0, 0, 0), abs=2)  # on, off, past the edge and in front
    assert same.detail_on > 20 and same.shape_moment == pytest.approx(same.shape_spread, rel=0.02)
    here = compare(IcpPair(source, target, np.eye(6)), truth, True, 500)
    assert here.baseline * 0.4 * min(source.radius, target.radius) == pytest.approx(np.hypot(6, 1))
    with kernels.using("numpy"):
        there = compare(IcpPair(*street_scans()[:2], np.eye(6)), truth, True, 500)
    assert here.contacts[0][:-1] == pytest.approx(there.contacts[0][:-1], abs=4)
    assert here.variety == pytest.approx(there.variety, abs=0.1)


@pytest.mark.parametrize("ups", [None, (UP, UP)])
def test_surfaces_vote_for_the_true_pose_and_free_space_speaks_for_it(ups):
    source, target, truth = street_scans()
    poses, votes = voted_poses(source, target, aligning_rotations(source, target, ups), True, 0, Budget())
    pair = IcpPair(source, target, np.eye(6))
    assert len(poses) == (48 if ups is None else 8)
    for best in (votes.argmax(), rough_conflicts(pair, poses).argmin()):
        assert np.less(pose_error(poses[best], truth), (3, 4)).all()


@pytest.mark.parametrize("turn", [1, -1])
@pytest.mark.parametrize("motion", ["free", "yaw"])
def test_icp_reaches_the_truth_whichever_cloud_is_smaller(turn, motion):
    *clouds, truth = street_scans()
    truth, pair = np.linalg.matrix_power(truth, turn), IcpPair(*clouds[::turn], allowed_motions(motion, UP))
    found = icp(pair, pose(0.6, -0.5, 0.3, 1) @ truth, FINE, Budget())
    assert np.less(pose_error(found, truth), (0.15, 0.1)).all()
    assert motion == "free" or found[2, 2] == pytest.approx(1, abs=1e-12)


def test_rain_is_dropped_and_leaves_the_free_space():
    dry = scan(street(), pose(0, 0, 1.8), beams=64, columns=1500, reach=40)
    wet = faults.rain((np.asarray, dry), 1)
    drops = np.flatnonzero(np.linalg.norm(wet - dry, axis=1) > 1)
    near = drops[np.linalg.norm(wet[drops], axis=1) < 3]
    cloud, clear = prepare_cloud(wet, 0.3), prepare_cloud(dry, 0.3)
    assert len(near) > 300 and np.isin(near, cloud.rows).mean() < 0.05
    assert cloud.depth_map is not None
    assert len(clear.local) > 0.99 * clear.counts.voxels - (clear.counts.voxels - clear.counts.supported)


def test_a_map_keeps_its_bushes_near_the_origin():
    rng = np.random.default_rng(0)
    walls = rng.uniform([0, -20, 0], [0, 20, 10], (4, 3000, 3)) + np.array(
        [[[x, 0, 0]] for x in (40, 50, 60, 70)]
    )
    cloud = prepare_cloud(np.vstack([*walls, rng.uniform(1, 5, (300, 3))]), 1.0, viewpoint=[0, 0, 0])
    assert cloud.depth_map is None
    assert np.count_nonzero(cloud.points[:, 0] < 6) > 55  # of the bush's 64 voxels


def test_a_sparse_scan_is_no_object_but_a_small_thing_is():
    points = scan(street(), pose(0, 0, 1.8), beams=64, columns=1500, reach=40)
    sparse = scan(street(), pose(2, 0, 1.8), beams=4, columns=400, reach=40)
    whole, few, thing = (
        prepare_cloud(cloud, 0.25)
        for cloud in (points, sparse, points[np.linalg.norm(points - [6, 0, 0], axis=1) < 3.5])
    )
    assert max(len(few.local), len(thing.local)) < 0.15 * len(whole.local)
    assert is_object(thing, whole) and not is_object(few, whole)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_the_sketch_counts_the_voxels_within_a_shell(kind):
    points = np.vstack(
        [np.random.default_rng(0).normal(0, 9, (30_000, 3)), [[np.nan] * 3, [np.inf] * 3]]
    ).astype(kind)
    ranges = np.linalg.norm(points, axis=1)
    wanted = len(np.unique(np.floor(points[(ranges > 5) & (ranges < 20)] / 2), axis=0))
    filled = sizes(kernels.rows.voxel_sketch(points, np.array([5.0, 20.0]), 2.0, False)) / 2**SKETCH_BITS
    assert -(2**SKETCH_BITS) * np.log1p(-filled) == pytest.approx(wanted, rel=0.01)


def test_the_voxel_size_ignores_repeated_and_unusable_points():
    points = scan(street(), pose(0, 0, 1.8), beams=16, columns=400)
    spoilt = np.vstack([points, points, np.zeros_like(points), np.full_like(points, np.nan)])
    assert choose_voxel_size(spoilt) == choose_voxel_size(points)


def test_the_voxel_size_of_a_few_points_does_not_depend_on_their_layout():
    columns = np.random.default_rng(0).random((3, 100))
    assert choose_voxel_size(columns.T) == choose_voxel_size(columns.T.copy())
