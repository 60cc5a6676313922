"""What the node publishes for each input: the pose at once, and the full report after its certificate."""

from __future__ import annotations

import threading
from dataclasses import dataclass

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from teaser_ros_interfaces.msg import Registration
from visualization_msgs.msg import MarkerArray

from ..arrays import Array
from ..io.pointcloud2 import stamp_ns
from ..mapping.refusals import Refusal
from ..result import PoseCertificate, Result
from . import geometry, replies, visuals
from .certifying import Answer, Solved
from .correction import Correction
from .frames import Frames
from .proofs import Proofs
from .shared import Shared

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


@dataclass(frozen=True, eq=False)
class Attempt:
    source: Header
    target: Header
    arrived: float  # on the monotonic clock
    epoch: int


@dataclass(frozen=True, eq=False)
class Parentage:
    """The source in the frame that the node publishes under: the target's, or a chain's."""

    parent: str
    T_parent_source: Array
    covariance: Array


class Outputs:
    def __init__(self, shared: Shared, frames: Frames, correction: Correction, proofs: Proofs) -> None:
        self._shared, self._frames, self._correction, self._proofs = shared, frames, correction, proofs
        self._epoch = 0
        self._epoch_lock = threading.Lock()
        node = shared.node
        # A late listener on a robot wants only the last result; one that reads a replay wants them all.
        depth = 400 if shared.options.lossless else 1
        latched = QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._registration = node.create_publisher(Registration, "~/registration", latched)
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 100)
        self._aligned = node.create_publisher(PointCloud2, "~/aligned", 1)
        self._markers = node.create_publisher(MarkerArray, "~/markers", 1)

    def restart(self, epoch: int) -> None:
        """Time went back. A pose from before would now lie in the future, and stall every TF listener."""
        with self._epoch_lock:
            self._epoch = epoch
            self._frames.forget()
            self._correction.forget()

    def solved(self, attempt: Attempt, solved: Solved, placement: Parentage, points: Array | None) -> None:
        header, result = self._header(attempt, placement.parent), solved.result
        if result.accepted and result.scale == 1:
            self._place(attempt, header, placement)
        elif result.accepted:
            self._shared.warn("scale", f"the scale is {result.scale:.6g}, which TF and ~/pose cannot carry")
        self._report(attempt, header, solved, placement)
        self._show(header, result, placement, points)

    def refused(self, attempt: Attempt, refusal: Refusal) -> None:
        self._report(attempt, self._header(attempt, attempt.target.frame_id), refusal, None)

    def _header(self, attempt: Attempt, parent: str) -> Header:
        """To TF, a stamp of 0 means "the latest", so a source without one gets the present time."""
        now_ns = self._shared.node.get_clock().now().nanoseconds
        return geometry.header(stamp_ns(attempt.source) or now_ns, parent)

    def _place(self, attempt: Attempt, header: Header, placement: Parentage) -> None:
        options, parent, pose = self._shared.options, placement.parent, placement.T_parent_source
        if options.correct_odometry and attempt.epoch == self._epoch:
            fix = self._correction.measure(pose, parent, attempt.source.frame_id, stamp_ns(attempt.source))
            with self._epoch_lock:
                if fix is not None and attempt.epoch == self._epoch:
                    self._correction.adopt(fix)
        elif options.publish_tf and attempt.epoch == self._epoch:
            child = self._frames.child
            if self._frames.may_send(parent, child, stamp_ns(header)):
                with self._epoch_lock:
                    if attempt.epoch == self._epoch:
                        self._frames.send(pose, stamp_ns(header), parent, child)
        stamped = geometry.pose_with_covariance(pose, placement.covariance)
        self._pose.publish(PoseWithCovarianceStamped(header=header, pose=stamped))

    def _report(
        self, attempt: Attempt, header: Header, item: Solved | Refusal, placement: Parentage | None
    ) -> None:
        options, health = self._shared.options, self._shared.health
        on_tf = options.publish_tf and not options.correct_odometry
        child = self._frames.child if on_tf else attempt.source.frame_id

        def publish(outcomes: list[Answer]) -> None:
            message = replies.registration(outcomes[0], attempt.source, attempt.target, attempt.arrived)
            message.header, message.child_frame_id = header, child
            if placement is not None:
                message.pose = geometry.pose_with_covariance(placement.T_parent_source, placement.covariance)
            proof = message.certificate
            health.attempt(message.accepted, message.reason, message.latency_s, proof.status, proof.gap)
            if message.accepted:
                health.mended("verdict")
            else:
                health.trouble("verdict", f"the last registration was refused: {message.reason}")
            self._proofs.publish(
                outcomes[0].pose_certificate if isinstance(outcomes[0], Result) else PoseCertificate(),
                geometry.header(stamp_ns(header), attempt.target.frame_id),
                attempt.source.frame_id,
            )
            self._registration.publish(message)

        self._shared.certifier.submit([item], publish, options.max_waiting_certificates, in_order=True)

    def _show(self, header: Header, result: Result, placement: Parentage, points: Array | None) -> None:
        try:
            if result.accepted and points is not None and self._aligned.get_subscription_count():
                self._aligned.publish(visuals.aligned_cloud(header, points, placement.T_parent_source))
            if self._markers.get_subscription_count():
                self._markers.publish(visuals.match_markers(header, result, placement.T_parent_source))
        except Exception as error:  # the attempt has had its report, and must not get a second
            self._shared.fault(error)
