"""The covariance of a pose, and the forms in which other systems want it."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..geometry.frames import LocalFrames
from ..result import Result

# Variances of what the data leaves free: of a position, in the points' unit, and of an angle.
UNKNOWN = np.diag([1e12] * 3 + [np.pi**2] * 3)
# What yaw-only and planar motion hold fixed is given a milliradian, so that the matrix can be inverted.
FIXED_ANGLE_VARIANCE = 1e-6
_IDENTITY = np.eye(6)
_ARC_TAILS = 2.0  # the square of a Gaussian has longer tails than its variance tells


class Measured(Protocol):
    """A `Result`, or an edge of a map's graph."""

    @property
    def rotation(self) -> Array: ...

    @property
    def covariance(self) -> Array: ...


class Precision(NamedTuple):
    """In local coordinates: the covariance of a shift of `pivot` and a turn about it."""

    covariance: Array
    pivot: Array


def in_callers_frame(precision: Precision, frames: LocalFrames, translation: Array) -> Array:
    """As `Result.covariance`. A turn about the pivot moves the source's origin, however far off that is."""
    arm = translation - frames.in_target(precision.pivot)
    x, y, z = arm.tolist()
    change = _IDENTITY.copy()
    change[0, 4], change[0, 5], change[1, 3], change[1, 5], change[2, 3], change[2, 4] = z, -y, -z, x, y, -x
    if frames.target_level is not None:
        change = change @ np.kron(np.eye(2), frames.target_level.T)
    if frames.unit != 1:
        change[:3, :3] *= frames.unit
    covariance = change.dot(precision.covariance).dot(change.T)
    variances = precision.covariance.diagonal().tolist()
    if (x * x + y * y + z * z) * sum(variances[3:]) ** 2 > 0.1 * frames.unit**2 * min(variances[:3]):
        covariance[:3, :3] += _ARC_TAILS * _arc(arm, covariance[3:, 3:])
    return 0.5 * (covariance + covariance.T)


def _arc(arm: Array, turn: Array) -> Array:
    """A long arm swings on an arc, not a line: the second moment of θ × (θ × arm) / 2."""
    identity = np.eye(3)
    forms = (identity[:, :, None] * arm + identity[:, None, :] * arm[:, None]) / 4 - arm[
        :, None, None
    ] * identity / 2
    products = forms @ turn
    means = np.trace(products, axis1=1, axis2=2)
    return np.outer(means, means) + 2 * np.einsum("kij,mji->km", products, products)


def covariance_for_ros(result: Result) -> list[float]:
    """The 36 numbers of `geometry_msgs/PoseWithCovariance`: position, then rotation about fixed axes."""
    return result.covariance.ravel().tolist()


def covariance_for_gtsam(result: Measured) -> Array:
    """For `BetweenFactorPose3(target, source, ...)`: rotation, then position, perturbed on the right."""
    change = np.kron([[0, 1], [1, 0]], result.rotation.T)
    covariance = change @ result.covariance @ change.T
    return (covariance + covariance.T) / 2


def information_for_g2o(result: Measured) -> Array:
    """For `EDGE_SE3:QUAT target source`: the inverse covariance over x, y, z, qx, qy, qz."""
    change = np.kron(np.diag([1.0, 0.5]), result.rotation.T)
    covariance = change @ result.covariance @ change.T
    scales = np.outer(*[np.sqrt(covariance.diagonal())] * 2)
    values, axes = np.linalg.eigh(covariance / scales)
    information = (axes / np.maximum(values, 1e-15)) @ axes.T / scales
    return (information + information.T) / 2
