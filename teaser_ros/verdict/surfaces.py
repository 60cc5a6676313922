"""What the overlapping surfaces hold: the free directions, and the covariance of the refined pose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..geometry import skew
from .covariance import FIXED_ANGLE_VARIANCE, Precision
from .words import named

_FACING = 0.3
_HELD = 0.0006  # the share of the surfaces that must face a direction
_PATCHES = 96
# Shares of the covariance, set on simulated scans: of filled patches, of sparse ones, and the textbook's.
_SOLID, _SPARSE, _TEXTBOOK = 1.85, 1.15, 0.2
_LEAST_SLOPE = 0.1
_FREE_VARIANCE = 1e4  # in squared voxels


class Hold(NamedTuple):
    precision: Precision
    conditioning: float
    free_directions: tuple[str, ...]


def hold_of(points: Array, lines: Array, misses: Array, solid: Array, freedom: Array) -> Hold | None:
    """From ICP's last equations, in spatial order. `freedom` spans the motions that it was allowed."""
    if len(lines) < 12:
        return None
    firm = solid if np.count_nonzero(solid) > max(0.1 * len(lines), 30) else np.ones(len(lines), bool)
    pivot, basis = _even_motions(points[firm], freedom)
    about_pivot = np.eye(6)
    about_pivot[:3, 3:] = skew(pivot)
    weights = np.sqrt(np.einsum("ij,ij->i", lines[:, :3], lines[:, :3]))  # each scales a unit normal
    lines = lines @ (about_pivot @ basis)
    directions = np.linalg.eigh(lines[firm].T @ lines[firm])[1]
    # Noise tilts every normal a little, which adds up along a free direction. Only those that face it count.
    along = lines[firm] @ directions
    holding = np.where(np.abs(along) > _FACING, along**2, 0.0).sum(axis=0)
    free = directions[:, holding < max(_HELD * len(along), 1)]
    spread = _sandwich(lines, misses, weights, solid)
    covariance = basis @ (spread + _FREE_VARIANCE * free @ free.T) @ basis.T
    covariance += FIXED_ANGLE_VARIANCE * (np.eye(6) - freedom @ freedom.T)
    conditioning = min(3 * float(holding.min()) / len(along), 1.0)
    return Hold(Precision(covariance, pivot), conditioning, _in_words(free, basis, freedom))


def _even_motions(points: Array, freedom: Array) -> tuple[Array, Array]:
    """The centroid, and columns of (shift, turn about it) that each move the points by about a voxel."""
    pivot = points.mean(axis=0)
    scatter = (points - pivot).T @ (points - pivot) / len(points)
    mass = np.eye(6)
    mass[3:, 3:] = (scatter.trace() + 1) * np.eye(3) - scatter
    values, axes = np.linalg.eigh(freedom.T @ mass @ freedom)
    return pivot, freedom @ (axes / np.sqrt(values)) @ axes.T


def _sandwich(lines: Array, misses: Array, weights: Array, solid: Array) -> Array:
    """Neighbouring residuals err together, so the spread is that of whole patches' pulls on the pose.

    A share of the textbook term stays, for the directions that only a few patches hold.
    """
    normal = lines.T @ lines + 1e-9 * len(lines) * np.eye(lines.shape[1])
    scatter = _TEXTBOOK * max(float(misses @ misses) / (len(lines) - 6), 1e-4) * normal
    starts = np.unique(np.arange(_PATCHES) * len(lines) // _PATCHES)
    for share, kind in ((_SOLID, solid), (_SPARSE, ~solid)):
        pulls = np.add.reduceat(lines * (misses * kind)[:, None], starts)
        scatter += share * pulls.T @ pulls
    give = _compliance(lines, weights, normal)
    return give @ scatter @ give


def _compliance(lines: Array, weights: Array, normal: Array) -> Array:
    """How far the pose yields to a pull.

    Under a Geman-McClure weight w², a residual's pull grows only 4w - 3 times as fast as the normal equations
    suppose. So noisy surfaces hold the pose less firmly.
    """
    values, axes = np.linalg.eigh(normal)
    whiten = axes / np.sqrt(np.maximum(values, 1e-9 * len(lines)))
    slopes, turn = np.linalg.eigh(whiten.T @ ((lines.T * (4 * weights - 3)) @ lines) @ whiten)
    root = whiten @ turn / np.sqrt(np.maximum(slopes, _LEAST_SLOPE))
    return root @ root.T


def _in_words(free: Array, basis: Array, freedom: Array) -> tuple[str, ...]:
    """Split the span of the free motions, which are columns, into translations and rotations."""
    if not free.size:
        return ()
    _, turning, mixes = np.linalg.svd((freedom @ free)[3:])
    turning = np.pad(turning, (0, len(mixes) - len(turning)))
    motions = zip((basis @ free @ mixes.T).T[::-1], turning[::-1], strict=True)
    return tuple(
        named("rotation", motion[3:]) if turn > 0.5 else named("translation", motion[:3])
        for motion, turn in motions
    )
