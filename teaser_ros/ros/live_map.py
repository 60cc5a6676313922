"""The growing map on its topics, and the proof of the robot's pose in it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from nav_msgs.msg import OccupancyGrid, Path
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from ..budget import Budget, OutOfTime
from ..errors import InputError
from ..io import nav2
from ..mapping.building.built import BuiltMap
from ..mapping.localizer import Localizer
from ..mapping.mapper import Mapper
from ..mapping.mapping_settings import MappingSettings
from ..mapping.robot import RobotFix
from ..result import CertificateStatus, PoseCertificate
from . import geometry, visuals
from .maps import grid_message
from .outputs import LATCHED
from .proofs import Proofs
from .queues import Job, Worker, one_step
from .shared import Shared

_REST = 4.0  # times the last drawing's duration, so that a large map takes a fifth of a core at most
_UNASKED = PoseCertificate(detail="while mapping, a pose is proved only for a subscriber")


@dataclass(eq=False)
class _View:
    is_wanted: Callable[[], object]
    draw: Callable[[BuiltMap, Header], None]
    version: object = None  # of the map that it last showed


class LiveMap:
    """Each view is drawn anew when the map has changed, but only while it has a subscriber."""

    def __init__(self, shared: Shared, mapper: Mapper, proofs: Proofs) -> None:
        self._shared, self._mapper, self._proofs = shared, mapper, proofs
        self._worker = Worker("drawing", shared.fault)
        self.drawn = self._keyframes = 0
        self._rested_at = 0.0
        self._last: tuple[RobotFix, int] | None = None  # the last accepted scan, and its stamp
        self._proof: list[tuple[PoseCertificate, int]] = []  # a new list voids one that is on its way
        self._proving = _View(proofs.is_wanted, self._prove)
        self._views = [
            self._topic(OccupancyGrid, "map", self._grid_message),
            self._topic(Path, "~/path", visuals.keyframe_path),
            self._topic(MarkerArray, "~/loops", visuals.loop_markers),
            self._topic(PointCloud2, "~/map", self._cloud_message),
            self._proving,
        ]

    def note(self, found: RobotFix, stamp_ns: int) -> tuple[PoseCertificate | None, float | None]:
        """Take the scan that the mapper has just had, and give the newest proof with its age."""
        placed = self._mapper.records[-1].placed
        self._keyframes += bool(placed and placed.is_keyframe)
        if found.fix.accepted:
            self._last = found, stamp_ns
        if not self._proof:
            return None if self._proofs.is_wanted() else _UNASKED, None
        proof, proved_ns = self._proof[0]
        return proof, (stamp_ns - proved_ns) / 1e9

    def forget_proof(self) -> None:
        self._last, self._proof = None, []

    def follow(self) -> None:
        """Begin a drawing if one is due."""
        options = self._options
        if self._worker.load() or time.monotonic() < self._rested_at or not len(self._mapper.atlas.store):
            return
        version = self._keyframes, options.grid_resolution, options.grid_low_m, options.grid_high_m
        if self._last and not self._proof:
            self._proving.version = None
        if due := [view for view in self._views if view.version != version and view.is_wanted()]:
            self._worker.offer("map", Job(one_step(lambda: self._draw(due, version)), self._fail))

    def close(self, timeout_s: float) -> bool:
        return self._worker.close(timeout_s)

    @property
    def _options(self) -> MappingSettings:
        return cast(MappingSettings, self._shared.options)

    def _topic(self, kind: type, name: str, make: Callable[[BuiltMap, Header], Any]) -> _View:
        topic = self._shared.node.create_publisher(kind, name, LATCHED)
        return _View(topic.get_subscription_count, lambda built, header: topic.publish(make(built, header)))

    # The rest runs on the worker.

    def _draw(self, due: list[_View], version: object) -> None:
        began = time.monotonic()
        try:
            built = self._mapper.keyframe_map()
            header = geometry.header(self._shared.node.get_clock().now().nanoseconds, self._options.map_frame)
            for view in due:
                view.version = version
                try:
                    view.draw(built, header)
                except (
                    InputError
                ) as error:  # such as a grid with too many cells, which must not stop the rest
                    self._fail(error)
            self.drawn += 1
        finally:
            now = time.monotonic()
            self._rested_at = now + max(self._options.map_period_s, _REST * (now - began))

    def _grid(self, built: BuiltMap) -> nav2.OccupancyGrid:
        options = self._options
        return built.grid(0, options.grid_resolution, (options.grid_low_m, options.grid_high_m), self._go_on)

    def _grid_message(self, built: BuiltMap, header: Header) -> OccupancyGrid:
        return grid_message(self._grid(built), header)

    def _cloud_message(self, built: BuiltMap, header: Header) -> PointCloud2:
        return visuals.map_cloud(header, built.cloud(progress=self._go_on).points)

    def _prove(self, built: BuiltMap, _: Header) -> None:
        """A loop may have moved the map since that scan. The proof then fails, and the next one is made."""
        proofs, last = self._proof, self._last
        if last is None:
            return
        found, stamp_ns = last
        try:
            site = built.cloud(progress=self._go_on).points
            localizer = Localizer(site, settings=self._mapper.settings, threads=1)
            budget = Budget(cancel=self._shared.cancel)
            proof = localizer.certify(found.points, found.fix.T_map_sensor, budget=budget)
        except InputError as error:  # the map is still too small
            proof = PoseCertificate(CertificateStatus.INCONCLUSIVE, detail=str(error))
        proofs[:] = [(proof, stamp_ns)]

    def _go_on(self, *_: object) -> None:
        if self._shared.cancel.is_set():
            raise OutOfTime

    def _fail(self, error: Exception) -> None:
        if self._shared.cancel.is_set():
            return
        if isinstance(error, InputError):
            self._shared.warn("drawing", f"the map cannot be drawn: {error}")
        else:
            self._shared.fault(error)
