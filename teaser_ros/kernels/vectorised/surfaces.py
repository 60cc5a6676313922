"""Normals, and the point-to-plane equations."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...geometry import apply, rotation_from_vector, transform_from
from ..types import (
    APART,
    CLEAR_HEIGHT,
    CONTACT_COSINE,
    CONTACT_HEIGHT,
    CONTACT_RADIUS,
    CONVEX_HEIGHT,
    CROSSING_COSINE,
    DETAIL_THICKNESS,
    ICP_DAMPING,
    OFF,
    ON,
    OVER_RADIUS,
    PAIRED_COSINE,
    PARALLEL_COSINE,
    PAST_EDGE,
    PLANE_HEIGHT,
    PLANE_SAMPLES,
    PLANE_SLOPE,
    SMALL_PLANE,
    SMOOTH_COSINE,
    SURFACE_THICKNESS,
    Doubles2,
    Floats2,
    Indices,
    Ints,
)
from .lists import dots, far_ends, own_ends, summed


def fit_planes(
    points: Floats2, start: int, ends: Ints, found: Indices, radius: float, flat: bool, out: Floats2
) -> None:
    """For a range of points, write the normal, the mean and the deviation of the neighbours' heights along
    it, and the mean height of the points right beside.

    For all but the last, neighbours weigh (1 - distance² / radius²)².
    With `flat`, each point stands for an upright line.
    """
    offsets = far_ends(points, found) - own_ends(points, start, ends)
    weights = (1 - dots(offsets, offsets) / np.float32(radius**2)) ** 2
    weighted, totals = weights * offsets, 1 + summed(weights, ends)
    means = summed(weighted, ends) / totals
    scatters = (summed(weighted[:, None] * offsets, ends) / totals - means[:, None] * means).T.copy()
    scatters[:, 2, 2] += flat * radius**2
    variances, axes = np.linalg.eigh(scatters)
    normals = axes[:, :, 0].astype(np.float32)
    shapes = dots(means, normals.T), np.sqrt(np.maximum(variances[:, 0], 0))
    heights = dots(offsets, own_ends(normals, 0, ends))
    weights = np.maximum(1 - (dots(offsets, offsets) - heights**2) / 2, 0) ** 2 * (
        np.abs(heights) < SURFACE_THICKNESS
    )
    lifts = summed(weights * heights, ends) / (1 + summed(weights, ends))
    out[start : start + len(totals)] = np.column_stack([normals, *shapes, lifts])


def plane_equations(
    source: Floats2,
    source_normals: Floats2,
    target: Floats2,
    target_normals: Floats2,
    found: Ints,
    pose: Doubles2,
    kernel_width: float,
    equations: Doubles2,
) -> int:
    """Write an equation for each source point whose normal is like its `found` neighbour's, and count them.

    An equation is the Jacobian of the distance along the mean normal by a shift and a turn, and the distance
    to make up, all under the root of a Geman-McClure weight; and last the source's row.
    """
    rows = np.flatnonzero(found >= 0)
    turned, theirs = source_normals[rows] @ pose[:3, :3].T, target_normals[found[rows]]
    cosines = np.einsum("ij,ij->i", turned, theirs)
    alike = np.abs(cosines) >= PAIRED_COSINE
    rows, normals = rows[alike], (theirs + np.sign(cosines)[:, None] * turned)[alike] / 2
    moved = apply(pose, source[rows])
    residuals = np.einsum("ij,ij->i", normals, target[found[rows]] - moved)
    weights = 1 / (1 + (residuals / kernel_width) ** 2)
    equations[: len(rows), :7] = weights[:, None] * np.column_stack(
        [normals, np.cross(moved, normals), residuals]
    )
    equations[: len(rows), 7] = rows
    return len(rows)


def take_step(equations: Doubles2, motions: Doubles2, pose: Doubles2) -> float:
    """Move `pose` by the damped Gauss-Newton step, within the span of the columns of `motions`.

    Gives the RMS distance by which that moves the points along their normals.
    """
    jacobian = equations[:, :6] @ motions
    hessian, gradient = jacobian.T @ jacobian, equations[:, 6] @ jacobian
    hessian += ICP_DAMPING * np.diag(hessian.diagonal() + len(equations))
    solution = np.linalg.solve(hessian, gradient)
    step = motions @ solution
    pose[:] = transform_from(rotation_from_vector(step[3:]), step[:3]) @ pose
    return float(np.sqrt(abs(solution @ gradient) / len(equations)))


def contact(
    source: Floats2,
    source_normals: Floats2,
    source_shapes: Floats2,
    target: Floats2,
    target_normals: Floats2,
    target_shapes: Floats2,
    found: Ints,
    pose: Doubles2,
    signed: bool,
    states: Ints,
) -> tuple[Any, ...]:
    """Write each source point's state against its `found` neighbour's surface.

    Gives the counts of `clouds.compare.Contact` as one tuple, and then its three sums.
    """
    rows = np.flatnonzero(found >= 0)
    normals, offsets = target_normals[found[rows]], apply(pose, source[rows]) - target[found[rows]]
    heights, squares = np.einsum("ij,ij->i", offsets, normals), np.einsum("ij,ij->i", offsets, offsets)
    cosines = np.einsum("ij,ij->i", source_normals[rows] @ pose[:3, :3].T, normals)
    sides = 1.0 if signed else np.copysign(1.0, cosines)
    ours, theirs, cosines = source_shapes[rows], target_shapes[found[rows]], sides * cosines
    level, close = np.abs(heights) < CONTACT_HEIGHT, squares < CONTACT_RADIUS**2
    on = level & close & (cosines > CONTACT_COSINE)
    off, over = ~on & (close | ~level), heights[squares - heights**2 < OVER_RADIUS**2]
    states[:] = APART
    states[rows] = np.where(on, ON, np.where(off, OFF, PAST_EDGE))
    detail, convex = (
        ours[:, 1] > DETAIL_THICKNESS,
        np.maximum(sides * ours[:, 0], theirs[:, 0]) < CONVEX_HEIGHT,
    )
    marked = [on, off, ~on & ~off, over > CLEAR_HEIGHT, over < -CLEAR_HEIGHT, on & (cosines <= SMOOTH_COSINE)]
    marked += [close & (cosines < CROSSING_COSINE), on & detail, off & detail, on & convex]
    thickness = np.array([ours[close, 1], theirs[close, 1]], float)
    first, second = thickness - thickness.sum(axis=1, keepdims=True) / max(thickness.shape[1], 1)
    counts, spread = tuple(map(np.count_nonzero, marked)), np.sqrt((first @ first) * (second @ second))
    return counts, float(heights[on] @ heights[on]), float(first @ second), float(spread)


def variety(points: Floats2, normals: Floats2, states: Ints) -> tuple[float, float, float]:
    """For a sample of the points that are `ON`: the entropy of their directions, that of the planes that
    they lie on, and the share that lies on small planes, which is damped where the points are few."""
    on = np.flatnonzero(states == ON)
    if not (count := min(len(on), PLANE_SAMPLES)):
        return 0.0, 0.0, 0.0
    rows = on[np.arange(count) * len(on) // count]
    offsets, facing = points[rows] - points[rows, None], normals[rows]
    alike, heights = (
        np.abs(facing @ facing.T) > PARALLEL_COSINE,
        np.abs(np.einsum("ijk,ik->ij", offsets, facing)),
    )
    allowed = 2 * PLANE_HEIGHT + 2 * PLANE_SLOPE * np.linalg.norm(offsets, axis=2)
    parallel, level = alike.sum(axis=1), (alike & (heights + heights.T < allowed)).sum(axis=1)
    directions, planes = (float(np.log(count / np.maximum(each, 1)).mean()) for each in (parallel, level))
    return directions, planes, np.count_nonzero(level < SMALL_PLANE * count + 1) / (count + 1 / SMALL_PLANE)


def stiffness(points: Floats2, normals: Floats2, states: Ints) -> Doubles2:
    """The 6×6 point-to-plane normal matrix of the points that are `ON`.

    Turns are about their centroid, and are scaled to move them by a voxel.
    """
    arms, normals = points[states == ON].astype(float), normals[states == ON].astype(float)
    arms -= arms.sum(axis=0) / max(len(arms), 1)
    arms /= np.sqrt((arms**2).sum() / max(len(arms), 1) + 1)
    jacobian = np.column_stack([normals, np.cross(arms, normals)])
    return jacobian.T @ jacobian
