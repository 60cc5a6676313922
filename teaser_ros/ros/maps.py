"""The localization node's map: from a file or a topic, replaced while it runs, and shown to RViz."""

from __future__ import annotations

import array
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from ..io import nav2
from ..io.pointcloud2 import decode_xyz, frame_name
from ..mapping.localizer import Localizer
from ..mapping.refusals import INTERNAL_ERROR, Refusal
from ..mapping.robot_settings import RobotSettings
from . import geometry, visuals
from .outputs import LATCHED
from .queues import Job, Worker, one_step
from .shared import Shared
from .subscriptions import Input


@dataclass(frozen=True, eq=False)
class MapSource:
    name: str  # the file or the topic
    frame: str  # empty: map_frame
    content: Any  # a path, or a PointCloud2 or OccupancyGrid message


@dataclass(frozen=True, eq=False)
class LoadedMap:
    source: MapSource
    frame: str
    localizer: Localizer
    grid: OccupancyGrid | None  # the message, if the map is a grid


class Maps:
    """`current` changes only on the solver's thread, between scans, and only to a map that is good."""

    def __init__(
        self, shared: Shared, on_change: Callable[[LoadedMap | None, LoadedMap], None], uses_frames: bool
    ) -> None:
        """Unless it `uses_frames` of the messages, each map is in map_frame."""
        self._uses_frames = uses_frames
        self._lock, self._drops = threading.Lock(), 0
        self.current: LoadedMap | None = None
        self.loaded = 0
        self.trouble = ""  # why the latest map is not in use
        self._shared, self._on_change = shared, on_change
        self._loader = Worker("maps", shared.fault)
        self._arriving: MapSource | None = None
        self._last_heard: tuple[Any, ...] = ()
        self._cloud = shared.node.create_publisher(PointCloud2, "~/map", LATCHED)
        self._grid = shared.node.create_publisher(OccupancyGrid, "~/map_grid", LATCHED)
        self.input = Input(shared, "target", (PointCloud2, OccupancyGrid), self._on_message)

    @property
    def is_loading(self) -> bool:
        return self._arriving is not None

    def load_file(self, path: str) -> None:
        self._last_heard = ()
        self._load(MapSource(path, "", Path(path).expanduser()))

    def rebuild(self) -> None:
        """Prepare the map again, for new settings."""
        if source := self._arriving or (self.current and self.current.source):
            self._load(source)

    def drop(self) -> None:
        """Free the map, and adopt none that is on its way."""
        with self._lock:
            self._drops += 1
            old, self.current, self._arriving, self._last_heard = self.current, None, None, ()
        self.input.close()
        if old is not None:
            self._shared.solver.offer("adopt", Job(one_step(old.localizer.close), self._shared.fault))

    def close(self, timeout_s: float) -> bool:
        return self._loader.close(timeout_s)

    def _on_message(self, message: Any) -> None:
        """Many map servers send the same map again and again, which must not disturb the tracking."""
        self._shared.health.heard("target")
        content = _content_of(message)
        if content != self._last_heard:
            self._last_heard = content
            frame = frame_name(message.header.frame_id) if self._uses_frames else ""
            self._load(MapSource(self.input.topic, frame, message))

    def _load(self, source: MapSource) -> None:
        """Scans wait for the first map, and in a replay for every map. Else the old one goes on."""
        self._arriving, drops = source, self._drops
        scans_wait = self.current is None or self._shared.options.lossless
        job = Job(
            one_step(lambda: self._prepare(source, scans_wait, drops)),
            lambda error: self._fail(source, error),
        )
        (self._shared.solver if scans_wait else self._loader).push("maps", job, 0)

    def _prepare(self, source: MapSource, on_solver: bool, drops: int) -> None:
        settings, options = self._shared.settings, cast(RobotSettings, self._shared.options)
        content = source.content
        if isinstance(content, OccupancyGrid):
            content = nav2.OccupancyGrid.from_message(content)
        elif isinstance(content, PointCloud2):
            content = decode_xyz(content, settings.max_points)
        elif nav2.is_map(content):
            content = nav2.read_map(content)
        # In a replay no scan is late, so a search need not run beside the scans.
        localizer = Localizer(content, settings=settings, background=not options.lossless)
        frame = source.frame or options.map_frame
        header = geometry.header(self._shared.node.get_clock().now().nanoseconds, frame)
        grid = grid_message(content, header) if isinstance(content, nav2.OccupancyGrid) else None
        new = LoadedMap(source, frame, localizer, grid)
        self._show(new, header)
        if on_solver:
            self._adopt(new, drops)
        else:
            self._shared.solver.offer(
                "adopt", Job(one_step(lambda: self._adopt(new, drops)), self._shared.fault)
            )

    def _adopt(self, new: LoadedMap, drops: int) -> None:
        with self._lock:
            if drops != self._drops:
                new.localizer.close()
                return
            old, self.current = self.current, new
        size = f"{len(new.localizer.points):,} points in {'2D' if new.localizer.planar else '3D'}"
        self._shared.node.get_logger().info(f"Using the map {new.source.name}: {size}, frame {new.frame!r}")
        self._on_change(old, new)
        self.loaded += 1
        self._settle(new.source, "")
        if old is not None:
            old.localizer.close()

    def _fail(self, source: MapSource, error: Exception) -> None:
        refusal = Refusal.of(error)
        if refusal.reason == INTERNAL_ERROR:
            self._shared.fault(error)
        self._shared.health.count("invalid_inputs")
        cause = str(refusal).removeprefix(f"{source.name}: ")
        outcome = f"; still using the last good one, {self.current.source.name}" if self.current else ""
        self._settle(source, f"cannot use the map {source.name}: {cause}{outcome}")
        self._shared.node.get_logger().error(self.trouble)

    def _settle(self, source: MapSource, trouble: str) -> None:
        self.trouble = trouble
        if self._arriving is source:
            self._arriving = None

    def _show(self, new: LoadedMap, header: Header) -> None:
        self._cloud.publish(visuals.map_cloud(header, new.localizer.points))
        if new.grid is not None:
            self._grid.publish(new.grid)


def grid_message(grid: nav2.OccupancyGrid, header: Header) -> OccupancyGrid:
    message = OccupancyGrid(header=header, data=array.array("b", grid.values().tobytes()))
    message.info.map_load_time = message.header.stamp
    message.info.height, message.info.width = grid.occupied.shape
    message.info.resolution = grid.resolution
    message.info.origin = geometry.pose(grid.T_map_grid)
    return message


def _content_of(message: Any) -> tuple[Any, ...]:
    """All of a map's message but its times."""
    if isinstance(message, OccupancyGrid):
        layout = [message.info.width, message.info.resolution, message.info.origin]
    else:
        layout = [message.width, message.point_step, message.fields]
    return type(message), message.header.frame_id, layout, message.data
