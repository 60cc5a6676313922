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
_TURN, _JACOBIAN, _SHIFT, _ROUNDING, _HALF, _UPPER, _SCORE, _MATCHES = 0, 9, 18, 21, 23, 29, 30, 31
# From _MATCHES on it holds a few matches at once. Each has six derivatives, and then these rows.
_LENGTH, _PER_LENGTH, _MIDDLE, _REACH, _ROWS_PER_MATCH = 6, 7, 8, 9, 10
_AT_ONCE = 32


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
    lanes = np.empty((_MATCHES + _AT_ONCE * _ROWS_PER_MATCH, CHILDREN), np.float32)
    lanes[_HALF : _HALF + 6] = half[:, None]
    lists = np.empty((2, len(table)), np.uint64)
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
def _set_row(lanes: Floats2, row: int, values: Any) -> None:
    store(lanes, row * CHILDREN, values)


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
def _linearise(table: Floats2, i: int, lanes: Floats2, row: int) -> None:
    """From `row` on: the six derivatives of the length of match i's residual, times that length; and it."""
    turn, jacobian, shift = np.int64(_TURN), np.int64(_JACOBIAN), np.int64(_SHIFT)
    across, down = np.int64(1), np.int64(3)  # typed, so that each helper compiles once
    x, y, z = splat(table[i, 0]), splat(table[i, 1]), splat(table[i, 2])
    mx = _product(lanes, turn, across, x, y, z)
    my = _product(lanes, turn + 3, across, x, y, z)
    mz = _product(lanes, turn + 6, across, x, y, z)
    ex = splat(table[i, 3]) - mx - _row(lanes, shift)
    ey = splat(table[i, 4]) - my - _row(lanes, shift + 1)
    ez = splat(table[i, 5]) - mz - _row(lanes, shift + 2)
    x, y, z = x + mx, y + my, z + mz
    tx, ty, tz = y * ez - z * ey, z * ex - x * ez, x * ey - y * ex
    for axis in range(3):
        _set_row(lanes, row + axis, _product(lanes, jacobian + axis, down, tx, ty, tz))
    _set_row(lanes, row + 3, ex)
    _set_row(lanes, row + 4, ey)
    _set_row(lanes, row + 5, ez)
    _set_row(lanes, row + _LENGTH, root(splat(TINY) + ex * ex + ey * ey + ez * ez))


@inner
def _greatest_change(lanes: Floats2, row: int) -> Any:
    """Within a child, of the linear function whose six derivatives start at `row`."""
    change = splat(0.0)
    for k in range(6):
        change += _row(lanes, _HALF + k) * absolute(_row(lanes, row + k))
    return change


@inner
def _find_interval(table: Floats2, i: int, remainder: float, lanes: Floats2, row: int) -> None:
    rounding = np.int64(_ROUNDING)
    length, weight, arm = _row(lanes, row + _LENGTH), splat(table[i, 6]), splat(table[i, 7])
    padding = (
        splat(table[i, 8]) + _row(lanes, rounding + 1) + (_row(lanes, rounding) + splat(remainder)) * arm
    )
    per_length = weight / length
    _set_row(lanes, row + _LENGTH, length * weight)
    _set_row(lanes, row + _PER_LENGTH, per_length)
    _set_row(lanes, row + _MIDDLE, (length - padding) * weight)
    _set_row(lanes, row + _REACH, _greatest_change(lanes, row) * per_length)


@inner
def _line_above(middle: Any, reach: Any) -> Any:
    """The slope of a line above the score on this interval, and its height in the middle."""
    zero, one, near, far = splat(0.0), splat(1.0), middle - reach, middle + reach
    touch = _smaller(_larger(near, splat(TOUCH)), one)
    slope = (one - touch * touch) / _larger(far - touch, splat(1e-6))
    slope = where_below(near, one, _smaller(_larger(middle + middle, zero), slope), zero)
    top = _smaller(_larger(slope * splat(0.5), near), far)
    positive = _larger(top, zero)
    height = _larger(slope * reach, one - positive * positive + slope * (top - middle))
    return slope, where_below(near, one, height, zero)


@inner
def _bound_by_lines(
    table: Floats2, lists: Bits2, count: int, radius: float, hopeless: float, lanes: Floats2
) -> None:
    """As `_bound_by_caps`. Three short loops over a few matches spare the processor's registers.

    The list ends with the matches that score least, so it is read backwards. Those not yet read count 1 each,
    and once no child's bound is above `hopeless` even so, the rest are skipped.
    """
    zero, one = splat(0.0), splat(1.0)
    upper = each = heights = score = g0 = g1 = g2 = g3 = g4 = g5 = zero
    for stop in range(count, 0, -_AT_ONCE):
        some = min(stop, _AT_ONCE)
        first = stop - some
        for k in range(some):
            _linearise(table, lists[0, first + k], lanes, _MATCHES + k * _ROWS_PER_MATCH)
        for k in range(some):
            _find_interval(
                table, lists[0, first + k], radius * radius / 2, lanes, _MATCHES + k * _ROWS_PER_MATCH
            )
        for k in range(some):
            row = _MATCHES + k * _ROWS_PER_MATCH
            middle, reach = _row(lanes, row + _MIDDLE), _row(lanes, row + _REACH)
            slope, height = _line_above(middle, reach)
            pull = slope * _row(lanes, row + _PER_LENGTH)
            g0, g1 = g0 + pull * _row(lanes, row), g1 + pull * _row(lanes, row + 1)
            g2, g3 = g2 + pull * _row(lanes, row + 2), g3 + pull * _row(lanes, row + 3)
            g4, g5 = g4 + pull * _row(lanes, row + 4), g5 + pull * _row(lanes, row + 5)
            best = _smaller(_larger(middle - reach, zero), one)
            at_centre = _smaller(_row(lanes, row + _LENGTH), one)
            heights += height
            each += one - best * best
            score += one - at_centre * at_centre
            lists[1, first + k] = below(middle - reach, one)
        gradient = np.int64(_MATCHES)  # those rows are free again
        for k, derivative in enumerate((g0, g1, g2, g3, g4, g5)):
            _set_row(lanes, gradient + k, derivative)
        upper = _smaller(heights + _greatest_change(lanes, gradient), each) + splat(first)
        if count_bits(below(upper, splat(hopeless))) == CHILDREN:
            break
    _set_row(lanes, np.int64(_UPPER), upper)
    _set_row(lanes, np.int64(_SCORE), score)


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
        rounding = SUM_ROUNDING * (count + 16)
        if large:
            _bound_by_caps(table, lists, count, min(radii[0], math.pi), lanes)
        else:
            _bound_by_lines(table, lists, count, radii[0], least * (1 - 2 * rounding) - 2 * rounding, lanes)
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
