import dataclasses

import numpy as np
import pytest
from map_scenes import drifting, street_drive, worst_error

from teaser_ros import Mapper, Reason, Settings
from teaser_ros.mapping import tracking
from teaser_ros.mapping.pairing import ScanPair, StreamScan
from teaser_ros.mapping.parameters import NodeSettings
from teaser_ros.simulation import pose


def chain(monkeypatch, reason, scans, odometry):
    """Every pair is refused for this reason, as pairs of sparse scans often are."""
    first = StreamScan(scans[0], T_odom_cloud=odometry[0])
    template = tracking.register_clouds(scans[0], scans[0], voxel_size=1.0, certifier="none")
    monkeypatch.setattr(
        tracking, "register_clouds", lambda *_, **__: dataclasses.replace(template, reason=reason)
    )
    tracker = tracking.PairRegistrar()
    given = [
        first,
        *(StreamScan(scan, T_odom_cloud=pose) for scan, pose in zip(scans[1:], odometry[1:], strict=True)),
    ]
    return [
        tracker.register(ScanPair(scan, None, 0), Settings(voxel_size=1.0), NodeSettings()) for scan in given
    ][1:]


@pytest.mark.parametrize("has_odometry", [True, False])
def test_a_chain_is_tracked_where_its_pairs_are_refused(monkeypatch, has_odometry):
    scans, truth = street_drive(count=5)
    steps = chain(monkeypatch, Reason.NO_CONSENSUS, scans, drifting(truth) if has_odometry else [None] * 5)
    assert all(step.result.accepted and not len(step.result.inliers) for step in steps)
    assert worst_error([np.eye(4), *(step.T_parent_source for step in steps)], truth) < 0.1
    assert 0 < steps[0].covariance[0, 0] < steps[-1].covariance[0, 0] < 1


def test_a_deadline_is_not_overruled(monkeypatch):
    scans, truth = street_drive(count=5)
    (step,) = chain(monkeypatch, Reason.TIMEOUT, scans[:2], truth[:2])
    assert step.result.reason is Reason.TIMEOUT


@pytest.mark.parametrize("has_odometry", [True, False])
def test_a_drive_that_starts_at_speed_has_its_first_sweeps_deskewed_too(has_odometry):
    mapper, positions = Mapper(), []
    still = street_drive(count=5)[0][2]
    times = 0.1 * np.random.default_rng(0).uniform(size=len(still)) ** 3
    for step in range(4):  # at 15 m/s along x
        points = still - np.outer(15 * (0.1 * step + times), [1, 0, 0])
        odometry = pose(1.5 * step, 0, 0) if has_odometry else None
        positions.append(mapper.update(points, odometry, times=times, stamp_s=0.1 * step).T_map_sensor[0, 3])
    np.testing.assert_allclose(positions, [0, 1.5, 3, 4.5], atol=0.04)
