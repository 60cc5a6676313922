"""Two clouds with no matches: prepare, match, propose, select, refine, judge, certify."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ..budget import Budget, OutOfTime
from ..clouds.icp import FINE, icp, icp_equations
from ..clouds.prepared import PreparedCloud
from ..geometry.priors import as_prior
from ..result import Reason, Result
from ..settings import Settings, resolve
from ..verdict.clouds import Selection, judge_pose, judge_selection
from ..verdict.observability import free_directions_of, observability_of
from .certificates import with_certificate
from .cloud_results import fit_matches, make_result, refuse
from .in_map import register_in_map
from .inputs import CLOUD_KERNELS, SOLVER_KERNELS, start_budget, with_gravity
from .preparation import CloudPair, as_cloud, crop_scans, prepare_pair, with_voxel_size
from .proposals import MatchedClouds, match_clouds, normal_conventions, plan_rounds, propose_poses
from .selection import CandidatePool

_DECISIVE = 1.5  # the confidence at which no further round is needed


def register_clouds(
    source: ArrayLike | PreparedCloud,
    target: ArrayLike | PreparedCloud,
    voxel_size: float | None = None,
    *,
    source_viewpoint: ArrayLike | None = None,
    target_viewpoint: ArrayLike | None = None,
    source_gravity: ArrayLike | None = None,
    target_gravity: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    prior_covariance: ArrayLike | None = None,
    settings: Settings | None = None,
    budget: Budget | None = None,
    **changes: Any,
) -> Result:
    """The transform that takes the (N, 3) `source` onto the (M, 3) `target`, with no initial guess.

    A viewpoint is where the sensor was, and gravity points down, each in its own cloud's frame. `prior` is a
    `T_target_source`, with a covariance as in `Result`. Any field of `Settings` is a keyword too.
    """
    settings = resolve(settings, changes if voxel_size is None else changes | {"voxel_size": voxel_size})
    settings, levels = with_gravity(settings, source_gravity, target_gravity)
    given = [
        as_cloud(source, "source", source_viewpoint, settings),
        as_cloud(target, "target", target_viewpoint, settings),
    ]
    given = crop_scans(given, settings)
    expected, pair = as_prior(prior, prior_covariance, settings.motion == "planar"), None
    budget = start_budget(budget, settings, *SOLVER_KERNELS, *CLOUD_KERNELS)
    try:
        settings = with_voxel_size([cloud for cloud, _ in given], settings, budget)
        pair = prepare_pair(given, levels, expected, settings, budget)
        if in_map := register_in_map(pair, settings, budget):
            return with_certificate(in_map, settings, budget)
        found = search_poses(pair, settings, budget)
    except OutOfTime as stage:
        budget.lap(str(stage))
        found = None
    if pair is None or found is None:
        return with_certificate(refuse(pair, expected, settings, budget), settings, budget)

    matched, selection = found
    pose = icp(pair.icp, selection.winner.pose, FINE, budget)
    observability = observability_of(icp_equations(pair.icp, pose, FINE), pair.icp.motions)
    budget.lap("refinement")
    fit = fit_matches(pair, matched, pose, settings, budget)  # the rotation that the certificate is about
    verdict = judge_pose(
        selection,
        observability,
        lambda: free_directions_of(pair.target, pair.icp.motions),
        fit.offset,
        settings,
    )
    result = make_result(pair, matched, selection, fit, observability, verdict, settings, budget)
    return with_certificate(result, settings, budget)


def search_poses(
    pair: CloudPair, settings: Settings, budget: Budget
) -> tuple[MatchedClouds, Selection] | None:
    """Match the clouds and select a pose. If none convinces, try again without the normals' signs."""
    attempts: list[tuple[MatchedClouds, Selection]] = []
    try:
        for signed in normal_conventions(pair):
            matched = match_clouds(pair, signed, settings, budget)
            if matched is None:
                break
            attempts.append((matched, select_pose(pair, matched, settings, budget)))
            if judge_selection(attempts[-1][1], settings).reason is not Reason.NO_CONSENSUS:
                return attempts[-1]
    except OutOfTime:
        if not attempts:
            raise
    return max(attempts, key=lambda attempt: attempt[1].winner.score, default=None)


def select_pose(pair: CloudPair, matched: MatchedClouds, settings: Settings, budget: Budget) -> Selection:
    """Propose poses from the graph of the matches and compare them by ICP, in rounds of growing effort."""
    pool = CandidatePool(pair.icp, matched, budget)
    for matches, hypotheses, candidates in plan_rounds(matched, settings):
        if matches is not None:
            try:
                poses = propose_poses(pair, matches, hypotheses, settings, budget)
            except OutOfTime:
                if not pool:
                    raise
        pool.add_until(poses, candidates)
        selection = pool.select()
        verdict = judge_selection(selection, settings)
        if verdict.confidence >= _DECISIVE or budget.stops("refinement"):
            break
    if selection.winner.plausible or verdict.reason is Reason.OK:
        pool.add_symmetries(selection.winner, upright=settings.motion != "free")
        selection = pool.select()
    return selection
