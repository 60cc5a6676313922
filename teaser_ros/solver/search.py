"""The graph that the caller's limits leave, and the search in it for poses beside the largest clique's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..geometry.priors import PriorGate
from ..kernels.bitsets import pack
from ..settings import Settings
from .clique import Clique
from .estimate import Estimate, estimate_pose, mirrored
from .graph import distance_graph, prune
from .hypotheses import NEAR_INLIER, by_degree, grow_hypotheses
from .matches import Matches, model_of

_RIVALS = 3
_FITTED_SHARE = 0.8  # a clique of which a rotation fits less may be a mirror image


class Limits(NamedTuple):
    """What is known beforehand."""

    one_to_one: bool = False
    all_to_all: bool = False
    gate: PriorGate | None = None

    def admits(self, pose: Array) -> bool:
        return self.gate is None or self.gate.admits(pose)


@dataclass(slots=True)
class Found:
    estimate: Estimate
    rivals: list[tuple[Array, int]]  # different poses and their support, best first
    most_inliers: int | None = None  # of any rigid transform, where the graph proves that
    agreement: float | None = None  # the share of pairs with an outlier that are compatible
    mirror: bool = False  # the winner is only a slice of a mirror image


def find_rivals(
    matches: Matches,
    graph: Array,
    degrees: Array,
    clique: Clique,
    estimate: Estimate,
    scale: float,
    limits: Limits,
    settings: Settings,
    budget: Budget,
) -> Found:
    """Grow more cliques from the matches that `estimate` leaves. The best supported pose of all wins."""
    (pose, inliers, support, _), (source, target, bounds, _) = estimate.fit, matches
    misfit = len(inliers) < _FITTED_SHARE * len(clique.members)
    image = mirrored(matches, clique.members, estimate.fit, model_of(settings)) if misfit else None
    valid = image is None and limits.admits(pose)
    needed = _least_rival_support(support if valid else 0, settings.strictness)
    highest_degree, all_degrees = kernels.fit.degrees_apart(
        pose, source, target, bounds, NEAR_INLIER, degrees
    )
    rivals, replaced = [], False
    if highest_degree >= needed - 1:
        used = kernels.fit.squared_residuals(pose, source, target, bounds) <= NEAR_INLIER
        if image is not None:
            used[image] = True
            _isolate(graph, ~np.isin(np.arange(len(graph)), image))
        candidates = [(pose, inliers, support)] if valid else []
        candidates += _grow_others(matches, graph, degrees, used, needed, limits, settings, budget)
        candidates.sort(key=lambda candidate: -candidate[2])
        replaced = bool(candidates) and candidates[0][0] is not pose
        if replaced:
            estimate = estimate_pose(matches, candidates[0][1], scale, settings, budget)
        rivals = _distinct_rivals(matches, estimate.fit.pose, candidates[1:])
    budget.lap("hypotheses")

    count, explained = len(graph), len(estimate.fit.inliers)
    among_inliers = explained * (explained - 1)
    edges, pairs = all_degrees - among_inliers, count * (count - 1) - among_inliers
    agreement = edges / pairs if edges > 0 else 0.0
    # The clique number bounds the inliers of every pose only in the graph of distances at a known scale.
    plain = not (settings.motion == "yaw" or limits.one_to_one or settings.estimate_scale or limits.gate)
    proved = clique.upper_bound if plain else None
    measured = agreement if limits.gate is None and image is None else None  # else edges were removed
    return Found(estimate, rivals, proved, measured, image is not None and not replaced)


def _least_rival_support(support: int, strictness: float) -> int:
    """A rival is looked for down to half of the winner's support, or less where the verdict is stricter."""
    least = int(support / (2 * strictness if strictness > 1 else 2))
    return least if least > 3 else 3


def solve_pairs(matches: Matches, pairs: Array, scale: float, settings: Settings, budget: Budget) -> Found:
    """With a caller's own TIMs there are no cliques: those that fit the scale go straight to the rotation."""
    first, second, bounds = kernels.fit.differences(*matches[:3], pairs, scale)
    fitting = np.abs(np.linalg.norm(first, axis=1) - np.linalg.norm(second, axis=1)) <= bounds
    pairs = pairs[fitting] if fitting.any() else pairs
    estimate = estimate_pose(matches, np.unique(pairs), scale, settings, budget, pairs)
    budget.lap("estimate")
    image = mirrored(matches, estimate.fit.inliers, estimate.fit, model_of(settings))
    return Found(estimate, [], mirror=image is not None)


def unexplained(matches: Matches, found: Found, settings: Settings) -> Matches | None:
    """The matches that the winner leaves, if they are enough to support a rival."""
    fit = found.estimate.fit
    rest = np.flatnonzero(kernels.fit.squared_residuals(fit.pose, *matches[:3]) > NEAR_INLIER)
    return matches.take(rest) if len(rest) >= max(fit.support / (2 * settings.strictness), 3) else None


def with_rival(found: Found, rival: Found) -> Found:
    pose, _, support, _ = rival.estimate.fit
    if rival.mirror or support < 4 or (found.rivals and found.rivals[0][1] >= support):
        return found
    return replace(found, rivals=[(pose, support), *found.rivals[: _RIVALS - 1]])


def build_graph(matches: Matches, scale: float, limits: Limits, settings: Settings, budget: Budget) -> Array:
    graph = distance_graph(matches, scale, settings.threads, budget)
    upright = settings.motion == "yaw"
    if upright or limits.one_to_one:
        prune(graph, matches, scale if upright else None, settings.threads, budget)
    if limits.gate is not None:
        _isolate(graph, limits.gate.possible(*matches[:3]))
    return graph


def _isolate(graph: Array, kept: Array) -> None:
    graph &= pack(kept)
    graph[~kept] = 0


def _grow_others(
    matches: Matches,
    graph: Array,
    degrees: Array,
    used: Array,
    needed: int,
    limits: Limits,
    settings: Settings,
    budget: Budget,
) -> list[tuple[Array, Array, int]]:
    """Poses with their inliers and support, grown from matches that `needed` unexplained ones agree with."""
    if not settings.max_hypotheses or budget.stops("hypotheses"):
        return []
    among_rest = np.where(used, -1, degrees)
    kernels.clique.peel(graph, among_rest, np.arange(len(graph)), needed - 1)
    seeds = by_degree(among_rest, among_rest >= needed - 1)
    if len(seeds) < needed:
        return []
    grown = grow_hypotheses(matches, graph, seeds, used, settings.max_hypotheses, model_of(settings), budget)
    found: list[tuple[Array, Array, int]] = []
    for index, (pose, support) in enumerate(zip(grown.poses, grown.supports.tolist(), strict=True)):
        if support < needed or len(found) == 4 * _RIVALS:
            break
        if limits.admits(pose):
            found.append((pose, grown.rows(index), support))
    return found


def _distinct_rivals(
    matches: Matches, winner: Array, others: list[tuple[Array, Array, int]]
) -> list[tuple[Array, int]]:
    """Matches that two poses share, as on an axis of symmetry, count for both; a near copy is no rival."""
    rivals: list[tuple[Array, int]] = []
    claimed = (
        kernels.fit.squared_residuals(winner, *matches[:3]) <= NEAR_INLIER if others else np.zeros(0, bool)
    )
    for pose, rows, support in others:
        if len(rivals) < _RIVALS and np.count_nonzero(~claimed[rows]) >= max(len(rows) / 4, 2):
            rivals.append((pose, support))
            claimed[rows] = True
    return rivals
