"""Which cloud is registered against which. `tracking.PairRegistrar` then registers the pairs."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from ..arrays import Array
from ..clouds.voxel_size import SizeRange
from ..errors import InputError
from ..io.sweeps import decode_sweep
from ..settings import Settings
from ..verdict.preconditions import is_empty
from .parameters import MEGABYTE, NodeSettings

# How far one topic may run ahead of the other on a live robot.
_MOST_WAITING = 30


@dataclass(eq=False)
class StreamScan:
    """A cloud with its time and frame. A stamp of 0 means that the publisher gave none."""

    points: Array
    stamp_ns: int = 0
    frame: str = ""
    viewpoint: Array | None = None
    gravity: Array | None = None
    name: object = field(default_factory=object, repr=False)  # stands for it in a cache, without its points
    size_ranges: dict[bool, SizeRange | None] = field(default_factory=dict, repr=False)  # by "is planar"
    T_odom_cloud: Array | None = None  # for a chain, where there is odometry

    @classmethod
    def from_message(cls, message: Any, max_points: int = Settings.max_points) -> StreamScan:
        """From a PointCloud2, a LaserScan or Livox's CustomMsg. A malformed one raises `InputError`."""
        sweep = decode_sweep(message, max_points)
        return cls(sweep.points, sweep.stamp_ns, sweep.frame)


@dataclass(frozen=True, eq=False)
class ScanPair:
    source: StreamScan
    # None for previous_scan: the tracker chooses, as only it knows which scans were dropped or refused.
    target: StreamScan | None
    epoch: int  # changes when the stream starts afresh


class Pairer:
    """Feed it scans as they arrive; each call returns the pairs that became complete. For one thread."""

    def __init__(self, options: NodeSettings) -> None:
        self.options = options
        self.epoch = 0
        self.time_jumps = 0
        self.unpaired = 0  # sources that never found a target
        self._sources: deque[StreamScan] = deque()
        self._targets: deque[StreamScan] = deque()
        self._last_stamps: dict[str, int] = {}

    @property
    def waiting(self) -> int:
        return len(self._sources)

    def configure(self, options: NodeSettings) -> None:
        """Another kind of pairing starts afresh, but for the last target."""
        if options.pairing != self.options.pairing:
            self._start_afresh()
        self.options = options

    def add_source(self, scan: StreamScan) -> list[ScanPair]:
        pairs = self.follow_time("source", scan.stamp_ns)
        if self.options.pairing == "previous_scan":
            return [*pairs, ScanPair(scan, None, self.epoch)]
        self._sources.append(scan)
        return pairs + self._complete(patient=True)

    def add_target(self, scan: StreamScan) -> list[ScanPair]:
        """An empty map raises `InputError`, and the one before it stays in use."""
        pairs = []
        if self.options.pairing == "nearest_stamp":
            pairs = self.follow_time("target", scan.stamp_ns)
        elif is_empty(scan.points):
            raise InputError("the map has too few usable points, so it is not used")
        else:
            self._targets.clear()
        self._targets.append(scan)
        return pairs + self._complete(patient=True)

    def flush(self) -> list[ScanPair]:
        """Stop waiting for nearer targets: at the end of a bag, or when the topics pause."""
        return self._complete(patient=False)

    def follow_time(self, topic: str, stamp: int) -> list[ScanPair]:
        """Note a topic's stamp. If time went back, returns the last pairs from before."""
        if stamp == 0:
            return []
        pairs = self._restart() if self._is_before(stamp, self._last_stamps.get(topic, stamp)) else []
        self._last_stamps[topic] = stamp
        return pairs

    def follow_clock(self, now_ns: int) -> list[ScanPair]:
        """A simulated clock was set to `now_ns`. If the stamps told of that first, nothing happens twice."""
        jumped = any(self._is_before(now_ns, stamp) for stamp in self._last_stamps.values())
        return self._restart() if jumped else []

    def _restart(self) -> list[ScanPair]:
        """Time went back. A map is kept, since a latched one does not come again."""
        pairs = self.flush()
        self.time_jumps += 1
        self._start_afresh()
        if self.options.pairing == "nearest_stamp":
            self._targets.clear()
        return pairs

    def _start_afresh(self) -> None:
        self.epoch += 1
        self.unpaired += len(self._sources)
        self._sources.clear()
        self._last_stamps.clear()

    @property
    def _gap_ns(self) -> int:
        return round(self.options.max_stamp_gap_s * 1e9)

    def _is_before(self, stamp: int, last: int) -> bool:
        return stamp < last - round(self.options.time_jump_s * 1e9)

    def _complete(self, patient: bool) -> list[ScanPair]:
        pairs = []
        if self._sources and self._targets:
            if self.options.pairing != "nearest_stamp":
                pairs = [ScanPair(source, self._targets[-1], self.epoch) for source in self._sources]
                self._sources.clear()
            elif self._sources[-1].stamp_ns and self._targets[-1].stamp_ns:
                pairs = self._by_stamp(patient)
            else:
                pairs = self._by_arrival()
        self.unpaired += self._trim(self._sources)
        self._trim(self._targets)
        return pairs

    def _by_stamp(self, patient: bool) -> list[ScanPair]:
        pairs, undecided = [], deque[StreamScan]()
        newest = max(target.stamp_ns for target in self._targets)
        for source in self._sources:
            gaps = [abs(target.stamp_ns - source.stamp_ns) for target in self._targets]
            decided = newest >= source.stamp_ns  # no later target can be nearer
            if min(gaps) <= self._gap_ns and (decided or not patient):
                pairs.append(ScanPair(source, self._targets[gaps.index(min(gaps))], self.epoch))
            elif decided:
                self.unpaired += 1
            else:
                undecided.append(source)
        self._sources = undecided
        while pairs and self._targets[0].stamp_ns < pairs[-1].source.stamp_ns - self._gap_ns:
            self._targets.popleft()
        return pairs

    def _by_arrival(self) -> list[ScanPair]:
        """Without stamps, the newest of each topic belong together, and each is used once."""
        pair = ScanPair(self._sources.pop(), self._targets.pop(), self.epoch)
        self.unpaired += len(self._sources)
        self._sources.clear()
        self._targets.clear()
        return [pair]

    def _trim(self, scans: deque[StreamScan]) -> int:
        """Drop the oldest scans beyond the limits, and count them. The newest always stays."""
        most = _MOST_WAITING if self.options.pairing == "nearest_stamp" else 1
        before, size = len(scans), sum(scan.points.nbytes for scan in scans)
        while len(scans) > 1 and (
            size > self.options.max_queue_mb * MEGABYTE or (len(scans) > most and not self.options.lossless)
        ):
            size -= scans.popleft().points.nbytes
        return before - len(scans)
