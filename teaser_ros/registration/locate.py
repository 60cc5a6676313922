"""A scan in a map: search the views from above, refine the peaks by ICP, and rank them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.gravity import likely_ups, may_be_inverted
from ..clouds.icp import Stage
from ..clouds.maps import Placement, PreparedMap, ThinScan
from ..clouds.prepared import prepare
from ..clouds.top_view import Window
from ..geometry import rotation_from_vector, transform_from
from ..geometry.frames import levelling
from ..geometry.priors import Prior
from ..result import Reason
from ..settings import Settings
from ..verdict.maps import judge_located, score_of

# Lengths are in the map's voxels.
TRACKING = (
    Stage(samples=250, radius=4.0, kernel_width=1.5, steps=6, tolerance=0.15),
    Stage(samples=1000, radius=2.0, kernel_width=0.5, steps=8, tolerance=0.04),
)
# The two stages that bring a peak of the search onto the map. The first widens with the search's cells.
_CAPTURE = Stage(samples=250, radius=3.0, kernel_width=1.0, steps=6, tolerance=0.15)
_CAPTURE_RADIUS_CELLS, _CAPTURE_WIDTH_CELLS = 1.5, 0.5
_SETTLE = Stage(samples=250, radius=2.5, kernel_width=0.7, steps=4, tolerance=0.1)
_PEAKS = 200  # that the search gives
_REFINED, _MOST_REFINED = 16, 80  # more than the first where the peaks are as alike as in a repeating scene
_REFINED_NEAR_PRIOR = 8
_ALIKE = 0.8  # of the best peak's score
_UPS = 3  # directions that are tried where the vertical is unknown
_NORMAL_VOXELS = 28  # within a scan's reach, on the grid where even a sparse one has normals
_FINALISTS = 6  # poses that get the last stage of TRACKING
_DIFFERENT = 2.5  # voxels by which two poses move the points apart, RMS
_COMPARED_POINTS = 50  # of the scan, over which that is taken
_SIGMAS = 3.5  # of a prior, that are searched


def locate(
    site: PreparedMap,
    scan: ThinScan,
    up: Array,
    motions: Array,
    threads: int,
    budget: Budget,
    prior: Prior | None = None,
    guesses: Sequence[Array] = (),
) -> list[Placement]:
    """Every good pose of the scan, best first. `up` is in the scan's frame, and poses are local."""
    level, view = levelling(-up), site.top_view(scan)
    window = None if prior is None else _window(prior, site.level, level)
    peaks = view.search(scan.points @ level.T, window, _PEAKS, threads, budget)
    budget.lap("search")
    alike = np.count_nonzero(peaks.scores > _ALIKE * peaks.scores[:1].sum())
    count = min(max(alike, _REFINED if prior is None else _REFINED_NEAR_PRIOR), _MOST_REFINED)
    starts = [
        transform_from(site.level.T @ rotation_from_vector([0, 0, yaw]) @ level, site.level.T @ position)
        for position, yaw in zip(peaks.positions[:count], peaks.yaws[:count], strict=True)
    ]
    capture = _CAPTURE._replace(
        radius=max(_CAPTURE_RADIUS_CELLS * view.cell, _CAPTURE.radius),
        kernel_width=max(_CAPTURE_WIDTH_CELLS * view.cell, _CAPTURE.kernel_width),
    )
    found = []
    for start in (*guesses, *starts):
        budget.check("refinement")
        found.append(site.place(scan, start, (capture, _SETTLE), motions))
    found = rank(found, scan)
    found[:_FINALISTS] = [site.place(scan, each.pose, TRACKING[1:], motions) for each in found[:_FINALISTS]]
    budget.lap("refinement")
    return rank(found, scan)


def locate_anywhere(
    site: PreparedMap,
    scan: ThinScan,
    points: Array,
    up: Array | None,
    motions: Array,
    settings: Settings,
    budget: Budget,
    guesses: Sequence[Array] = (),
    admits: Callable[[Placement], bool] | None = None,
) -> list[Placement]:
    """`locate`, where `up` may be unknown: the likely ones are then tried until one gives an accepted pose.

    `points` are the scan's in the caller's unit.
    """
    found: list[Placement] = []
    trials = _ups(site, scan, points, budget) if up is None else [up]
    if not site.planar and settings.motion == "free" and may_be_inverted(site.cloud, site.up):
        trials.insert(1, -trials[0])
    for trial in trials:
        found = rank(
            found + locate(site, scan, trial, motions, settings.threads, budget, None, guesses), scan
        )
        found, guesses = list(filter(admits, found)), ()
        if judge_located(found, site.planar, settings.strictness).reason is Reason.OK:
            break
    return found


def _ups(site: PreparedMap, scan: ThinScan, points: Array, budget: Budget) -> list[Array]:
    if site.planar:
        return [site.up]
    size = site.voxel_size * max(scan.reach / _NORMAL_VOXELS, 1.0)
    return likely_ups(prepare(points, size, np.zeros(3), False, 1, budget), _UPS)


def rank(placements: list[Placement], scan: ThinScan) -> list[Placement]:
    """Best first, without those that nearly repeat a better one."""
    points = scan.sample(_COMPARED_POINTS)
    sample = np.column_stack([points, np.ones(len(points))])
    kept, seen = [], np.zeros((0, *sample.shape))
    for placement in sorted(placements, key=score_of, reverse=True):
        moved = sample @ placement.pose.T
        if (((seen - moved) ** 2).sum(axis=2).mean(axis=1) > _DIFFERENT**2).all():
            kept.append(placement)
            seen = np.concatenate([seen, moved[None]])
    return kept


def _window(prior: Prior, map_level: Array, scan_level: Array) -> Window:
    pose, covariance = prior
    turn = map_level @ pose[:3, :3] @ scan_level.T
    spread = np.linalg.eigvalsh(map_level[:2] @ covariance[:3, :3] @ map_level[:2].T)[-1]
    yaw_spread = map_level[2] @ covariance[3:, 3:] @ map_level[2]
    yaw = math.atan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
    reach, yaw_reach = (_SIGMAS * math.sqrt(max(variance, 0)) for variance in (spread, yaw_spread))
    return Window(map_level[:2] @ pose[:3, 3], reach, yaw, yaw_reach)
