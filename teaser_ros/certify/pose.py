"""From matches and a pose to the certificate that covers the whole pose, over all of the matches."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, in_range
from ..budget import Budget, OutOfTime
from ..geometry import angle_between, nearest_rotation, nearest_yaw, transform_from
from ..result import CertificateStatus, PoseCertificate, PoseProblem
from ..settings import Settings
from .objective import EPSILON, relative_gap
from .pose_score import OutOfWork, Region, Scoring, Work, region_to
from .pose_search import Findings, search_poses

_SCORE_ROUNDING = 1e-7  # for each inlier; far more than summing the scores can lose
_DEFAULT_BOUNDS = 2.0  # the translation that counts as certified, unless it is set
_MOTIONS = {
    "free": "rigid transforms",
    "yaw": "translations and turns about the vertical",
    "planar": "translations and turns in the plane",
}


class _Frame(NamedTuple):
    """Local coordinates: the pose under test is the identity, the anchor is the origin, and z points up."""

    linear: Array  # the pose's 3×3 part, exactly a scaled rotation
    anchor: Array
    origin: Array  # where the pose maps the anchor
    level: Array  # turns the target's frame so that z points up
    unit: float  # the smallest bound
    error: Region  # how far the caller's own pose may lie from this one, through rounding

    def local_region(self, region: Region) -> Region:
        """A local region that lies within the caller's `region`."""
        angle, distance = (np.subtract(region, self.error) * (1 - 1e-12)).tolist()
        return Region(
            max(angle, EPSILON) if region.rotation_rad < math.pi else math.inf, distance / self.unit
        )

    def callers_region(self, local: Region) -> Region:
        """A region around the caller's pose that holds the `local` one."""
        angle = min(local.rotation_rad + self.error.rotation_rad, math.pi)
        return Region(angle, local.translation * self.unit + self.error.translation)

    def callers_pose(self, local: Array) -> Array:
        linear = self.level.T @ local[:3, :3] @ self.level @ self.linear
        return transform_from(
            linear, self.origin + self.unit * local[:3, 3] @ self.level - linear @ self.anchor
        )


def certify_whole_pose(
    problem: PoseProblem, pose: Array, scale: float, settings: Settings, budget: Budget
) -> PoseCertificate:
    """The certificate of `pose`, a `T_target_source` that includes `scale`. It is over the finite rows."""
    problem = _usable_rows(problem, settings)
    count = len(problem.bounds)
    covers = f"all {count:,} matches, among all {_MOTIONS[settings.motion]}"
    if settings.estimate_scale:
        covers += f", with the scale held fixed at {scale:.6g}"
    if not count:
        return PoseCertificate(CertificateStatus.INCONCLUSIVE, covers=covers, detail="there are no matches")

    scoring, frame, cost = _localise(problem, pose, scale, settings.motion)
    claim = Region(settings.certified_rotation_rad, _certified_translation(scoring, frame, settings))
    work = Work(settings.pose_certificate_work, budget, settings.threads)
    found = search_poses(scoring, frame.local_region(claim), settings.certificate_gap, work)

    region, best_score = found.enclosure
    proved = frame.callers_region(region)
    status, detail = CertificateStatus.CERTIFIED, ""
    if found.rival is not None or not claim.holds(proved):
        status, detail = _why_not(found, scoring, frame, settings)
    lower_bound = min(max(count - best_score - (scoring.own - scoring.least), 0.0), cost)
    better = found.neighbour if found.rival is None else found.rival
    if better is not None and count - scoring.score(better) > cost + 1e-6 * count:
        better = None  # it beats only the nearest rigid pose to a matrix that was given with few digits
    return PoseCertificate(
        status,
        *proved,
        anchor=frame.anchor,
        cost=cost,
        lower_bound=lower_bound,
        gap=relative_gap(cost, lower_bound),
        better_pose=None if better is None else frame.callers_pose(better),
        better_cost=math.inf if better is None else count - scoring.score(better),
        covers=covers,
        detail=detail,
        matches=count,
        boxes=found.boxes,
        work=work.spent,
    )


def _usable_rows(problem: PoseProblem, settings: Settings) -> PoseProblem:
    source, target, bounds = problem.source, problem.target, problem.bounds
    if settings.motion == "planar":
        source, target = (np.column_stack([side[:, :2], np.zeros(len(side))]) for side in (source, target))
    rows = in_range(source) & in_range(target)
    return PoseProblem(source[rows], target[rows], bounds[rows], problem.levels)


def _localise(problem: PoseProblem, pose: Array, scale: float, motion: str) -> tuple[Scoring, _Frame, float]:
    """The problem in local coordinates, their frame, and the cost of `pose` exactly as it was given."""
    source, target, bounds = problem.source, problem.target, problem.bounds
    given, shift = pose[:3, :3], pose[:3, 3] * [1, 1, motion != "planar"]
    costs = ((target - source @ given.T - shift) ** 2).sum(axis=1) / bounds**2
    cost = float(np.minimum(costs, 1).sum())
    anchor = source[costs <= 1].mean(axis=0) if (costs <= 1).any() else np.median(source, axis=0)
    origin = given @ anchor + shift

    source_level, level = problem.levels or (np.eye(3), np.eye(3))
    upright = level @ given @ source_level.T / scale
    rotation = nearest_rotation(upright) if motion == "free" else nearest_yaw(upright)
    linear, unit = scale * level.T @ rotation @ source_level, float(bounds.min())
    points, targets = (source - anchor) @ (level @ linear).T / unit, (target - origin) @ level.T / unit

    # Far from the origin, a residual is the small difference of large numbers, each of them rounded.
    reference = scale * np.abs(anchor).sum() + np.abs(shift).sum()
    rounding = (
        8 * EPSILON * (scale * np.abs(source).sum(axis=1) + np.abs(target).sum(axis=1) + reference) / unit
    )
    lengths, bounds = np.linalg.norm(targets - points, axis=1), bounds / unit
    own = float(np.maximum(1 - (lengths / bounds) ** 2, 0).sum())
    surely = np.maximum(1 - ((lengths + rounding) / bounds) ** 2 - _SCORE_ROUNDING, 0).sum()
    least = min(float(surely), float(np.maximum(1 - costs - _SCORE_ROUNDING, 0).sum()))

    error = Region(2 * angle_between(upright, rotation) + 16 * EPSILON, float(16 * EPSILON * reference))
    scoring = Scoring(points, targets, bounds, rounding, motion, own, least)
    return scoring, _Frame(linear, anchor, origin, level, unit, error), cost


def _certified_translation(scoring: Scoring, frame: _Frame, settings: Settings) -> float:
    if settings.certified_translation is not None:
        return settings.certified_translation
    inliers = scoring.bounds[scoring.inliers()]
    return _DEFAULT_BOUNDS * frame.unit * float(np.median(inliers if len(inliers) else scoring.bounds))


def _why_not(
    found: Findings, scoring: Scoring, frame: _Frame, settings: Settings
) -> tuple[CertificateStatus, str]:
    if found.rival is not None:
        angle, distance = region_to(found.rival)
        how = "better" if scoring.score(found.rival) > scoring.own + 1e-3 else "as well"
        detail = (
            f"a pose {math.degrees(angle):.3g}° and {distance * frame.unit:.3g} away fits the matches {how}"
        )
    elif found.obstacle is OutOfTime:
        return CertificateStatus.TIMED_OUT, "the deadline passed, or the call was cancelled"
    elif found.obstacle is OutOfWork:
        detail = f"the search reached pose_certificate_work = {settings.pose_certificate_work:,}"
    elif scoring.own == 0:
        detail = "the pose explains no match"
    else:
        detail = "rounding is too coarse for these coordinates, noise bounds and limits"
    return CertificateStatus.INCONCLUSIVE, detail
