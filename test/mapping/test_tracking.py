import numpy as np
import pytest

from teaser_ros import InputError, Settings, choose_voxel_size, simulation
from teaser_ros.geometry import apply
from teaser_ros.mapping.cache import CloudCache
from teaser_ros.mapping.keyframes import Keyframes
from teaser_ros.mapping.pairing import Pairer, ScanPair, StreamScan
from teaser_ros.mapping.parameters import NodeSettings
from teaser_ros.mapping.tracking import PairRegistrar
from teaser_ros.registration import prepare_cloud

STREET, QUICK = simulation.street(), Settings(certifier="none")


def scan_at(x):
    return simulation.scan(STREET, simulation.pose(x, 0, 1.8), beams=24, columns=600)


def test_a_scan_and_a_map_get_the_voxel_size_that_the_library_would_choose():
    whole = np.vstack([apply(simulation.pose(x, 0, 1.8), scan_at(x)) for x in range(-60, 61, 10)])
    tracked = PairRegistrar().register(
        ScanPair(StreamScan(scan_at(3)), StreamScan(whole), 0), QUICK, NodeSettings()
    )
    assert (
        tracked.result.settings.voxel_size == choose_voxel_size(scan_at(3), whole) < choose_voxel_size(whole)
    )


def test_a_first_keyframe_in_a_lift_does_not_choose_the_voxel_size_of_the_street():
    store, lift = Keyframes(), simulation.scan(simulation.room(1.5, 1.5, 2.2), simulation.pose(0, 0, 1))
    for key, points in enumerate([lift, scan_at(0), scan_at(2)]):
        store.add(key, points)
    chosen = store.prepare_pair(1, 2).settings.voxel_size
    assert chosen == choose_voxel_size(scan_at(0), scan_at(2)) > 4 * choose_voxel_size(lift)


def test_the_cache_drops_the_least_recently_used_beyond_its_limit():
    cache, cloud = CloudCache(), prepare_cloud(scan_at(0), 1.0)
    for name in "abcadab":
        cache.get(name, QUICK, lambda: cloud, max_bytes=3 * cloud.nbytes)
    assert cache.prepared == 5  # d pushed b out, and not a


@pytest.mark.parametrize("empty", [np.zeros((0, 3)), np.zeros((500, 3)), np.full((500, 3), np.nan)])
def test_an_empty_cloud_anchors_nothing_and_replaces_nothing(empty):
    tracker, options, good = PairRegistrar(), NodeSettings(chain_patience=1), StreamScan(scan_at(0))
    steps = [
        tracker.register(ScanPair(scan, None, 0), QUICK, options)
        for scan in (StreamScan(empty), good, StreamScan(empty), StreamScan(empty), StreamScan(scan_at(2)))
    ]
    assert [step and step.result.reason for step in steps] == [
        "too_few_points",
        None,
        *["too_few_points"] * 2,
        "ok",
    ]
    assert steps[-1].T_parent_source[0, 3] == pytest.approx(2, abs=0.05) and tracker.breaks == 0

    pairer = Pairer(options)
    pairer.add_target(good)
    with pytest.raises(InputError, match="too few usable points"):
        pairer.add_target(StreamScan(empty))
    assert pairer.add_source(StreamScan(scan_at(2)))[0].target is good


def test_breaks_are_still_counted_after_time_has_gone_back():
    tracker, elsewhere = (
        PairRegistrar(),
        simulation.scan(simulation.room(), simulation.pose(0, 0, 1), columns=300),
    )
    for points, epoch in ((scan_at(0), 0), (elsewhere, 0), (scan_at(0), 1)):
        tracker.register(ScanPair(StreamScan(points), None, epoch), QUICK, NodeSettings(chain_patience=1))
    assert tracker.breaks == 1
