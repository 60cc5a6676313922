"""Subscriptions that adopt their publishers' QoS and type."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from ..io.pointcloud2 import stamp_ns
from .shared import Shared

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks  # type: ignore[no-redef]

# Deep enough that dropping happens in our own queue, where it is counted.
_DEPTH = 20
_LOSSLESS_DEPTH = 400
_FOR_LOCALIZATION = {
    "sensor_msgs/msg/LaserScan",
    "sensor_msgs/msg/MultiEchoLaserScan",
    "nav_msgs/msg/OccupancyGrid",
}


class Input:
    """A reliable reader hears nothing from a best-effort driver, and a best-effort one loses large clouds.

    So it asks for the most that every current publisher offers. With none it asks for ROS's default, so that
    the commonest publisher finds it ready and loses nothing to a change of subscription.
    """

    def __init__(
        self, shared: Shared, name: str, kinds: tuple[type, ...], receive: Callable[[Any], None]
    ) -> None:
        """It takes whichever of the message types `kinds` is published."""
        self.name = self._given_topic = name
        self.topic = shared.node.resolve_topic_name(name)
        self._shared, self._node, self._receive = shared, shared.node, receive
        self._kinds = {f"{kind.__module__.split('.')[0]}/msg/{kind.__name__}": kind for kind in kinds}
        self._type = next(iter(self._kinds))
        self._subscription: Any = None
        self._state = (True, False, 0)  # reliable, latched, depth
        self._publishers: set[bytes] = set()
        self._recent: deque[tuple[int, str]] = deque(maxlen=_DEPTH)  # what those have sent: stamp and frame
        self._replayed: set[tuple[int, str]] = set()

    @property
    def qos(self) -> str:
        reliable, latched, _ = self._state
        return ("reliable" if reliable else "best_effort") + (", latched" if latched else "")

    def move_to(self, topic: str) -> None:
        if topic != self._given_topic:
            self._unsubscribe()
            self.topic, self._given_topic = self._node.resolve_topic_name(topic), topic

    def close(self) -> None:
        """After this, `follow` starts afresh, and hears a latched message again."""
        self._unsubscribe()
        self._recent.clear()

    def follow(self) -> None:
        """Adapt to the publishers as they are now, and warn of those that cannot be heard."""
        publishers = self._node.get_publishers_info_by_topic(self._given_topic)  # rclpy remaps the name
        before, self._publishers = self._publishers, {bytes(item.endpoint_gid) for item in publishers}
        if (
            self._publishers < before
        ):  # one has gone, and a later one may send its stamps again, as a bag does
            self._recent.clear()
        published = {publisher.topic_type for publisher in publishers}
        usable = [name for name in self._kinds if name in published]
        mismatch = self._wrong_type(published) if published and not usable else None
        self._shared.warn_while(f"type {self.name}", mismatch)
        if usable and self._type not in usable:
            # DDS allows a topic one type at a time, and rclpy frees the old one only after this callback.
            self._unsubscribe()
            self._type = usable[0]
        else:
            self._adopt([item.qos_profile for item in publishers if item.topic_type == self._type])

    def _wrong_type(self, published: set[str]) -> str:
        text = f"{self.topic} carries {', '.join(sorted(published))}, not {' or '.join(self._kinds)}"
        for_localization = len(self._kinds) == 1 and published & _FOR_LOCALIZATION
        return f"{text}; localization.launch.py takes that type" if for_localization else text

    def _adopt(self, profiles: list[QoSProfile]) -> None:
        options = self._shared.options
        offers = [
            (
                profile.reliability != ReliabilityPolicy.BEST_EFFORT,
                profile.durability == DurabilityPolicy.TRANSIENT_LOCAL,
            )
            for profile in profiles
        ]
        choice = getattr(options, f"{self.name}_qos")
        reliable, latched = choice != "best_effort", choice == "latched"
        if choice == "auto" and offers:
            reliable, latched = (all(column) for column in zip(*offers, strict=True))
        state = reliable, latched, _LOSSLESS_DEPTH if options.lossless else _DEPTH
        if self._subscription is None or state != self._state:
            self._subscribe(*state)
        is_shut_out = any(reliable > offer[0] or latched > offer[1] for offer in offers)
        text = f"{self.name}_qos is {self.qos}, which a publisher on {self.topic} does not offer"
        self._shared.warn_while(f"qos {self.name}", text if is_shut_out else None)

    def _unsubscribe(self) -> None:
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None

    def _subscribe(self, reliable: bool, latched: bool, depth: int) -> None:
        self._unsubscribe()
        # What a latched publisher sent before we adopted its QoS is about to come a second time.
        self._replayed = {key for key in self._recent if latched and key[0]}
        profile = QoSProfile(
            depth=depth,
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        # rclpy would announce that no messages will be received, a moment before we adapt.
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
        self._subscription = self._node.create_subscription(
            self._kinds[self._type], self._given_topic, self._take, profile, event_callbacks=quiet
        )
        self._state = reliable, latched, depth

    def _take(self, message: Any) -> None:
        key = stamp_ns(message.header), message.header.frame_id
        if key in self._replayed:
            self._replayed.remove(key)
            return
        self._replayed.clear()
        self._recent.append(key)
        self._receive(message)
