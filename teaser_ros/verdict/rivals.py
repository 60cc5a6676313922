"""What a better pose, found by the pose certificate, means for the verdict on correspondences."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..arrays import Array, in_range
from ..geometry import apply
from ..result import Alternative, PoseProblem, Reason, Result

_DIFFERENT = 2.0  # noise bounds, by which two poses must disagree on some inlier of either


def with_better_pose(result: Result) -> Result:
    """The result, made `ambiguous` if its certificate holds a real rival."""
    rival = better_alternative(result)
    if rival is None:
        return result
    reason = Reason.AMBIGUOUS if result.accepted else result.reason
    known = [
        each for each in result.alternatives if not np.allclose(each.T_target_source, rival.T_target_source)
    ]
    evidence = dataclasses.replace(
        result.evidence, rival_support=max(result.evidence.rival_support, rival.support)
    )
    return dataclasses.replace(result, reason=reason, alternatives=(rival, *known), evidence=evidence)


def better_alternative(result: Result) -> Alternative | None:
    """The certificate's better pose, unless the verdict has grounds to ignore it.

    It has for clouds, where the surfaces outrank the matches; for a pose outside the prior; for a near copy
    of the result; and for a pose that is only as good because its matches repeat a few points.
    """
    problem, pose = result.pose_problem, result.pose_certificate.better_pose
    if not isinstance(problem, PoseProblem) or pose is None or not problem.decides_pose:
        return None
    if problem.admits is not None and not problem.admits(pose):
        return None
    rows = in_range(problem.source) & in_range(problem.target)
    problem = PoseProblem(problem.source[rows], problem.target[rows], problem.bounds[rows])
    own_inliers, _, own_score = _distinct_fit(problem, result.T_target_source)
    inliers, support, score = _distinct_fit(problem, pose)
    apart = np.linalg.norm(apply(pose - result.T_target_source, problem.source), axis=1) / problem.bounds
    if score < own_score * (1 - 1e-6) or not (apart[inliers | own_inliers] > _DIFFERENT).any():
        return None
    return Alternative(pose, support)


def _distinct_fit(problem: PoseProblem, pose: Array) -> tuple[Array, int, float]:
    """The inliers, their distinct points on the side with fewer, and their score counted once for each."""
    costs = ((apply(pose, problem.source) - problem.target) ** 2).sum(axis=1) / problem.bounds**2
    inliers = costs <= 1
    if not inliers.any():
        return inliers, 0, 0.0
    support = min(len(np.unique(side[inliers], axis=0)) for side in (problem.source, problem.target))
    return inliers, support, support * float(1 - costs[inliers].mean())
