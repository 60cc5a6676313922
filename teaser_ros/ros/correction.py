"""map -> odom, as REP 105 asks of a localiser."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..arrays import Array
from ..geometry import inverse
from .frames import Frames
from .shared import Shared


class Offset(NamedTuple):
    T_map_odom: Array
    map_frame: str
    odom_frame: str
    made_ns: int
    lasts_s: float = math.inf  # unless stale_after_s is less


class Correction:
    """Republished ahead of the clock, so that others can look up map -> base at the present time.

    A stale one is not: Nav2 knows nothing of our state, and stops the robot only when this transform ages.
    """

    def __init__(self, shared: Shared, frames: Frames) -> None:
        self._shared, self._frames = shared, frames
        self._fix: Offset | None = None
        self._timer: Any = None
        self._last_stamp_ns = -1

    @property
    def age_s(self) -> float | None:
        fix = self._fix
        return None if fix is None else (self._now_ns() - fix.made_ns) / 1e9

    def configure(self) -> None:
        node, options = self._shared.node, self._shared.options
        if self._timer is not None:
            node.destroy_timer(self._timer)
            self._timer = None
        if options.correct_odometry:
            self._timer = node.create_timer(1 / options.correction_rate_hz, self._publish)
        if not options.correct_odometry or (self._fix and self._fix.odom_frame != options.odom_frame):
            self.forget()

    def forget(self) -> None:
        self._fix, self._last_stamp_ns = None, -1

    def withdraw(self) -> None:
        self._fix = None

    def measure(self, T_map_source: Array, map_frame: str, source_frame: str, stamp_ns: int) -> Offset | None:
        """Waits for the odometry at the source's stamp, so it is not for callbacks."""
        odom = self._shared.options.odom_frame
        T_odom_source = self._frames.lookup(odom, source_frame, stamp_ns)
        if T_odom_source is None or not self._frames.may_send(map_frame, odom, stamp_ns or self._now_ns()):
            return None
        return Offset(T_map_source @ inverse(T_odom_source), map_frame, odom, self._now_ns())

    def adopt(self, fix: Offset) -> None:
        self._fix = fix

    def offer(self, T_map_odom: Array, map_frame: str, stamp_ns: int, lasts_s: float) -> None:
        """Adopt a correction that is already known, if the tree allows it."""
        options = self._shared.options
        if not options.publish_tf or self._frames.may_send(map_frame, options.odom_frame, stamp_ns):
            self.adopt(Offset(T_map_odom, map_frame, options.odom_frame, self._now_ns(), lasts_s))

    def warnings(self) -> list[str]:
        wanted = self._shared.options.correct_odometry
        return ["no correction of the odometry yet"] if wanted and self._fix is None else []

    def errors(self) -> list[str]:
        fix = self._fix
        if fix is None or not self._is_stale(fix):
            return []
        age_s = (self._now_ns() - fix.made_ns) / 1e9
        return [f"the correction of the odometry is stale: {age_s:.0f} s old, and no longer published"]

    def _is_stale(self, fix: Offset) -> bool:
        return self._now_ns() - fix.made_ns > 1e9 * min(fix.lasts_s, self._shared.options.stale_after_s)

    def _publish(self) -> None:
        fix, options, now_ns = self._fix, self._shared.options, self._now_ns()
        if fix is None or not options.publish_tf or self._is_stale(fix):
            return
        stamps_ns = [now_ns + round(options.transform_tolerance_s * 1e9)]
        if 0 <= self._last_stamp_ns < fix.made_ns:  # after a gap, listeners would blend it with the old one
            stamps_ns.insert(0, fix.made_ns)
        for stamp_ns in stamps_ns:
            # Listeners complain of a repeated stamp, which a coarse simulated clock would give.
            if stamp_ns != self._last_stamp_ns:
                self._last_stamp_ns = stamp_ns
                self._frames.send(fix.T_map_odom, stamp_ns, fix.map_frame, fix.odom_frame)

    def _now_ns(self) -> int:
        return int(self._shared.node.get_clock().now().nanoseconds)
