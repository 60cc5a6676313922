"""Subscriptions that adopt their publishers' QoS."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from ..io.pointcloud2 import stamp_ns
from ..mapping.parameters import NodeSettings

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks  # type: ignore[no-redef]

# Deep enough that dropping happens in our own queue, where it is counted.
_DEPTH = 20
_LOSSLESS_DEPTH = 400
_REPLAY_WINDOW_S = 2.0


class Input:
    """A reliable reader hears nothing from a best-effort driver, and a best-effort one loses large clouds.

    So it asks for the most that every current publisher offers. With none it asks for ROS's default, so that
    the commonest publisher finds it ready and loses nothing to a change of subscription.
    """

    def __init__(self, node: Node, name: str, kind: type, receive: Callable[[Any], None]) -> None:
        self.name = name
        self.topic = node.resolve_topic_name(name)
        self.unheard = 0  # publishers that an override shuts out
        self._node, self._kind, self._receive = node, kind, receive
        self._subscription: Any = None
        self._state = (True, False, 0)  # reliable, latched, depth
        self._recent: deque[tuple[float, tuple[int, str]]] = deque(maxlen=_DEPTH)
        self._replayed: set[tuple[int, str]] = set()

    @property
    def qos(self) -> str:
        reliable, latched, _ = self._state
        return ("reliable" if reliable else "best_effort") + (", latched" if latched else "")

    def follow(self, options: NodeSettings) -> None:
        offers = [
            (
                publisher.qos_profile.reliability != ReliabilityPolicy.BEST_EFFORT,
                publisher.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL,
            )
            for publisher in self._node.get_publishers_info_by_topic(self.topic)
        ]
        choice = getattr(options, f"{self.name}_qos")
        reliable, latched = choice != "best_effort", choice == "latched"
        if choice == "auto" and offers:
            reliable, latched = (all(column) for column in zip(*offers, strict=True))
        self.unheard = sum(reliable > offer[0] or latched > offer[1] for offer in offers)
        state = reliable, latched, _LOSSLESS_DEPTH if options.lossless else _DEPTH
        if state != self._state:
            self._subscribe(*state)

    def _subscribe(self, reliable: bool, latched: bool, depth: int) -> None:
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
        # What a latched publisher sent just before we noticed its QoS is about to come a second time.
        since = time.monotonic() - _REPLAY_WINDOW_S
        self._replayed = {key for when, key in self._recent if latched and when > since and key[0]}
        profile = QoSProfile(
            depth=depth,
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        # rclpy would announce that no messages will be received, a moment before we adapt.
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
        self._subscription = self._node.create_subscription(
            self._kind, self.name, self._take, profile, event_callbacks=quiet
        )
        self._state = reliable, latched, depth

    def _take(self, message: Any) -> None:
        key = stamp_ns(message.header), message.header.frame_id
        if key in self._replayed:
            self._replayed.remove(key)
            return
        self._replayed.clear()
        self._recent.append((time.monotonic(), key))
        self._receive(message)
