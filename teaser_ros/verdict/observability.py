"""What the overlapping surfaces constrain: the free directions, and the covariance of the refined pose."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..clouds.downsample import evenly
from ..clouds.icp import CLOSE, Equations, IcpPair, icp_equations
from ..clouds.prepared import PreparedCloud
from ..geometry.priors import lever_arm
from .covariance import FIXED_ANGLE_VARIANCE, Precision
from .thresholds import THRESHOLDS

_LEAST_EQUATIONS = 12
_LEAST_SOLID, _LEAST_SOLID_SHARE = 30, 0.1  # with fewer solid patches, the sparse ones must count too
_PATCHES = 96
# Shares of the covariance, set on simulated scans: of filled patches, of sparse ones, and the textbook's.
_SOLID, _SPARSE, _TEXTBOOK = 1.85, 1.15, 0.2
_LEAST_SLOPE = 0.1
_FREE_VARIANCE = 1e4  # in squared voxels
_IDENTITY = np.eye(6)


class FreeDirection(NamedTuple):
    motion: str  # "translation" or "rotation"
    axis: Array  # in the target's frame

    def __str__(self) -> str:
        """Such as "translation along (1.00, 0.00, 0.00)". The largest component is made positive."""
        unit = self.axis / math.copysign(float(self.axis @ self.axis) ** 0.5 or 1.0, max(self.axis, key=abs))
        link = "along" if self.motion == "translation" else "about"
        return f"{self.motion} {link} ({', '.join(f'{round(part, 2) + 0.0:.2f}' for part in unit.tolist())})"


class Observability(NamedTuple):
    precision: Precision
    conditioning: float
    free_directions: tuple[FreeDirection, ...]

    @property
    def rotation_deviation_deg(self) -> float:
        return math.degrees(math.sqrt(self.precision.covariance[3:, 3:].trace()))


def free_directions_of(cloud: PreparedCloud, motions: Array) -> tuple[FreeDirection, ...]:
    """The motions that would stay free against any other cloud."""
    observability = observability_of(icp_equations(IcpPair(cloud, cloud, motions), np.eye(4), CLOSE), motions)
    return observability.free_directions if observability else ()


def observability_of(equations: Equations, motions: Array) -> Observability | None:
    """From ICP's last equations, or None if they are too few. `motions` spans what ICP was allowed."""
    points, jacobian, residuals, solid, normals = equations
    if len(jacobian) < _LEAST_EQUATIONS:
        return None
    enough = np.count_nonzero(solid) > max(_LEAST_SOLID_SHARE * len(jacobian), _LEAST_SOLID)
    trusted = solid.nonzero()[0] if enough else np.arange(len(jacobian))
    pivot, basis = _unit_motions(points.take(trusted, 0), motions)
    weights = np.sqrt(np.einsum("ij,ij->i", jacobian[:, :3], jacobian[:, :3]))  # each scales a unit normal
    jacobian = lever_arm(-pivot).dot(basis).T.dot(jacobian.T).T  # by columns, along which NumPy is quicker
    trusted_jacobian = jacobian.T.take(trusted, 1).T
    directions = np.linalg.eigh(trusted_jacobian.T.dot(trusted_jacobian))[1]
    # Noise tilts every normal a little, which adds up along a free direction. Only those that face it count.
    squares = np.square(directions.T.dot(trusted_jacobian.T))
    holding = (squares * (squares > THRESHOLDS.facing_cosine**2)).sum(axis=1)
    free = directions[:, holding < max(THRESHOLDS.min_facing_share * len(trusted), 1)]
    if free.size and normals:
        both = normals()
        free = free[
            :, [not _share_slopes(both, points - pivot, solid, motion) for motion in (basis @ free).T]
        ]
    spread = _sandwich(jacobian, residuals, weights, solid)
    covariance = basis.dot(spread + _FREE_VARIANCE * free.dot(free.T)).dot(basis.T)
    covariance += FIXED_ANGLE_VARIANCE * (_IDENTITY - motions.dot(motions.T))
    conditioning = min(3 * min(holding.tolist()) / len(trusted), 1.0)
    return Observability(Precision(covariance, pivot), conditioning, _split_motions(free, basis, motions))


def _share_slopes(normals: Array, arms: Array, solid: Array, motion: Array) -> bool:
    """Whether both clouds show the same slopes along a motion. Noise would tilt each cloud's differently."""
    first, second = np.einsum("kij,ij->ki", normals, motion[:3] + np.cross(motion[3:], arms))
    slopes = np.minimum(np.abs(first), np.abs(second))
    slopes[np.abs(first - second) > slopes] = 0.0
    sloping = np.count_nonzero(slopes[solid] > THRESHOLDS.gentle_slope)
    return bool(sloping > THRESHOLDS.min_gentle_share * max(solid.sum(), _LEAST_SOLID))


def _unit_motions(points: Array, motions: Array) -> tuple[Array, Array]:
    """The centroid, and columns of (shift, turn about it) that each move the points by about a voxel."""
    pivot = np.ones(len(points)).dot(points) / len(points)
    arms = points - pivot
    scatter = arms.T.dot(arms) / len(points)
    mass = _IDENTITY.copy()
    mass[3:, 3:] = (scatter.trace() + 1) * _IDENTITY[:3, :3] - scatter
    values, axes = np.linalg.eigh(motions.T.dot(mass).dot(motions))
    return pivot, motions.dot(axes / np.sqrt(values)).dot(axes.T)


def _sandwich(jacobian: Array, residuals: Array, weights: Array, solid: Array) -> Array:
    """The sandwich covariance. Neighbouring residuals err together, so gradients are summed over patches.

    A share of the textbook term stays, for the directions that only a few patches hold.
    """
    count, size = jacobian.shape
    normal = jacobian.T.dot(jacobian) + 1e-9 * count * _IDENTITY[:size, :size]
    scatter = _TEXTBOOK * max(float(residuals.dot(residuals)) / (count - 6), 1e-4) * normal
    starts = evenly(count, _PATCHES)
    for share, kind in ((_SOLID, solid), (_SPARSE, ~solid)):
        gradients = np.add.reduceat(jacobian.T * (residuals * kind), starts, axis=1)
        scatter += share * gradients.dot(gradients.T)
    inverse_hessian = _inverse_hessian(jacobian, weights, normal)
    return inverse_hessian.dot(scatter).dot(inverse_hessian)


def _inverse_hessian(jacobian: Array, weights: Array, normal: Array) -> Array:
    """The inverse Hessian of the robust cost.

    Under a Geman-McClure weight w², a residual's gradient grows only 4w - 3 times as fast as the normal
    equations suppose. So noisy surfaces hold the pose less firmly.
    """
    values, axes = np.linalg.eigh(normal)
    whiten = axes / np.sqrt(np.maximum(values, 1e-9 * len(jacobian)))
    slopes, turn = np.linalg.eigh(whiten.T.dot((jacobian.T * (4 * weights - 3)).dot(jacobian)).dot(whiten))
    root = whiten.dot(turn) / np.sqrt(np.maximum(slopes, _LEAST_SLOPE))
    return root.dot(root.T)


def _split_motions(free: Array, basis: Array, motions: Array) -> tuple[FreeDirection, ...]:
    """Split the span of the free motions, which are columns, into translations and rotations."""
    if not free.size:
        return ()
    _, turning, mixes = np.linalg.svd((motions @ free)[3:])
    turning = np.pad(turning, (0, len(mixes) - len(turning)))
    found = zip((basis @ free @ mixes.T).T[::-1], turning[::-1], strict=True)
    return tuple(
        FreeDirection("rotation", motion[3:]) if turn > 0.5 else FreeDirection("translation", motion[:3])
        for motion, turn in found
    )
