"""One cloud from many, thinned as it grows, so that memory follows the map and not the number of scans."""

from __future__ import annotations

import numpy as np

from ...arrays import in_range
from ...budget import Budget
from ...clouds.downsample import downsample
from ...io import CloudFile, merge_clouds
from .ghosts import Ghosts

_LEAST_BATCH = 500_000  # points that wait before they are thinned against the map


def usable_part(cloud: CloudFile) -> CloudFile:
    """Without missing returns. A sensor's (0, 0, 0) would become a phantom point once it is moved."""
    return cloud.select(in_range(cloud.points) & cloud.points.any(axis=1))


def thinned(cloud: CloudFile, size: float) -> CloudFile:
    """The first point in each cube. It is a measured one, so its intensity, colour and class still hold."""
    return cloud.select(np.sort(downsample(cloud.points, size, False, Budget()).rows))


class Merger:
    def __init__(self, resolution: float, ghosts: Ghosts | None = None) -> None:
        self._resolution, self._ghosts = resolution, ghosts
        self._parts: list[CloudFile] = []  # the map so far, and then the scans that wait
        self._waiting = 0

    def add(self, cloud: CloudFile) -> None:
        """A scan in the map's frame."""
        self._parts.append(thinned(cloud, self._resolution))
        self._waiting += len(self._parts[-1].points)
        if self._ghosts and cloud.viewpoint is not None:
            self._ghosts.add(cloud.points, cloud.viewpoint)
        if self._waiting > max(_LEAST_BATCH, len(self._parts[0].points) // 2):
            self._thin()

    def cloud(self) -> CloudFile:
        whole = self._thin()
        return whole.select(~self._ghosts.among(whole.points)) if self._ghosts else whole

    def _thin(self) -> CloudFile:
        self._parts = [merge_clouds(self._parts)]
        self._parts, self._waiting = [thinned(self._parts[0], self._resolution)], 0
        return self._parts[0]
