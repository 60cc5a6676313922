"""From a placement of two submaps to a `Result` between the keyframes' own frames."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...arrays import Array
from ...budget import Budget
from ...geometry import inverse, transform_from
from ...registration.results import refusal
from ...result import Result
from ...scan_matching.evidence import UNMAPPED
from ...scan_matching.proof import prove
from ...scan_matching.scan import Scan
from ...scan_matching.verdict import Ruling
from ...settings import Settings, resolve
from .candidates import Candidates
from .verification import Trial


def loop_result(
    candidates: Candidates, trial: Trial, ruling: Ruling, settings: Settings, budget: Budget
) -> Result:
    """It rests on surfaces and not on matches, so it has no inliers."""
    scan, placement = candidates.submap.scan, trial.placement._replace(ruling=ruling)
    source, target = (  # T_sensor_cloud
        transform_from(np.eye(3), -candidates.site.station(key).position)
        for key in (candidates.query, trial.candidate)
    )

    def between_clouds(between_sensors: Array) -> Array:
        return inverse(target) @ between_sensors @ source

    pose, covariance = trial.measured.reframed(source, target)
    used = resolve(settings, {"voxel_size": scan.voxel_size, "motion": "planar" if scan.planar else "free"})
    result = refusal(ruling.reason, pose, placement.evidence, used, budget)
    result = dataclasses.replace(
        result, covariance=covariance, alternatives=placement.alternatives(between_clouds)
    )
    if not ruling.accepted or settings.pose_certificate == "never":
        return result
    if scan.planar:  # a laser's submaps share only a part, and the rest could lie anywhere
        shared = scan.rows[placement.found[0].states != UNMAPPED]
        scan = Scan(scan.cloud[shared], scan.voxel_size, True)
    proof = prove(scan, trial.target.map, trial.measured[0], (), settings, budget, "the candidate's submap")
    rival = None if proof.better_pose is None else between_clouds(proof.better_pose)
    proof = dataclasses.replace(proof, anchor=-source[:3, 3], better_pose=rival)
    return dataclasses.replace(result, pose_certificate=proof)
