"""What a node needs that places a robot's scans: the state, the pose, map -> odom, and failing safe."""

from __future__ import annotations

import contextlib
import threading
import time
from collections import deque
from typing import Any, cast

from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from rclpy.qos import QoSProfile
from sensor_msgs.msg import LaserScan, MultiEchoLaserScan, PointCloud2
from std_msgs.msg import String
from std_srvs.srv import Trigger

from ..errors import InputError
from ..io.sweeps import TimedCloud, decode_sweep
from ..mapping.parameters import ParameterSet
from ..mapping.robot import Engine, LateTransform, Robot, RobotFix
from ..mapping.robot_settings import RobotSettings
from ..result import Reason
from . import geometry, visuals
from .base import TeaserNode
from .outputs import LATCHED
from .queues import Job, one_step
from .subscriptions import Input
from .watchdog import Watchdog

NO_MAP, SEARCHING, TRACKING, LOST = "no_map", "searching", "tracking", "lost"
_OF_REGISTRATION = (
    "correspondences_received",
    "calls",
    "busy_calls",
    "certificate_status",
    "certificate_gap",
)


class RobotNode(TeaserNode):
    """Callbacks only queue, and the solver's thread tracks. TF is renewed only while the robot is tracked."""

    pose_topic, pose_qos = "~/pose", QoSProfile(depth=100)
    builds_map = False

    def __init__(self, parameters: ParameterSet, **arguments: Any) -> None:
        super().__init__(parameters, **arguments)
        self.robot = Robot(self.frames.find_if_joined, builds_map=self.builds_map)
        self.scans = Input(self.shared, "source", (PointCloud2, LaserScan, MultiEchoLaserScan), self._on_scan)
        # Whatever starts the search afresh takes this lock, and voids the answer that is on its way.
        self.lock, self._restarts = threading.RLock(), 0
        self.state = self._reported_state = self._why_lost = ""
        self._watchdog = Watchdog()
        self._placed: deque[tuple[str, int]] = deque(maxlen=16)  # the frames and stamps of accepted scans
        self._last: RobotFix | None = None
        self._last_stamp_ns = self._time_jumps = 0
        self._state_topic = self.create_publisher(String, "~/state", LATCHED)
        self._pose = self.create_publisher(PoseWithCovarianceStamped, self.pose_topic, self.pose_qos)
        self._candidates = self.create_publisher(PoseArray, "~/candidates", 1)
        self._aligned = self.create_publisher(PointCloud2, "~/aligned", 1)
        self.create_service(Trigger, "~/relocalize", self._on_relocalize)
        self.frames.listen()

    # What a subclass fills in.

    def engine(self) -> tuple[Engine, str] | None:
        """What places the scans, and its map's frame. While there is none, scans are dropped."""
        raise NotImplementedError

    def idle_state(self) -> str:
        """The state while there is no engine."""
        return NO_MAP

    def locate(self, engine: Engine, sweep: TimedCloud) -> RobotFix:
        """Called on the solver's thread, for each scan."""
        return self.robot.update(engine, sweep, self.options)

    def on_fix(self, found: RobotFix) -> None:
        """Called on the solver's thread, after each scan's answer has been published."""

    @property
    def options(self) -> RobotSettings:
        return cast(RobotSettings, self.shared.options)

    def stop(self, timeout_s: float) -> bool:
        self.shared.solver.clear("source")
        return super().stop(timeout_s)

    def on_tick(self) -> None:
        self.scans.follow()
        with self.lock:
            if self.state in (SEARCHING, TRACKING) and (
                why := self._watchdog.alarm(self._now_s, self.options)
            ):
                self._set_state(LOST, why)
        if self.state != self._reported_state:  # a monitor should not have to wait for the next report
            self._reported_state = self.state
            self.diagnose()

    def on_clock_jump(self, now_ns: int) -> None:
        """If the stamps told of it first, nothing happens twice."""
        if now_ns < self._last_stamp_ns - self.options.time_jump_s * 1e9:
            self._time_went_back()
        else:
            self._forget_time()

    def errors(self) -> list[str]:
        lost = [f"lost: {self._why_lost}"] if self.state == LOST else []
        return lost + super().errors()

    def status(self) -> tuple[list[str], dict[str, object]]:
        # The counts are read first, so that the rest is never older than the scans that they include.
        health = self.shared.health
        counts = {key: value for key, value in health.values().items() if key not in _OF_REGISTRATION}
        last = self._last
        warnings = [] if self.state in (TRACKING, LOST, NO_MAP) else [self.state]
        return warnings + health.silences(self.options, {"source": self.scans.topic}) + health.troubles(), {
            "state": self.state,
            "base_frame": last.base_frame if last else "none",
            "odometry": str(bool(last and last.has_odometry)).lower(),
            "alternatives": len(last.fix.alternatives) if last else 0,
            **counts,
            "waiting": self.shared.solver.waiting("source"),
            "time_jumps": self._time_jumps,
            "source_qos": self.scans.qos,
        }

    def restart(self) -> None:
        """The pose is no longer known."""
        with self.lock:
            self._restarts += 1
            self._placed.clear()
            self._watchdog.feed(self._now_s)
            self._set_state(SEARCHING if self.engine() else self.idle_state())

    def relocalize(self) -> None:
        with self.lock:
            self.robot.relocalize()
            self.restart()

    @property
    def _now_s(self) -> float:
        return self.get_clock().now().nanoseconds / 1e9

    def _on_relocalize(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.relocalize()
        response.success = self.engine() is not None
        response.message = "Searching the whole map." if response.success else "There is no map yet."
        return response

    def _on_scan(self, message: Any) -> None:
        arrived, shared = time.monotonic(), self.shared
        shared.health.heard("source")
        try:
            sweep = decode_sweep(message, shared.settings.max_points)
        except InputError as error:
            self._on_failure(error)
            return
        if 0 < sweep.stamp_ns < self._last_stamp_ns - self.options.time_jump_s * 1e9:
            self._time_went_back()
        self._last_stamp_ns = sweep.stamp_ns or self._last_stamp_ns
        with self.lock:
            is_repeat = sweep.stamp_ns and (sweep.frame, sweep.stamp_ns) in self._placed
            if not is_repeat:
                self._watchdog.heard(sweep.frame, self._now_s)
            if self.state != TRACKING:
                self._watchdog.feed(self._now_s)
        if is_repeat:  # it would confirm the pose for ever
            shared.health.count("dropped")
            shared.warn("repeat", f"{self.scans.topic} repeats a scan's stamp; has its driver hung?")
        else:
            steps = one_step(lambda: self._place(sweep, arrived))
            shared.queue("source", Job(steps, self._on_failure, sweep.points.nbytes, sweep.frame))

    def _on_failure(self, error: Exception) -> None:
        if isinstance(error, LateTransform):
            self.shared.health.count("dropped")
            self.shared.warn("late", str(error))
        else:
            self.shared.refusal(error, self.scans.topic)

    def _time_went_back(self) -> None:
        self.get_logger().info("Time went back; starting afresh")
        self._time_jumps += 1
        self._last_stamp_ns = 0
        self.shared.health.count("dropped", self.shared.solver.clear("source"))
        with self.lock:
            self.relocalize()
            self._forget_time()

    def _forget_time(self) -> None:
        """A transform from before would now lie in the future, and stall every TF listener."""
        self.frames.forget()
        self.correction.forget()
        self._watchdog.feed(self._now_s)

    def _set_state(self, state: str, why: str = "") -> None:
        if state != TRACKING:
            self.correction.withdraw()
            self.proofs.withdraw()
        if state == self.state:
            return
        self._why_lost, self.state = why, state
        self._state_topic.publish(String(data=state))
        if state == LOST:
            self.get_logger().error(f"Lost, so the pose is no longer published. {why}".strip())
        elif state != NO_MAP:
            self.get_logger().info(state.capitalize())

    # The rest runs on the solver's thread.

    def _place(self, sweep: TimedCloud, arrived: float) -> None:
        health = self.shared.health
        self.frames.wait_for_tree()
        with self.lock:
            restarts, engine = self._restarts, self.engine()
        if engine is None:
            health.count("dropped")
            return
        found = self._last = self.locate(engine[0], sweep)
        with self.lock:
            if restarts == self._restarts:
                self._follow_state(found, sweep)
                self._publish(found, engine[1], sweep.stamp_ns or self.get_clock().now().nanoseconds)
                self.on_fix(found)
        fix = found.fix
        health.attempt(fix.accepted, str(fix.reason), time.monotonic() - arrived)
        health.count("failed_lookups", len(found.troubles))
        for kind in ("odometry", "base"):
            self.shared.warn_while(kind, found.troubles.get(kind))
        if fix.accepted:
            health.mended("verdict")
        elif health.trouble("verdict", text := f"the last scan was refused ({fix.reason}): {fix.message}"):
            if fix.state == TRACKING or fix.reason is Reason.TOO_FEW_POINTS:
                self.get_logger().warning(text)
            else:  # a search refuses scans until it has ended
                self.get_logger().info(text)

    def _follow_state(self, found: RobotFix, sweep: TimedCloud) -> None:
        """The engine knows nothing of the watchdog, so only an accepted scan brings `tracking` back."""
        fix = found.fix
        if fix.accepted:
            self._placed.append((sweep.frame, sweep.stamp_ns))
        if fix.accepted or fix.state != TRACKING:
            self._watchdog.feed(self._now_s)
            self._set_state(str(fix.state), fix.message)

    def _publish(self, found: RobotFix, map_frame: str, stamp_ns: int) -> None:
        fix, header = found.fix, geometry.header(stamp_ns, map_frame)
        if found.T_map_odom is not None:
            self.correction.offer(
                found.T_map_odom, map_frame, stamp_ns, self._watchdog.patience_s(self.options)
            )
        elif found.T_map_base is not None and self.options.publish_tf:
            self._send_without_odometry(found, map_frame, stamp_ns)
        if found.T_map_base is not None:
            pose = geometry.pose_with_covariance(found.T_map_base, found.covariance)
            self._pose.publish(PoseWithCovarianceStamped(header=header, pose=pose))
        self.proofs.publish(found.certificate, header, found.sensor_frame, found.certificate_age_s)
        if self._candidates.get_subscription_count():
            rivals = [rival.T_target_source for rival in fix.alternatives]
            poses = [geometry.pose(pose) for pose in (fix.T_map_sensor, *rivals)] if rivals else []
            self._candidates.publish(PoseArray(header=header, poses=poses))
        if fix.accepted and self._aligned.get_subscription_count():
            self._aligned.publish(visuals.aligned_cloud(header, found.points, fix.T_map_sensor))

    def _send_without_odometry(self, found: RobotFix, map_frame: str, stamp_ns: int) -> None:
        """The map becomes the parent of the robot's topmost frame, unless odometry has ever been that."""
        top = self.frames.tree.top_of_body(found.base_frame)
        if self.options.correct_odometry and self.frames.tree.has_moved_under_another(top):
            return
        with contextlib.suppress(InputError):
            T_base_top = self.frames.find(found.base_frame, top, 0, wait=False)
            if self.frames.may_send(map_frame, top, stamp_ns):
                self.frames.send(found.T_map_base @ T_base_top, stamp_ns, map_frame, top)
