"""What TF tells a registration: where the source was seen from, and which way is down."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from .pairing import ScanPair, StreamScan
from .parameters import NodeSettings

# From (target, source, stamp_ns, whether to wait for it) to T_target_source. It reports a failure itself.
OptionalLookup = Callable[[str, str, int, bool], Array | None]


def consult_tf(pair: ScanPair, options: NodeSettings, lookup: OptionalLookup) -> None:
    """Fill in what `sensor_frame` and `gravity_frame` ask for. A scan does without what cannot be found."""
    source, target = pair.source, pair.target
    if options.sensor_frame:
        T_cloud_sensor = lookup(source.frame, options.sensor_frame, source.stamp_ns, True)
        source.viewpoint = source.viewpoint if T_cloud_sensor is None else T_cloud_sensor[:3, 3]
    if not options.gravity_frame:
        return

    def find_gravity(scan: StreamScan, wait: bool) -> None:
        T_cloud_upright = lookup(scan.frame, options.gravity_frame, scan.stamp_ns, wait)
        if T_cloud_upright is not None:
            scan.gravity = -T_cloud_upright[:3, 2]

    find_gravity(source, True)
    if target is None or target.gravity is not None:
        return
    if options.correct_odometry:  # REP 105's map has z up, and is not in the tree until we put it there
        target.gravity = np.array([0.0, 0.0, -1.0])
    else:  # no waiting, or a map that is not in the tree would delay every scan
        find_gravity(target, False)
