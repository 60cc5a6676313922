"""How well two clouds agree under a pose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..geometry import inverse
from .icp import ROUGH, IcpPair
from .prepared import PreparedCloud

_NEAR = 3.0
_OBJECT_SHARE = 0.15  # of the other cloud's voxels
_LEAST_VISIBLE = 0.02  # of the samples: keeps a few visible points from giving a large conflict


class Agreement(NamedTuple):
    overlap: float  # the share of the smaller cloud that lies on the other
    fit: float  # the share of what comes near the other that also lies on it
    structure: float  # the part of the overlap whose normals hold its least constrained direction
    conflict: float | None  # the share of what a sensor could see that lies where it saw free space
    rmse: float  # of the overlap, along the normals


def compare(pair: IcpPair, pose: Array, signed: bool, samples: int) -> Agreement:
    small, large, T_large_small = pair.moving, pair.fixed, pair.directed(pose)
    points, normals, _ = small.sample(samples)
    nearest = np.full(len(points), -1)
    large.tree.nearest(points, T_large_small, _NEAR, nearest)
    on, off, squares, scatter = kernels.surfaces.contact(
        points, normals, large.surface, large.normals, nearest, T_large_small, signed
    )
    return Agreement(
        on / len(points),
        on / max(on + off, 1),
        max(float(np.linalg.eigvalsh(scatter)[int(small.planar)]), 0.0) / len(points),
        _conflict(small, large, T_large_small, samples),
        (squares / on) ** 0.5 if on else np.inf,
    )


def share_nearby(pair: IcpPair, pose: Array) -> float:
    """The share of the smaller cloud that a pose brings near the other. It costs far less than ICP."""
    points = pair.moving.sample(ROUGH.samples)[0]
    nearest = np.full(len(points), -1)
    pair.fixed.tree.nearest(points, pair.directed(pose), ROUGH.radius, nearest)
    return np.count_nonzero(nearest >= 0) / len(nearest)


def is_object(small: PreparedCloud, large: PreparedCloud) -> bool:
    """Whether one cloud is a small thing in the other's single view, rather than a second view of a scene."""
    return large.depth_map is not None and len(small.local) < _OBJECT_SHARE * len(large.local)


def _conflict(small: PreparedCloud, large: PreparedCloud, T_large_small: Array, samples: int) -> float | None:
    """The worse of the two views. An object has none, since parts of it may be missing from the scene."""
    if is_object(small, large):
        return None
    shares = []
    for seen, seeing, pose in ((small, large, T_large_small), (large, small, inverse(T_large_small))):
        if seeing.depth_map is not None:
            points = seen.sample(samples)[0]
            violations, visible = kernels.visibility.free_space_violations(*seeing.depth_map, points, pose)
            shares.append(violations / (visible + _LEAST_VISIBLE * samples))
    return max(shares, default=None)
