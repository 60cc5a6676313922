import numpy as np
import pytest
from map_scenes import drifting, stations, street_drive, worst_error
from scipy.spatial import cKDTree

from teaser_ros import Edge, InputError, Keyframes, build_map, simulation
from teaser_ros.geometry import apply
from teaser_ros.io import CloudFile
from teaser_ros.mapping.building import merge

pytest.importorskip("gtsam")


def test_a_drive_is_mapped_in_its_odometrys_frame_and_unusable_scans_are_skipped():
    scans, truth = street_drive()
    scans, odometry = [*scans[:4], np.zeros((0, 3)), "no/such.pcd", *scans[6:]], drifting(truth)
    false = Edge(9, 0, simulation.pose(1, 0, 0, 90), 1e-4 * np.eye(6))
    with Keyframes() as store:
        built = build_map(scans, odometry=odometry, keyframes=store, edges=[false])
        assert store.ids()[0] == 0 and 3 < len(store) < 9
    assert built.groups.tolist() == [0, 0, 0, 0, 1, 2, 0, 0, 0, 0] and built.group_count == 1
    assert "too few" in built.skipped[4] and "such.pcd" in built.skipped[5]
    used = built.groups == 0
    assert worst_error(built.poses[used], truth[used]) < 0.15 and worst_error(odometry, truth) > 0.5
    np.testing.assert_allclose(built.poses[0], odometry[0], atol=0.01)
    assert [(edge.source, edge.target) for edge in built.edges if not edge.accepted] == [(9, 0)]
    true_points = np.vstack([apply(truth[k], scans[k]) for k in np.flatnonzero(used)])
    assert np.quantile(cKDTree(true_points).query(built.points())[0], 0.9) < 0.15
    assert len(built.points(resolution=1.0)) < len(built.points()) / 3 and np.nanmin(built.fits) > 0.5


def test_without_odometry_a_stray_scan_breaks_nothing_and_another_place_is_another_group():
    (scans, truth), room = street_drive(), simulation.office()
    indoors = [simulation.scan(room, simulation.pose(0.2 * k, 0, 1), beams=16, columns=200) for k in range(4)]
    built = build_map([*scans[:3], indoors[0], *scans[4:7], *indoors], ordered=True)
    assert built.groups.tolist() == [0, 0, 0, 1, 0, 0, 0, 1, 1, 1, 1]
    assert worst_error(built.poses[built.groups == 0], truth[[0, 1, 2, 4, 5, 6]]) < 0.15
    assert np.abs(built.points(1)).max() < 6 < np.abs(built.points(0)).max()


def test_a_slanted_sensor_without_odometry_gives_a_level_map():
    (scans, truth), slant = street_drive(count=5), simulation.pose(0, 0, 0, 0, 15)
    built = build_map([scans[0][:, :2], *(apply(slant.T, scan) for scan in scans)], ordered=True)
    assert "is 2D" in built.skipped[0]
    np.testing.assert_allclose(built.poses[1:, 2], (truth @ slant)[:, 2] - [0, 0, 0, 1.8], atol=0.08)


def test_two_drives_join_where_they_overlap():
    (there, first), (back, second) = street_drive(), street_drive(0, 7, 3.0, 1.5, 180.0)
    odometry = [*drifting(first), *(simulation.pose(50, 9, 0, 70) @ drifting(second))]
    built = build_map(there + back, odometry=odometry, runs="a" * 10 + "b" * 7)
    assert not built.groups.any() and worst_error(built.poses, [*first, *second]) < 0.25


def test_scans_in_no_order_join_by_place_and_a_false_edge_does_not_join_two_places():
    (scans, truth), (others, _) = stations(), stations(5, 2)
    false = Edge(1, 0, simulation.pose(1, 0, 0), 1e-4 * np.eye(6))
    order = [2, 0, 3, 1]
    built = build_map(
        [scans[2], others[0], scans[0], scans[3], others[1], scans[1]], edges=[false], voxel_size=0.4
    )
    assert built.groups.tolist() == [0, 1, 0, 0, 1, 0]
    assert worst_error(built.poses[built.groups == 0], truth[order]) < 0.1
    assert [(edge.source, edge.target) for edge in built.edges if not edge.accepted] == [(1, 0)]
    for edge in filter(lambda edge: edge.accepted, built.edges):
        assert worst_error([np.eye(4), edge.T_target_source], built.poses[[edge.target, edge.source]]) < 0.1


def test_the_merge_holds_no_more_than_the_map_and_one_batch(monkeypatch):
    monkeypatch.setattr(merge, "_LEAST_BATCH", 2000)
    merger, rng, held = merge.Merger(0.1), np.random.default_rng(0), []
    for _ in range(60):
        points = rng.uniform(0, 1, (500, 3))
        merger.add(CloudFile(points, attributes={"intensity": points[:, 0]}))
        held.append(sum(len(part.points) for part in merger._parts))
    cloud = merger.cloud()
    assert (
        len(np.unique(np.floor(cloud.points * 10), axis=0)) == len(cloud.points) == 1000 and max(held) < 3500
    )
    assert (cloud.attributes["intensity"] == cloud.points[:, 0]).all()


@pytest.mark.parametrize(
    ("clouds", "keywords", "said"),
    [
        ([], {}, "no clouds"),
        ("a.pcd", {}, "must be a list"),
        ([np.zeros((9, 3))] * 2, {}, "no scan can be used"),
        ([np.zeros((9, 3))] * 2, {"odometry": [np.eye(4)]}, "one entry for each of the 2"),
        ([np.zeros((9, 3))], {"odometry": [np.eye(3)]}, r"odometry\[0\]"),
        ([np.zeros((9, 3))] * 3, {"runs": "aba"}, "must follow each other"),
        ([np.zeros((9, 3))], {"orderd": True}, "unknown setting"),
    ],
)
def test_wrong_requests(clouds, keywords, said):
    with pytest.raises(InputError, match=said):
        build_map(clouds, **keywords)


def test_a_corridor_is_joined_only_by_odometry():
    poses, sensor = [simulation.pose(0.5 * step, 0, 0.6) for step in range(4)], {"beams": 16, "reach": 10}
    scans = [simulation.scan(simulation.corridor(), each, seed=k, **sensor) for k, each in enumerate(poses)]
    assert build_map(scans, ordered=True).group_count == 4
    built = build_map(scans, odometry=poses)
    assert built.group_count == 1 and worst_error(built.poses, poses) < 0.05
