"""How well two clouds agree under a pose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..geometry import inverse
from .prepared import PreparedCloud

_NEAR = 3.0
_OBJECT = 0.15  # of the other cloud's voxels


class Agreement(NamedTuple):
    overlap: float  # the share of the smaller cloud that lies on the other
    fit: float  # the share of what comes near the other that also lies on it
    structure: float  # the overlap that faces the direction which least of it faces
    conflict: float | None  # the share of what a sensor could see that lies where it saw empty space
    rmse: float  # of the overlap, along the normals


def compare(
    small: PreparedCloud, large: PreparedCloud, T_large_small: Array, signed: bool, samples: int
) -> Agreement:
    points, normals, _ = small.sample(samples)
    found = np.full(len(points), -1)
    large.tree.nearest(points, T_large_small, _NEAR, found)
    on, off, squares, scatter = kernels.surfaces.contact(
        points, normals, large.surface, large.normals, found, T_large_small, signed
    )
    return Agreement(
        on / len(points),
        on / max(on + off, 1),
        max(float(np.linalg.eigvalsh(scatter)[int(small.planar)]), 0.0) / len(points),
        _conflict(small, large, T_large_small, samples),
        (squares / on) ** 0.5 if on else np.inf,
    )


def is_object(small: PreparedCloud, large: PreparedCloud) -> bool:
    """Whether one cloud is a small thing in the other's single view, rather than a second view of a place."""
    return large.sight is not None and len(small.local) < _OBJECT * len(large.local)


def _conflict(small: PreparedCloud, large: PreparedCloud, T_large_small: Array, samples: int) -> float | None:
    """The worse of the two views. An object is not judged so: parts of it may be missing from the scene."""
    if is_object(small, large):
        return None
    shares = []
    for seen, seeing, pose in ((small, large, T_large_small), (large, small, inverse(T_large_small))):
        if seeing.sight is not None:
            ahead, visible = kernels.visibility.intruders(*seeing.sight, seen.sample(samples)[0], pose)
            shares.append(ahead / (visible + 0.02 * samples))
    return max(shares, default=None)
