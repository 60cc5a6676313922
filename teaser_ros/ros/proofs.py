"""~/pose_certificate, and what /diagnostics says of it."""

from __future__ import annotations

import math

from rclpy.node import Node
from std_msgs.msg import Header
from teaser_ros_interfaces import msg

from ..result import CertificateStatus, PoseCertificate
from . import replies


class Proofs:
    """The topic is not latched, since a proof says nothing of where a robot is later."""

    def __init__(self, node: Node) -> None:
        self._clock = node.get_clock()
        self._topic = node.create_publisher(msg.PoseCertificate, "~/pose_certificate", 100)
        self._last: tuple[PoseCertificate, float] | None = None  # with its time on the node's clock

    def publish(self, proof: PoseCertificate, header: Header, child: str, age_s: float = 0.0) -> None:
        self._last = proof, self._now_s() - age_s
        self._topic.publish(replies.pose_certificate(proof, header, child, age_s))

    def is_wanted(self) -> bool:
        return bool(self._topic.get_subscription_count())

    def withdraw(self) -> None:
        self._last = None

    def values(self) -> dict[str, object]:
        proof, made_s = self._last or (None, -math.inf)
        return {
            "pose_certified": str(bool(proof and proof.status is CertificateStatus.CERTIFIED)).lower(),
            "pose_certificate_age_s": f"{self._now_s() - made_s:.2f}" if math.isfinite(made_s) else "none",
            "pose_certificate_status": proof.status.value if proof else "none",
            "pose_certificate_rotation_rad": f"{proof.rotation_rad:.3g}" if proof else "none",
            "pose_certificate_translation": f"{proof.translation:.3g}" if proof else "none",
        }

    def _now_s(self) -> float:
        return self._clock.now().nanoseconds / 1e9
