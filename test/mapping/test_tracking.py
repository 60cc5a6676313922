import numpy as np

from teaser_ros import Settings, choose_voxel_size, simulation
from teaser_ros.geometry import apply
from teaser_ros.mapping.cache import CloudCache
from teaser_ros.mapping.keyframes import Keyframes
from teaser_ros.mapping.pairing import Scan, ScanPair
from teaser_ros.mapping.parameters import NodeSettings
from teaser_ros.mapping.tracking import Tracker, with_size_for
from teaser_ros.registration import prepare_cloud

STREET, QUICK = simulation.street(), Settings(certifier="none")


def scan_at(x):
    return simulation.scan(STREET, simulation.pose(x, 0, 1.8), beams=24, columns=600)


def test_a_scan_and_a_map_get_the_voxel_size_that_the_library_would_choose():
    whole = np.vstack([apply(simulation.pose(x, 0, 1.8), scan_at(x)) for x in range(-60, 61, 10)])
    tracked = Tracker().register(ScanPair(Scan(scan_at(3)), Scan(whole), 0), QUICK, NodeSettings())
    assert (
        tracked.result.settings.voxel_size == choose_voxel_size(scan_at(3), whole) < choose_voxel_size(whole)
    )


def test_a_first_keyframe_in_a_lift_does_not_choose_the_voxel_size_of_the_street():
    store, lift = Keyframes(), simulation.scan(simulation.room(1.5, 1.5, 2.2), simulation.pose(0, 0, 1))
    for key, points in enumerate([lift, scan_at(0), scan_at(2)]):
        store.add(key, Scan(points), QUICK, NodeSettings())
    chosen = with_size_for(QUICK, store.scan(1), store.scan(2)).voxel_size
    assert chosen == choose_voxel_size(scan_at(0), scan_at(2)) > 4 * choose_voxel_size(lift)


def test_the_cache_drops_the_least_recently_used_beyond_its_limit():
    cache, cloud = CloudCache(), prepare_cloud(scan_at(0), 1.0)
    for name in "abcadab":
        cache.get(name, QUICK, lambda: cloud, max_bytes=3 * cloud.nbytes)
    assert cache.prepared == 5  # d pushed b out, and not a
