"""Fast point feature histograms. `vectorised.features` states what each function does."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..types import BINS, Floats2, Indices, Ints
from .jit import inner, kernel
from .simd import (
    LANES,
    absolute,
    count_bits,
    equal_bytes,
    first_bits,
    gather,
    lane_numbers,
    load,
    root,
    splat,
    store,
    store_bytes,
    total,
    where_below,
)

_EDGES = tuple(math.cos((sector + 0.5) * 2 * math.pi / 11) for sector in range(5))


@inner
def _bins(x: Any, y: Any, z: Any, normal: Any, others: Any, signed: bool) -> Any:
    """The bins of the three angles, for neighbours at these offsets. A bin is the whole part."""
    (u, v, w), (p, q, r), zero, one = normal, others, splat(0), splat(1)
    between = u * p + v * q + w * r
    per_length = one / root(x * x + y * y + z * z + splat(1e-12))
    own, theirs = (u * x + v * y + w * z) * per_length, (p * x + q * y + r * z) * per_length
    twist = (x * (v * r - w * q) + y * (w * p - u * r) + z * (u * q - v * p)) * per_length
    if not signed:
        side = where_below(between, zero, splat(-1), one)
        between, theirs, twist = side * between, side * theirs, side * twist
    lead = where_below(absolute(own), absolute(theirs), zero - theirs, own)
    follow = where_below(absolute(own), absolute(theirs), zero - own, theirs)
    sine = root(absolute(one - lead * lead) + splat(1e-6))
    across, along = follow - lead * between, between * sine
    square, signed_square, sector = across * across + along * along, along * absolute(along), zero
    for edge in _EDGES:
        sector += where_below(signed_square, splat(edge * abs(edge)) * square, one, zero)
    sector = where_below(sector, splat(4.5), where_below(across, zero, zero - sector, sector), splat(-5))
    return (
        splat(5.5) + splat(5.49) * where_below(absolute(twist), sine, twist / sine, zero),
        splat(16.5) + splat(5.49) * lead,
        splat(27.5) + sector,
    )


@kernel
def histograms(
    points: Floats2, normals: Floats2, start: int, ends: Ints, found: Indices, signed: bool, out: Floats2
) -> None:
    """The bins of a point's neighbours are listed as bytes, and each bin is counted 64 bytes at a time."""
    width = 64
    for index in range(len(ends) - 1):
        width = max(width, ends[index + 1] - ends[index] + 64)
    listed, counts = np.zeros((3, width), np.uint8), np.empty(BINS, np.int32)
    for index in range(len(ends) - 1):
        point, first, count = start + index, ends[index], ends[index + 1] - ends[index]
        a, b, c = splat(points[point, 0]), splat(points[point, 1]), splat(points[point, 2])
        u, v, w = splat(normals[point, 0]), splat(normals[point, 1]), splat(normals[point, 2])
        heights = splat(0)
        for lane in range(0, 0 if signed else count, LANES):
            x, y, z = gather(found, first + lane, points)
            height = u * (x - a) + v * (y - b) + w * (z - c)
            heights += where_below(lane_numbers(), splat(count - lane), height, splat(0))
        up = splat(-1 if total(heights) < 0 else 1)
        normal = up * u, up * v, up * w
        for lane in range(0, count, LANES):
            x, y, z = gather(found, first + lane, points)
            bins = _bins(x - a, y - b, z - c, normal, gather(found, first + lane, normals), signed)
            store_bytes(listed, lane, bins[0])
            store_bytes(listed, width + lane, bins[1])
            store_bytes(listed, 2 * width + lane, bins[2])
        for each in range(BINS):
            counts[each] = 0
        for lane in range(0, count, 64):
            real = first_bits(count - lane) if count - lane < 64 else ~np.uint64(0)
            for each in range(BINS):
                counts[each] += count_bits(equal_bytes(listed, each // 11 * width + lane, each) & real)
        for each in range(BINS):
            out[point, each] = np.float32(counts[each]) * np.float32(1 / max(count, 1))


@kernel
def blend(simple: Floats2, start: int, ends: Ints, found: Indices, own_share: float, out: Floats2) -> None:
    for index in range(len(ends) - 1):
        point = start + index
        low = high = splat(0)
        for pair in range(np.uint64(ends[index]), np.uint64(ends[index + 1])):
            low += load(simple, BINS * found[pair])
            high += load(simple, BINS * found[pair] + LANES)
        own = splat(own_share * (ends[index + 1] - ends[index]))
        low += own * load(simple, BINS * point)
        high += own * load(simple, BINS * point + LANES)
        per_total = splat(1 / (total(low + high) + 1e-20))
        store(out, BINS * point, root(low * per_total))
        store(out, BINS * point + LANES, root(high * per_total))
