"""The localization node: scans and a map in, map -> odom and the robot's pose out."""

from __future__ import annotations

import os
import threading
import time
from typing import Any, cast

import numpy as np
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from sensor_msgs.msg import LaserScan, PointCloud2
from std_msgs.msg import String
from std_srvs.srv import Trigger

from ..errors import InputError
from ..io.pointcloud2 import frame_name
from ..io.sweeps import Sweep, decode_sweep
from ..mapping.parameters import NodeSettings
from ..mapping.robot import Robot, RobotFix
from ..mapping.robot_settings import LOCALIZATION, RobotSettings
from ..result import Reason
from . import geometry, visuals
from .base import TeaserNode
from .maps import Map, Maps
from .outputs import LATCHED
from .queues import Job, one_step
from .subscriptions import Input

_NO_MAP, _SEARCHING, _TRACKING = "no_map", "searching", "tracking"
_OF_REGISTRATION = (
    "correspondences_received",
    "calls",
    "busy_calls",
    "certificate_status",
    "certificate_gap",
)


class LocalizationNode(TeaserNode):
    """Callbacks only queue. The solver's thread tracks, and the localizer searches on a thread of its own."""

    job = "localization"

    def __init__(self, **arguments: Any) -> None:
        super().__init__(LOCALIZATION, **arguments)
        self._robot = Robot(self.frames.find_if_joined)
        self._maps = Maps(self.shared, self._on_new_map)
        self._scans = Input(self.shared, "source", (PointCloud2, LaserScan), self._on_scan)
        # Whatever starts the search afresh takes this lock, and voids the answer that is on its way.
        self._lock, self._restarts = threading.RLock(), 0
        self._last: RobotFix | None = None
        self._last_stamp_ns = self._time_jumps = 0
        self._map_settings = self._settings_of_map()
        self._state = ""
        self._state_topic = self.create_publisher(String, "~/state", LATCHED)
        self._pose = self.create_publisher(PoseWithCovarianceStamped, "~/pose", 100)
        self._candidates = self.create_publisher(PoseArray, "~/candidates", 1)
        self._aligned = self.create_publisher(PointCloud2, "~/aligned", 1)
        self.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_initial_pose, 10)
        self.create_service(Trigger, "~/relocalize", self._on_relocalize)
        self._set_state(_NO_MAP)
        self.shared.parameters.check = self._check_parameters
        self.frames.listen()
        self.begin()
        if self.options.map:
            self._maps.load_file(self.options.map)

    @property
    def options(self) -> RobotSettings:
        return cast(RobotSettings, self.shared.options)

    @property
    def is_preparing(self) -> bool:
        return super().is_preparing or self._maps.is_loading

    def stop(self, timeout_s: float) -> bool:
        self.shared.solver.clear("source")
        return super().stop(timeout_s) and self._maps.close(0.05)

    def on_tick(self) -> None:
        self._scans.follow()
        self._maps.input.follow()

    def _check_parameters(self, values: dict[str, Any]) -> None:
        """A map is read later, but the caller can be told at once that there is no such file."""
        if values.get("map") and not os.path.isfile(os.path.expanduser(values["map"])):
            raise InputError(f"the map file {values['map']!r} does not exist")

    def on_parameters(self, before: NodeSettings) -> None:
        if "map" in self.shared.parameters.just_set and self.options.map:
            self._maps.load_file(self.options.map)
        elif self._settings_of_map() != self._map_settings:
            self._maps.rebuild()
        self._map_settings = self._settings_of_map()
        if self.options.odom_frame != before.odom_frame:  # the odometry would seem to leap
            self._restart()
            self._robot.relocalize()

    def _settings_of_map(self) -> tuple[Any, ...]:
        return self.shared.settings, self.options.map_frame, self.options.lossless

    def on_clock_jump(self, now_ns: int) -> None:
        """If the stamps told of it first, nothing happens twice."""
        if now_ns < self._last_stamp_ns - self.options.time_jump_s * 1e9:
            self._time_went_back()
        else:
            self._forget_time()

    def status(self) -> tuple[list[str], dict[str, object]]:
        # The counts are read first, so that the rest is never older than the scans that they include.
        counts = {
            key: value for key, value in self.shared.health.values().items() if key not in _OF_REGISTRATION
        }
        health, maps, last = self.shared.health, self._maps, self._last
        warnings = [maps.trouble] if maps.trouble else []
        if maps.current is None and not warnings:
            wanted = f"give map:=FILE, or publish one on {maps.input.topic}"
            warnings.append("loading the map" if maps.is_loading else f"no map; {wanted}")
        elif self._state not in (_TRACKING, _NO_MAP):
            warnings.append(self._state)
        warnings += health.silences(self.options, {"source": self._scans.topic}) + health.troubles()
        return warnings, {
            "state": self._state,
            "map": maps.current.source.name if maps.current else "none",
            "maps_loaded": maps.loaded,
            "base_frame": last.base_frame if last else "none",
            "odometry": str(bool(last and last.has_odometry)).lower(),
            "alternatives": len(last.fix.alternatives) if last else 0,
            **counts,
            "waiting": self.shared.solver.waiting("source"),
            "time_jumps": self._time_jumps,
            **{f"{item.name}_qos": item.qos for item in (self._scans, maps.input)},
        }

    def _on_scan(self, message: Any) -> None:
        arrived, shared = time.monotonic(), self.shared
        shared.health.heard("source")
        try:
            sweep = decode_sweep(message, shared.settings.max_points)
        except InputError as error:
            shared.refusal(error, self._scans.topic)
            return
        if 0 < sweep.stamp_ns < self._last_stamp_ns - self.options.time_jump_s * 1e9:
            self._time_went_back()
        self._last_stamp_ns = sweep.stamp_ns or self._last_stamp_ns
        job = Job(
            one_step(lambda: self._localize(sweep, arrived)),
            self._on_failure,
            sweep.points.nbytes,
        )
        shared.queue("source", job)

    def _on_failure(self, error: Exception) -> None:
        self.shared.refusal(error, self._scans.topic)

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        frame, current = frame_name(message.header.frame_id), self._maps.current
        map_frame = current.frame if current else self.options.map_frame
        try:
            if frame not in ("", map_frame):
                raise InputError(f"the pose is in the frame {frame!r}, not the map's, {map_frame!r}")
            T_map_base = geometry.from_pose(message.pose.pose)
            with self._lock:
                self._robot.place(T_map_base, np.reshape(message.pose.covariance, (6, 6)), self._odometry())
                self._restart()
        except InputError as error:
            self.shared.refusal(error, self.resolve_topic_name("initialpose"))
            return
        x, y, _ = T_map_base[:3, 3]
        self.get_logger().info(f"Starting from the given pose, at x {x:.2f}, y {y:.2f}")

    def _odometry(self) -> Any:
        """The latest `T_odom_base`, or None."""
        try:
            return self.frames.find(
                self.options.odom_frame, self._robot.base_frame(self.options), 0, wait=False
            )
        except InputError:
            return None

    def _on_relocalize(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        with self._lock:
            self._robot.relocalize()
            self._restart()
        response.success = self._maps.current is not None
        response.message = "Searching the whole map." if response.success else "There is no map yet."
        return response

    def _time_went_back(self) -> None:
        self.get_logger().info("Time went back; starting afresh")
        self._time_jumps += 1
        self._last_stamp_ns = 0
        self.shared.health.count("dropped", self.shared.solver.clear("source"))
        with self._lock:
            self._robot.relocalize()
            self._restart()
            self._forget_time()

    def _forget_time(self) -> None:
        """A transform from before would now lie in the future, and stall every TF listener."""
        self.frames.forget()
        self.correction.forget()

    def _restart(self) -> None:
        with self._lock:
            self._restarts += 1
            if self._maps.current is not None:
                self._set_state(_SEARCHING)

    def _set_state(self, state: str, why: str = "") -> None:
        if state != self._state:
            self._state = state
            self._state_topic.publish(String(data=state))
            if state == "lost":
                self.get_logger().warning(f"Lost, and searching the whole map. {why}".strip())
            elif state != _NO_MAP:
                self.get_logger().info(state.capitalize())

    # The rest runs on the solver's thread.

    def _on_new_map(self, old: Map | None, new: Map) -> None:
        if old is not None and old.frame == new.frame:
            self._robot.change_map()
        else:
            self.correction.forget()
            self._restart()

    def _localize(self, sweep: Sweep, arrived: float) -> None:
        current, health = self._maps.current, self.shared.health
        if current is None:
            health.count("dropped")
            return
        self.frames.wait_for_tree()
        restarts = self._restarts
        found = self._last = self._robot.update(current.localizer, sweep, self.options)
        with self._lock:
            if restarts == self._restarts:
                self._publish(found, current.frame, sweep.stamp_ns or self.get_clock().now().nanoseconds)
        fix = found.fix
        health.attempt(fix.accepted, str(fix.reason), time.monotonic() - arrived)
        health.count("failed_lookups", len(found.troubles))
        for kind in ("odometry", "base"):
            self.shared.warn_while(kind, found.troubles.get(kind))
        if fix.accepted:
            health.mended("verdict")
        elif health.trouble("verdict", text := f"the last scan was refused ({fix.reason}): {fix.message}"):
            if fix.state == _TRACKING or fix.reason is Reason.TOO_FEW_POINTS:
                self.get_logger().warning(text)
            else:  # a search refuses scans until it has ended
                self.get_logger().info(text)

    def _publish(self, found: RobotFix, map_frame: str, stamp_ns: int) -> None:
        fix, header = found.fix, geometry.header(stamp_ns, map_frame)
        if found.T_map_odom is not None:
            self.correction.offer(found.T_map_odom, map_frame, stamp_ns)
        if found.T_map_base is not None:
            on_tf = self.options.publish_tf and not self.options.correct_odometry
            if on_tf and self.frames.may_send(map_frame, found.base_frame, stamp_ns):
                self.frames.send(found.T_map_base, stamp_ns, map_frame, found.base_frame)
            pose = geometry.pose_with_covariance(found.T_map_base, found.covariance)
            self._pose.publish(PoseWithCovarianceStamped(header=header, pose=pose))
        self._set_state(str(fix.state), fix.message)
        if self._candidates.get_subscription_count():
            rivals = [rival.T_target_source for rival in fix.alternatives]
            poses = [geometry.pose(pose) for pose in (fix.T_map_sensor, *rivals)] if rivals else []
            self._candidates.publish(PoseArray(header=header, poses=poses))
        if fix.accepted and self._aligned.get_subscription_count():
            self._aligned.publish(visuals.aligned_cloud(header, found.points, fix.T_map_sensor))
