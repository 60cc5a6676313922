"""The point-to-plane equations of a scan that has no normals of its own."""

from __future__ import annotations

import numpy as np

from ..types import Doubles2, Floats2, Ints


def equations(
    scan: Floats2,
    surface: Floats2,
    normals: Floats2,
    nearest: Ints,
    pose: Doubles2,
    kernel_width: float,
    out: Doubles2,
) -> int:
    """As `surfaces.plane_equations`, but along the map's normals, and for a turn about the sensor."""
    rows = np.flatnonzero(nearest >= 0)
    arms, facing = scan[rows] @ pose[:3, :3].T, normals[nearest[rows]]
    residuals = np.einsum("ij,ij->i", facing, surface[nearest[rows]] - pose[:3, 3] - arms)
    weights = 1 / (1 + (residuals / kernel_width) ** 2)
    out[: len(rows), :7] = weights[:, None] * np.column_stack([facing, np.cross(arms, facing), residuals])
    out[: len(rows), 7] = rows
    return len(rows)
