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
    Doubles,
    Doubles2,
    Floats2,
    Indices,
    Ints,
)
from .lists import dots, pieces

_PRODUCTS = [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)]  # the distinct entries of a scatter matrix
_SYMMETRIC = [0, 1, 2, 1, 3, 4, 2, 4, 5]


def fit_planes(
    points: Floats2, start: int, ends: Ints, found: Indices, radius: float, flat: bool, out: Floats2
) -> None:
    """For a range of points, write the normal, the mean and the deviation of the neighbours' heights along
    it, and the mean height of the points right beside.

    For all but the last, neighbours weigh (1 - distance² / radius²)².
    With `flat`, each point stands for an upright line.
    """
    parts = [(lists, lists.offsets(points)) for lists in pieces(start, ends, found)]
    sums = []
    for lists, offsets in parts:
        terms = np.empty((10, offsets.shape[1]), np.float32)
        np.square(1 - dots(offsets, offsets) * np.float32(radius**-2), out=terms[9])
        np.multiply(terms[9], offsets, out=terms[6:9])
        for term, (first, second) in zip(terms, _PRODUCTS, strict=False):
            np.multiply(terms[6 + first], offsets[second], out=term)
        sums.append(lists.summed(terms))
    moments = np.hstack([np.zeros((10, 0)), *sums])
    moments /= 1 + moments[9]
    means = moments[6:9]
    scatters = moments[:6] - [means[first] * means[second] for first, second in _PRODUCTS]
    scatters[5] += flat * radius**2
    variances, normals = _thinnest(scatters)
    shapes = dots(means, normals), np.sqrt(np.maximum(variances, 0))
    out[start : start + len(variances), :5] = np.vstack([normals, *shapes]).T
    for lists, offsets in parts:
        heights = dots(offsets, lists.repeated(out[lists.rows, :3].T))
        weights = np.maximum(1 - (dots(offsets, offsets) - heights**2) / 2, 0) ** 2
        weights *= np.abs(heights) < SURFACE_THICKNESS
        out[lists.rows, 5] = lists.summed(weights * heights) / (1 + lists.summed(weights))


def _thinnest(scatters: Doubles2) -> tuple[Doubles, Doubles2]:
    """The least eigenvalue of each column's matrix, and its vector. LAPACK is ten times slower than the roots
    of the cubic, so it gets only the matrices whose two least eigenvalues nearly coincide."""
    xx, xy, xz, yy, yz, zz = scatters
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    size = np.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-30
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    angle = np.arccos(np.clip(determinant / (2 * size * size * size), -1, 1)) / 3
    least = mean + 2 * size * np.cos(angle + 2 * np.pi / 3)
    # Every column of the shifted matrix's adjugate lies along the vector. The longest is the most exact.
    a, b, c = xx - least, yy - least, zz - least
    adjugate = np.array(
        [
            b * c - yz * yz,
            xz * yz - xy * c,
            xy * yz - xz * b,
            a * c - xz * xz,
            xy * xz - a * yz,
            a * b - xy * xy,
        ]
    )
    columns = adjugate[_SYMMETRIC].reshape(3, 3, -1)
    vectors = columns[adjugate[[0, 3, 5]].argmax(axis=0), :, np.arange(len(least))].T
    lengths = np.sqrt(dots(vectors, vectors))
    vectors /= lengths + 1e-300
    unclear = np.flatnonzero(lengths <= 1e-6 * mean * mean)
    values, axes = np.linalg.eigh(scatters[:, unclear][_SYMMETRIC].T.reshape(-1, 3, 3))
    least[unclear], vectors[:, unclear] = values[:, 0], axes[:, :, 0].T
    return least, vectors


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
    others, rotation = found[rows], pose[:3, :3]
    turned, theirs = rotation @ source_normals.take(rows, 0).T, target_normals.take(others, 0).T
    cosines = dots(turned, theirs)
    alike = np.flatnonzero(np.abs(cosines) >= PAIRED_COSINE)
    rows, normals = rows[alike], (theirs + np.sign(cosines) * turned).take(alike, 1) / 2
    moved = rotation @ source.take(rows, 0).T + pose[:3, 3:]
    residuals = dots(normals, target.take(others[alike], 0).T - moved)
    weights = 1 / (1 + (residuals / kernel_width) ** 2)
    (x, y, z), (u, v, w) = moved, weights * normals
    columns = [u, v, w, y * w - z * v, z * u - x * w, x * v - y * u, weights * residuals, rows]
    equations[: len(rows)] = np.array(columns).T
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
