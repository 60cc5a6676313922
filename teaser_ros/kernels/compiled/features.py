"""Fast point feature histograms. `vectorised.features` states what each function does."""

from __future__ import annotations

import math

import numpy as np

from ..types import BINS, Floats2, Indices, Ints
from .jit import kernel
from .simd import LANES, absolute, load, root, splat, store, total, where_below

_EDGES = tuple(math.cos((sector + 0.5) * 2 * math.pi / 11) for sector in range(5))


@kernel
def histograms(
    points: Floats2, normals: Floats2, start: int, ends: Ints, found: Indices, signed: bool, out: Floats2
) -> None:
    width = LANES
    for index in range(len(ends) - 1):
        width = max(width, ends[index + 1] - ends[index] + LANES)
    near, zero, one = np.zeros((6, width), np.float32), splat(0), splat(1)
    for index in range(len(ends) - 1):
        point, first, count = start + index, np.uint64(ends[index]), ends[index + 1] - ends[index]
        for pair in range(np.uint64(count)):
            other = np.uint32(found[first + pair])
            for axis in range(3):
                near[axis, pair], near[3 + axis, pair] = points[other, axis], normals[other, axis]
        height = 0.0
        for pair in range(np.uint64(0 if signed else count)):
            for axis in range(3):
                height += normals[point, axis] * (near[axis, pair] - points[point, axis])
        up = -1 if height < 0 else 1
        u, v, w = splat(up * normals[point, 0]), splat(up * normals[point, 1]), splat(up * normals[point, 2])
        for lane in range(0, count, LANES):
            x = load(near, lane) - splat(points[point, 0])
            y = load(near, width + lane) - splat(points[point, 1])
            z = load(near, 2 * width + lane) - splat(points[point, 2])
            p, q, r = load(near, 3 * width + lane), load(near, 4 * width + lane), load(near, 5 * width + lane)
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
            length, sector = root(across * across + along * along), zero
            for edge in _EDGES:
                sector += where_below(along, splat(edge) * length, one, zero)
            sector = where_below(
                sector, splat(4.5), where_below(across, zero, zero - sector, sector), splat(-5)
            )
            store(
                near, lane, splat(5.5) + splat(5.49) * where_below(absolute(twist), sine, twist / sine, zero)
            )
            store(near, width + lane, splat(16.5) + splat(5.49) * lead)
            store(near, 2 * width + lane, splat(27.5) + sector)
        store(out, BINS * point, zero)
        store(out, BINS * point + LANES, zero)
        share = np.float32(1 / max(count, 1))
        for pair in range(np.uint64(count)):
            for line in range(3):
                out[point, np.uint64(np.int32(near[line, pair]) & (BINS - 1))] += share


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
