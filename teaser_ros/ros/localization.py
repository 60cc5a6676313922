"""The localization node: scans and a map in, map -> odom and the robot's pose out."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from ..arrays import Array
from ..errors import InputError
from ..io.pointcloud2 import frame_name, stamp_ns
from ..mapping.localizer import Localizer
from ..mapping.parameters import NodeSettings, ParameterSet
from ..mapping.robot import RobotFix
from ..mapping.robot_settings import LOCALIZATION
from ..result import Reason
from . import geometry
from .maps import LoadedMap, Maps
from .robot_node import LOST, NO_MAP, TRACKING, RobotNode
from .saved_pose import SavedPose, default_path, map_id

# Nav2's simple commander sends its initial pose every second, until it hears a pose.
_REPEATED_WITHIN_S = 3.0
_SCANS_FOR_A_SAVED_POSE = 30  # in which it is either accepted or of no use


class LocalizationNode(RobotNode):
    """It gives the robot's scans a map, and takes initial poses."""

    job = "localization"
    uses_frames_of_maps = True

    def __init__(self, parameters: ParameterSet = LOCALIZATION, **arguments: Any) -> None:
        super().__init__(parameters, **arguments)
        self.maps = Maps(self.shared, self.on_new_map, self.uses_frames_of_maps)
        self.saved_pose, self._map_id = self._open_pose_file(), ""
        self._map_settings = self._settings_of_map()
        self._last_given: tuple[Any, float] = None, -math.inf  # an initial pose, and when it came
        self._scans_for_saved_pose = 0
        self.create_subscription(PoseWithCovarianceStamped, "initialpose", self.on_initial_pose, 10)
        self.shared.parameters.check = self._check_parameters
        self.restart()
        self.begin()
        self.load_map_file()

    @property
    def remembers_pose(self) -> bool:
        """A replay starts where its bag does, and must not replace the robot's own pose."""
        return self.options.remember_pose and not self.options.lossless

    @property
    def listens_for_maps(self) -> bool:
        return True

    @property
    def knows_a_pose(self) -> bool:
        """It tracks the robot, or has not yet had the time to try the saved pose."""
        return self.state == TRACKING or self._scans_for_saved_pose > 0

    @property
    def is_preparing(self) -> bool:
        return super().is_preparing or self.maps.is_loading

    def engine(self) -> tuple[Localizer, str] | None:
        current = self.maps.current
        return (current.localizer, current.frame) if current else None

    def stop(self, timeout_s: float) -> bool:
        ended = super().stop(timeout_s)
        return self.saved_pose.close(0.5) and self.maps.close(0.05) and ended

    def on_tick(self) -> None:
        super().on_tick()
        if self.listens_for_maps:
            self.maps.input.follow()
        else:
            self.maps.input.close()

    def load_map_file(self) -> None:
        if self.options.map:
            self.maps.load_file(self.options.map)

    def _open_pose_file(self) -> SavedPose:
        given = self.options.pose_file
        usual = default_path(self.get_fully_qualified_name(), os.environ.get("ROS_DOMAIN_ID") or "0")
        path = Path(given).expanduser() if given else usual
        return SavedPose(path, functools.partial(self.shared.warn, "saved pose"), is_ours=not given)

    def _check_parameters(self, values: dict[str, Any]) -> None:
        """A map is read later, but the caller can be told at once that there is no such file."""
        if values.get("map") and not os.path.exists(os.path.expanduser(values["map"])):
            raise InputError(f"the map file {values['map']!r} does not exist")

    def on_parameters(self, before: NodeSettings) -> None:
        if "map" in self.shared.parameters.just_set and self.options.map:
            self.load_map_file()
        elif self._settings_of_map() != self._map_settings:
            self.maps.rebuild()
        self._map_settings = self._settings_of_map()
        if self.options.odom_frame != before.odom_frame and self.robot.has_begun:  # it would seem to leap
            self.relocalize()

    def _settings_of_map(self) -> tuple[Any, ...]:
        return self.shared.settings, self.options.map_frame, self.options.lossless

    def status(self) -> tuple[list[str], dict[str, object]]:
        (warnings, values), maps = super().status(), self.maps
        if maps.trouble:
            warnings.insert(0, maps.trouble)
        elif maps.current is None and self.state == NO_MAP:
            wanted = f"give map:=FILE, or publish one on {maps.input.topic}"
            warnings.insert(0, "loading the map" if maps.is_loading else f"no map; {wanted}")
        return warnings, {
            **values,
            "map": maps.current.source.name if maps.current else "none",
            "maps_loaded": maps.loaded,
            "target_qos": maps.input.qos,
        }

    def relocalize(self) -> None:
        self._last_given, self._scans_for_saved_pose = (None, -math.inf), 0
        super().relocalize()

    def on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        """A pose that keeps coming counts once, or it would start the search afresh each time."""
        frame, current = frame_name(message.header.frame_id), self.maps.current
        map_frame = current.frame if current else self.options.map_frame
        try:
            if frame not in ("", map_frame):
                raise InputError(f"the pose is in the frame {frame!r}, not the map's, {map_frame!r}")
            T_map_base = geometry.from_pose(message.pose.pose)
            (before, then), self._last_given = self._last_given, (message.pose, time.monotonic())
            if before == message.pose and time.monotonic() - then < _REPEATED_WITHIN_S:
                return
            T_odom_base = self._odometry_at(stamp_ns(message.header))
            with self.lock:
                self.robot.place(T_map_base, np.reshape(message.pose.covariance, (6, 6)), T_odom_base)
                self.restart()
        except InputError as error:
            self.shared.refusal(error, self.resolve_topic_name("initialpose"))
            return
        x, y, _ = T_map_base[:3, 3]
        self.get_logger().info(f"Starting from the given pose, at x {x:.2f}, y {y:.2f}")

    def _odometry_at(self, wanted_ns: int) -> Array | None:
        """`T_odom_base` at that time, or else the latest, as for a stamp that is ahead of the odometry."""
        for base in self.robot.possible_bases(self.options):
            for time_ns in (wanted_ns, 0):
                with contextlib.suppress(InputError):
                    return self.frames.find(self.options.odom_frame, base, time_ns, wait=False)
        return None

    # The rest runs on the solver's thread.

    def on_new_map(self, old: LoadedMap | None, new: LoadedMap) -> None:
        self._map_id = map_id(new.localizer.points)
        saved = self.saved_pose.read(self._map_id) if old is None and self.remembers_pose else None
        if saved is not None and self.robot.suggest(saved):
            self._scans_for_saved_pose = _SCANS_FOR_A_SAVED_POSE
            self.get_logger().info(f"Trying the saved pose, at x {saved[0, 3]:.2f}, y {saved[1, 3]:.2f}")
        if old is not None and old.frame == new.frame:
            self.robot.resume()
        else:
            self.restart()

    def on_fix(self, found: RobotFix) -> None:
        self._scans_for_saved_pose -= 1
        if self.remembers_pose and found.T_map_base is not None:
            self.saved_pose.keep(self._map_id, found.T_map_base)
        elif found.fix.state == LOST and found.fix.reason is not Reason.TOO_FEW_POINTS:
            self.saved_pose.forget()
