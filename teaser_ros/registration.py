"""The top functions. Each reads as the method, stage by stage."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import kernels
from .arrays import as_bounds, as_float64, as_paired_rows, as_points
from .budget import Budget, OutOfTime
from .errors import InputError
from .hints import as_prior, with_gravity
from .pipeline import correspondences
from .pipeline.outcome import with_certificate
from .result import Result
from .settings import Settings, Spec, resolve
from .solver.graph import distance_graph, to_networkx
from .solver.matches import Matches
from .solver.search import Found, search_graph, search_pairs
from .verdict.matches import Verdict

_SOLVER_KERNELS = ("rows", "graph", "clique", "voting", "fit")
_CLOUD_KERNELS = ("neighbours", "surfaces", "features", "matching")
_CONVINCED = 2.0  # the confidence at which no further scale is tried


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
    known = as_prior(prior, prior_covariance)
    budget = _started(budget, settings, *_SOLVER_KERNELS)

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
    limits = {name: options[name] for name in ("max_points", "max_correspondences") if name in options}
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
    rows = np.flatnonzero(np.isfinite(first).all(axis=1) & np.isfinite(second).all(axis=1))
    matches = Matches(first[rows], second[rows], bounds[rows], np.zeros((0, 2), np.int64))
    return to_networkx(distance_graph(matches, scale, 0, Budget()) if len(rows) else rows, rows)


def certify_result(result: Result, *, budget: Budget | None = None, **changes: Any) -> Result:
    """A copy of `result` with its certificate: the second step, after a solve with `certifier="none"`."""
    if not isinstance(result, Result):
        raise InputError(f"result must be a teaser_ros.Result, not {type(result).__name__}")
    if result.settings.certifier == "none":
        changes = {"certifier": Settings.certifier} | changes
    settings = resolve(result.settings, changes)
    if settings.motion != result.settings.motion:
        raise InputError("motion belongs to the solve, and cannot change for its certificate")
    return with_certificate(result, settings, _started(budget, settings))


def warm_up() -> None:
    """Load every kernel now, so that no later call waits. On a new machine this compiles them, once."""
    kernels.ready(*_SOLVER_KERNELS, "boxes")


def _started(budget: Budget | None, settings: Settings, *families: str) -> Budget:
    """The budget of one call. Our own starts after the kernels have loaded."""
    if budget is not None and not isinstance(budget, Budget):
        raise InputError(f"budget must be a teaser_ros.Budget, not {type(budget).__name__}")
    kernels.ready(*families, *(() if settings.certifier == "none" else ("boxes",)))
    return Budget(settings.timeout_s) if budget is None else budget
