"""From an alignment of two submaps to a `Result` between the keyframes' own frames."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...arrays import Array
from ...budget import Budget
from ...geometry import transform_from
from ...registration.results import refusal
from ...result import Alternative, Evidence, Result
from ...settings import Settings, resolve
from ...verdict.covariance import in_callers_frame
from ...verdict.loops import LoopVerdict, confidence_of
from .verification import Attempt

_ALTERNATIVES = 3


def loop_result(
    attempt: Attempt,
    verdict: LoopVerdict,
    sensor_positions: list[Array],
    settings: Settings,
    budget: Budget,
) -> Result:
    """It rests on surfaces and not on matches, so it has no inliers and no certificate."""
    _, pair, (pose, agreement), rivals, _, pinned, observability, _ = attempt
    source, target = sensor_positions

    def between_clouds(between_sensors: Array) -> Array:
        return transform_from(np.eye(3), target) @ between_sensors @ transform_from(np.eye(3), -source)

    evidence = Evidence(
        support=round(agreement.support),
        rival_support=round(rivals[0].agreement.support) if rivals else 0,
        confidence=confidence_of(agreement, pinned) / settings.strictness,
        rmse=pair.voxel_size * agreement.rmse,
        failed_test=verdict.failed_test,
        overlap=agreement.overlap,
        conflict=agreement.conflict,
        conditioning=observability.conditioning if observability else 0.0,
        free_directions=tuple(map(str, observability.free_directions)) if observability else (),
    )
    motion = "planar" if pair.source.cloud.planar else "free"
    used = resolve(settings, {"voxel_size": pair.voxel_size, "motion": motion})
    result = refusal(verdict.reason, between_clouds(pose), evidence, used, budget)
    alternatives = tuple(
        Alternative(between_clouds(rival.pose), round(rival.agreement.support), rival.agreement.overlap)
        for rival in rivals[:_ALTERNATIVES]
    )
    covariance = result.covariance
    if observability is not None:
        frames = pair.frames._replace(target_origin=pair.frames.target_origin + target)
        covariance = in_callers_frame(observability.precision, frames, result.translation)
    return dataclasses.replace(result, covariance=covariance, alternatives=alternatives)
