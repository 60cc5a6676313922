"""The shape of the TF tree, as far as it has been heard."""

from __future__ import annotations

import math
import threading

_ABANDONED_S = 10.0  # nothing announces that an edge's publisher has gone


class Tree:
    """Any thread may use it. A tf2 buffer tells only a frame's latest parent, so ours would hide a rival."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._static: dict[str, str] = {}
        self._moving: dict[str, dict[str, float]] = {}  # child, parent: the latest stamp
        self._claimed: set[tuple[str, str]] = set()

    def hear_static(self, parent: str, child: str) -> None:
        with self._lock:
            self._static[child] = parent

    def hear(self, parent: str, child: str, stamp_s: float) -> bool:
        """Whether the edge is another node's. One without a stamp never counts as abandoned."""
        with self._lock:
            stamps = self._moving.setdefault(child, {})
            stamps[parent] = max(stamps.get(parent, -math.inf), stamp_s or math.inf)
            return (parent, child) not in self._claimed

    def forget(self) -> None:
        """Time went back. Static edges are not sent again, so they stay."""
        with self._lock:
            self._moving.clear()

    def top_of_body(self, frame: str) -> str:
        """The topmost frame to which static edges join this one."""
        with self._lock:
            path = [frame]
            while path[-1] in self._static and self._static[path[-1]] not in path:
                path.append(self._static[path[-1]])
            return path[-1]

    def has_moved_under_another(self, child: str) -> bool:
        """Whether another node has given it a moving parent, however long ago."""
        with self._lock:
            return any((parent, child) not in self._claimed for parent in self._moving.get(child, {}))

    def claim(self, parent: str, child: str, now_s: float) -> str | None:
        """Take this edge as our own, or say why the tree would break."""
        if not parent:
            return "the target has no frame_id"
        if parent == child:
            return "a frame cannot be its own parent"
        with self._lock:
            for other in self._parents(child, now_s):
                if other == self._static.get(child) or (other, child) not in self._claimed:
                    return f"another node already gives it the parent {other!r}"
            if child in self._ancestors(parent, now_s):
                return "that would close a loop"
            self._claimed.add((parent, child))
            return None

    def _parents(self, child: str, now_s: float) -> list[str]:
        stamps = self._moving.get(child, {})
        live = [parent for parent, stamp_s in stamps.items() if stamp_s > now_s - _ABANDONED_S]
        return [self._static[child], *live] if child in self._static else live

    def _ancestors(self, frame: str, now_s: float) -> set[str]:
        found: set[str] = set()
        waiting = [frame]
        while waiting:
            new = set(self._parents(waiting.pop(), now_s)) - found
            found |= new
            waiting.extend(new)
        return found
