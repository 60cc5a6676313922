"""What a map's report and plot show. Each group has a view of its own, since no pose relates two groups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ...arrays import Array
from ...mapping.building.built import BuiltMap
from ...mapping.building.edges import ODOMETRY, OVERLAP, STEPS, Edge
from ..maps.concerns import DOUBTFUL
from ..maps.summary import Summary
from .views import MATCH_COLOUR, SOURCE_COLOUR, TARGET_COLOUR, bulk_of, match_lines, thin_at_random, view_axes

MOST_GROUPS = 4
REJECTED_COLOUR, REFERENCE_COLOUR, DOUBTFUL_COLOUR = "#d11f3a", "#8a4fbf", "#e020c8"
_MOST_POINTS = 1_500_000


class Line(NamedTuple):
    name: str
    points: Array  # (N, 3), with a row of NaN at each gap
    colour: str
    width: float = 1.0
    dashed: bool = False
    dots: bool = False  # at its points, which a short loop needs to be seen


@dataclass(frozen=True, eq=False)
class GroupView:
    """`origin` has been taken off all coordinates, since graphics cards work in float32."""

    group: int
    scans: Array
    points: Array
    positions: Array  # of the scans
    lines: list[Line]
    origin: Array
    box: Array  # (2, 3), around the bulk of the points and all of the path
    planes: list[tuple[str, list[int]]]  # each view's title, and its axes across and up

    def label(self, axis: int) -> str:
        return "xyz"[axis] + (f" - {self.origin[axis]:.0f}" if self.origin[axis] else "")


@dataclass(frozen=True, eq=False)
class MapView:
    summary: Summary
    groups: list[GroupView]  # the largest

    @classmethod
    def of(cls, summary: Summary, clouds: dict[int, Array]) -> MapView:
        return cls(summary, [_view(summary, *each) for each in list(clouds.items())[:MOST_GROUPS]])

    def title(self, view: GroupView) -> str:
        return (
            f"Group {view.group}, {len(view.scans):,} scans"
            if self.summary.built.group_count > 1
            else "The map"
        )

    def errors(self) -> Array:
        """Each scan's distance from the reference, or NaN."""
        errors = np.full(len(self.summary.names), np.nan)
        for found in self.summary.comparisons.values():
            errors[found.scans] = found.distances
        return errors


def _view(summary: Summary, group: int, cloud: Array) -> GroupView:
    built, scans = summary.built, summary.members(group)
    points = thin_at_random(cloud, _MOST_POINTS)
    box = bulk_of(points)
    size = float(np.linalg.norm(box[1] - box[0])) or 1.0
    origin = box.mean(axis=0).round() if np.abs(box).max() > 100 * size else np.zeros(3)
    positions = built.positions - origin
    box = np.vstack([box - origin, positions[scans]])
    edges = [edge for edge in built.edges if built.groups[edge.source] == built.groups[edge.target] == group]

    def joining(chosen: list[Edge]) -> Array:
        return match_lines(
            positions[np.array([(edge.source, edge.target) for edge in chosen], int).reshape(-1, 2)]
        )

    lines = []
    if found := summary.comparisons.get(group):
        path = _broken(found.positions - origin, _stretches(built)[found.scans])
        lines.append(Line("reference", path, REFERENCE_COLOUR, 1.2, dashed=True))
    others = joining([edge for edge in edges if edge.accepted and edge.kind not in (*STEPS, OVERLAP)])
    if built.is_drive:
        blind = joining([edge for edge in edges if edge.accepted and edge.kind == ODOMETRY])
        lines.append(Line("path", _broken(positions[scans], _stretches(built)[scans]), TARGET_COLOUR, 1.2))
        lines.append(Line("by odometry alone", blind, SOURCE_COLOUR, 2.0, dots=True))
        lines.append(Line("loops", others, MATCH_COLOUR, 1.2, dots=True))
    else:
        lines.append(Line("registered pairs", others, MATCH_COLOUR, 0.5))
        lines.append(Line("scans", _broken(positions[scans], scans), TARGET_COLOUR, dots=True))
    doubted = [each[:2] for each in summary.concerns if each.kind == DOUBTFUL]
    ends = np.array([each for each in doubted if built.groups[each[0]] == group], int).reshape(-1, 2)
    lines.append(Line("doubtful", match_lines(positions[ends]), DOUBTFUL_COLOUR, 2.0, dots=True))
    rejected = joining([edge for edge in edges if not edge.accepted])
    lines.append(Line("rejected edges", rejected, REJECTED_COLOUR, 1.0, dashed=True, dots=True))
    above, side = view_axes(points, 2 if built.is_drive or built.flat.all() else None)
    planes = [("from above", above), ("from the side", side)][: 1 if built.flat[scans].all() else 2]
    if not built.is_drive:  # which way is up may not be known
        planes = [(f"seen along {'xyz'[3 - sum(plane)]}", plane) for _, plane in planes]
    lines = [line for line in lines if len(line.points)]
    bounds = np.array([box.min(axis=0), box.max(axis=0)])
    return GroupView(group, scans, points - origin, positions[scans], lines, origin, bounds, planes)


def _stretches(built: BuiltMap) -> Array:
    """A label for each scan, equal where steps of a drive lead from one to the other."""
    steps = [(edge.source, edge.target) for edge in built.edges if edge.kind in STEPS and edge.accepted]
    ends, count = np.array(steps, int).reshape(-1, 2).T, len(built.poses)
    return connected_components(
        coo_matrix((np.ones(len(steps)), tuple(ends)), (count, count)), directed=False
    )[1]


def _broken(positions: Array, labels: Array) -> Array:
    return np.insert(positions, np.flatnonzero(np.diff(labels)) + 1, np.nan, axis=0)
