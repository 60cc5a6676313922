"""A path against a reference, as evo's absolute pose error with `--align` measures it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...geometry import apply, nearest_rotation, transform_from

MAX_STAMP_GAP_NS = 10_000_000  # between a scan and its reference pose; evo's default


class PathErrors(NamedTuple):
    T_reference_map: Array  # the rigid motion that brings the positions closest
    distances: Array  # that are left


def path_errors(poses: Array, reference: Array) -> PathErrors:
    ours, theirs = poses[:, :3, 3], reference[:, :3, 3]
    rotation = nearest_rotation((theirs - theirs.mean(axis=0)).T @ (ours - ours.mean(axis=0)))
    alignment = transform_from(rotation, theirs.mean(axis=0) - rotation @ ours.mean(axis=0))
    return PathErrors(alignment, np.linalg.norm(apply(alignment, ours) - theirs, axis=1))


def match_stamps(stamps_ns: Array, reference_ns: Array) -> Array:
    """For each stamp, the row of the nearest in the reference, or -1 if none is near."""
    order = np.argsort(reference_ns)
    after = np.searchsorted(reference_ns[order], stamps_ns)
    sides = order[np.clip([after - 1, after], 0, len(order) - 1)]
    gaps = np.abs(reference_ns[sides] - stamps_ns)
    return np.where(gaps.min(axis=0) <= MAX_STAMP_GAP_NS, np.where(gaps[0] < gaps[1], *sides), -1)
