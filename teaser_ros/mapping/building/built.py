"""What `build_map` returns."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...clouds.sweeps import crop, motion_of, twist_of
from ...errors import InputError
from ...geometry import inverse
from ...io import CloudFile
from ...io.crs import CoordinateSystem
from ...io.nav2 import OccupancyGrid
from ...scan_matching.motion import MotionModel, as_scan, flatten
from ...settings import Settings, Spec
from ..occupancy import GridDrawing
from .edges import Edge
from .ghosts import Ghosts
from .merge import Merger, usable_part
from .quality import WeakLink
from .scans import MapScan, Progress, Run, no_progress

GRID_HEIGHTS = (-0.1, 0.4)  # around a 3D sensor; the floor stays out even under a small robot
_FINEST_GRID = 0.05
_RESOLUTION = Spec("resolution", float, None, "", above=0)


@dataclass(frozen=True, eq=False)
class BuiltMap:
    """Poses of different groups are unrelated. The scans are read again to merge them."""

    poses: Array  # (K, 4, 4) T_map_cloud, where the map is that of the scan's group
    groups: Array  # (K,) numbered by size, so that 0 is the largest; a skipped scan is alone in its group
    edges: tuple[Edge, ...]
    fits: Array  # (K,) the share of each scan that lies on its neighbours where they meet, or NaN
    skipped: Mapping[int, str]  # why each scan that is in no map could not be used
    voxel_size: float  # at which the scans were registered
    is_drive: bool
    positions: Array = field(repr=False)  # (K, 3) of each scan's sensor, or of its middle if that is unknown
    flat: Array = field(repr=False)  # (K,) whether each is a 2D scan
    runs: Sequence[Run] = field(repr=False)
    run_of: Array = field(repr=False)  # (K,) each scan's place in `runs`
    settings: Settings = field(repr=False)
    stamps_ns: Sequence[int | None] = field(repr=False)
    # (K,) each, and NaN where unknown: the RMS distance between a scan's surfaces and its neighbours', in the
    # scans' unit, and the share of its and their points that lies where the other sensor saw free space.
    residuals: Array = field(default_factory=lambda: np.zeros(0))
    conflicts: Array = field(default_factory=lambda: np.zeros(0))
    weak_links: tuple[WeakLink, ...] = ()
    systems: Mapping[int, CoordinateSystem | None] = field(default_factory=dict, repr=False)  # by group
    warnings: tuple[str, ...] = ()
    deskew: Sequence[str] = field(default=(), repr=False)  # for each scan of a drive, as in the setting
    # A live mapper keeps only its keyframes' points. They are the scans of this map, earlier drives' too.
    keyframes: BuiltMap | None = field(default=None, repr=False)

    @property
    def group_count(self) -> int:
        """Without the skipped scans."""
        if self.keyframes:
            return self.keyframes.group_count
        return int(self.groups.max(initial=-1)) + 1 - len(self.skipped)

    @property
    def resolution(self) -> float:
        """The default for `points` and `cloud`."""
        return self.voxel_size / (4 if self.is_drive else 2)

    @property
    def grid_resolution(self) -> float:
        """The default for `grid`."""
        return (
            _FINEST_GRID
            if (self.keyframes or self).flat.all()
            else max(_FINEST_GRID, round(self.voxel_size / 2, 2))
        )

    def __post_init__(self) -> None:
        for name in ("residuals", "conflicts"):
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.full(len(self.poses), np.nan))

    def points(self, group: int = 0, resolution: float | None = None) -> Array:
        """A group's scans as one (N, 3) cloud, with one point for each cube of edge `resolution`."""
        return self._merge(group, resolution, False, no_progress).points

    def cloud(
        self, group: int = 0, resolution: float | None = None, progress: Progress = no_progress
    ) -> CloudFile:
        """The same with the scans' attributes and coordinate system, for `io.write_cloud`."""
        return self._merge(group, resolution, True, progress)

    def grid(
        self,
        group: int = 0,
        resolution: float | None = None,
        heights: Sequence[float] = GRID_HEIGHTS,
        progress: Progress = no_progress,
    ) -> OccupancyGrid:
        """A group as a 2D map, for `io.nav2.write_map`. Points count between `heights` above their sensor."""
        drawing = self.drawing(resolution)
        for _, cloud in self.placed_scans([group], False, progress):
            drawing.add_slice(cloud, None if (self.keyframes or self).flat.all() else heights)
        return drawing.grid()

    def merger(self, resolution: float | None) -> Merger:
        """For one group's `placed_scans`. A drive's map leaves out what its scans saw through."""
        return Merger(_RESOLUTION.checked(resolution) or self.resolution, self._ghosts())

    def drawing(self, resolution: float | None) -> GridDrawing:
        return GridDrawing(_RESOLUTION.checked(resolution) or self.grid_resolution, self._ghosts())

    def _ghosts(self) -> Ghosts | None:
        return Ghosts(self.voxel_size) if self.is_drive else None

    def _merge(self, group: int, resolution: float | None, attributes: bool, progress: Progress) -> CloudFile:
        merger = self.merger(resolution)
        for _, cloud in self.placed_scans([group], attributes, progress):
            merger.add(cloud)
        return dataclasses.replace(merger.cloud(), viewpoint=None)

    def placed_scans(
        self, groups: Sequence[int], attributes: bool, progress: Progress = no_progress
    ) -> Iterator[tuple[int, CloudFile]]:
        """Each scan of these groups, after its group: cropped, de-skewed and in the group's frame."""
        if self.keyframes:
            yield from self.keyframes.placed_scans(groups, attributes, progress)
            return
        for group in groups:
            if group not in range(self.group_count):
                raise InputError(
                    f"there is no group {group!r}; the map has {self.group_count}, counted from 0"
                )
        wanted = np.isin(self.groups, groups)
        readers = itertools.chain.from_iterable(run.readers() for run in self.runs)
        stretch = None
        for scan, read in itertools.compress(enumerate(readers), wanted):
            given, group = read(attributes), int(self.groups[scan])
            cloud, pose = given.cloud, self.poses[scan]
            if self.is_drive:
                if stretch != (self.run_of[scan], group):
                    stretch, motion = (self.run_of[scan], group), MotionModel(self.flat[scan], self.settings)
                    motion.assume(self._first_sweep_motion(scan, given))
                cloud, pose = self._corrected(scan, given, motion)
            else:
                points = crop(
                    as_scan(cloud.points, "the scan", self.settings), self.settings, cloud.viewpoint
                )
                cloud = dataclasses.replace(cloud, points=points)
            if cloud.viewpoint is None:
                cloud = dataclasses.replace(cloud, viewpoint=np.zeros(3))
            yield group, usable_part(cloud).moved(pose, self.systems.get(group))
            progress("merging", scan + 1, len(self.poses))

    def _first_sweep_motion(self, scan: int, given: MapScan) -> Array | None:
        """Where no scan comes before, the step to the next one gives the motion during the sweep."""
        stamps = [stamp for stamp in self.stamps_ns[scan : scan + 2] if stamp is not None]
        if given.times is None or self.flat[scan] or len(stamps) < 2 or stamps[1] <= stamps[0]:
            return None
        if (self.groups[scan], self.run_of[scan]) != (self.groups[scan + 1], self.run_of[scan + 1]):
            return None
        share = np.ptp(given.times) * 1e9 / (stamps[1] - stamps[0])
        return motion_of(share * twist_of(inverse(self.poses[scan]) @ self.poses[scan + 1]))

    def _corrected(self, scan: int, given: MapScan, motion: MotionModel) -> tuple[CloudFile, Array]:
        """The solved poses serve as the odometry. A 2D scan is laid level, at z = 0."""
        sweep = motion.advance(given.cloud.points, self.poses[scan], given.times, given.stamp_s)
        pose, points = (
            self.poses[scan] @ inverse(sweep.T_scan_sensor),
            sweep.deskewed(*self.deskew[scan : scan + 1]),
        )
        return dataclasses.replace(given.cloud, points=points), flatten(pose) if self.flat[scan] else pose
