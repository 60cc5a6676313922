"""What the two nodes are given: a robot with a 2D laser that drives round and round a generated office."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from diagnostic_msgs.msg import KeyValue
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.parameter import Parameter
from sensor_msgs.msg import PointCloud2
from teaser_ros_interfaces import srv
from teaser_ros_interfaces.msg import Correspondences
from tf2_msgs.msg import TFMessage

from examples.common import cloud_message
from teaser_ros import simulation
from teaser_ros.geometry import apply, inverse, quaternion_from_rotation
from teaser_ros.ros import geometry
from teaser_ros.ros.localization import LocalizationNode
from teaser_ros.ros.node import RegistrationNode

from .rig import Rig, running

# The name of an input's kind, and the function that gives it to the node and says whether it was accepted.
Input = tuple[str, Callable[[], bool]]

BEAMS, LAP = 180, 200  # a lap is this many scans
MATCHES, WRONG_MATCHES = 12, 2
KEPT_KEYFRAMES, KEYFRAME_STRIDE = 40, 17  # the older ones are removed; one is made every so many scans
# For ten rounds. Both certificates in every round would more than double the run's time.
CERTIFICATES = [("branch_and_bound", "auto"), *3 * [("branch_and_bound", "never")], *6 * [("none", "never")]]
KIDNAP_EVERY, INITIAL_POSE_EVERY = 2000, 500  # scans
_ANGLES = np.linspace(-math.pi, math.pi, BEAMS, endpoint=False)
_T_BASE_LASER = simulation.pose(0.2, 0, 0.25)
_office = functools.cache(simulation.office)


def place(step: int) -> np.ndarray:
    """`T_map_base` on an ellipse along the free middle of the office."""
    turn = math.tau * step / LAP
    return simulation.pose(2.5 * math.cos(turn), 0.6 * math.sin(turn), 0, math.degrees(turn) + 90)


@functools.cache
def ranges(step: int) -> np.ndarray:
    pose = place(step) @ _T_BASE_LASER
    rays = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES])
    return np.random.default_rng(step).normal(_office().ranges(pose[:3, 3], rays @ pose[:3, :3].T), 0.01)


def points(step: int) -> np.ndarray:
    return ranges(step % LAP)[:, None] * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES])


def _matches(seed: int) -> Correspondences:
    """Landmarks on the floor, of which the first few are matched wrongly."""
    rng = np.random.default_rng(seed)
    source = rng.uniform(-5, 5, (MATCHES, 3)) * [1, 1, 0]
    target = apply(place(seed), source) + rng.normal(0, 0.005, source.shape) * [1, 1, 0]
    target[:WRONG_MATCHES, :2] = rng.uniform(-5, 5, (WRONG_MATCHES, 2))
    return Correspondences(
        source_frame_id="robot",
        source=list(map(geometry.point, source)),
        target=list(map(geometry.point, target)),
        noise_bounds=[0.03],
    )


def registration() -> Iterator[tuple[Rig, Input]]:
    with running(RegistrationNode, motion="planar", voxel_size=0.1, pairing="previous_scan") as rig:
        client = _SlamClient(rig)
        rig.publish("source", client.cloud(0))
        mix = {  # of each round of 200 inputs; whatever takes a cloud costs ten times as much as matches
            "scan": (client.scan, 10),
            "malformed scan": (client.malformed_scan, 6),
            "matches": (client.matches, 80),
            "register_correspondences": (client.register_matches, 94),
            "register_clouds": (client.register_clouds, 1),
            "add_keyframe": (client.add_keyframe, 3),
            "replace a keyframe": (client.replace_keyframe, 1),
            "remove_keyframes": (client.remove_keyframes, 3),
            "close_loop": (client.close_loop, 1),
            "find_loops": (client.find_loops, 1),
        }
        for _ in range(KEPT_KEYFRAMES):
            client.add_keyframe()
        turns = [(kind, give) for kind, (give, times) in mix.items() for _ in range(times)]
        order = np.random.default_rng(0).permutation(len(turns))
        for certifier, proving in itertools.cycle(CERTIFICATES):
            changes = [Parameter("certifier", value=certifier), Parameter("pose_certificate", value=proving)]
            assert rig.node.set_parameters_atomically(changes).successful
            for index in order:
                yield rig, turns[index]


class _SlamClient:
    def __init__(self, rig: Rig) -> None:
        self._rig, self._step, self._oldest, self._newest = rig, 0, 0, -1
        self._matches = itertools.cycle(map(_matches, range(50)))

    def cloud(self, step: int) -> PointCloud2:
        return cloud_message(points(step), "laser", self._rig.now_ns)

    def scan(self) -> bool:
        self._step += 1
        return self._rig.attempt("source", self.cloud(self._step))

    def malformed_scan(self) -> bool:
        message = self.cloud(self._step)
        message.width += 1
        return self._rig.attempt("source", message)

    def matches(self) -> bool:
        return self._rig.attempt("correspondences", self._next_matches())

    def register_matches(self) -> bool:
        request = srv.RegisterCorrespondences.Request(correspondences=self._next_matches())
        return self._rig.call("register_correspondences", request).result.accepted

    def register_clouds(self) -> bool:
        request = srv.RegisterClouds.Request(source=self.cloud(self._step + 2), target=self.cloud(self._step))
        return self._rig.call("register_clouds", request).result.accepted

    def add_keyframe(self) -> bool:
        self._newest += 1
        return self.replace_keyframe()

    def replace_keyframe(self) -> bool:
        step = KEYFRAME_STRIDE * self._newest
        pose = place(step) @ _T_BASE_LASER
        odometry = " ".join(map(str, [*pose[:3, 3], *quaternion_from_rotation(pose[:3, :3])]))
        options = [KeyValue(key="odometry", value=odometry), KeyValue(key="replace", value="true")]
        request = srv.AddKeyframe.Request(id=self._newest, cloud=self.cloud(step), options=options)
        return self._rig.call("add_keyframe", request).success

    def remove_keyframes(self) -> bool:
        ids = list(range(self._oldest, self._newest + 1 - KEPT_KEYFRAMES))
        self._oldest += len(ids)
        return self._rig.call("remove_keyframes", srv.RemoveKeyframes.Request(ids=ids)).success

    def close_loop(self) -> bool:
        a_lap_before = self._newest - round(LAP / KEYFRAME_STRIDE)
        request = srv.CloseLoop.Request(query_id=self._newest, candidate_ids=[a_lap_before])
        return self._rig.call("close_loop", request).results[0].result.accepted

    def find_loops(self) -> bool:
        return bool(self._rig.call("find_loops", srv.FindLoops.Request(query_id=self._newest)).loops)

    def _next_matches(self) -> Correspondences:
        message = next(self._matches)
        message.header = geometry.header(self._rig.now_ns, "table")
        return message


def localization() -> Iterator[tuple[Rig, Input]]:
    with running(LocalizationNode, base_frame="base", correction_rate_hz=2.0, remember_pose=False) as rig:
        robot = _Robot(rig)
        for count in itertools.count(1):
            if count % KIDNAP_EVERY == KIDNAP_EVERY // 8:
                yield rig, ("scan after a kidnap", robot.kidnap)
            elif count % INITIAL_POSE_EVERY == 0:
                yield rig, ("initial pose and scan", robot.initial_pose)
            else:
                yield rig, ("scan", robot.scan)


class _Robot:
    """Its odometry overstates each step by 2%, and veers to the left."""

    def __init__(self, rig: Rig) -> None:
        self._rig, self._step, self._T_odom_base = rig, 0, np.eye(4)
        self._moves = [inverse(place(step)) @ place(step + 1) for step in range(LAP)]
        for move in self._moves:
            move[:3] = move[:3] @ simulation.pose(*0.02 * move[:3, 3], yaw_deg=0.05)
        seen = [apply(place(step) @ _T_BASE_LASER, points(step)) for step in range(0, LAP, 5)]
        rig.publish("target", cloud_message(np.vstack(seen) * [1, 1, 0], "map"))
        mount = geometry.transform_stamped(_T_BASE_LASER, 0, "base", "laser")
        rig.publish("/tf_static", TFMessage(transforms=[mount]))
        rig.run_until(lambda: rig.node.status()[1]["maps_loaded"])

    def scan(self) -> bool:
        self._T_odom_base = self._T_odom_base @ self._moves[self._step]
        self._step, now_ns = (self._step + 1) % LAP, self._rig.now_ns
        odometry = geometry.transform_stamped(self._T_odom_base, now_ns, "odom", "base")
        self._rig.publish("/tf", TFMessage(transforms=[odometry]))
        return self._rig.attempt("source", cloud_message(points(self._step), "laser", now_ns))

    def kidnap(self) -> bool:
        self._step = (self._step + LAP // 3) % LAP
        return self.scan()

    def initial_pose(self) -> bool:
        """As a user would give it in RViz: a little off."""
        guess = place(self._step) @ simulation.pose(0.2, -0.1, 0, yaw_deg=5)
        pose = geometry.pose_with_covariance(guess, np.diag([0.25, 0.25, 0, 0, 0, 0.07]))
        header = geometry.header(self._rig.now_ns, "map")
        self._rig.publish("initialpose", PoseWithCovarianceStamped(header=header, pose=pose))
        return self.scan()
