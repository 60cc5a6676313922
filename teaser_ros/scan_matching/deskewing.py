"""Which way a driver's point times run, as the scans themselves show it.

Some drivers publish their rays against their time order, and some leave the times in clouds that they have
already corrected.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..clouds.sweeps import twist_of
from .evidence import TRACKING, overlay
from .map import Map
from .motion import Sweep
from .scan import Scan

DIRECTIONS = ("forward", "off", "backward")
_TELLING = 1.0  # voxels by which a sweep must be skewed to tell anything
_LEAST_FIT = 0.5  # of the best direction; with less, the pose is at fault
_FIRST_TRIALS, _TRIAL_EVERY = 5, 20  # of the sweeps that can tell
_MEMORY, _LOYALTY = 0.7, 0.02
_RMSE_WEIGHT = 0.3  # of a voxel, against the share of the scan that lies on the map


class Deskewing:
    def __init__(self, setting: str) -> None:
        self._decides = setting == "auto"
        self.direction = DIRECTIONS[0] if self._decides else setting
        self._qualities, self._trials, self._waited = np.zeros(len(DIRECTIONS)), 0, 0

    def scan(self, sweep: Sweep, site: Map, T_map_scan: Array | None) -> Scan:
        """The sweep as a scan. Now and then each direction is tried on the map, near this pose."""
        scan = sweep.scan(site.voxel_size, site.planar, self.direction)
        if not self._decides or sweep.shares is None or T_map_scan is None:
            return scan
        twist = twist_of(sweep.step.motion[0]) * np.ptp(sweep.shares)
        if np.linalg.norm(twist[:3]) / site.voxel_size + np.linalg.norm(twist[3:]) * scan.reach < _TELLING:
            return scan
        self._waited += 1
        if self._trials >= _FIRST_TRIALS and self._waited < _TRIAL_EVERY:
            return scan
        scans = [sweep.scan(site.voxel_size, site.planar, direction) for direction in DIRECTIONS]
        found = [overlay(each, site, T_map_scan, TRACKING) for each in scans]
        if max(each.fit for each in found) < _LEAST_FIT or not all(each.support for each in found):
            return scan
        self._qualities *= _MEMORY
        self._qualities += [each.explained - _RMSE_WEIGHT * each.rmse / site.voxel_size for each in found]
        best = int(np.argmax(self._qualities + _LOYALTY * (np.array(DIRECTIONS) == self.direction)))
        self._trials = self._trials + 1 if DIRECTIONS[best] == self.direction else 0
        self.direction, self._waited = DIRECTIONS[best], 0
        return scans[best]
