"""Poses that need no descriptors, for a view of a smooth made thing whose every part looks like another."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..geometry import transform_from
from .prepared import PreparedCloud
from .symmetry import main_axes

_PROBES, _LANDINGS = 120, 1500
_PARALLEL = 0.95
_CELL = 3.0  # voxels


def _box_turns() -> Iterator[Array]:
    """The 24 rotations that map the axes onto each other."""
    for order, signs in itertools.product(
        itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    ):
        turn = np.eye(3)[list(order)] * signs
        if np.linalg.det(turn) > 0:
            yield turn


def aligned_poses(small: PreparedCloud, large: PreparedCloud) -> list[Array]:
    """Each `T_large_small` that lines up the clouds' main axes, with the shift that most points vote for."""
    (probes, probe_normals, _), (landings, landing_normals, _) = (
        small.sample(_PROBES),
        large.sample(_LANDINGS),
    )
    first, second = (main_axes(cloud.sample(_LANDINGS)[1], None) for cloud in (small, large))
    if first is None or second is None:
        return []
    poses = []
    for turn in _box_turns():
        rotation = second.T @ turn @ first
        rows, columns = np.nonzero(np.abs(probe_normals @ rotation.T @ landing_normals.T) > _PARALLEL)
        if not len(rows):
            continue
        shifts = landings[columns] - (probes @ rotation.T)[rows]
        cells = np.floor(shifts / _CELL).astype(np.int64) @ [1 << 34, 1 << 17, 1]
        voted, votes = np.unique(np.unique(cells * _PROBES + rows) // _PROBES, return_counts=True)
        poses.append(
            (votes.max(), transform_from(rotation, shifts[cells == voted[votes.argmax()]].mean(axis=0)))
        )
    return [pose for _, pose in sorted(poses, key=lambda found: -found[0])]
