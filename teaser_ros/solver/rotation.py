"""Rotation from translation-invariant measurements (TIMs), by graduated non-convexity."""

from __future__ import annotations

import functools
import math

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..errors import InputError
from ..geometry import transform_from
from ..kernels.types import TILT
from ..settings import Settings

MOST_TIMS = 2_000_000
_FEW = 12  # matches, of which the sparse choice takes every pair
_UNWEIGHTED, _NO_ROWS = np.zeros(0), np.zeros(0, np.int64)


def tim_pairs(count: int, choice: str) -> Array:
    """(K, 2) indices among `count` matches, as `Settings.rotation_tims` describes. Do not write to it."""
    if choice == "complete" and count * (count - 1) // 2 > MOST_TIMS:
        raise InputError(
            f"rotation_tims = complete gives more than {MOST_TIMS:,} pairs of {count:,} matches; use sparse"
        )
    return (_cached_pairs if count <= 1000 and choice == "sparse" else _pairs)(count, choice)


def _pairs(count: int, choice: str) -> Array:
    if choice == "complete" or count < 3 or (choice == "sparse" and count <= _FEW):
        return np.ascontiguousarray(np.transpose(np.triu_indices(count, 1)), dtype=np.int64)
    # Rows often come in spatial order, where neighbours give short vectors. Distant rows never do worse.
    shares = (0.382, 0.236, 0.146)[: math.ceil(64 / count)]
    steps = [1] if choice == "chain" else sorted({round(share * count) for share in shares})
    firsts = np.tile(np.arange(count), len(steps))
    return np.stack([firsts, (firsts + np.repeat(steps, count)) % count], axis=1)


_cached_pairs = functools.lru_cache(maxsize=256)(_pairs)


def solve_rotation(
    source: Array, target: Array, bounds: Array, settings: Settings, budget: Budget
) -> tuple[Array, Array]:
    """A rotation that turns most (K, 3) `source` rows to within `bounds` of `target`, and the other rows.

    It starts from least squares, and makes the cost less convex step by step. The result is usually the
    optimum below about 80% outliers; only a certificate can tell.
    """
    model = TILT * (settings.motion == "free")
    truncated = settings.rotation_solver == "gnc_tls"
    rotation, worst = kernels.fit.turn(source, target, bounds, _UNWEIGHTED, model)
    if truncated and worst <= 1:
        return rotation, _NO_ROWS
    costs = _costs(rotation, source, target, bounds)
    mu, cost = 1 / max(2 * worst - 1, 1.0), math.inf
    for _ in range(settings.gnc_iterations):
        weights = _tls_weights(costs, mu) if truncated else (1 + min(mu, 1) * costs) ** -2
        if not weights.any() or budget.stops("rotation"):
            break
        rotation, _ = kernels.fit.turn(source, target, bounds, weights, model)
        costs = _costs(rotation, source, target, bounds)
        before, cost = cost, float(weights @ costs)
        if abs(before - cost) <= settings.gnc_tolerance and (truncated or mu >= 1):
            break
        mu = min(mu * settings.gnc_factor, 1e12)
    return rotation, np.flatnonzero(~(costs <= 1))


def _costs(rotation: Array, source: Array, target: Array, bounds: Array) -> Array:
    return kernels.fit.squared_residuals(transform_from(rotation, 0.0), source, target, bounds)


def _tls_weights(costs: Array, mu: float) -> Array:
    return np.clip(math.sqrt(mu * (mu + 1)) / np.sqrt(costs + 1e-300) - mu, 0, 1)
