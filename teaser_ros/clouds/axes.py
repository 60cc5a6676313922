"""Poses that need no descriptors: a likely rotation, with the shift that most surfaces vote for.

Descriptors say little in a sparse scan, in a narrow view, and on a smooth made thing.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..kernels.threads import spread
from .downsample import evenly
from .prepared import PreparedCloud
from .symmetry import main_axes

_PROBES, _LANDINGS = 128, 1600  # points of the smaller cloud that vote, and of the larger to land on
_SAMPLE, _AXES_SAMPLE = 5000, 1200  # from which those are drawn, and from which the main axes are found
_REFERENCES = 64  # normals that show how common a direction is
_ALIKE = 0.88  # the cosine between two normals
_RARE = 0.05  # a normal is preferred no further once fewer than this share of the others are like it
_CELL = 3.0  # voxels
# A position is packed as three fields of this many bits, in quarters of a cell.
_FIELD, _STEPS = 20, 4
_PLACES = np.array([1 << 2 * _FIELD, 1 << _FIELD, 1])
_MIDDLE = 1 << _FIELD - 1


def _box_turns() -> Iterator[Array]:
    """The 24 rotations that map the axes onto each other."""
    for order, signs in itertools.product(
        itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    ):
        turn = np.eye(3)[list(order)] * signs
        if np.linalg.det(turn) > 0:
            yield turn


_BOX_TURNS = np.array(list(_box_turns()))


def aligning_rotations(small: PreparedCloud, large: PreparedCloud, ups: tuple[Array, Array] | None) -> Array:
    """Each `R_large_small` that lines up the clouds' main axes, and their `ups` where those are known."""
    first, second = (
        _main_axes_of(cloud, up) for cloud, up in zip((small, large), ups or (None, None), strict=True)
    )
    if first is None or second is None:
        return np.zeros((0, 3, 3))
    return second.T @ (_BOX_TURNS if ups is None else _BOX_TURNS[_BOX_TURNS[:, 0, 0] == 1]) @ first


def reflections_of(cloud: PreparedCloud) -> Array:
    """The reflections along each of the cloud's main axes."""
    axes = _main_axes_of(cloud, None)
    return np.zeros((0, 3, 3)) if axes is None else np.eye(3) - 2 * axes[:, :, None] * axes[:, None]


def _main_axes_of(cloud: PreparedCloud, up: Array | None) -> Array | None:
    return main_axes(cloud.sample(_AXES_SAMPLE)[1], up)


def voted_poses(
    small: PreparedCloud, large: PreparedCloud, rotations: Array, signed: bool, threads: int, budget: Budget
) -> tuple[Array, Array]:
    """Two `T_large_small` for each rotation, and the votes for each. A deadline leaves some out."""
    (probes, probe_normals), (landings, normals) = _by_normals(small, _PROBES), _by_normals(large, _LANDINGS)
    if not signed:
        landings, normals = np.vstack([landings, landings]), np.vstack([normals, -normals])
    table = np.zeros((3, (len(normals) + 15) // 16 * 16), np.float32)
    table[:, : len(normals)] = normals.T
    starts, ends = _packed(probes @ rotations.transpose(0, 2, 1)), _packed(landings) + _MIDDLE * _PLACES.sum()
    turned = (probe_normals @ rotations.transpose(0, 2, 1)).astype(np.float32, order="C")
    whole_cells = int(((1 << _FIELD) - _STEPS) * _PLACES.sum())

    def vote(index: int) -> tuple[Array, Array]:
        if budget.stops("hypotheses"):
            return np.zeros(2, np.int64), np.zeros(2, np.int64)
        return kernels.shifts.best_voted(starts[index], turned[index], ends, table, _ALIKE, whole_cells)

    found = spread(vote, range(len(rotations)), threads)
    cells, votes = np.array(found, np.int64).reshape(-1, 2, 2).transpose(1, 0, 2).reshape(2, -1)
    poses = np.tile(np.eye(4), (len(cells), 1, 1))
    poses[:, :3, :3] = rotations.repeat(2, axis=0)
    steps = cells[:, None] // _PLACES % (1 << _FIELD) - _MIDDLE
    poses[:, :3, 3] = (steps + (_STEPS - 1) / 2) * _CELL / _STEPS  # the middle of the cell
    poses[:, 2, 3] *= not small.planar
    return poses[votes > 0], votes[votes > 0]


def _packed(points: Array) -> Array:
    steps = np.clip(np.rint(points * (_STEPS / _CELL)), 1 - _MIDDLE // 2, _MIDDLE // 2 - 1)
    return steps.astype(np.int64) @ _PLACES


def _by_normals(cloud: PreparedCloud, most: int) -> tuple[Array, Array]:
    """Points and normals, about as many for every direction. The ground would outvote the rest."""
    points, normals, _ = cloud.sample(_SAMPLE)
    if "rarity" not in cloud.derived:
        references = normals[evenly(len(normals), _REFERENCES)]
        shares = np.count_nonzero(np.abs(references @ normals.T) > _ALIKE, axis=0) / len(references)
        cloud.derived["rarity"] = np.cumsum(1 / (shares + _RARE))
    sums = cloud.derived["rarity"]
    rows = np.searchsorted(sums, (np.arange(most) + 0.5) * sums[-1] / most)
    rows = rows[np.diff(rows, prepend=-1) > 0]
    return points.take(rows, axis=0), normals.take(rows, axis=0)
