"""Pose graphs in g2o's text format, weighted for g2o itself or for GTSAM's `readG2o`."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import BinaryIO, NamedTuple

import numpy as np

from ..arrays import Array
from .writing import g2o_edge, g2o_vertex

READERS = ("g2o", "gtsam")
# g2o's rotation error is the vector part of a quaternion, which is half the angle. GTSAM reads the same
# numbers as if they were about the angle, and would weigh rotations four times too heavily.
_TO_ANGLES = np.outer(*[np.repeat([1.0, 0.5], 3)] * 2)


class G2oEdge(NamedTuple):
    target: int
    source: int
    T_target_source: Array
    information: Array  # as `information_for_g2o` gives it


def dump_graph(
    stream: BinaryIO,
    names: Mapping[int, str],
    poses: Mapping[int, Array],
    edges: Iterable[G2oEdge],
    reader: str,
) -> None:
    """Comments give each vertex's name. The vertices come before the edges, as g2o needs."""
    stream.writelines(f"# {vertex} {json.dumps(name)}\n".encode() for vertex, name in names.items())
    stream.writelines(g2o_vertex(vertex, pose).encode() for vertex, pose in poses.items())
    for target, source, pose, information in edges:
        weights = information * _TO_ANGLES if reader == "gtsam" else information
        stream.write(g2o_edge(target, source, pose, weights).encode())
