"""The poses at which a scan may lie in a map: the peaks of their views from above, refined by ICP."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.icp import Stage
from ..geometry import rotation_from_vector, transform_from
from ..geometry.frames import levelling
from ..geometry.priors import Prior
from .evidence import TRACKING, Overlay, overlay
from .map import Map
from .scan import Scan
from .top_view import SCAN_CELLS, TopView, Window

# Lengths are in voxels. Two stages bring a peak onto the map, and the first widens with the view's cells.
_CAPTURE = Stage(samples=250, radius=3.0, kernel_width=1.0, steps=6, tolerance=0.15)
_CAPTURE_RADIUS_CELLS, _CAPTURE_WIDTH_CELLS = 1.5, 0.5
_SETTLE = Stage(samples=250, radius=2.5, kernel_width=0.7, steps=4, tolerance=0.1)
_FINEST_CELL, _COARSEST_CELL, _LEAST_REACH_SHARE = 2.0, 5.7, 0.3
_PEAKS = 200
_REFINED, _MOST_REFINED = 16, 80  # more than the first where the peaks are as alike as in a repeating scene
_REFINED_IN_SMALL_MAP = 8  # or within a prior
_ALIKE = 0.8  # of the best peak's score
# Poses that get the last stage of ICP, if they have this much of the second best's worth.
_FINALISTS, _CLOSE_SHARE = 6, 0.7
_DIFFERENT = 2.5  # by which two poses move the points apart, RMS
_COMPARED_POINTS = 50
_SIGMAS = 3.5  # of a prior, that are searched


class Scope(NamedTuple):
    """The poses among which a scan is sought: by default every one in the map."""

    prior: Prior | None = None
    guesses: Sequence[Array] = ()  # to try beside the search's own
    admits: Callable[[Array], bool] = lambda pose: True
    # For a submap, which shows only its own surroundings: the distance from its origin that is searched.
    radius: float | None = None
    partial: bool = False  # the map may lack the true place, even within the prior
    places: float | None = None  # how many poses there were to choose from, if more than this search sees
    expected: Array | None = None  # if the best pose is this one, it need not be judged


def search(
    scan: Scan,
    site: Map,
    up: Array,
    scope: Scope,
    worth: Callable[[Overlay], float],
    threads: int,
    budget: Budget,
) -> list[Overlay]:
    """The different poses of most `worth`, best first. `up` is in the scan's frame."""
    level, map_level, view = levelling(-up), site.level, _top_view(site, scan)
    window = _window(site, scope, level)
    peaks = view.search(scan.points @ level.T, window, _PEAKS, threads, budget)
    budget.lap("search")
    alike = np.count_nonzero(peaks.scores > _ALIKE * peaks.scores[:1].sum())
    count = min(max(alike, _REFINED_IN_SMALL_MAP if window or site.scans else _REFINED), _MOST_REFINED)
    starts = [
        site.from_local(
            transform_from(map_level.T @ rotation_from_vector([0, 0, yaw]) @ level, map_level.T @ at)
        )
        for at, yaw in zip(peaks.positions[:count], peaks.yaws[:count], strict=True)
    ]
    capture = _CAPTURE._replace(
        radius=max(_CAPTURE_RADIUS_CELLS * view.cell, _CAPTURE.radius),
        kernel_width=max(_CAPTURE_WIDTH_CELLS * view.cell, _CAPTURE.kernel_width),
    )
    found = [overlay(scan, site, guess, TRACKING) for guess in scope.guesses]
    for start in starts:
        budget.check("refinement")
        found.append(overlay(scan, site, start, (capture, _SETTLE)))
    best = distinct(sorted(found, key=worth, reverse=True), scan)[:_FINALISTS]
    found = []
    for each in best:  # the last stage adds little to a pose's worth, and the rays only take from it
        leading = sorted(map(worth, found))[-2:]
        if len(found) < 2 or worth(each) > max(_CLOSE_SHARE * leading[0], min(leading[1], 0)):
            found.append(overlay(scan, site, each.pose, TRACKING[1:], rays=True))
        if len(found) == 1 and worth(each) < -each.support:  # it needs no rivals to be refused
            break
    budget.lap("refinement")
    return distinct(sorted(found, key=worth, reverse=True), scan)


def distinct(found: Sequence[Overlay], scan: Scan) -> list[Overlay]:
    """Without those that nearly repeat an earlier one."""
    kept: list[Overlay] = []
    for each in found:
        if not kept or not is_same_pose(scan, each.pose, np.array([other.pose for other in kept])).any():
            kept.append(each)
    return kept


def is_same_pose(scan: Scan, pose: Array, others: Array, within: float = _DIFFERENT) -> Array:
    """Whether each of `others`, which may be one pose, puts the scan where `pose` does."""
    change = others - pose
    offsets = change[..., :3, :3] @ scan.sample(_COMPARED_POINTS).T + change[..., :3, 3:] / scan.voxel_size
    return (offsets**2).sum(axis=-2).mean(axis=-1) <= within**2


def count_places(scan: Scan, site: Map, prior: Prior | None) -> float:
    """About how many different poses a prior leaves to choose from. With none, how many the map has."""
    turn = _DIFFERENT / scan.reach
    if prior is None:
        return float(np.prod(1 + np.ptp(site.bounds[:, :2], axis=0) / _DIFFERENT)) * (1 + math.tau / turn)
    shifts = np.sqrt(np.abs(np.linalg.eigvalsh(prior.covariance[:3, :3])[1:])) / site.voxel_size
    yaw = math.sqrt(abs(site.up @ prior.covariance[3:, 3:] @ site.up))
    return float(np.prod(np.hypot(1, 2 * shifts / _DIFFERENT))) * math.hypot(1, 2 * min(yaw, math.pi) / turn)


def _top_view(site: Map, scan: Scan) -> TopView:
    """The view whose cells suit the scan's reach. Sizes come from a ladder, so that few are ever made."""
    wanted = max(scan.reach / SCAN_CELLS, _FINEST_CELL)
    if not site.planar:  # cells higher than a wall show nothing upright, so a long reach is cut short
        wanted = min(wanted, max(_COARSEST_CELL, wanted * _LEAST_REACH_SHARE))
    cell, points = 2 ** (round(2 * math.log2(wanted)) / 2), site.surfaces.points
    return site.keep(("top view", cell), lambda: TopView(points, site.level, cell, site.planar))


def _window(site: Map, scope: Scope, scan_level: Array) -> Window | None:
    prior, around = scope.prior, None
    if scope.radius is not None:
        around = Window(site.level[:2] @ -site.origin / site.voxel_size, scope.radius / site.voxel_size, 0, 4)
    if prior is None:
        return around
    pose, covariance, level = site.to_local(prior.T_target_source), prior.covariance, site.level
    turn = level @ pose[:3, :3] @ scan_level.T
    spread = np.linalg.eigvalsh(level[:2] @ covariance[:3, :3] @ level[:2].T)[-1] / site.voxel_size**2
    yaw = math.atan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
    variances = spread, level[2] @ covariance[3:, 3:] @ level[2]
    reach, yaw_reach = (_SIGMAS * math.sqrt(max(variance, 0)) for variance in variances)
    if around and around.radius < reach:
        return around._replace(yaw=yaw, yaw_reach=yaw_reach)
    return Window(level[:2] @ pose[:3, 3], reach, yaw, yaw_reach)
