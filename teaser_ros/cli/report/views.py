"""What the report and the plot show, thinned to what can be drawn."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array, in_range
from ...geometry import apply
from ...result import Result

SOURCE_COLOUR, TARGET_COLOUR, MATCH_COLOUR = "#e8830c", "#1f6fb5", "#12864b"  # apart for colour-blind eyes
BREAKS = "breaks: the motion across each is unknown"
_MOST_POINTS, _MOST_MATCHES, _MOST_RIVALS = 20_000, 100, 5


def usable(points: Array, keep_zeros: bool = False) -> Array:
    """Without missing returns. A sensor's (0, 0, 0) would become a phantom point once it is moved."""
    kept = in_range(points)
    return points[kept if keep_zeros else kept & points.any(axis=1)]


@dataclass(frozen=True, eq=False)
class PairView:
    source: Array
    target: Array
    result: Result
    names: list[tuple[str, str]]  # labels, and the user's own text


@dataclass(frozen=True, eq=False)
class PairScene:
    """Points for drawing. `origin` has been taken off them, since graphics cards work in float32."""

    target: Array
    before: Array
    matches: Array  # (K, 2, 3), between `before` and `target`
    poses: list[Array]  # the source under the result, and then under each rival
    origin: Array
    shifted: bool  # whether `before` was brought next to a target that is too far away to see both

    @classmethod
    def of(cls, pair: PairView) -> PairScene:
        source, target = _drawn(pair.source), _drawn(pair.target)
        (source_centre, source_size), (target_centre, target_size) = _extent(source), _extent(target)
        origin = target_centre.round() if np.abs(target_centre).max() > 100 * target_size else np.zeros(3)
        apart = bool(np.linalg.norm(source_centre - target_centre) > 3 * (source_size + target_size))
        shift = (
            target_centre - source_centre - [(source_size + target_size) / 2, 0, 0] if apart else np.zeros(3)
        )
        rivals = [rival.T_target_source for rival in pair.result.alternatives[:_MOST_RIVALS]]
        return cls(
            target - origin,
            source + shift - origin,
            thin_at_random(pair.result.inlier_points, _MOST_MATCHES) + [shift - origin, -origin],
            [apply(T, source) - origin for T in (pair.result.T_target_source, *rivals)],
            origin,
            apart,
        )

    @property
    def remarks(self) -> list[str]:
        remarks = ["Before, the source lies far away; it is drawn beside the target."] * self.shifted
        if self.origin.any():
            remarks.append(f"Coordinates are relative to ({', '.join(f'{x:.0f}' for x in self.origin)}).")
        return remarks


def match_lines(matches: Array) -> Array:
    """One line through all matches, broken by a NaN after each."""
    return np.concatenate([matches, np.full((len(matches), 1, 3), np.nan)], axis=1).reshape(-1, 3)


def bulk_of(points: Array) -> Array:
    """(2, 3): the corners of a box around all but the stray points, with a margin."""
    if len(points) == 0:
        return np.zeros((2, 3))
    low, high = np.percentile(points, [0.5, 99.5], axis=0)
    margin = 0.1 * (high - low)
    return np.clip([low - margin, high + margin], points.min(axis=0), points.max(axis=0))


def view_axes(points: Array, up: int | None = None) -> tuple[list[int], list[int]]:
    """The axes across and up, of a view along `up` and of one from the side. By default `up` is where the
    cloud is thinnest, so the first is from above for a LiDAR, and from the front for a camera."""
    spread = points.std(axis=0) if len(points) else np.zeros(3)
    up = 2 - int(np.argmin(spread[::-1])) if up is None else up
    plane = [axis for axis in range(3) if axis != up]
    return plane, [max(plane, key=lambda axis: spread[axis]), up]


def _drawn(points: Array) -> Array:
    """One stray point far away would shrink the rest to a dot."""
    points = thin_at_random(usable(points), _MOST_POINTS).astype(float)
    centre, size = _extent(points)
    return points[np.linalg.norm(points - centre, axis=1) <= 2 * size]


def _extent(points: Array) -> tuple[Array, float]:
    if len(points) == 0:
        return np.zeros(3), 1.0
    low, high = np.percentile(points, [1, 99], axis=0)
    return (low + high) / 2, float(np.linalg.norm(high - low)) or 1.0


def thin_at_random(rows: Array, most: int) -> Array:
    """At random, since a stride would pick whole beams of a LiDAR."""
    return (
        rows if len(rows) <= most else rows[np.random.default_rng(0).choice(len(rows), most, replace=False)]
    )


@dataclass(eq=False)
class DriveView:
    """A bag's poses and verdicts, and one pair to look at: the first refused, or else the last."""

    names: list[tuple[str, str]]
    positions: list[Array] = field(default_factory=list)  # with a row of NaN at each break
    breaks: list[Array] = field(default_factory=list)  # the last position before each
    rows: list[tuple[str, ...]] = field(default_factory=list)
    accepted: int = 0
    pair: PairView | None = None

    HEADINGS = ("Time (s)", "Verdict", "Inliers", "Certificate")

    def add(
        self, time_ns: int, pose: Array | None, record: dict[str, Any] | None, pair: PairView | None
    ) -> None:
        if pose is not None:
            self.positions.append(pose[:3, 3])
        if record:
            self.accepted += record["accepted"]
            proof = record.get("certificate", {}).get("status", "")
            verdict = "accepted" if record["accepted"] else record["error"] or record["reason"]
            self.rows.append((f"{time_ns / 1e9:.3f}", verdict, str(record.get("inlier_count", "")), proof))
        if pair and (self.pair is None or self.pair.result.accepted):
            self.pair = pair

    def add_break(self) -> None:
        if self.positions and np.isfinite(self.positions[-1]).all():
            self.breaks.append(self.positions[-1])
            self.positions.append(np.full(3, np.nan))

    @property
    def tally(self) -> str:
        breaks = f"; breaks: {len(self.breaks):,}" * bool(self.breaks)
        return f"{self.accepted:,} of {len(self.rows):,} accepted{breaks}"
