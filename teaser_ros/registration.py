"""The top functions. Each reads as the method, stage by stage."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import kernels
from .arrays import as_bounds, as_float64, as_paired_rows, as_points, in_range
from .budget import Budget, OutOfTime
from .clouds.prepared import PreparedCloud, with_keypoints
from .errors import InputError
from .hints import as_prior, with_gravity
from .kernels.threads import spread
from .pipeline import cloud_results, clouds, correspondences, inputs
from .pipeline.contest import Contest, Outcome
from .pipeline.outcome import refusal, stopped, with_certificate
from .pipeline.start import started
from .result import Evidence, Reason, Result
from .settings import Settings, Spec, resolve
from .solver.graph import distance_graph, to_networkx
from .solver.matches import Matches
from .solver.search import Found, search_graph, search_pairs, with_rival_scale
from .verdict.matches import Verdict

_SOLVER_KERNELS = ("rows", "graph", "clique", "voting", "fit")
_CLOUD_KERNELS = ("neighbours", "surfaces", "visibility", "features", "matching")
_CERTIFYING = {
    *("certifier", "certificate_gap", "max_boxes", "timeout_s", "threads"),
    *("douglas_rachford_iterations", "douglas_rachford_gamma", "max_douglas_rachford_vectors"),
    *("sdp_iterations", "max_sdp_vectors"),
}
_CONVINCED = 2.0  # the confidence at which no further scale is tried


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
    settings, *levels = with_gravity(settings, source_gravity, target_gravity)
    given = [
        inputs.as_cloud(source, "source", source_viewpoint, settings),
        inputs.as_cloud(target, "target", target_viewpoint, settings),
    ]
    known = as_prior(prior, prior_covariance, settings.motion == "planar")
    budget = started(budget, settings, *_SOLVER_KERNELS, *_CLOUD_KERNELS)
    try:
        settings = inputs.with_voxel_size([cloud for cloud, _ in given], settings, budget)
        first, second = spread(lambda side: inputs.prepared(*side, settings, budget), given, settings.threads)
        inputs.check_descriptors(first, second)
        budget.lap("prepare")
        result = _register_pair(clouds.paired(first, second, levels, known), settings, budget)
    except OutOfTime as stage:
        budget.lap(str(stage))
        guess = np.eye(4) if known is None else known.T_target_source
        result = refusal(stopped(budget), guess, Evidence(), settings, budget)
    return with_certificate(result, settings, budget)


def _register_pair(pair: clouds.Pair, settings: Settings, budget: Budget) -> Result:
    fault = pair.source.fault or pair.target.fault
    tried: list[tuple[clouds.Matched, Outcome]] = []
    for signed in () if fault else clouds.ways_to_match(pair):
        try:
            matched = clouds.matched(pair, signed, settings, budget)
            if matched is None:
                break
            poses = clouds.hypotheses(pair, matched.field, settings, budget)
            outcome = Contest(matched.field, settings, budget).run(poses)
        except OutOfTime:
            if tried:
                break
            raise
        budget.lap("refinement")
        if outcome.judgement.reason is not Reason.NO_CONSENSUS:
            return cloud_results.reported(pair, matched, outcome, settings, budget)
        tried.append((matched, outcome))
    if not tried:
        return cloud_results.refused(pair, fault or Reason.TOO_FEW_POINTS, settings, budget)
    best = max(tried, key=lambda attempt: attempt[1].winner.merit)
    return cloud_results.reported(pair, *best, settings, budget)


def prepare_cloud(
    points: ArrayLike,
    voxel_size: float | None = None,
    *,
    viewpoint: ArrayLike | None = None,
    keypoints: ArrayLike | None = None,
    descriptors: ArrayLike | None = None,
    settings: Settings | None = None,
    budget: Budget | None = None,
    **changes: Any,
) -> PreparedCloud:
    """Describe a map or a keyframe once. The result stands in for the cloud in any call, from any thread.

    `descriptors`, one row for each of `keypoints`, replace FPFH; near in Euclidean distance must mean alike.
    Keypoints are (K, 3) places or K rows of `points`, and all of `points` if left out. A deadline raises
    `TimeoutError`, since there is no partial answer.
    """
    settings = resolve(settings, changes if voxel_size is None else changes | {"voxel_size": voxel_size})
    cloud, eye = inputs.as_cloud(points, "points", viewpoint, settings)
    own = None
    if keypoints is not None or descriptors is not None:
        raw = cloud.points if isinstance(cloud, PreparedCloud) else cloud
        own = inputs.as_keypoints(keypoints, descriptors, raw, settings.max_points)
    budget = started(budget, resolve(settings, {"certifier": "none"}), "rows", *_CLOUD_KERNELS)
    ready = inputs.prepared(cloud, eye, inputs.with_voxel_size([cloud], settings, budget), budget)
    if own is not None:
        return with_keypoints(ready, *own)
    if ready.fault is None:
        ready.features(True, settings.threads, budget)
    return ready


def choose_voxel_size(
    *points: ArrayLike | PreparedCloud, settings: Settings | None = None, **changes: Any
) -> float:
    """The voxel size at which `register_clouds` would work on these clouds."""
    settings = resolve(settings, changes)
    given = [inputs.as_cloud(cloud, "points", None, settings)[0] for cloud in points]
    size = inputs.with_voxel_size(given, settings, Budget()).voxel_size
    assert size is not None
    return size


def register_correspondences(
    source: ArrayLike,
    target: ArrayLike,
    noise_bound: ArrayLike | None = None,
    *,
    source_gravity: ArrayLike | None = None,
    target_gravity: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    prior_covariance: ArrayLike | None = None,
    tim_graph: Any = None,
    one_to_one: bool = False,
    settings: Settings | None = None,
    budget: Budget | None = None,
    **changes: Any,
) -> Result:
    """The transform that takes row i of the (N, 3) `source` to row i of `target`, though most rows are wrong.

    `noise_bound` is the largest error of a right row: one number, or one for each. Gravity points down, in
    each side's own frame. `prior` is a `T_target_source`, with a covariance as in `Result`. `tim_graph`, a
    networkx graph or a list of pairs of rows, replaces the complete graph. With `one_to_one`, rows that
    share a point exclude each other. Any field of `Settings` is a keyword too.
    """
    if isinstance(noise_bound, float | int):
        changes["noise_bound"], noise_bound = noise_bound, None
    settings, *levels = with_gravity(resolve(settings, changes), source_gravity, target_gravity)
    first, second = as_paired_rows(source, target, settings.max_correspondences)
    bounds = as_bounds(settings.noise_bound if noise_bound is None else noise_bound, len(first))
    known = as_prior(prior, prior_covariance, settings.motion == "planar")
    budget = started(budget, settings, *_SOLVER_KERNELS)

    problem = correspondences.stated(first, second, bounds, levels, known, tim_graph, one_to_one, settings)
    budget.lap("input")
    best: tuple[Found, Verdict] | None = None
    try:
        for scale in correspondences.scales(problem, settings, budget):
            if problem.pairs is None:
                found = search_graph(problem.matches, scale, problem.limits, settings, budget)
            else:
                found = search_pairs(problem.matches, problem.pairs, scale, settings, budget)
            verdict = correspondences.judged(problem, found, settings)
            if best is None or correspondences.merit(found, verdict) > correspondences.merit(*best):
                best = found, verdict
            if verdict.confidence >= _CONVINCED:
                break
        if best and settings.estimate_scale and problem.pairs is None and best[1].reason is Reason.OK:
            found = with_rival_scale(problem.matches, best[0], problem.limits, settings, budget)
            best = found, correspondences.judged(problem, found, settings)
    except OutOfTime:
        pass
    result = (
        correspondences.reported(problem, *best, settings, budget)
        if best
        else correspondences.refused(problem, settings, budget)
    )
    return with_certificate(result, settings, budget)


def register_all_to_all(
    source: ArrayLike, target: ArrayLike, noise_bound: float | None = None, **options: Any
) -> Result:
    """Register two small clouds with no matches at all, by matching every point to every other.

    It takes the keywords of `register_correspondences`. `inliers` and `target_inliers` are the clouds' rows.
    """
    limits: dict[str, Any] = {
        name: options[name] for name in ("max_points", "max_correspondences") if name in options
    }
    settings = resolve(options.get("settings"), limits)
    first = as_float64(as_points(source, "source", settings.max_points, "max_points"))
    second = as_float64(as_points(target, "target", settings.max_points, "max_points"))
    if len(first) * len(second) > settings.max_correspondences:
        raise InputError(
            f"{len(first):,} × {len(second):,} matches are more than max_correspondences = "
            f"{settings.max_correspondences:,}; thin the clouds, or use register_clouds"
        )
    rows, columns = (side.ravel() for side in np.indices((len(first), len(second))))
    options["one_to_one"] = True
    result = register_correspondences(first[rows], second[columns], noise_bound, **options)
    return dataclasses.replace(result, inliers=rows[result.inliers], target_inliers=columns[result.inliers])


def compatibility_graph(
    source: ArrayLike, target: ArrayLike, noise_bound: ArrayLike, *, scale: float = 1.0
) -> Any:
    """A networkx graph on the finite rows, which joins two if both could be right at this scale."""
    first, second = as_paired_rows(source, target, Settings.max_correspondences)
    bounds = as_bounds(noise_bound, len(first))
    scale = Spec("scale", float, 1.0, "", above=0).checked(scale)
    rows = np.flatnonzero(in_range(first) & in_range(second))
    matches = Matches(first[rows], second[rows], bounds[rows], np.zeros((0, 2), np.int64))
    return to_networkx(distance_graph(matches, scale, 0, Budget()) if len(rows) else rows, rows)


def certify_result(result: Result, *, budget: Budget | None = None, **changes: Any) -> Result:
    """A copy of `result` with its certificate: the second step, after a solve with `certifier="none"`."""
    if not isinstance(result, Result):
        raise InputError(f"result must be a teaser_ros.Result, not {type(result).__name__}")
    if result.settings.certifier == "none":
        changes = {"certifier": Settings.certifier} | changes
    settings = resolve(result.settings, changes)
    for name in changes.keys() - _CERTIFYING:
        if getattr(settings, name) != getattr(result.settings, name):
            raise InputError(f"{name} belongs to the solve, and cannot change for its certificate")
    return with_certificate(result, settings, started(budget, settings))


def warm_up() -> None:
    """Load every kernel now, so that no later call waits. On a new machine this compiles them, once."""
    kernels.ready(*_SOLVER_KERNELS, *_CLOUD_KERNELS, "boxes")
