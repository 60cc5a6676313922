"""From the input topics to the solver's queue."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable

from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from teaser_ros_interfaces.msg import Correspondences

from ..errors import InputError
from ..io.pointcloud2 import stamp_ns
from ..mapping.pairing import Pairer, ScanPair, StreamScan
from ..mapping.parameters import NodeSettings, for_clouds
from ..mapping.tf_hints import consult_tf
from ..mapping.tracking import PairRegistrar
from ..registration import register_correspondences
from . import geometry, requests
from .certifying import Solved, solve, without_certificate
from .correction import Correction
from .frames import Frames
from .outputs import Attempt, Outputs, Parentage
from .proofs import Proofs
from .queues import Job, one_step
from .shared import Shared
from .subscriptions import Input

_LANES = ("source", "correspondences")
_PATIENCE_S = 0.1  # how long a source waits for a target nearer than the one it has
_BYTES_PER_MATCH = 400  # two points as Python objects


class Topics:
    def __init__(self, shared: Shared, frames: Frames, correction: Correction, proofs: Proofs) -> None:
        self._shared, self._frames = shared, frames
        self._outputs = Outputs(shared, frames, correction, proofs)
        self._pairer = Pairer(shared.options)
        self._tracker = PairRegistrar(shared.cancel)
        self._epoch = 0
        self._last_cloud = time.monotonic()
        self.inputs = [
            Input(shared, "source", (PointCloud2,), functools.partial(self._on_cloud, "source")),
            Input(shared, "target", (PointCloud2,), functools.partial(self._on_cloud, "target")),
            Input(shared, "correspondences", (Correspondences,), self._on_correspondences),
        ]

    def values(self) -> dict[str, object]:
        return {
            "waiting": self._pairer.waiting + sum(map(self._shared.solver.waiting, _LANES)),
            "unpaired": self._pairer.unpaired,
            "time_jumps": self._pairer.time_jumps,
            "chain_breaks": self._tracker.breaks,
            "targets_described": self._tracker.cache.prepared,
            **{f"{item.name}_qos": item.qos for item in self.inputs},
        }

    def tick(self) -> None:
        for item in self.inputs:
            item.follow()
        if time.monotonic() - self._last_cloud > _PATIENCE_S:
            self._pair(self._pairer.flush)

    def reconfigure(self, before: NodeSettings) -> None:
        self._pairer.configure(self._shared.options)
        self._epoch = self._pairer.epoch
        if self._shared.options.pairing != before.pairing:
            self._outputs.restart(self._epoch)

    def clock_went_back(self, now_ns: int) -> None:
        self._pair(lambda: self._pairer.follow_clock(now_ns))
        self._outputs.restart(self._epoch)

    def abandon(self) -> None:
        for lane in _LANES:
            self._shared.health.count("dropped", self._shared.solver.clear(lane))

    def _on_cloud(self, topic: str, message: PointCloud2) -> None:
        self._shared.health.heard(topic)
        self._last_cloud = time.monotonic()
        add = self._pairer.add_source if topic == "source" else self._pairer.add_target
        try:
            self._pair(lambda: add(StreamScan.from_message(message, self._shared.settings.max_points)))
        except InputError as error:  # a bad target leaves the good one before it in place
            own, other = requests.tidy(message.header), Header()
            source, target = (own, other) if topic == "source" else (other, own)
            attempt = Attempt(source, target, self._last_cloud, self._epoch)
            self._outputs.refused(attempt, self._shared.refusal(InputError(f"{topic}: {error}"), topic))

    def _pair(self, step: Callable[[], list[ScanPair]]) -> None:
        unpaired, pairs = self._pairer.unpaired, step()
        lossless = self._shared.options.lossless
        if self._pairer.unpaired > unpaired:
            self._shared.warn("unpaired", "sources are being dropped for want of a target to pair them with")
        if self._pairer.epoch != self._epoch:
            self._epoch = self._pairer.epoch
            self._shared.node.get_logger().info("Time went back; starting afresh")
            self._outputs.restart(self._epoch)
            if not lossless:
                self.abandon()
        for pair in pairs:
            target = Header() if pair.target is None else geometry.header_of(pair.target)
            attempt = Attempt(geometry.header_of(pair.source), target, time.monotonic(), pair.epoch)
            nbytes = pair.source.points.nbytes
            if pair.target is not None and self._shared.options.pairing == "nearest_stamp":
                nbytes += pair.target.points.nbytes
            self._queue("source", attempt, functools.partial(self._register_pair, pair), nbytes)

    def _on_correspondences(self, message: Correspondences) -> None:
        self._shared.health.heard("correspondences")
        self._pair(lambda: self._pairer.follow_time("correspondences", stamp_ns(message.header)))
        attempt = Attempt(*requests.headers_of(message), time.monotonic(), self._epoch)
        work = functools.partial(self._register_matches, message)
        self._queue("correspondences", attempt, work, len(message.source) * _BYTES_PER_MATCH)

    def _queue(self, lane: str, attempt: Attempt, work: Callable[[Attempt], None], nbytes: int) -> None:
        shared = self._shared
        job = Job(
            one_step(lambda: work(attempt)),
            lambda error: self._outputs.refused(attempt, shared.refusal(error, lane)),
            nbytes,
        )
        shared.queue(lane, job)

    # The rest runs on the solver's thread.

    def _register_pair(self, pair: ScanPair, attempt: Attempt) -> None:
        settings, options = for_clouds(self._shared.settings), self._shared.options
        consult_tf(pair, options, self._frames.lookup)
        if pair.target is None and pair.source.frame:
            with contextlib.suppress(InputError):  # a chain does without odometry
                odometry = self._frames.find_if_joined(
                    options.odom_frame, pair.source.frame, pair.source.stamp_ns
                )
                pair.source.T_odom_cloud = odometry
        tracked = self._tracker.register(pair, without_certificate(settings), options)
        if tracked is None:
            return
        if tracked.broke:
            self._shared.warn("chain", "the chain of scans broke; later poses lack the motion in the gap")
        parent = self._frames.fixed if tracked.chained else tracked.target.frame
        self._outputs.solved(
            dataclasses.replace(attempt, target=geometry.header_of(tracked.target)),
            Solved(tracked.result, settings, tracked.budget.remaining_s()),
            Parentage(parent, tracked.T_parent_source, tracked.covariance),
            pair.source.points,
        )

    def _register_matches(self, message: Correspondences, attempt: Attempt) -> None:
        settings = self._shared.settings
        matches = requests.matches_in(message, settings)
        solved = solve(register_correspondences, settings, self._shared.cancel, **matches)
        placement = Parentage(
            attempt.target.frame_id, solved.result.T_target_source, solved.result.covariance
        )
        self._outputs.solved(attempt, solved, placement, None)
