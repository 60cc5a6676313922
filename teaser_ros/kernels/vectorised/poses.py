"""Upper bounds on the score in boxes of poses, for the pose certificate.

A pose is six numbers: a rotation vector ω and a shift τ. It leaves a match (p, q) the residual
`e = q - exp(ω) p - τ`, and scores `Σ φ(|e| / bound)`, where `φ(y) = max(0, 1 - max(y, 0)²)`.

**In a large box**, p stays on a cap of the sphere around the anchor. The residual is at least the distance
from `q - τ` to that cap, less the radius of the box's shifts.

**In a small box**, the residual is at least its component along the direction that it has at the centre. That
is linear in the six offsets, up to a remainder of `|δω|² |p| / 2`, so `|e| / bound` is at least a number that
runs linearly over `middle ± reach`. Of two bounds the smaller counts:

- Each match takes its best value in the box, as if the others did not have to move with it.
- φ lies under a straight line on that interval. The lines add up to one linear function of the offsets,
  which is greatest at a corner. Matches that pull in different directions cancel here.

All this is computed in float32. Every length is padded by `ROUNDING` times the size of the terms that it is
made of, and every sum by `SUM_ROUNDING` for each of its terms.
"""

from __future__ import annotations

import numpy as np

from ..bitsets import pack, unpack
from ..types import Bits2, Doubles, Doubles2, Flags, Floats2

CHILDREN = 16  # a box is split in two, four times over
ROUNDING = 4e-6  # 64 times float32's, for chains of under 20 operations
SUM_ROUNDING = 3e-7
TINY = 1e-30  # keeps a zero residual from dividing by zero
# A line from the interval's far end touches φ near here. Any value is sound, as the height is found after.
TOUCH = 0.35
# Boxes times matches whose arrays stay in the processor's cache, for small and for large boxes.
_PAIRS_PER_PASS = {False: 1500, True: 3000}


def split(
    table: Floats2,
    centres: Doubles2,
    nearby: Bits2,
    offsets: Doubles2,
    half: Doubles,
    least: float,
    large: bool,
) -> tuple[Doubles2, Bits2]:
    """Split boxes into `CHILDREN` each, and keep the children in which a pose may score `least`.

    `table` is `cap_table` for large boxes and `line_table` for small ones. `nearby` holds the matches that
    can score in each box. Children lie at `offsets` from the centres, and have the half-sides `half`. Gives a
    row for each child that is kept (its centre, its upper bound, and in a small box the score at its centre),
    and the matches that can score in it.
    """
    children = centres[:, None] + offsets
    turns, jacobians = turns_and_jacobians(children[..., :3])
    if large:
        geometry = [turns + np.eye(3), children[..., 3:]]
    else:
        lengths = np.linalg.norm(children.reshape(len(centres), CHILDREN, 2, 3), axis=3)
        rounding = ROUNDING * (lengths + np.linalg.norm(half.reshape(2, 3), axis=1))
        geometry = [turns, children[..., 3:], jacobians, rounding]
    geometry = [part.astype(np.float32) for part in geometry]

    flags = unpack(nearby, len(table))
    counts = flags.sum(axis=1)
    columns = np.pad(table, ((0, 1), (0, 0))).T.copy()  # a row of zeros pads the shorter lists
    found = np.zeros((len(centres), CHILDREN, 2))
    kept = np.zeros((len(centres), CHILDREN, nearby.shape[1]), np.uint64)
    order, start = np.argsort(-counts, kind="stable"), 0
    while start < len(order) and counts[order[start]]:  # boxes with lists of like length go together
        longest = counts[order[start]]
        boxes = order[start : start + max(_PAIRS_PER_PASS[large] // longest, 1)]
        start += len(boxes)
        real = np.arange(longest) < counts[boxes, None]
        lists = np.full(real.shape, len(table))
        lists[real] = flags[boxes].ravel().nonzero()[0] % len(table)
        given = columns.take(lists[:, None], axis=1), [part[boxes] for part in geometry], half
        upper, score, scoring = _bound_by_caps(*given) if large else _bound_by_lines(*given, real)
        rounded = SUM_ROUNDING * (counts[boxes, None] + 16)
        found[boxes, :, 0] = upper = upper * (1 + rounded) + rounded
        found[boxes, :, 1] = score
        box, child = (upper >= least).nonzero()
        members = np.zeros((len(box), len(table) + 1), bool)
        members[np.arange(len(box))[:, None], lists[box]] = scoring[box, child] > 0
        kept[boxes[box], child] = pack(members[:, :-1])
    stay = found[..., 0] >= least
    return np.concatenate([children[stay], found[stay]], axis=1), kept[stay]


def cap_table(
    points: Doubles2, targets: Doubles2, bounds: Doubles, rounding: Doubles, shift_radius: float
) -> Floats2:
    """For each match: p / |p|, q, and the three coefficients of its bound in boxes of this radius.

    With d the distance to the cap and `w = bound + shift_radius`, the match scores at most `(w² - d²) / (w
    bound)`. Here `d² = |v|² + |p|² - 2 |p| along`, where `v = q - τ`, and `along` is the longest that v's
    component can be in a direction of the cap.
    """
    arms = np.linalg.norm(points, axis=1)
    widths = bounds + shift_radius + rounding
    # A match that can score has |v| < |p| + w, and so |τ| < |q| + |p| + w.
    widths += ROUNDING * (np.linalg.norm(targets, axis=1) + arms + widths)
    slopes = 1 / (widths * bounds)
    constant = slopes * (widths**2 - arms**2 + ROUNDING * (2 * arms + widths) ** 2)
    directions = points / np.maximum(arms, 1e-300)[:, None]
    return np.column_stack([directions, targets, constant, slopes, 2 * slopes * arms]).astype(np.float32)


def line_table(points: Doubles2, targets: Doubles2, bounds: Doubles, rounding: Doubles) -> Floats2:
    """For each match: p, q - p, 1 / bound, |p|, and the padding of its residual."""
    residuals = targets - points
    padding = rounding + ROUNDING * (np.linalg.norm(residuals, axis=1) + bounds)
    arms = np.linalg.norm(points, axis=1) * (1 + ROUNDING)
    return np.column_stack([points, residuals, 1 / bounds, arms, padding]).astype(np.float32)


def turns_and_jacobians(vectors: Doubles) -> tuple[Doubles, Doubles]:
    """exp(ω) - I, and the left Jacobian of exp at ω."""
    angle = np.maximum(np.linalg.norm(vectors, axis=-1), 1e-30)[..., None, None]
    cross = np.cross(np.eye(3), vectors[..., None, :]) / angle
    square, sine, versine = cross @ cross, np.sin(angle), 2 * np.sin(angle / 2) ** 2
    return sine * cross + versine * square, np.eye(3) + versine / angle * cross + (1 - sine / angle) * square


def _bound_by_caps(
    columns: Floats2, geometry: list[Floats2], half: Doubles
) -> tuple[Doubles2, float, Floats2]:
    """Arrays run over (box, child, match), after an axis for the coordinate where they have one."""
    rotations, shifts = geometry
    radius = min(float(np.linalg.norm(half[:3])), np.pi)
    cosine, sine = np.float32(np.cos(radius)), np.float32(np.sin(radius))
    constant, per_square, per_along = columns[6:]
    turned = _turned(rotations, columns[:3])
    vectors = columns[3:6] - shifts.transpose(2, 0, 1)[..., None]
    square = np.einsum("abcm,abcm->bcm", vectors, vectors)
    along = np.minimum(np.einsum("abcm,abcm->bcm", vectors, turned), np.sqrt(square) * cosine)
    across = np.sqrt(square * np.float32(1 + ROUNDING) - along * along + np.float32(TINY))
    best = constant - per_square * square + per_along * (along * cosine + across * sine)
    np.clip(best, np.float32(0), np.float32(1), out=best)
    return best.sum(axis=2).astype(np.float64), 0.0, best


def _turned(matrices: Floats2, points: Floats2) -> Floats2:
    products = matrices.reshape(len(matrices), -1, 3) @ points[:, :, 0].transpose(1, 0, 2)
    return products.reshape(len(matrices), CHILDREN, 3, -1).transpose(2, 0, 1, 3)


def _bound_by_lines(
    columns: Floats2, geometry: list[Floats2], half: Doubles, real: Flags
) -> tuple[Doubles2, Floats2, Flags]:
    """Arrays run as in `_bound_by_caps`. Rotations come less the identity, to keep small ones precise."""
    turns, shifts, jacobians, rounding = geometry
    boxes, matches = real.shape
    points, weight, arm, padding = columns[:3], *columns[6:]
    moved = _turned(turns, points)
    # The six rows are the derivatives of the residual's length, by the turn and then by the shift.
    derivatives = np.empty((boxes, CHILDREN, 6, matches), np.float32)
    residual = columns[3:6] - moved
    residual -= shifts.transpose(2, 0, 1)[..., None]
    length = np.sqrt(np.einsum("abcm,abcm->bcm", residual, residual) + np.float32(TINY))
    nx, ny, nz = np.divide(residual, length, out=derivatives[:, :, 3:].transpose(2, 0, 1, 3))
    x, y, z = moved + points
    torque = np.stack([y * nz - z * ny, z * nx - x * nz, x * ny - y * nx], axis=2)
    np.matmul(jacobians.swapaxes(2, 3), torque, out=derivatives[:, :, :3])
    sides = half.astype(np.float32)

    remainder = np.float32(half[:3] @ half[:3] / 2)
    shortened = length - (padding + rounding[..., 1:] + rounding[..., :1] * arm)
    middle, reach = (shortened - remainder * arm) * weight, (sides @ np.abs(derivatives)) * weight
    near, far = middle - reach, middle + reach
    scoring = (near < 1) & real[:, None]
    touch = np.clip(near, TOUCH, 1)
    slope = np.minimum(2 * np.maximum(middle, 0), (1 - touch**2) / np.maximum(far - touch, 1e-6)) * scoring
    top = np.minimum(np.maximum(slope / 2, near), far)
    height = np.maximum(slope * reach, 1 - np.maximum(top, 0) ** 2 + slope * (top - middle)) * scoring
    gradient = (derivatives @ (slope * weight)[..., None])[..., 0]
    together = height.sum(axis=2) + np.abs(gradient) @ sides
    each = ((1 - np.clip(near, 0, 1) ** 2) * scoring).sum(axis=2)
    score = ((1 - np.minimum(length * weight, 1) ** 2) * scoring).sum(axis=2)
    return np.minimum(each, together).astype(np.float64), score, scoring
