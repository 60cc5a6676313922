"""The frame of a drive's map, and which way is up in it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...geometry import nearest_yaw, transform_from
from ...geometry.frames import levelling
from .drives import ScanRecord

_SAME_UP, _AGREEING_UPS = 0.1, 0.6  # radians, and the share of the guesses within that
_STILL_TILT = 1e-4  # radians; odometry that tilts less over a whole drive does not measure its tilt


def measured_ups(records: Sequence[ScanRecord]) -> dict[int, Array]:
    """The vertical in the keyframes' frames. Odometry that never tilts gives only its first one."""
    ups: dict[int, Array] = {}
    known = [
        (record.run, scan, record.T_odom_scan[2, :3])
        for scan, record in enumerate(records)
        if record.is_keyframe and record.T_odom_scan is not None and not record.planar
    ]
    for _, entries in itertools.groupby(known, key=lambda entry: entry[0]):
        own = {scan: up for _, scan, up in entries}
        tilts = np.ptp(list(own.values()), axis=0).max() > _STILL_TILT
        ups |= own if tilts else dict([next(iter(own.items()))])
    return ups


def odometry_frame(poses: Array, members: Array, records: Sequence[ScanRecord]) -> Array:
    """`T_odom_group`, which puts the first scan where the odometry had it, and keeps the group level."""
    for scan in members.tolist():
        if (odometry := records[scan].T_odom_scan) is not None:
            turn = nearest_yaw(odometry[:3, :3] @ poses[scan, :3, :3].T)
            return transform_from(turn, odometry[:3, 3] - turn @ poses[scan, :3, 3])
    return _levelled_by_surfaces(poses, members, records)


def _levelled_by_surfaces(poses: Array, members: Array, records: Sequence[ScanRecord]) -> Array:
    """A sensor may be mounted at a slant. The frame stays the first scan's unless most guesses agree."""
    guesses = [poses[scan, :3, :3] @ up for scan in members if (up := records[scan].guessed_up) is not None]
    if guesses:
        up = np.median(guesses, axis=0)
        if np.mean(np.array(guesses) @ up > np.cos(_SAME_UP)) > _AGREEING_UPS:
            return transform_from(levelling(-up), np.zeros(3))
    return np.eye(4)
