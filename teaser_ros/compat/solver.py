"""TEASER++'s `RobustRegistrationSolver`: getters over a `SolverRun`, in that library's layouts."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from .parameters import (
    InlierGraphFormulation,
    InlierSelectionMode,
    RobustRegistrationSolverParams,
    RotationEstimationAlgorithm,
    SolverParams,
    as_rows,
    noise_bound,
    solver_settings,
)
from .run import SolverRun


@dataclass(eq=False)
class RegistrationSolution:
    """`dst ≈ scale * rotation @ src + translation[:, None]`. It is `valid` if two matches agreed."""

    scale: float = 1.0
    rotation: Array = field(default_factory=lambda: np.eye(3))
    translation: Array = field(default_factory=lambda: np.zeros(3))
    valid: bool = False


class RobustRegistrationSolver:
    """Takes a `Params`, or its fields as arguments. Whatever has N² entries is built when it is asked for."""

    Params = SolverParams
    ROTATION_ESTIMATION_ALGORITHM = RotationEstimationAlgorithm
    INLIER_SELECTION_MODE = InlierSelectionMode
    INLIER_GRAPH_FORMULATION = InlierGraphFormulation

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        if len(args) == 1 and isinstance(args[0], SolverParams):
            args = dataclasses.astuple(args[0])
        elif len(args) == 1 and isinstance(args[0], RobustRegistrationSolverParams):
            args = tuple(args[0])
        self._params = SolverParams(*args, **kwargs)
        self._bound, self._settings = noise_bound(self._params), solver_settings(self._params)
        self._run = SolverRun(np.zeros((0, 3)), np.zeros((0, 3)), self._bound, self._settings)

    def solve(self, src: ArrayLike, dst: ArrayLike) -> RegistrationSolution:
        """Column i of the 3×N `src` matches column i of `dst`."""
        self._run = SolverRun(*as_rows(src, dst), self._bound, self._settings)
        return self.getSolution()

    def getParams(self) -> SolverParams:
        return dataclasses.replace(self._params)

    @property
    def params(self) -> RobustRegistrationSolverParams:
        return RobustRegistrationSolverParams(*dataclasses.astuple(self._params))

    def getSolution(self) -> RegistrationSolution:
        run = self._run
        return RegistrationSolution(
            run.scale, run.rotation.copy(), run.translation.copy(), len(run.clique) > 1
        )

    # All pairs i < j, in order

    def getSrcTIMsMap(self) -> Array:
        return np.array(np.triu_indices(len(self._run.source), 1), dtype=np.int32)

    def getSrcTIMs(self) -> Array:
        return _differences(self._run.source, self.getSrcTIMsMap())

    def getDstTIMs(self) -> Array:
        return _differences(self._run.target, self.getSrcTIMsMap())

    def getScaleInliersMask(self) -> Array:
        count = len(self._run.source)
        mask = np.zeros(count * (count - 1) // 2, bool)
        for i, others in enumerate(self._run.neighbours()):
            mask[i * count - i * (i + 3) // 2 - 1 + others[others > i]] = True
        return mask

    def getScaleInliers(self) -> list[tuple[int, int]]:
        return [(i, j) for i, others in enumerate(self.getInlierGraph()) for j in others if j > i]

    def getInlierGraph(self) -> list[list[int]]:
        return [others.tolist() for others in self._run.neighbours()]

    # The clique, and the pairs within it that gave the rotation

    def getInlierMaxClique(self) -> list[int]:
        return self._run.clique.tolist()

    def getMaxCliqueSrcTIMs(self) -> Array:
        return _differences(self._run.source[self._run.clique], self._run.pairs.T)

    def getMaxCliqueDstTIMs(self) -> Array:
        """Divided by the scale."""
        return _differences(self._run.target[self._run.clique], self._run.pairs.T) / self._run.scale

    def getSrcTIMsMapForRotation(self) -> Array:
        """As in TEASER++: columns (head, tail) for a chain, but places (tail, head) in a complete clique."""
        pairs = self._run.pairs.T
        chain = self._settings.rotation_tims == "chain"
        return (self._run.clique[pairs[::-1]] if chain else pairs).astype(np.int32)

    def getRotationInliersMask(self) -> Array:
        return self._run.rotation_mask.copy()

    def getRotationInliers(self) -> list[int]:
        return np.flatnonzero(self._run.rotation_mask).tolist()

    def getGNCRotationCostAtTermination(self) -> float:
        """The squared residuals of the rotation's inliers, in the source's unit."""
        misses = self.getMaxCliqueDstTIMs() - self._run.rotation @ self.getMaxCliqueSrcTIMs()
        return float((misses[:, self._run.rotation_mask] ** 2).sum())

    # Places in the clique

    def getTranslationInliersMask(self) -> Array:
        return self._run.translation_mask.copy()

    def getTranslationInliersMap(self) -> Array:
        return self._run.clique.astype(np.int32)

    def getTranslationInliers(self) -> list[int]:
        return np.flatnonzero(self._run.translation_mask).tolist()

    def getInputOrderedTranslationInliers(self) -> list[int]:
        """The final inliers as columns of the input."""
        return self._run.clique[self.getTranslationInliers()].tolist()

    getDstTIMsMap = getScaleInliersMap = getSrcTIMsMap
    getDstTIMsMapForRotation = getSrcTIMsMapForRotation
    getRotationInliersMap = getTranslationInliersMap

    solution = property(getSolution)
    src_tims = property(getSrcTIMs)
    dst_tims = property(getDstTIMs)
    src_tims_map = dst_tims_map = scale_inliers_map = property(getSrcTIMsMap)
    scale_inliers_mask = property(getScaleInliersMask)
    scale_inliers = property(getScaleInliers)
    inlier_graph = property(getInlierGraph)
    inlier_max_clique = property(getInlierMaxClique)
    max_clique_src_tims = property(getMaxCliqueSrcTIMs)
    max_clique_dst_tims = property(getMaxCliqueDstTIMs)
    src_tims_map_for_rotation = dst_tims_map_for_rotation = property(getSrcTIMsMapForRotation)
    rotation_inliers_mask = property(getRotationInliersMask)
    rotation_inliers = property(getRotationInliers)
    gnc_rotation_cost_at_termination = property(getGNCRotationCostAtTermination)
    translation_inliers_mask = property(getTranslationInliersMask)
    rotation_inliers_map = translation_inliers_map = property(getTranslationInliersMap)
    translation_inliers = property(getTranslationInliers)


def _differences(points: Array, pairs: Array) -> Array:
    return (points[pairs[1]] - points[pairs[0]]).T
