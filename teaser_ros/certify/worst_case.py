"""Worst-case errors of a pose, from the matches that it selected and their noise bounds.

All three kinds rest on one identity. If the true map is sR and the estimate ŝR̂, a turn of θ about n apart,
then for any vector a: |(sR - ŝR̂) a|² = (s - ŝ)²|a|² + 4 s ŝ sin²(θ/2) |n × a|².
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from .. import kernels
from ..arrays import Array, as_float64
from ..budget import Budget, OutOfTime
from ..result import ErrorBounds
from ..settings import Settings
from .objective import EPSILON

_STAGE = "error_bounds"
# The paper's bounds try every four inliers, or every three.
MOST_INLIERS = {"plain": 40, "tighter": 100}
_WITHIN_BOUNDS = "true to within their noise bounds"
_ALL_TRUE = (f"all selected inliers are {_WITHIN_BOUNDS}",)
_KNOWN_SCALE = ("the true scale is the given one",)
_NOT_COLLINEAR = ("the selected inliers are not on one line",)


def error_bounds(
    source: Array,
    target: Array,
    bounds: Array,
    rotation: Array,
    translation: Array,
    scale: float,
    settings: Settings,
    budget: Budget,
) -> ErrorBounds:
    """The bounds that `settings.error_bounds` names, from the selected inliers' rows.

    Where the paper's would take too long, the scatter bounds stand in, and `method` says so.
    """
    method, count = settings.error_bounds, len(bounds)
    if count == 0 or not scale > 0:
        return ErrorBounds(method)
    if method != "scatter" and count <= MOST_INLIERS[method]:
        paper = _plain_bounds if method == "plain" else _tighter_bounds
        try:
            residuals = target - source @ (scale * rotation.T) - translation
            fit = _Inliers(source, target, residuals, bounds, scale)
            return paper(fit, settings.estimate_scale, budget)
        except OutOfTime:
            pass
    linear = rotation if scale == 1 else scale * rotation
    return _scatter_bounds(source, target, bounds, linear, translation, scale, settings.estimate_scale)


def _scatter_bounds(
    source: Array,
    target: Array,
    bounds: Array,
    linear: Array,
    translation: Array,
    scale: float,
    estimated: bool,
) -> ErrorBounds:
    """The identity above, summed over the centred inliers."""
    count = len(bounds)
    mean, scatter, residuals, allowed = kernels.evidence.misfit(
        *map(as_float64, (source, target, bounds, linear))
    )
    anchor, moments = mean[:3], scatter.tolist()
    x, y, z, u, v, w, mean_bound = mean.tolist()
    (mx, my, mz), (tx, ty, tz) = linear.dot(anchor).tolist(), translation.tolist()
    spread = moments[0][0] + moments[1][1] + moments[2][2]
    rounding = (16 + count) * EPSILON * (scale * math.hypot(x, y, z, math.sqrt(spread)) + math.hypot(u, v, w))
    misfit = math.sqrt(residuals) + math.sqrt(allowed) + rounding * math.sqrt(count)
    scale_error = (misfit / math.sqrt(spread) if spread else math.inf) if estimated else 0.0
    # The closed form loses half its digits at a double eigenvalue.
    across = spread * (1 - 1e-7) - _largest_eigenvalue(moments)
    stiffness = 4 * scale * max(scale - scale_error, 0.0) * across
    angle = 2 * math.asin(min(misfit / math.sqrt(stiffness), 1.0)) if stiffness > 0 else math.inf
    return ErrorBounds(
        "scatter",
        scale_error,
        angle,
        math.hypot(u - mx - tx, v - my - ty, w - mz - tz) + mean_bound + rounding,
        anchor,
        _NOT_COLLINEAR if across > 0 else (),
        _ALL_TRUE if estimated else _ALL_TRUE + _KNOWN_SCALE,
    )


def _largest_eigenvalue(matrix: list[list[float]]) -> float:
    """The largest eigenvalue of a positive semidefinite 3×3 matrix, in closed form."""
    mean = (matrix[0][0] + matrix[1][1] + matrix[2][2]) / 3
    a, b, c = matrix[0][0] - mean, matrix[1][1] - mean, matrix[2][2] - mean
    d, e, f = matrix[0][1], matrix[0][2], matrix[1][2]
    radius = math.hypot(a, b, c, d, d, e, e, f, f) / math.sqrt(6)
    if radius**3 == 0:
        return mean + 2 * radius
    cosine = (a * (b * c - f * f) - d * (d * c - f * e) + e * (d * f - b * e)) / (2 * radius**3)
    return mean + 2 * radius * math.cos(math.acos(min(max(cosine, -1.0), 1.0)) / 3)


class _Inliers:
    """The selected inliers, and (N, N) tables of the differences between them."""

    def __init__(self, source: Array, target: Array, residuals: Array, bounds: Array, scale: float) -> None:
        self.count, self.scale, self.residuals = len(bounds), scale, residuals
        self.anchor = source.mean(axis=0)
        self.levers = _norm(source - self.anchor)
        self.bounds = bounds + 16 * EPSILON * (scale * _norm(source) + _norm(target))
        differences = source - source[:, None]
        lengths = np.maximum(_norm(differences), 1e-60)
        self.directions = differences / lengths[..., None]
        # Each of these is per unit of a difference's length.
        self.alpha = (self.bounds + self.bounds[:, None]) / lengths
        self.misfit = _norm(residuals - residuals[:, None]) / lengths
        self.stretch = np.abs(_norm(target - target[:, None]) / lengths - scale)

    def scatter_eigenvalues(self, first: Array, second: Array) -> Array:
        """For each row of three differences, ascending. They are rounded down, so coplanar ones give zero."""
        directions = self.directions[first, second]
        return np.linalg.eigvalsh(directions @ directions.transpose(0, 2, 1)) - 64 * EPSILON

    def angle(self, chord2: float | Array, scale_error: float | Array) -> Array:
        """θ, from a bound on 4 s ŝ sin²(θ/2)."""
        product = 4 * self.scale * np.maximum(self.scale - scale_error, 1e-100)
        return 2 * np.arcsin(np.sqrt(np.minimum(chord2, product) / product))


def _norm(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=-1)


def _triples(count: int) -> Array:
    return np.array(list(itertools.combinations(range(count), 3)))


def _plain_bounds(fit: _Inliers, estimated: bool, budget: Budget) -> ErrorBounds:
    """The paper's estimation contract, with the translation stated at the anchor."""
    assumed = (
        f"at least four selected inliers are {_WITHIN_BOUNDS}",
        "the anchor lies in the convex hull of the true ones",
        *(() if estimated else _KNOWN_SCALE),
    )
    apart = ~np.eye(fit.count, dtype=bool)
    fits = (fit.misfit <= fit.alpha).all() and (np.abs(fit.residuals) <= fit.bounds[:, None]).all()
    if fit.count < 4 or not fits:
        return ErrorBounds("plain", anchor=fit.anchor, assumed=assumed)
    checked = ["the pose fits every selected inlier, and every difference of two, within its bound"]
    alpha = float(fit.alpha[apart].max())
    scale_error = 2 * alpha if estimated else 0.0
    least_eigenvalue, others = math.inf, _triples(fit.count - 1)
    for apex in range(fit.count):
        budget.check(_STAGE)
        values = fit.scatter_eigenvalues(np.full_like(others, apex), others + (others >= apex))
        least_eigenvalue = min(least_eigenvalue, float(values[:, 0].min()))
    angle = math.inf
    if least_eigenvalue > 0:
        checked.append("no four selected inliers are in one plane")
        # |sR - ŝR̂|² <= 12 α² / σ², of which the turn takes twice 4 s ŝ sin²(θ/2).
        angle = float(fit.angle(6 * alpha**2 / least_eigenvalue, scale_error))
    offset = (9 + 3 * math.sqrt(3)) * float(fit.bounds.max())
    return ErrorBounds("plain", scale_error, angle, offset, fit.anchor, tuple(checked), assumed)


def _tighter_bounds(fit: _Inliers, estimated: bool, budget: Budget) -> ErrorBounds:
    """The paper's tighter bounds: the worst over every three inliers that might be the true ones."""
    assumed = (f"at least three selected inliers are {_WITHIN_BOUNDS}", *(() if estimated else _KNOWN_SCALE))
    if fit.count < 3:
        return ErrorBounds("tighter", anchor=fit.anchor, assumed=assumed)
    worst, spread = np.zeros(3), True
    for first in range(fit.count - 2):
        budget.check(_STAGE)
        second, third = np.triu_indices(fit.count - first - 1, 1)
        corners = first + np.column_stack([np.zeros_like(second), second + 1, third + 1])
        sides = corners, np.roll(corners, 1, axis=1)
        scale_error = (fit.stretch[sides] + fit.alpha[sides]).min(axis=1) * estimated
        across = fit.scatter_eigenvalues(*sides)[:, :2].sum(axis=1)
        spread &= bool((across > 0).all())
        chord2 = ((fit.misfit[sides] + fit.alpha[sides]) ** 2).sum(axis=1) / np.maximum(across, 1e-100)
        # |sR - ŝR̂| carries the error at a true inlier over to the anchor.
        gain = np.minimum(np.sqrt(scale_error**2 + chord2), 2 * fit.scale + scale_error)
        offset = (gain[:, None] * fit.levers[corners] + (_norm(fit.residuals) + fit.bounds)[corners]).min(
            axis=1
        )
        worst = np.maximum(worst, [scale_error.max(), fit.angle(chord2, scale_error).max(), offset.max()])
    scale_bound, angle, offset_bound = np.where(worst < 1e29, worst, math.inf).tolist()
    checked = ("no three selected inliers are on one line",) if spread else ()
    return ErrorBounds(
        "tighter", scale_bound, angle if spread else math.inf, offset_bound, fit.anchor, checked, assumed
    )
