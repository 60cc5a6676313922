"""One pose from a set of consistent matches: rotation, then translation, then a refit on the inliers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..kernels.types import SCALE
from ..settings import Settings
from .matches import Matches, model_of
from .rotation import solve_rotation, tim_pairs
from .translation import rough_translation

_MIRROR_LEAD = 1.25  # times the inliers of the best rotation


class Fit(NamedTuple):
    pose: Array  # 4×4, scale included
    inliers: Array
    support: int  # distinct points among the inliers
    cost: float  # the inliers' squared residuals over their squared bounds


class Estimate(NamedTuple):
    fit: Fit
    tims: tuple[Array, Array, Array]  # source vectors (scaled), target vectors, bounds
    tim_rotation: Array  # what solved them, before the refit


def estimate_pose(
    matches: Matches,
    rows: Array,
    scale: float,
    settings: Settings,
    budget: Budget,
    pairs: Array | None = None,
) -> Estimate:
    """`pairs` are the TIMs among `rows`, as indices into `matches`, where the caller chose them."""
    source, target, bounds, _ = matches
    if pairs is None:
        pairs = rows.take(tim_pairs(len(rows), settings.rotation_tims))
    tims = kernels.fit.differences(source, target, bounds, pairs, scale)
    rotation, outliers = solve_rotation(*tims, settings, budget)
    if 0 < len(outliers) < len(pairs):
        rows = np.unique(np.delete(pairs, outliers, axis=0))
    translation = rough_translation(matches, rows, rotation, scale, settings, budget)
    return Estimate(refit(matches, rotation, scale, translation, rows, model_of(settings)), tims, rotation)


def refit(
    matches: Matches, rotation: Array, scale: float, translation: Array, rows: Array, model: int
) -> Fit:
    """Least squares on the inliers of a pose, repeated until they stay the same.

    The pose can be too coarse for rows with small bounds, so if it loses any, `rows` get their own try.
    """
    fit = Fit(*kernels.fit.settle_from(*matches, rotation, scale, translation, rows, model))
    if len(fit.inliers) >= len(rows):
        return fit
    return min(fit, settle(matches, rows, model), key=lambda each: each.cost - len(each.inliers))


def settle(matches: Matches, rows: Array, model: int) -> Fit:
    return Fit(*kernels.fit.settle(*matches, rows, np.arange(len(matches.bounds)), model))


def scale_of(pose: Array, model: int) -> float:
    return float(np.linalg.norm(pose[:3, 0])) if model & SCALE else 1.0


def mirrored(matches: Matches, rows: Array, fit: Fit, model: int) -> Array | None:
    """The inliers of a reflection that fits `rows` clearly better than `fit` does, if there is one.

    A mirror image keeps all distances, and a rotation fits any thin slice of it, so none of it is evidence.
    """
    if len(rows) < 4:
        return None
    image = settle(matches._replace(source=matches.source * [-1.0, 1.0, 1.0]), rows, model)
    return image.inliers if len(image.inliers) > _MIRROR_LEAD * len(fit.inliers) else None
