"""Upper bounds on the score in boxes of poses. `vectorised.poses` states what each function does, and why."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..types import Bits2, Doubles, Doubles2, Floats2
from ..vectorised.poses import CHILDREN, ROUNDING, SUM_ROUNDING, TINY, TOUCH
from .jit import inner, kernel
from .simd import (
    absolute,
    below,
    count_bits,
    load,
    lowest_bit,
    root,
    splat,
    store,
    where_below,
    without_lowest,
)

# Rows of the scratch table, which has one lane for each child of a box.
_TURN, _JACOBIAN, _SHIFT, _ROUNDING, _UPPER, _SCORE, _ROWS = 0, 9, 18, 21, 23, 24, 25


def split(
    table: Floats2,
    centres: Doubles2,
    nearby: Bits2,
    offsets: Doubles2,
    half: Doubles,
    least: float,
    large: bool,
) -> tuple[Doubles2, Bits2]:
    # Allocating here keeps NumPy's constructors out of the compilation.
    found = np.empty((CHILDREN * len(centres), 8))
    kept = np.empty((len(found), nearby.shape[1]), np.uint64)
    lanes, lists = np.empty((_ROWS, CHILDREN), np.float32), np.empty((2, len(table)), np.uint64)
    count = _split(table, centres, nearby, offsets, half, least, large, lanes, lists, found, kept)
    return found[:count], kept[:count]


@inner
def _larger(first: Any, second: Any) -> Any:
    return where_below(second, first, first, second)


@inner
def _smaller(first: Any, second: Any) -> Any:
    return where_below(first, second, first, second)


@inner
def _row(lanes: Floats2, row: int) -> Any:
    return load(lanes, row * CHILDREN)


@inner
def _product(lanes: Floats2, row: int, step: int, x: Any, y: Any, z: Any) -> Any:
    return _row(lanes, row) * x + _row(lanes, row + step) * y + _row(lanes, row + 2 * step) * z


@inner
def _write_matrix(
    lanes: Floats2, row: int, child: int, axis: Any, identity: float, cross: float, square: float
) -> None:
    """`identity I + cross K + square K²`, where K is the cross product with the unit `axis`."""
    x, y, z = axis
    lanes[row, child] = identity - square * (y * y + z * z)
    lanes[row + 4, child] = identity - square * (x * x + z * z)
    lanes[row + 8, child] = identity - square * (x * x + y * y)
    lanes[row + 1, child], lanes[row + 3, child] = square * x * y - cross * z, square * x * y + cross * z
    lanes[row + 2, child], lanes[row + 6, child] = square * x * z + cross * y, square * x * z - cross * y
    lanes[row + 5, child], lanes[row + 7, child] = square * y * z - cross * x, square * y * z + cross * x


@inner
def _place_children(
    centres: Doubles2, box: int, offsets: Doubles2, radii: Any, large: bool, lanes: Floats2
) -> None:
    for child in range(CHILDREN):
        x = centres[box, 0] + offsets[child, 0]
        y = centres[box, 1] + offsets[child, 1]
        z = centres[box, 2] + offsets[child, 2]
        angle = max(math.sqrt(x * x + y * y + z * z), 1e-30)
        half_sine, per_angle = math.sin(angle / 2), 1 / angle
        sine, versine = 2 * half_sine * math.cos(angle / 2), 2 * half_sine * half_sine
        axis = x * per_angle, y * per_angle, z * per_angle
        _write_matrix(lanes, np.int64(_TURN), child, axis, 1.0 if large else 0.0, sine, versine)
        _write_matrix(lanes, np.int64(_JACOBIAN), child, axis, 1.0, versine * per_angle, 1 - sine * per_angle)
        square = 0.0
        for k in range(3):
            shift = centres[box, 3 + k] + offsets[child, 3 + k]
            lanes[_SHIFT + k, child] = shift
            square += shift * shift
        lanes[_ROUNDING, child] = ROUNDING * (angle + radii[0])
        lanes[_ROUNDING + 1, child] = ROUNDING * (math.sqrt(square) + radii[1])


@inner
def _bound_by_caps(table: Floats2, lists: Bits2, count: int, radius: float, lanes: Floats2) -> None:
    """Bound all children at once on the matches of lists[0]. lists[1] gets the children that each reaches."""
    zero, one, cosine, sine = splat(0.0), splat(1.0), splat(math.cos(radius)), splat(math.sin(radius))
    turn, shift, across = np.int64(_TURN), np.int64(_SHIFT), np.int64(1)
    upper = zero
    for place in range(count):
        i = lists[0, place]
        x, y, z = splat(table[i, 0]), splat(table[i, 1]), splat(table[i, 2])
        vx = splat(table[i, 3]) - _row(lanes, shift)
        vy = splat(table[i, 4]) - _row(lanes, shift + 1)
        vz = splat(table[i, 5]) - _row(lanes, shift + 2)
        square = vx * vx + vy * vy + vz * vz
        along = vx * _product(lanes, turn, across, x, y, z)
        along += vy * _product(lanes, turn + 3, across, x, y, z)
        along += vz * _product(lanes, turn + 6, across, x, y, z)
        along = _smaller(along, root(square) * cosine)
        sideways = root(square * splat(1 + ROUNDING) + splat(TINY) - along * along)
        best = splat(table[i, 6]) - splat(table[i, 7]) * square
        best += splat(table[i, 8]) * (along * cosine + sideways * sine)
        upper += _smaller(_larger(best, zero), one)
        lists[1, place] = below(zero, best)
    store(lanes, _UPPER * CHILDREN, upper)
    store(lanes, _SCORE * CHILDREN, zero)


@inner
def _bound_by_lines(
    table: Floats2, lists: Bits2, count: int, half: Doubles, radius: float, lanes: Floats2
) -> None:
    zero, one = splat(0.0), splat(1.0)
    h0, h1, h2 = splat(half[0]), splat(half[1]), splat(half[2])
    h3, h4, h5 = splat(half[3]), splat(half[4]), splat(half[5])
    remainder = splat(radius * radius / 2)
    each = heights = score = g0 = g1 = g2 = g3 = g4 = g5 = zero
    turn, jacobian, shift, rounding = (
        np.int64(_TURN),
        np.int64(_JACOBIAN),
        np.int64(_SHIFT),
        np.int64(_ROUNDING),
    )
    across, down = np.int64(1), np.int64(3)  # typed, so that each helper compiles once
    for place in range(count):
        i = lists[0, place]
        x, y, z = splat(table[i, 0]), splat(table[i, 1]), splat(table[i, 2])
        mx = _product(lanes, turn, across, x, y, z)
        my = _product(lanes, turn + 3, across, x, y, z)
        mz = _product(lanes, turn + 6, across, x, y, z)
        ex = splat(table[i, 3]) - mx - _row(lanes, shift)
        ey = splat(table[i, 4]) - my - _row(lanes, shift + 1)
        ez = splat(table[i, 5]) - mz - _row(lanes, shift + 2)
        length = root(splat(TINY) + ex * ex + ey * ey + ez * ez)
        x, y, z = x + mx, y + my, z + mz
        # The derivatives are left as multiples of `length`, so that they need not wait for the root.
        tx, ty, tz = y * ez - z * ey, z * ex - x * ez, x * ey - y * ex
        dx = _product(lanes, jacobian, down, tx, ty, tz)
        dy = _product(lanes, jacobian + 1, down, tx, ty, tz)
        dz = _product(lanes, jacobian + 2, down, tx, ty, tz)
        weight, arm = splat(table[i, 6]), splat(table[i, 7])
        per_length = weight / length
        by_turn = h0 * absolute(dx) + h1 * absolute(dy) + h2 * absolute(dz)
        by_shift = h3 * absolute(ex) + h4 * absolute(ey) + h5 * absolute(ez)

        shortened = length - (splat(table[i, 8]) + _row(lanes, rounding + 1) + _row(lanes, rounding) * arm)
        middle, reach = (shortened - remainder * arm) * weight, (by_turn + by_shift) * per_length
        near, far = middle - reach, middle + reach
        touch = _smaller(_larger(near, splat(TOUCH)), one)
        slope = (one - touch * touch) / _larger(far - touch, splat(1e-6))
        slope = where_below(near, one, _smaller(_larger(middle + middle, zero), slope), zero)
        top = _smaller(_larger(slope * splat(0.5), near), far)
        positive = _larger(top, zero)
        height = _larger(slope * reach, one - positive * positive + slope * (top - middle))
        heights += where_below(near, one, height, zero)
        pull = slope * per_length
        g0, g1, g2 = g0 + pull * dx, g1 + pull * dy, g2 + pull * dz
        g3, g4, g5 = g3 + pull * ex, g4 + pull * ey, g5 + pull * ez
        best, at_centre = _smaller(_larger(near, zero), one), _smaller(length * weight, one)
        each += one - best * best
        score += one - at_centre * at_centre
        lists[1, place] = below(near, one)
    heights += h0 * absolute(g0) + h1 * absolute(g1) + h2 * absolute(g2)
    heights += h3 * absolute(g3) + h4 * absolute(g4) + h5 * absolute(g5)
    store(lanes, _UPPER * CHILDREN, _smaller(heights, each))
    store(lanes, _SCORE * CHILDREN, score)


@kernel
def _split(
    table: Floats2,
    centres: Doubles2,
    nearby: Bits2,
    offsets: Doubles2,
    half: Doubles,
    least: float,
    large: bool,
    lanes: Floats2,
    lists: Bits2,
    found: Doubles2,
    kept: Bits2,
) -> int:
    radii = (
        math.sqrt(half[0] * half[0] + half[1] * half[1] + half[2] * half[2]),
        math.sqrt(half[3] * half[3] + half[4] * half[4] + half[5] * half[5]),
    )
    total = 0
    for box in range(len(centres)):
        count = 0
        for word in range(nearby.shape[1]):
            left = nearby[box, word]
            while left:
                lists[0, np.uint64(count)] = 64 * word + lowest_bit(left)
                count += 1
                left = without_lowest(left)
        _place_children(centres, box, offsets, radii, large, lanes)
        if large:
            _bound_by_caps(table, lists, count, min(radii[0], math.pi), lanes)
        else:
            _bound_by_lines(table, lists, count, half, radii[0], lanes)
        rounding = SUM_ROUNDING * (count + 16)
        for child in range(CHILDREN):
            upper = lanes[_UPPER, child] * (1 + rounding) + rounding
            if upper < least:
                continue
            for k in range(6):
                found[total, k] = centres[box, k] + offsets[child, k]
            found[total, 6], found[total, 7] = upper, lanes[_SCORE, child]
            start = 0
            for word in range(nearby.shape[1]):
                members, stop = np.uint64(0), start + count_bits(nearby[box, word])
                for place in range(np.uint64(start), np.uint64(stop)):
                    reached = (lists[1, place] >> np.uint64(child)) & np.uint64(1)
                    members |= reached << (lists[0, place] & np.uint64(63))
                kept[total, word], start = members, stop
            total += 1
    return total
