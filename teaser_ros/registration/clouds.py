"""Two clouds with no matches: prepare, match, propose, select, refine, judge, certify."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ..budget import Budget, OutOfTime
from ..clouds.icp import CLOSE, FINE, icp, icp_equations
from ..clouds.prepared import PreparedCloud
from ..geometry.priors import as_prior
from ..result import Result
from ..settings import Settings, resolve
from ..verdict.clouds import judge_pose
from ..verdict.observability import free_directions_of, observability_of
from .certificates import with_certificate
from .cloud_results import fit_matches, make_result, refuse
from .in_map import register_in_map
from .inputs import CLOUD_KERNELS, SOLVER_KERNELS, start_budget, with_gravity
from .preparation import as_cloud, crop_scans, planar_if_flat, prepare_pair, with_voxel_size
from .search import search_poses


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
    settings, notes = planar_if_flat(given, settings)
    expected, pair = as_prior(prior, prior_covariance, settings.motion == "planar"), None
    budget = start_budget(budget, settings, *SOLVER_KERNELS, *CLOUD_KERNELS)
    try:
        settings = with_voxel_size([cloud for cloud, _ in given], settings, budget)
        pair = prepare_pair(given, levels, expected, settings, budget)._replace(notes=notes)
        if in_map := register_in_map(pair, settings, budget):
            return with_certificate(in_map, settings, budget)
        found = search_poses(pair, settings, budget)
    except OutOfTime as stopped:
        budget.lap(str(stopped))
        found = None
    if pair is None or found is None:
        return with_certificate(refuse(pair, expected, settings, budget), settings, budget)

    pair, matched, selection = found
    stage = FINE if selection.winner.notable else CLOSE  # a hopeless pose is not worth the time
    pose = icp(pair.icp, selection.winner.pose, stage, budget)
    observability = observability_of(icp_equations(pair.icp, pose, stage), pair.icp.motions)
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
