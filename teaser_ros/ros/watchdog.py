"""Notices when scans no longer confirm a robot's pose."""

from __future__ import annotations

import statistics
from collections import deque

from ..mapping.robot_settings import RobotSettings

# A slow sensor may miss one scan. It is given up before the third is due.
_PERIODS = 2.5
_REMEMBERED = 16


class Watchdog:
    """Times are in seconds on the node's clock, so that a paused simulation loses no robot."""

    def __init__(self) -> None:
        self._arrivals: deque[tuple[str, float]] = deque(maxlen=_REMEMBERED)  # frame and time
        self._periods: deque[float] = deque(maxlen=_REMEMBERED)
        self._fed_s = 0.0

    def heard(self, frame: str, now_s: float) -> None:
        """Each laser has its own period, since two on one topic may publish almost together."""
        if (before_s := dict(self._arrivals).get(frame)) is not None:
            self._periods.append(now_s - before_s)
        self._arrivals.append((frame, now_s))

    def feed(self, now_s: float) -> None:
        self._fed_s = now_s

    def patience_s(self, options: RobotSettings) -> float:
        period_s = statistics.median_low(list(self._periods) or [0.0])
        return max(options.lost_after_s, min(_PERIODS * period_s, options.stale_after_s))

    def alarm(self, now_s: float, options: RobotSettings) -> str | None:
        """Why the robot is lost, if it is. Before the first scan there is nothing to lose."""
        patience_s = self.patience_s(options)
        if not self._arrivals or now_s - self._fed_s <= patience_s:
            return None
        silent = now_s - self._arrivals[-1][1] > 0.9 * patience_s
        return f"No scan has {'arrived' if silent else 'confirmed the pose'} for {patience_s:.1f} s."
