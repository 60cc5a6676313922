"""The rotation problem as a quadratic program in K + 1 quaternions: what the paper's two certifiers share.

The unknown is x = (q, θ₁q, ..., θ_K q), with θ = +1 for an inlier and -1 for an outlier. Quaternions are
xyzw, vectors are (K, 3) in units of their noise bound, and matrices are made of 4×4 blocks.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array
from ..budget import Budget
from .objective import EPSILON, STAGE


def blocks(matrix: Array) -> Array:
    """A view in which [i, j] is block (i, j)."""
    count = len(matrix) // 4
    return matrix.reshape(count, 4, count, 4).transpose(0, 2, 1, 3)


def residual_forms(source: Array, target: Array) -> Array:
    """The (K, 4, 4) matrices P for which qᵀPq = |target - R(q) source|²."""
    outer = target[:, :, None] * source[:, None, :]
    forms = np.empty((len(source), 4, 4))
    forms[:, :3, :3] = ((source + target) ** 2).sum(axis=1)[:, None, None] * np.eye(3)
    forms[:, :3, :3] -= 2 * (outer + outer.transpose(0, 2, 1))
    forms[:, :3, 3] = forms[:, 3, :3] = 2 * np.cross(target - source, source)
    forms[:, 3, 3] = ((target - source) ** 2).sum(axis=1)
    return forms


def cost_matrix(source: Array, target: Array) -> Array:
    """Q, for which xᵀQx is the truncated cost of the rotation and labels in x."""
    forms = residual_forms(source, target)
    matrix = np.zeros((4 * len(source) + 4,) * 2)
    view, vector_blocks = blocks(matrix), np.arange(1, len(source) + 1)
    view[vector_blocks, vector_blocks] = (forms + np.eye(4)) / 2
    view[0, 1:] = view[1:, 0] = (forms - np.eye(4)) / 4
    return matrix


def dual_bound(cost: Array, dual: Array) -> float:
    """A lower bound on xᵀQx over all feasible x, from any matrix M whatever.

    xᵀMx is at least (K + 1) λmin(M). xᵀ(Q - M)x depends only on the sum of the diagonal blocks and on the
    symmetric parts of the others. Those parts are zero for an exact dual. Otherwise their norms are
    subtracted, so that neither a solver's tolerance nor a faulty projection can raise the bound.
    """
    if not np.isfinite(dual).all():
        return 0.0
    dual = (dual + dual.T) / 2
    count = len(cost) // 4
    rest = blocks(cost - dual)
    symmetric = rest + rest.transpose(0, 1, 3, 2)
    leftover = np.sqrt(np.einsum("ijab,ijab->ij", symmetric, symmetric)) / 2
    np.fill_diagonal(leftover, 0.0)
    on_diagonal = np.linalg.eigvalsh(np.einsum("iiab->ab", rest))[0]
    rounding = count * len(cost) * EPSILON * (np.linalg.norm(dual) + np.linalg.norm(cost))
    return float(on_diagonal + count * np.linalg.eigvalsh(dual)[0] - leftover.sum() - rounding)


class StepTimer:
    """Times steps that cannot be interrupted, and allows none that would end after the deadline."""

    def __init__(self, budget: Budget, side: int, decompositions: int) -> None:
        self._budget = budget
        self._step_s = decompositions * (3e-10 * side**3 + 2e-7 * side**2)  # until a step has been timed
        self._remaining_s = math.inf

    def allows_step(self) -> bool:
        if self._budget.stops(STAGE):
            return False
        before_s, self._remaining_s = self._remaining_s, self._budget.remaining_s()
        if before_s < math.inf:
            self._step_s = before_s - self._remaining_s
        if self._remaining_s < self._step_s:
            self._budget.cut_short.append(STAGE)
        return self._remaining_s >= self._step_s
