"""Turns that might map a cloud onto itself. Matches alone can miss them, as when both scans share a place."""

from __future__ import annotations

import math

import numpy as np

from ..geometry import rotation_from_vector, transform_from
from ..result import Array
from .prepared import PreparedCloud


def likely_symmetries(cloud: PreparedCloud, axis: Array | None) -> list[Array]:
    """Half and quarter turns, in local coordinates, of the box that the main planes span.

    With `axis`, only those about it. Whether the cloud really has one is for the caller to test.
    """
    points, normals, _ = cloud.sample(1200)
    first = _commonest(normals) if axis is None else axis
    across = normals[np.abs(normals @ first) < 0.2]
    if not len(across):
        return []
    second = _commonest(across)
    second = second - (second @ first) * first
    second /= np.linalg.norm(second)
    axes = np.array([first, second, np.cross(first, second)])
    ordered = np.sort(points @ axes.T, axis=0)
    low, high = ordered[len(ordered) // 100], ordered[-1 - len(ordered) // 100]
    centre, sides = (low + high) / 2 @ axes, high - low
    turns = []
    for index in range(3 if axis is None else 1):
        square = abs(sides[index - 1] - sides[index - 2]) < 3
        for angle in (math.pi, math.pi / 2, -math.pi / 2) if square else (math.pi,):
            rotation = rotation_from_vector(angle * axes[index])
            turns.append(transform_from(rotation, centre - rotation @ centre))
    return turns


def _commonest(normals: Array) -> Array:
    alike = np.abs(normals[:: len(normals) // 40 + 1] @ normals.T) > 0.98
    group = normals[alike[alike.sum(axis=1).argmax()]].astype(float)
    return np.linalg.eigh(group.T @ group)[1][:, 2]
