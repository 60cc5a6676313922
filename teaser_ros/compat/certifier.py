"""TEASER++'s `DRSCertifier`."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_bounds, as_finite, as_numbers
from ..budget import Budget
from ..certify import refuse_oversized
from ..certify.douglas_rachford import DualSpace, dual_bounds
from ..certify.objective import bound_to_prove, relative_gap
from ..errors import InputError
from ..geometry import as_rotation
from ..settings import Spec
from .parameters import as_rows, noise_bound, renamed


class EigSolverType(IntEnum):
    EIGEN = 0
    SPECTRA = 1


@dataclass
class CertificationResult:
    is_optimal: bool = False
    best_suboptimality: float = -1.0
    suboptimality_traj: list[float] = field(default_factory=list)


@dataclass(slots=True)
class CertifierParams:
    """`DRSCertifier.Params`."""

    noise_bound: float = 0.01
    cbar2: float = 1
    sub_optimality: float = 1e-3
    max_iterations: float = 200
    gamma_tau: float = 1.999999
    eig_decomposition_solver: EigSolverType = EigSolverType.EIGEN  # LAPACK serves for both


class DRSCertifier:
    Params = CertifierParams
    EIG_SOLVER_TYPE = EigSolverType

    def __init__(self, params: CertifierParams) -> None:
        if not isinstance(params, CertifierParams):
            raise InputError(f"params must be a DRSCertifier.Params, not {type(params).__name__}")
        self._bound = noise_bound(params)
        self._gap = Spec("sub_optimality", float, 1.0, "", at_least=0).checked(params.sub_optimality)
        names = {"douglas_rachford_iterations": "max_iterations", "douglas_rachford_gamma": "gamma_tau"}
        self._settings = renamed(params, names, certifier="douglas_rachford")

    def certify(self, R: ArrayLike, src: ArrayLike, dst: ArrayLike, theta: ArrayLike) -> CertificationResult:
        """Whether `R`, with the inliers that `theta` marks, is optimal for the 3×N vectors."""
        source, target = as_rows(src, dst)
        refuse_oversized(len(source), self._settings)
        bounds = as_bounds(self._bound, len(source))[:, None]
        source, target = as_finite(source, "src", source.shape), as_finite(target, "dst", target.shape)
        space = DualSpace(source / bounds, target / bounds, as_rotation(R, "R"), _inliers(theta, len(source)))
        cost = space.estimate_cost
        history, _ = dual_bounds(space, bound_to_prove(cost, cost, self._gap), self._settings, Budget())
        gaps = [relative_gap(cost, bound) for bound in history or [0.0]]
        return CertificationResult(min(gaps) < self._gap, min(gaps), gaps)


def _inliers(theta: ArrayLike, count: int) -> Array:
    labels = np.ravel(theta)
    if labels.dtype != bool:
        labels = as_numbers(labels, "theta")
        if not np.isin(labels, (-1, 0, 1)).all():
            raise InputError("theta must hold booleans, or +1 for an inlier and -1 for an outlier")
    if len(labels) != count:
        raise InputError(f"theta must have one entry for each of the {count} columns, not {len(labels)}")
    return labels > 0
