"""What RViz shows of a registration, and of a map."""

from __future__ import annotations

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2
from sensor_msgs_py.point_cloud2 import create_cloud_xyz32
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from ..arrays import Array
from ..geometry import apply
from ..mapping.building.built import BuiltMap
from ..mapping.building.edges import LOOP
from ..result import Result
from . import geometry

_MOST_LINES = 500  # each point is a Python object
_MOST_POSES = 5000
_MOST_POINTS = 1_000_000
_ACCEPTED = ColorRGBA(r=0.1, g=0.8, b=0.2, a=1.0)
_REFUSED = ColorRGBA(r=0.9, g=0.1, b=0.1, a=1.0)


def aligned_cloud(header: Header, points: Array, T_parent_source: Array) -> PointCloud2:
    returns = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    return create_cloud_xyz32(header, np.ascontiguousarray(apply(T_parent_source, returns), np.float32))


def match_markers(header: Header, result: Result, T_parent_source: Array) -> MarkerArray:
    """A line from each moved source point to its match, and a dot, since a good match's line is short."""
    pairs = _thinned(result.inlier_points, _MOST_LINES)
    if not len(pairs):
        return MarkerArray(markers=[Marker(header=header, action=Marker.DELETEALL)])
    T_parent_target = T_parent_source @ np.linalg.inv(result.T_target_source)
    ends = np.stack([apply(T_parent_source, pairs[:, 0]), apply(T_parent_target, pairs[:, 1])], axis=1)
    points = [geometry.point(end) for end in ends.reshape(-1, 3)]
    size = float(result.settings.voxel_size or np.ptp(ends[:, 1], axis=0).max() / 100 or 0.01)
    common = {"header": header, "color": _ACCEPTED if result.accepted else _REFUSED}
    lines = Marker(ns="match_lines", type=Marker.LINE_LIST, points=points, **common)
    lines.scale.x = size / 4
    dots = Marker(ns="matched_points", type=Marker.POINTS, points=points[1::2], **common)
    dots.scale.x = dots.scale.y = size
    return MarkerArray(markers=[lines, dots])


def map_cloud(header: Header, points: Array) -> PointCloud2:
    return create_cloud_xyz32(header, np.ascontiguousarray(_thinned(points, _MOST_POINTS), np.float32))


def keyframe_path(built: BuiltMap, header: Header) -> Path:
    """Only group 0 has its poses in the map's frame."""
    path = Path(header=header)
    for keyframe in _thinned(np.flatnonzero(built.groups == 0), _MOST_POSES):
        then = geometry.header(built.stamps_ns[keyframe] or 0, header.frame_id)
        path.poses.append(PoseStamped(header=then, pose=geometry.pose(built.poses[keyframe])))
    return path


def loop_markers(built: BuiltMap, header: Header) -> MarkerArray:
    """A line for each loop: green, or red if the rest of the map contradicts it."""
    loops = [edge for edge in built.edges if edge.kind == LOOP]
    loops = [edge for edge in loops if built.groups[edge.source] == built.groups[edge.target] == 0]
    markers = []
    for name, accepted, colour in (("loops", True, _ACCEPTED), ("rejected_loops", False, _REFUSED)):
        ends = np.array([(edge.source, edge.target) for edge in loops if edge.accepted == accepted], int)
        points = [geometry.point(end) for end in built.positions[_thinned(ends, _MOST_POSES).ravel()]]
        action = Marker.ADD if points else Marker.DELETE
        lines = Marker(header=header, ns=name, type=Marker.LINE_LIST, action=action, points=points)
        lines.color, lines.scale.x = colour, float(built.voxel_size) / 2
        markers.append(lines)
    return MarkerArray(markers=markers)


def _thinned(rows: Array, most: int) -> Array:
    return rows[:: max(1, -(-len(rows) // most))]
