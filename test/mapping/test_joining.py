"""Scans in no order: the finished map is checked, a user has the last word, and up is up."""

import functools

import numpy as np
import pytest
from map_scenes import stations, worst_error
from scipy.spatial.transform import Rotation

from teaser_ros import InputError, Settings, build_map, prepare_cloud, register_clouds, simulation
from teaser_ros.geometry import apply, inverse, transform_from
from teaser_ros.mapping.building.rules import PairRules
from teaser_ros.mapping.building.scans import no_progress
from teaser_ros.mapping.building.unordered import PairOutcome, UnorderedMapper
from teaser_ros.mapping.building.upright import upright_frame

pytest.importorskip("gtsam")
HALF_TURN = simulation.pose(0, 0, 0, 180)


@functools.cache
def hall(vans):
    """Six stations along a hall that a half turn maps onto itself, but for the vans."""
    scene = simulation.room(48, 12, 3)
    for x in (4, 12, 20):
        for side in (-1, 1):
            scene.add_box(side * x, side * 3, 0, [1, 1, 3])
    for x, y in [(-21, 4), (-14, -4.5), (-8, 4), (9, 4.5), (17, -4)][:vans]:
        scene.add_box(x, y, 0, [3, 2, 2])
    truth = np.array([simulation.pose(x, 0.4, 1.4, 9 * x) for x in (-18, -11, -4, 3, 10, 17)])
    scans = [simulation.scan(scene, T, columns=400, elevation_deg=(-30, 30), reach=18) for T in truth]
    return [prepare_cloud(scan, 0.3, viewpoint=np.zeros(3)) for scan in scans], truth


def join_hall(vans, forced=()):
    """Neighbours register rightly. But the two ends register too, turned round and with more confidence."""
    clouds, truth = hall(vans)

    def register(pairs):
        for source, target in pairs:
            outcome = PairOutcome([])
            if (source, target) == (5, 0):
                outcome = PairOutcome([inverse(truth[0]) @ HALF_TURN @ truth[5]], True, 3.0)
            elif source == target + 1:
                confidence = 1.6 if source == 4 else 2.0
                outcome = PairOutcome([inverse(truth[target]) @ truth[source]], True, confidence)
            yield (source, target), outcome

    likeness = np.eye(6, k=-1) + np.eye(6, k=-5)
    settings = Settings(voxel_size=0.3, certifier="none")
    rules = PairRules(forced=frozenset(forced))
    return UnorderedMapper(clouds, likeness, register, settings, rules).solve([], no_progress), truth


def test_a_fold_is_undone_however_many_overlaps_it_has_made():
    (graph, quality, weak_links), truth = join_hall(5)
    assert not graph.groups.any() and worst_error(graph.poses, truth) < 0.15
    assert [(edge.source, edge.target) for edge in graph.edges if not edge.accepted] == [(5, 0)]
    assert quality.conflicts.max() < 0.01 and not weak_links


def test_parts_stay_apart_where_nothing_tells_two_joins_apart():
    (graph, _, _), truth = join_hall(0)
    assert graph.groups[0] != graph.groups[5]
    for group in set(graph.groups):
        assert worst_error(graph.poses[graph.groups == group], truth[graph.groups == group]) < 0.15


def test_a_forced_pair_stands_and_its_conflict_shows():
    (graph, quality, _), truth = join_hall(5, [(5, 0)])
    assert graph.groups[0] == graph.groups[5]
    assert worst_error(graph.poses[[0, 5]], [truth[0], HALF_TURN @ truth[5]]) < 0.3
    assert quality.conflicts[5] > 0.02


def test_a_forbidden_pair_gets_no_edge_and_a_forced_one_joins_two_places():
    scans = [*stations()[0][:3], stations(5, 2)[0][0]]
    built = build_map(scans, forbid=[(0, 1)], voxel_size=0.4)
    assert built.groups.tolist() == [0, 0, 0, 1] and worst_error(built.poses[:3], stations()[1][:3]) < 0.1
    assert {(edge.source, edge.target) for edge in built.edges} == {(2, 0), (2, 1)}
    built = build_map([scans[0], scans[3], np.zeros((0, 3))], force=[(0, 1), (1, 2)], voxel_size=0.4)
    assert built.groups.tolist() == [0, 0, 1] and "1 and 2 were forced" in built.warnings[0]
    assert [(*link[:2], link.cause[:6]) for link in built.weak_links] == [(1, 0, "forced")]


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"forbid": (0, 1)}, "must list pairs"),
        ({"force": [(0, 2)]}, "from 0 to 1"),
        ({"force": [(1, 1)]}, "different scans"),
        ({"force": [(0, 1)], "forbid": [(1, 0)]}, "both forbidden and forced"),
        ({"force": [(0, 1)], "ordered": True}, "only scans in no order"),
    ],
)
def test_wrong_pairs(keywords, said):
    with pytest.raises(InputError, match=said):
        build_map([np.zeros((9, 3))] * 2, **keywords)


def test_the_residual_is_in_the_scans_unit():
    metres, millimetres = (
        build_map([unit * scan for scan in stations()[0][:2]], voxel_size=0.4 * unit) for unit in (1, 1000)
    )
    assert 0.01 < metres.residuals[0] < 0.08  # each range has 0.02 m of noise
    np.testing.assert_allclose(millimetres.residuals, 1000 * metres.residuals, rtol=0.1)


def tilt_after_levelling(scans, truth, mounts, voxel_size):
    """In degrees, of the world's vertical in the map."""
    clouds = [
        prepare_cloud(apply(inverse(mount), scan), voxel_size, viewpoint=np.zeros(3))
        for scan, mount in zip(scans, mounts, strict=False)
    ]
    T_world_scan = truth @ np.array(mounts[: len(truth)])
    frame = upright_frame(clouds, inverse(T_world_scan[0]) @ T_world_scan)
    return np.degrees(np.arccos(min((frame @ inverse(T_world_scan[0]))[2, 2], 1)))


MOUNTS = {
    "upright": [np.eye(4)] * 4,
    "slanted": [simulation.pose(0, 0, 0, 0, 8)] * 4,
    "hung": [np.diag([1.0, -1, -1, 1])] * 4,
    "on its side": [simulation.pose(0, 0, 0, 0, 90)] * 4,
    "any way": [transform_from(turn, np.zeros(3)) for turn in Rotation.random(4, 1).as_matrix()],
}


@pytest.mark.parametrize("mount", MOUNTS)
def test_a_street_comes_out_upright(mount):
    assert tilt_after_levelling(*stations(), MOUNTS[mount], 0.4) < 1


def test_a_sensor_that_sees_only_the_ceiling_is_not_turned_over():
    truth = np.array([simulation.pose(x, 0, 0.4, 70 * x) for x in (-1, 1)])
    scans = [simulation.scan(simulation.office(), T, columns=300, elevation_deg=(0, 55)) for T in truth]
    assert tilt_after_levelling(scans, truth, MOUNTS["upright"], 0.15) < 1


def test_a_levelled_scanner_on_a_slope_keeps_its_vertical():
    truth = np.array([simulation.pose(x, 0, 2, 70 * x) for x in (-1, 1)])
    slope = simulation.pose(0, 0, 0, 0, 8)
    scans = [simulation.scan(simulation.plane(), slope @ T, columns=300, reach=20) for T in truth]
    assert tilt_after_levelling(scans, truth, MOUNTS["upright"], 0.4) < 0.01


def test_a_scan_is_registered_in_a_merged_cloud_that_lies_on_its_side():
    """A group has the frame of its first scan, and the search in a large map finds the vertical itself."""
    scene, truth = simulation.street(0, 120), simulation.pose(2, 1, 1.8, 40)
    poses = [simulation.pose(x, 0, 1.8) for x in range(-48, 49, 8)]
    merged = np.vstack([apply(T, simulation.scan(scene, T, beams=16, columns=300, reach=25)) for T in poses])
    scan = simulation.scan(scene, truth, beams=16, columns=300, reach=14)
    for side in (simulation.pose(0, 0, 0, 0, 90), simulation.pose(0, 0, 0, 0, -90)):
        result = register_clouds(scan, apply(side, merged), 0.5, certifier="none")
        assert not result.accepted or worst_error([side @ truth, side], [result.T_target_source, side]) < 0.5
