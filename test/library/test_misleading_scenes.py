"""Things that move with the sensor, mirrored exports, clumps of wrong matches, and smooth shapes."""

import numpy as np
import pytest

from benchmarks import descriptors, faults, generated
from benchmarks.datasets import points_of
from benchmarks.scenes import Terrain
from teaser_ros import prepare_cloud, register_clouds, register_correspondences
from teaser_ros.geometry import apply, inverse, pose_error
from teaser_ros.simulation import office, pose, scan, street

QUICK = {"certifier": "none", "timeout_s": 600}


def recipe(points):
    return np.asarray, points


def is_right(result, truth, within=(1, 0.2)):
    return np.less(pose_error(result.T_target_source, truth), within).all()


def street_scan(seed, x, noise_seed=0):
    return scan(street(seed), pose(x, 0, 1.7), columns=600, reach=40, seed=noise_seed)


@pytest.mark.parametrize("carried", [faults.own_body, faults.convoy])
@pytest.mark.parametrize("layout", range(2))
def test_what_moves_with_the_sensor_does_not_say_that_it_stood_still(carried, layout):
    here, further, elsewhere = (
        carried(recipe(street_scan(*where)), layout, seed)
        for seed, where in enumerate([(0, 0), (0, 3), (1, 0)])
    )
    result = register_clouds(here, further, 0.25, **QUICK)
    assert not result.accepted or is_right(result, pose(-3, 0, 0))
    assert not register_clouds(here, elsewhere, 0.25, **QUICK).accepted


def test_the_scene_is_registered_without_a_convoy(backend):
    here, further = (
        np.vstack([faults.convoy(recipe(points), 0, seed), points[np.linalg.norm(points, axis=1) > 14]])
        for seed, points in enumerate([street_scan(0, 0), street_scan(0, 3)])
    )
    result = register_clouds(here, further, 0.3, **QUICK)
    assert result.accepted and is_right(result, pose(-3, 0, 0))
    assert np.abs(result.inlier_points[:, 0] - here[result.inliers]).max() < 0.3


@pytest.mark.parametrize("seed", range(2))
def test_standing_still_in_traffic_is_accepted(seed):
    first, second = (faults.traffic(recipe(street_scan(seed, 0, view)), view) for view in (seed, seed + 9))
    result = register_clouds(first, second, 0.3, **QUICK)
    assert result.accepted and is_right(result, np.eye(4))


def test_standing_still_on_open_ground_is_accepted():
    terrain = Terrain(0)
    place = pose(0, 0, terrain.height(np.zeros(2)) + 2)
    views = (
        scan(terrain, place, columns=500, elevation_deg=(-25, 2), reach=40, seed=seed) for seed in range(2)
    )
    result = register_clouds(*views, 0.4, **QUICK)
    assert result.accepted and is_right(result, np.eye(4))


@pytest.mark.parametrize("swap", [False, True])
def test_a_flipped_axis_is_named(street_pair, swap):
    clouds = street_pair[0] * [-1, 1, 1], street_pair[1]
    result = register_clouds(*clouds[:: -1 if swap else 1], 0.4, **QUICK)
    assert result.reason == "inconsistent"
    assert "One axis seems to be flipped" in result.advice


def test_a_flipped_2d_scan_is_refused_even_with_no_hypotheses_allowed():
    rng = np.random.default_rng(23)
    places = [pose(*rng.uniform([-1.5, -0.5], [1.5, 0.5]), 1.2, rng.uniform(0, 360)) for _ in range(2)]
    scans = (scan(office(23), place, beams=16, seed=seed) for seed, place in enumerate(places))
    source, target = (points[np.abs(points[:, 2]) < 0.15] * [1, 1, 0] for points in scans)
    assert register_clouds(source * [1, -1, 1], target, max_hypotheses=0, **QUICK).reason == "inconsistent"


def test_missed_rays_are_dropped(street_pair):
    source, target = (faults.misses(recipe(cloud), 25) for cloud in street_pair[:2])
    result = register_clouds(source, target, 0.4, **QUICK)
    assert result.accepted and is_right(result, street_pair[2])
    missed = sum((np.linalg.norm(cloud, axis=1) > 25).sum() for cloud in street_pair[:2])
    assert result.evidence.dropped_rows == pytest.approx(missed, rel=0.02)
    assert register_clouds(*street_pair[:2], 0.4, **QUICK).evidence.dropped_rows == 0


def test_flat_scans_are_solved_as_planar():
    places = pose(1, 0.5, 0.25), pose(0, -0.3, 0.25, 110)
    source, target = (scan(office(), place, beams=1, elevation_deg=(0, 0), sigma=0.01) for place in places)
    result = register_clouds(source, target, **QUICK)
    assert result.accepted and is_right(result, inverse(places[1]) @ places[0])
    assert result.settings.motion == "planar" and "planar" in result.warnings[0]
    assert "motion = planar" in register_clouds(prepare_cloud(source, 0.05), target, **QUICK).warnings[0]


@pytest.mark.parametrize(
    ("row", "kind"), [("Terrain", "rolling terrain"), ("Objects", "jug"), ("Objects", "aircraft")]
)
def test_smooth_shapes_are_mostly_accepted(row, kind):
    pairs = [
        pair for pair in generated.pairs(row, training=True) if (pair["row"], pair["group"]) == (row, kind)
    ]
    accepted = 0
    for pair in pairs[:3]:
        result = register_clouds(points_of(pair["source"]), points_of(pair["target"]), pair["voxel"], **QUICK)
        assert is_right(result, points_of(pair["T_target_source"]), pair["right_within"])
        accepted += result.accepted
    assert accepted >= 2


def test_descriptor_matches_are_accepted_only_for_the_same_place(street_pair):
    source, target = (prepare_cloud(cloud, 0.4) for cloud in street_pair[:2])
    result = register_correspondences(*descriptors.mutual_matches(source, target), 0.4, **QUICK)
    assert result.accepted and is_right(result, street_pair[2], (2, 0.5))
    for seed in range(1, 4):
        other = prepare_cloud(scan(street(seed), pose(0, 0, 1.2, 70), columns=600, reach=40), 0.4)
        assert not register_correspondences(*descriptors.mutual_matches(source, other), 0.4, **QUICK).accepted


def test_a_few_clumps_of_inliers_count_only_if_the_outliers_are_independent():
    rng = np.random.default_rng(0)
    centres, partners = rng.uniform(-10, 10, (2, 100, 1, 3))
    offsets = rng.normal(0, 0.15, (2, 100, 6, 3))
    source, target = (centres + offsets[0]).reshape(-1, 3), (partners + offsets[1]).reshape(-1, 3)
    target[:24] = apply(pose(1, 2, 3, 40), source[:24])
    clumped = register_correspondences(source, target, 0.1, **QUICK)
    assert clumped.reason == "no_consensus"
    assert "Separate clumps of inliers: 4, where at least 9" in clumped.advice
    target[24:] = rng.permutation(target[24:])
    assert register_correspondences(source, target, 0.1, **QUICK).accepted


def test_matches_in_one_corner_count_only_if_the_rest_of_the_surfaces_fit():
    rng, places = np.random.default_rng(0), (pose(0, 0, 1.2), pose(1, 0.3, 1.2, 40))
    truth = inverse(places[1]) @ places[0]

    def matches(other_room):
        source, target = (
            rng.permutation(prepare_cloud(scan(room, place, elevation_deg=(-60, 60)), 0.15).points)[:1500]
            for room, place in zip((office(), other_room), places, strict=True)
        )
        source, target = (side[np.lexsort(np.floor(side * 2).T)] for side in (source, target))
        target = np.roll(target, 400, axis=0)  # wrong together with their neighbours
        corner = np.argsort(np.linalg.norm(source - [4, 2.5, -1.2], axis=1))[:60]
        target[corner] = apply(truth, source[corner])
        return register_correspondences(source, target, 0.04, **QUICK)

    longer = office(3)
    longer.boxes[0] = (inverse(pose(-3, -2, 2.5)), np.array([7, 4.5, 2.5]))  # it shares that corner
    assert matches(office()).accepted
    assert "Only a corner" in matches(longer).advice
