"""Lower bounds on the truncated cost over regions of rotations; see `vectorised.boxes`."""

from __future__ import annotations

import math

import numba
import numpy as np

from ..types import Doubles2, Doubles3
from ..vectorised.boxes import COSINE_MARGIN, ROUNDING
from .jit import helper, kernel

_Triple = tuple[float, float, float]
_Symmetric = tuple[float, float, float, float, float, float]  # xx, yy, zz, xy, xz, yz
_LANES = 4


def bound_regions(
    pairs: Doubles2, centres: Doubles3, inner: Doubles2, outer: Doubles2, yaw: bool, cutoff: float
) -> tuple[Doubles2, Doubles2]:
    # Allocating here keeps NumPy's constructors out of the compilation.
    lower, cost = np.empty(centres.shape[:2]), np.empty(centres.shape[:2])
    count = pairs.shape[1]
    scratch, kept = np.empty((3, count)), np.empty((8, count + _LANES))
    _bound_regions(pairs, centres, inner, outer, yaw, cutoff, scratch, kept, lower, cost)
    return lower, cost


@helper
def _rotation(x: float, y: float, z: float) -> tuple[float, ...]:
    half = math.sqrt(x * x + y * y + z * z) / 2.0
    w, factor = math.cos(half), math.sin(half) / max(2.0 * half, 1e-300)
    x, y, z = x * factor, y * factor, z * factor
    return (
        1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y - w * z), 2.0 * (x * z + w * y),
        2.0 * (x * y + w * z), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z - w * x),
        2.0 * (x * z - w * y), 2.0 * (y * z + w * x), 1.0 - 2.0 * (x * x + y * y),
    )  # fmt: skip


@helper
def _keep_near_group(
    pairs: Doubles2, centres: Doubles3, group: int, outer: Doubles2, scratch: Doubles2, kept: Doubles2
) -> int:
    """Copy out the vectors that may fit somewhere in a group, so that its regions look at no others."""
    last = centres.shape[1] - 1
    x = (centres[group, 0, 0] + centres[group, last, 0]) / 2.0
    y = (centres[group, 0, 1] + centres[group, last, 1]) / 2.0
    z = (centres[group, 0, 2] + centres[group, last, 2]) / 2.0
    radius = 0.0
    for j in range(last + 1):
        dx, dy, dz = centres[group, j, 0] - x, centres[group, j, 1] - y, centres[group, j, 2] - z
        radius = max(radius, math.sqrt(dx * dx + dy * dy + dz * dz) + outer[group, j])
    cosine, sine = math.cos(min(radius, math.pi)), math.sin(min(radius, math.pi))
    r = _rotation(x, y, z)
    for k in range(pairs.shape[1]):  # no branch and no list here, so that it vectorises
        ax, ay, az = pairs[0, k], pairs[1, k], pairs[2, k]
        agreement = (
            pairs[3, k] * (r[0] * ax + r[1] * ay + r[2] * az)
            + pairs[4, k] * (r[3] * ax + r[4] * ay + r[5] * az)
            + pairs[5, k] * (r[6] * ax + r[7] * ay + r[8] * az)
        )
        within = agreement - scratch[0, k] * cosine + scratch[1, k] * sine
        scratch[2, k] = max(within, -scratch[0, k] - cosine)
    members = 0
    for k in range(pairs.shape[1]):
        if scratch[2, k] > -COSINE_MARGIN:
            for row in range(8):
                kept[row, members] = pairs[row, k]
            members += 1
    while (
        members % _LANES
    ):  # sure outliers fill the last lanes, since a scalar tail costs as much as them all
        for row in range(8):
            kept[row, members] = 2.0 if row == 6 else 0.0
        members += 1
    return members


@numba.njit(fastmath={"reassoc"})
def _add(total: float, term: float) -> float:
    """The one operation that may be reordered: sums then vectorise, and differences stay as written."""
    return total + term


@helper
def _bound_region(
    pairs: Doubles2,
    members: int,
    count: int,
    r: tuple[float, ...],
    inner: float,
    outer: float,
    yaw: bool,
    cutoff: float,
) -> tuple[float, float]:
    turn_sine, turn_cosine = math.sin(outer / 2.0), math.cos(outer / 2.0)
    lows = cost = value = weight = gx = gy = gz = xx = yy = zz = xy = xz = yz = 0.0
    for k in range(members):
        ux, uy, uz = pairs[0, k], pairs[1, k], pairs[2, k]
        ax = r[0] * ux + r[1] * uy + r[2] * uz
        ay = r[3] * ux + r[4] * uy + r[5] * uz
        az = r[6] * ux + r[7] * uy + r[8] * uz
        bx, by, bz, floor, size = pairs[3, k], pairs[4, k], pairs[5, k], pairs[6, k], pairs[7, k]
        mx, my, mz, sx, sy, sz = bx - ax, by - ay, bz - az, bx + ax, by + ay, bz + az
        miss2 = mx * mx + my * my + mz * mz
        sine, cosine = math.sqrt(miss2), math.sqrt(sx * sx + sy * sy + sz * sz)  # twice each
        nearest = max(sine * turn_cosine - cosine * turn_sine, 0.0)
        farthest = sine * turn_cosine + cosine * turn_sine if cosine * turn_cosine > sine * turn_sine else 2.0
        low, high = min(floor + size * nearest * nearest, 1.0), floor + size * farthest * farthest
        slope = (1.0 - low) / max(high - low, 1e-300) if high > 1.0 else 1.0
        at_centre, pull = floor + size * miss2, slope * size
        lows, cost = _add(lows, low), _add(cost, min(at_centre, 1.0))
        value, weight = _add(value, low + slope * (at_centre - low)), _add(weight, pull)
        ax, ay, az = pull * ax, pull * ay, pull * az
        gx, gy, gz = _add(gx, ay * mz - az * my), _add(gy, az * mx - ax * mz), _add(gz, ax * my - ay * mx)
        xx, yy, zz = _add(xx, ax * bx), _add(yy, ay * by), _add(zz, az * bz)
        xy, xz, yz = _add(xy, ax * by + ay * bx), _add(xz, ax * bz + az * bx), _add(yz, ay * bz + az * by)
    outliers = count - members
    rounding = ROUNDING * (count + 64)
    lower = (lows + outliers) * (1.0 - rounding)
    if lower < cutoff:
        pad = rounding * weight
        gradient = (2.0 * gx, 2.0 * gy, 2.0 * gz)
        n = (4 * (yy + zz - pad), 4 * (xx + zz - pad), 4 * (xx + yy - pad), -2 * xy, -2 * xz, -2 * yz)
        if yaw:
            gradient, n = (0.0, 0.0, gradient[2]), (n[2], n[2], n[2], 0.0, 0.0, 0.0)
        drop = _greatest_drop(gradient, n, weight, math.sin(inner / 2.0), turn_sine)
        lower = max(lower, (value + outliers) * (1.0 - rounding) - drop)
    return lower, cost + outliers


@helper
def _greatest_drop(g: _Triple, n: _Symmetric, weight: float, near: float, far: float) -> float:
    """How far the chords' sum can fall below its value at the centre."""
    steepness, least = math.sqrt(g[0] * g[0] + g[1] * g[1] + g[2] * g[2]), _least_eigenvalue(n)
    on_edge = min(max(least, steepness / far), steepness / max(near, 1e-100)) - least
    drop = math.inf
    for guess in (on_edge, max(-2.0 * least, 0.0)):
        shift = guess + 1e-7 * weight + 1e-100
        # The LDLᵀ factors of N + νI. Their pivots prove it definite, so `least` need only be a guess.
        first = n[0] + shift
        l21, l31 = n[3] / first, n[4] / first
        second = n[1] + shift - l21 * n[3]
        l32 = (n[5] - l31 * n[3]) / second
        third = n[2] + shift - l31 * n[4] - l32 * l32 * second
        if first > 0.0 and second > 0.0 and third > 0.0:
            y = g[1] - l21 * g[0]
            z = g[2] - l31 * g[0] - l32 * y
            edge = far if shift > 0.0 else near
            drop = min(drop, g[0] * g[0] / first + y * y / second + z * z / third + shift * edge * edge)
    return drop


@helper
def _least_eigenvalue(n: _Symmetric) -> float:
    mean = (n[0] + n[1] + n[2]) / 3.0
    a, b, c, d, e, f = n[0] - mean, n[1] - mean, n[2] - mean, n[3], n[4], n[5]
    spread = math.sqrt((a * a + b * b + c * c + 2.0 * (d * d + e * e + f * f)) / 6.0)
    determinant = a * (b * c - f * f) - d * (d * c - f * e) + e * (d * f - b * e)
    cosine = min(max(determinant / max(2.0 * spread * spread * spread, 1e-300), -1.0), 1.0)
    return mean + 2.0 * spread * math.cos((math.acos(cosine) + 2.0 * math.pi) / 3.0)


@kernel
def _bound_regions(
    pairs: Doubles2,
    centres: Doubles3,
    inner: Doubles2,
    outer: Doubles2,
    yaw: bool,
    cutoff: float,
    scratch: Doubles2,
    kept: Doubles2,
    lower: Doubles2,
    cost: Doubles2,
) -> None:
    for k in range(pairs.shape[1]):
        sine2 = min(max((1.0 - pairs[6, k]) / (4.0 * pairs[7, k]), 0.0), 1.0)
        scratch[0, k] = 1.0 - 2.0 * sine2
        scratch[1, k] = 2.0 * math.sqrt(sine2 * (1.0 - sine2))
    for group in range(centres.shape[0]):
        members = _keep_near_group(pairs, centres, group, outer, scratch, kept)
        for j in range(centres.shape[1]):
            rotation = _rotation(centres[group, j, 0], centres[group, j, 1], centres[group, j, 2])
            lower[group, j], cost[group, j] = _bound_region(
                kept, members, pairs.shape[1], rotation, inner[group, j], outer[group, j], yaw, cutoff
            )
