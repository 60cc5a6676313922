"""What the overlapping surfaces hold: the free directions, and the covariance of the refined pose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..geometry import skew
from ..result import Array
from .covariance import FIXED_ANGLE_VARIANCE, Precision
from .words import named

_HELD = 0.004  # the share of clear planes that must face a direction
_PATCHES = 32
_PATCH_INFLATION = 2.5
_POINT_INFLATION = 3.0
_FREE_VARIANCE = 1e4  # in squared voxels


class Hold(NamedTuple):
    precision: Precision
    conditioning: float
    free_directions: tuple[str, ...]


def hold_of(lines: Array, misses: Array, sharp: Array, freedom: Array) -> Hold | None:
    """From ICP's last equations, in spatial order. `freedom` spans the motions that it was allowed."""
    if len(lines) < 12:
        return None
    pivot, radius = _pivot(lines)
    # From here a motion is a shift of the pivot and a turn about it, scaled to the distance that points move.
    change = np.eye(6)
    change[:3, 3:] = skew(pivot)
    scaled = freedom / np.repeat([1.0, radius], 3)[:, None]
    lines = lines @ (change @ scaled)
    clear = lines[sharp] if np.count_nonzero(sharp) > max(0.1 * len(lines), 30) else lines
    shares, directions = np.linalg.eigh(clear.T @ clear / (clear[:, :3] ** 2).sum())
    free = directions[:, shares < _HELD]
    covariance = _sandwich(lines, misses) + _FREE_VARIANCE * free @ free.T
    fixed = np.eye(6) - freedom @ freedom.T
    covariance = scaled @ covariance @ scaled.T + FIXED_ANGLE_VARIANCE * fixed
    conditioning = float(np.clip(3 * shares[0], 0, 1))
    return Hold(Precision(covariance, pivot), conditioning, _in_words(freedom @ free))


def _pivot(lines: Array) -> tuple[Array, float]:
    """The point about which turns move the surfaces least, and how far they move for each radian then."""
    normal = lines.T @ lines
    shifts, coupling = normal[:3, :3], normal[3:, :3]
    weight = float(shifts.trace())
    twisted = np.array(
        [coupling[1, 2] - coupling[2, 1], coupling[2, 0] - coupling[0, 2], coupling[0, 1] - coupling[1, 0]]
    )
    pivot = -np.linalg.solve(weight * (1 + 1e-9) * np.eye(3) - shifts, twisted)
    moments = lines[:, 3:] - lines[:, :3] @ skew(pivot).T
    return pivot, max(float(np.sqrt((moments**2).sum() / weight)), 3.0)


def _sandwich(lines: Array, misses: Array) -> Array:
    """Neighbouring residuals err together, so the spread is that of whole patches' pulls on the pose.

    The textbook term is added, for the directions that only a few patches hold. Both factors were set on
    simulated scans, to cover the bias that sampling a surface from two places leaves.
    """
    normal = lines.T @ lines
    inverse = np.linalg.inv(normal + 1e-9 * len(lines) * np.eye(len(normal)))
    starts = np.unique(np.arange(_PATCHES) * len(lines) // _PATCHES)
    pulls = np.add.reduceat(lines * misses[:, None], starts) @ inverse
    variance = max(float(misses @ misses) / (len(lines) - 6), 1e-6)
    return _PATCH_INFLATION * pulls.T @ pulls + _POINT_INFLATION * variance * inverse


def _in_words(free: Array) -> tuple[str, ...]:
    """Split the span of the free motions, which are columns, into translations and rotations."""
    if not free.size:
        return ()
    _, turning, mixes = np.linalg.svd(free[3:])
    turning = np.pad(turning, (0, len(mixes) - len(turning)))
    motions = zip((mixes @ free.T)[::-1], turning[::-1], strict=True)
    return tuple(
        named("rotation", motion[3:]) if turn > 0.3 else named("translation", motion[:3])
        for motion, turn in motions
    )
