"""One call of TEASER++'s `solve`: the paper's Algorithm 1 with nothing added, keeping each stage's output."""

from __future__ import annotations

import functools

import numpy as np

from .. import kernels
from ..arrays import Array, as_bounds, in_range
from ..budget import Budget
from ..kernels.bitsets import members
from ..settings import Settings
from ..solver.clique import maximum_clique, select_inliers
from ..solver.graph import distance_graph
from ..solver.matches import Matches
from ..solver.rotation import solve_rotation, tim_pairs
from ..solver.translation import solve_translation
from .scale import teaserpp_scale

_ENDLESS_WORK = 2**62  # an exact clique is limited by time alone


class SolverRun:
    """Rows are the caller's columns. Those that are not finite join nothing."""

    def __init__(self, source: Array, target: Array, bound: float, settings: Settings) -> None:
        self.source, self.target, self._settings = source, target, settings
        self._rows = np.flatnonzero(in_range(source) & in_range(target))
        count = len(self._rows)
        ids = np.repeat(np.arange(count), 2).reshape(-1, 2)
        self._matches = Matches(source[self._rows], target[self._rows], as_bounds(bound, count), ids)
        self.scale, self.rotation, self.translation = 1.0, np.eye(3), np.zeros(3)
        self.clique, self.pairs = np.zeros(0, np.int64), np.zeros((0, 2), np.int64)
        self.rotation_mask = self.translation_mask = np.zeros(0, bool)
        if count < 2:
            return
        if settings.estimate_scale:
            self.scale = teaserpp_scale(self._matches)
        chosen = self._select()
        self.clique = self._rows[chosen]
        if len(chosen) > 1:
            self._fit(self._matches.take(chosen))

    def _select(self) -> Array:
        settings = self._settings
        if settings.inlier_selection == "none":
            return np.arange(len(self._rows))
        graph = self._graph
        kernels.ready("clique")  # before the clock starts
        budget = Budget(settings.timeout_s)
        if settings.inlier_selection == "exact":
            return maximum_clique(graph, _ENDLESS_WORK, budget).members
        return select_inliers(graph, kernels.graph.degrees(graph), settings, budget).members

    def _fit(self, inliers: Matches) -> None:
        source, target, bounds, _ = inliers
        self.pairs = tim_pairs(len(bounds), self._settings.rotation_tims)
        tims = kernels.fit.differences(source, target, bounds, self.pairs, self.scale)
        self.rotation, outliers = solve_rotation(*tims, self._settings, Budget())
        self.rotation_mask = np.ones(len(self.pairs), bool)
        self.rotation_mask[outliers] = False
        offsets = target - self.scale * source @ self.rotation.T
        self.translation = solve_translation(offsets, bounds, self._settings, Budget())
        self.translation_mask = np.abs(offsets - self.translation).max(axis=1) <= bounds

    @functools.cached_property
    def _graph(self) -> Array:
        return distance_graph(self._matches, self.scale, self._settings.threads, Budget())

    def neighbours(self) -> list[Array]:
        """For each row, those whose distance from it agrees with the scale."""
        lists = [self._rows[:0]] * len(self.source)
        if len(self._rows) > 1:
            for row, bits in zip(self._rows, self._graph, strict=True):
                lists[row] = self._rows[members(bits)]
        return lists
