"""Stations and loops as the rows of numbers that a store's file holds."""

from __future__ import annotations

import math

import numpy as np

from ...arrays import Array
from ...geometry.priors import Prior
from .path import Station

VERSION = 3
OLDEST_VERSION = 2  # it has one variance for any shift and one for any turn; what is older is derived again


def pack_measured(measured: Prior | None) -> list[float]:
    return [math.nan] * 52 if measured is None else [*measured[0].ravel(), *measured[1].ravel()]


def unpack_measured(values: Array, version: int) -> tuple[Prior | None, Array]:
    """The pose at the start of a row, and the rest."""
    end = 18 if version == OLDEST_VERSION else 52
    covariance = np.diag(np.repeat(values[16:end], 3)) if end == 18 else values[16:end].reshape(6, 6)
    return None if np.isnan(values[0]) else Prior(values[:16].reshape(4, 4), covariance), values[end:]


def pack_station(station: Station, place: Array) -> Array:
    step, length_m, tracked, size, up, up_is_known, planar, position, slip, renewable = station
    rest = size, *up, up_is_known, planar, *position, slip, length_m, tracked, renewable
    return np.concatenate([pack_measured(step), rest, place])


def unpack_station(values: Array, version: int) -> tuple[Station, Array]:
    """With its place descriptor."""
    step, rest = unpack_measured(values, version)
    if version == OLDEST_VERSION:
        rest = np.concatenate(
            [rest[:9], [1.0, math.hypot(*step[0][:3, 3]) if step else 0.0, 1, 0], rest[10:]]
        )
    size, _, _, _, up_is_known, planar, _, _, _, slip, length_m, tracked, renewable = rest[:13].tolist()
    step = step and Prior(step[0].copy(), step[1].copy())  # so that the row can be freed
    known = size, rest[1:4].copy(), bool(up_is_known), bool(planar), rest[6:9].copy()
    return Station(step, length_m, bool(tracked), *known, slip, bool(renewable)), rest[13:]
