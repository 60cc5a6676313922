"""Given matches, the paper's Algorithm 1: scale, graph, clique, rotation, translation, judge, certify."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import kernels
from ..arrays import Array, as_bounds, as_float64, as_paired_rows, as_points, in_range
from ..budget import Budget, OutOfTime
from ..errors import InputError
from ..geometry.priors import as_prior
from ..kernels.bitsets import sizes
from ..result import Reason, Result
from ..settings import Settings, Spec, resolve
from ..solver.clique import select_inliers
from ..solver.estimate import estimate_pose
from ..solver.graph import distance_graph, to_networkx
from ..solver.matches import Matches
from ..solver.scale import vote_scale
from ..solver.search import Found, Limits, build_graph, find_rivals, solve_pairs, unexplained, with_rival
from ..verdict.matches import judge_matches
from .certificates import with_certificate
from .inputs import SOLVER_KERNELS, start_budget, with_gravity
from .match_results import Judged, make_result, refuse
from .problem import Problem, build_problem, candidate_scales, make_claim

_CONVINCED = 2.0  # the confidence at which no further scale is tried

_PROBED_ROWS = 8192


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
    if isinstance(noise_bound, (float, int)):
        changes["noise_bound"], noise_bound = noise_bound, None
    settings, levels = with_gravity(resolve(settings, changes), source_gravity, target_gravity)
    first, second = as_paired_rows(source, target, settings.max_correspondences)
    bounds = as_bounds(settings.noise_bound if noise_bound is None else noise_bound, len(first))
    expected = as_prior(prior, prior_covariance, settings.motion == "planar")
    budget = start_budget(budget, settings, *SOLVER_KERNELS)
    problem = build_problem(first, second, bounds, levels, expected, tim_graph, one_to_one, settings)
    budget.lap("input")

    best: Judged | None = None
    try:
        for scale in candidate_scales(problem, settings, budget):
            if problem.pairs is None:
                found = solve_at_scale(problem.matches, scale, problem.limits, settings, budget)
            else:
                found = solve_pairs(problem.matches, problem.pairs, scale, settings, budget)
            judged = _judge(problem, found, settings)
            if best is None or _rank(judged) > _rank(best):
                best = judged
            if judged.verdict.confidence >= _CONVINCED:
                break
        if best and settings.estimate_scale and problem.pairs is None and best.verdict.reason is Reason.OK:
            found = _with_rival_scale(problem.matches, best.found, problem.limits, settings, budget)
            best = _judge(problem, found, settings)
    except OutOfTime:
        pass  # the budget has noted the stage, and the result will say so
    result = make_result(problem, best, settings, budget) if best else refuse(problem, settings, budget)
    return with_certificate(result, settings, budget)


def solve_at_scale(
    matches: Matches, scale: float, limits: Limits, settings: Settings, budget: Budget
) -> Found:
    """The graph, its largest clique, rotation and translation from that clique, and then any rival poses."""
    graph = build_graph(matches, scale, limits, settings, budget)
    degrees = kernels.graph.degrees(graph)
    budget.lap("graph")
    clique = select_inliers(graph, degrees, settings, budget)
    budget.lap("clique")
    estimate = estimate_pose(matches, clique.members, scale, settings, budget)
    budget.lap("estimate")
    return find_rivals(matches, graph, degrees, clique, estimate, scale, limits, settings, budget)


def _with_rival_scale(
    matches: Matches, found: Found, limits: Limits, settings: Settings, budget: Budget
) -> Found:
    """The graph holds one scale, so the matches that the winner leaves unexplained vote for another."""
    rest = unexplained(matches, found, settings)
    if rest is None:
        return found
    return with_rival(
        found, solve_at_scale(rest, vote_scale(rest, None, settings.voting), limits, settings, budget)
    )


def _judge(problem: Problem, found: Found, settings: Settings) -> Judged:
    claim = make_claim(problem, found, settings)
    return Judged(found, claim, judge_matches(claim, problem.frames, settings))


def _rank(judged: Judged) -> tuple[float, int]:
    return judged.verdict.confidence, judged.claim.support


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
    source: ArrayLike,
    target: ArrayLike,
    noise_bound: ArrayLike,
    *,
    scale: float = 1.0,
    max_edges: int = 2_000_000,
) -> Any:
    """A networkx graph on the finite rows, which joins two if both could be right at this scale.

    networkx takes about 250 bytes for an edge, so a graph with more than `max_edges` is refused.
    """
    first, second = as_paired_rows(source, target, Settings.max_correspondences)
    bounds = as_bounds(noise_bound, len(first))
    scale = Spec("scale", float, 1.0, "", above=0).checked(scale)
    rows = np.flatnonzero(in_range(first) & in_range(second))
    max_edges = Spec("max_edges", int, 0, "", at_least=0).checked(max_edges)
    graph: Array = np.zeros((0, 0), np.uint64)
    # The first rows alone show a graph that is far too dense, before even its bits take much memory.
    for count in sorted({min(len(rows), _PROBED_ROWS), len(rows)} - {0}):
        part = rows[:count]
        matches = Matches(first[part], second[part], bounds[part], np.zeros((0, 2), np.int64))
        graph = distance_graph(matches, scale, 0, Budget())
        if (edges := int(sizes(graph).sum()) // 2) > max_edges:
            raise InputError(
                f"the graph has at least {edges:,} edges, more than max_edges = {max_edges:,}; pass fewer "
                "rows, or raise max_edges if there are 250 bytes of memory for each edge"
            )
    return to_networkx(graph, rows)
