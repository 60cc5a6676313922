"""What RViz shows of a registration."""

from __future__ import annotations

import numpy as np
from sensor_msgs.msg import PointCloud2
from sensor_msgs_py.point_cloud2 import create_cloud_xyz32
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from ..arrays import Array
from ..geometry import apply
from ..result import Result
from . import geometry

_MOST_LINES = 500  # each point is a Python object
_ACCEPTED = ColorRGBA(r=0.1, g=0.8, b=0.2, a=1.0)
_REFUSED = ColorRGBA(r=0.9, g=0.1, b=0.1, a=1.0)


def aligned_cloud(header: Header, points: Array, T_parent_source: Array) -> PointCloud2:
    returns = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    return create_cloud_xyz32(header, np.ascontiguousarray(apply(T_parent_source, returns), np.float32))


def match_markers(header: Header, result: Result, T_parent_source: Array) -> MarkerArray:
    """A line from each moved source point to its match, and a dot, since a good match's line is short."""
    pairs = result.inlier_points[:: max(1, -(-len(result.inlier_points) // _MOST_LINES))]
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
