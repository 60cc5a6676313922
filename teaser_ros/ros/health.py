"""What a stream has done lately, and what is wrong with it."""

from __future__ import annotations

import math
import statistics
import threading
import time
from collections import Counter, deque
from collections.abc import Callable

from ..mapping.parameters import NodeSettings

_WINDOW_S = 10.0
COUNTS = (
    "source_received",
    "target_received",
    "correspondences_received",
    "transforms_received",
    "attempts",
    "accepted",
    "dropped",
    "overflowed",
    "invalid_inputs",
    "calls",
    "busy_calls",
    "failed_lookups",
    "faults",
)


class Health:
    """Any thread may report to it."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._start = clock()
        self._lock = threading.Lock()
        self._counts = Counter(dict.fromkeys(COUNTS, 0))
        self._heard: dict[str, float] = {}
        self._recent: deque[tuple[float, float]] = deque(maxlen=1000)  # when, and the latency
        self._last = {"last_verdict": "none", "certificate_status": "none", "certificate_gap": "none"}
        self._troubles: dict[str, tuple[float, str]] = {}

    def count(self, what: str, times: int = 1) -> None:
        with self._lock:
            self._counts[what] += times

    def heard(self, topic: str) -> None:
        with self._lock:
            self._heard[topic] = self._clock()
            self._counts[f"{topic}_received"] += 1

    def attempt(
        self, accepted: bool, reason: str, latency_s: float, status: str = "none", gap: float = math.inf
    ) -> None:
        with self._lock:
            self._counts.update(attempts=1, accepted=int(accepted))
            self._recent.append((self._clock(), latency_s))
            self._last.update(last_verdict=reason, certificate_status=status, certificate_gap=f"{gap:.3g}")

    def trouble(self, kind: str, text: str) -> bool:
        """Warn of this for a while. True if it is not yet being warned of, and so worth a line in the log."""
        with self._lock:
            news = kind not in self._current_troubles()
            self._troubles[kind] = self._clock(), text
            return news

    def mended(self, kind: str) -> None:
        with self._lock:
            self._troubles.pop(kind, None)

    def values(self) -> dict[str, object]:
        with self._lock:
            now = self._clock()
            latencies = [latency for when, latency in self._recent if when > now - _WINDOW_S]
            span_s = now - max(self._start, now - _WINDOW_S)
            if len(latencies) == self._recent.maxlen:
                span_s = now - self._recent[0][0]
            return {
                "rate_hz": f"{len(latencies) / max(span_s, 1e-3):.2f}",
                "latency_s": f"{statistics.median(latencies):.3f}" if latencies else "none",
                "max_latency_s": f"{max(latencies):.3f}" if latencies else "none",
                **self._last,
                **self._counts,
            }

    def troubles(self) -> list[str]:
        with self._lock:
            return list(self._current_troubles().values())

    def silences(self, options: NodeSettings, names: dict[str, str]) -> list[str]:
        """`names` gives each input's full topic name, since a wrong remapping is the usual cause."""
        with self._lock:
            quiet = {topic: self._clock() - self._heard.get(topic, self._start) for topic in names}
        return [
            f"nothing on {names[topic]} for {seconds:.0f} s"
            for topic, seconds in quiet.items()
            if seconds > options.silent_after_s > 0
        ]

    def warnings(self, options: NodeSettings, names: dict[str, str]) -> list[str]:
        """The registration node's, for which the pairing decides which inputs must not be silent."""
        watched = ["correspondences"] if "correspondences" in self._heard else []
        if not watched or "source" in self._heard or "target" in self._heard:
            watched.append("source")
            has_map = options.pairing == "latest_target" and "target" in self._heard
            if not has_map and options.pairing != "previous_scan":
                watched.append("target")
        return self.silences(options, {topic: names[topic] for topic in watched}) + self.troubles()

    def _current_troubles(self) -> dict[str, str]:
        """Old entries are deleted. Their keys can hold frame names, so the table could grow without end."""
        since = self._clock() - _WINDOW_S
        self._troubles = {kind: entry for kind, entry in self._troubles.items() if entry[0] > since}
        return {kind: text for kind, (_, text) in self._troubles.items()}
