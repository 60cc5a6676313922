"""Normals, and the point-to-plane equations."""

from __future__ import annotations

import numpy as np

from ...geometry import apply, rotation_from_vector, transform_from
from ..types import (
    APART,
    CLEAR_HEIGHT,
    CONTACT_COSINE,
    CONTACT_HEIGHT,
    CONTACT_RADIUS,
    CROSSING_COSINE,
    ICP_DAMPING,
    OFF,
    ON,
    OVER_RADIUS,
    PAIRED_COSINE,
    PAST_EDGE,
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
    """For a range of points, write the normal, and the mean height along it of the points right beside.

    For the normal, neighbours weigh (1 - distance² / radius²)².
    With `flat`, each point stands for an upright line.
    """
    offsets = far_ends(points, found) - own_ends(points, start, ends)
    weights = (1 - dots(offsets, offsets) / np.float32(radius**2)) ** 2
    weighted, totals = weights * offsets, 1 + summed(weights, ends)
    means = summed(weighted, ends) / totals
    scatters = (summed(weighted[:, None] * offsets, ends) / totals - means[:, None] * means).T.copy()
    scatters[:, 2, 2] += flat * radius**2
    normals = np.linalg.eigh(scatters)[1][:, :, 0].astype(np.float32)
    heights = dots(offsets, own_ends(normals, 0, ends))
    weights = np.maximum(1 - (dots(offsets, offsets) - heights**2) / 2, 0) ** 2 * (
        np.abs(heights) < SURFACE_THICKNESS
    )
    lifts = summed(weights * heights, ends) / (1 + summed(weights, ends))
    out[start : start + len(totals)] = np.column_stack([normals, lifts])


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
    target: Floats2,
    target_normals: Floats2,
    found: Ints,
    pose: Doubles2,
    signed: bool,
    states: Ints,
) -> tuple[int, int, int, int, int, float]:
    """Write each source point's state against its `found` neighbour's surface, and count those on it, off it,
    clear in front of it, clear behind it, and touching it at an angle. Last comes the sum of the squared
    heights of those on it.
    """
    rows = np.flatnonzero(found >= 0)
    normals, offsets = target_normals[found[rows]], apply(pose, source[rows]) - target[found[rows]]
    heights, squares = np.einsum("ij,ij->i", offsets, normals), np.einsum("ij,ij->i", offsets, offsets)
    cosines = np.einsum("ij,ij->i", source_normals[rows] @ pose[:3, :3].T, normals)
    cosines = cosines if signed else np.abs(cosines)
    level, close = np.abs(heights) < CONTACT_HEIGHT, squares < CONTACT_RADIUS**2
    on = level & close & (cosines > CONTACT_COSINE)
    off, over = ~on & (close | ~level), heights[squares - heights**2 < OVER_RADIUS**2]
    angled = (on & (cosines <= SMOOTH_COSINE)) | (close & (cosines < CROSSING_COSINE))
    states[:] = APART
    states[rows] = np.where(on, ON, np.where(off, OFF, PAST_EDGE))
    in_front, behind = int((over > CLEAR_HEIGHT).sum()), int((over < -CLEAR_HEIGHT).sum())
    return (
        int(on.sum()),
        int(off.sum()),
        in_front,
        behind,
        int(angled.sum()),
        float(heights[on] @ heights[on]),
    )


def stiffness(points: Floats2, normals: Floats2, states: Ints) -> Doubles2:
    """The 6×6 point-to-plane normal matrix of the points that are `ON`.

    Turns are about their centroid, and are scaled to move them by a voxel.
    """
    arms, normals = points[states == ON].astype(float), normals[states == ON].astype(float)
    arms -= arms.sum(axis=0) / max(len(arms), 1)
    arms /= np.sqrt((arms**2).sum() / max(len(arms), 1) + 1)
    jacobian = np.column_stack([normals, np.cross(arms, normals)])
    return jacobian.T @ jacobian
