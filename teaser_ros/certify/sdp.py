"""The paper's semidefinite relaxation with redundant constraints, solved by SCS.

SCS is a first-order method, and does not converge on the problem as the paper writes it. So it gets the same
relaxation after a change of variables. With y₀ = q and y_k = (q + θ_k q) / 2, which is q for an inlier and
zero for an outlier, the cost is K + Σ y_kᵀ(P_k - I) y_k. Then u_k = (I + P_k)^½ y_k evens out the curvature.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..errors import require
from ..geometry import rotation_from_quaternion
from ..settings import Settings
from .objective import EPSILON, CostedRotation, Objective, Proof, bound_to_prove
from .relaxation import StepTimer, blocks, residual_forms

RANK_ONE = 1e-4  # the largest ratio of Z's second eigenvalue to its first that counts as zero
_ITERATIONS_PER_CALL = 50


class Relaxation:
    """The relaxation of one problem, as SCS's data: maximise μ over slack = cost - constraints @ x ⪰ 0."""

    def __init__(self, source: Array, target: Array) -> None:
        self.count = len(source)
        side = 4 * self.count + 4
        self._rows, self._columns = np.triu_indices(side)
        self._weights = np.where(self._rows == self._columns, 1.0, math.sqrt(2))
        self._place = np.empty((side, side), dtype=np.intp)
        self._place[self._rows, self._columns] = np.arange(len(self._rows))
        self._place[self._columns, self._rows] = np.arange(len(self._rows))

        forms = residual_forms(source, target)
        self._rounding = 64 * EPSILON * float(np.linalg.norm(forms, axis=(1, 2)).sum())
        values, axes = np.linalg.eigh(forms)
        shrink = (axes / np.sqrt(1 + np.abs(values))[:, None]) @ axes.transpose(0, 2, 1)
        self.shrink = np.concatenate([np.eye(4)[None], shrink])  # y_k = shrink[k] @ u_k
        cost, vector_blocks = np.zeros((side, side)), np.arange(1, self.count + 1)
        blocks(cost)[vector_blocks, vector_blocks] = shrink.transpose(0, 2, 1) @ (forms - np.eye(4)) @ shrink
        self.cost = self.pack(cost)
        self.constraints = self._constraints()

    def pack(self, matrix: Array) -> Array:
        """SCS's vector form of a symmetric matrix, which keeps inner products."""
        return matrix[self._rows, self._columns] * self._weights

    def unpack(self, vector: Array) -> Array:
        return (vector / self._weights)[self._place]

    def _constraints(self) -> Any:
        """A column for each constraint on Y = yyᵀ: trace(Y₀₀) = 1, then Y_kk = Y₀ₖ, then Y_ij = Y_ijᵀ."""
        from scipy.sparse import hstack

        unit = np.eye(16).reshape(4, 4, 4, 4)
        symmetric = (unit + unit.transpose(0, 1, 3, 2))[np.triu_indices(4)]
        skew = (unit - unit.transpose(0, 1, 3, 2))[np.triu_indices(4, 1)]
        vector_blocks = np.arange(1, self.count + 1)
        first = np.zeros_like(vector_blocks)
        columns = [
            self._inner_products(first[:1], first[:1], np.eye(4)[None]),
            self._inner_products(vector_blocks, vector_blocks, symmetric)
            - self._inner_products(first, vector_blocks, symmetric),
            self._inner_products(*np.triu_indices(self.count + 1, 1), skew),
        ]
        return hstack(columns, format="csc")

    def _inner_products(self, i: Array, j: Array, patterns: Array) -> Any:
        """The linear forms y_iᵀ pattern y_j, for each pair of blocks and each pattern."""
        from scipy.sparse import csc_matrix

        values = self.shrink[i, None].transpose(0, 1, 3, 2) @ patterns @ self.shrink[j, None]
        rows = np.broadcast_to(blocks(self._place)[i, j, None], values.shape).ravel()
        entries = values.ravel() / self._weights[rows], (rows, np.arange(values.size) // 16)
        return csc_matrix(entries, shape=(len(self._weights), values.size // 16))

    def lower_bound(self, multipliers: Array) -> float:
        """A bound on the cost from any multipliers at all, so that SCS's tolerance does not enter.

        Under the best labels |u_k|² <= 2, so a slack that is not quite semidefinite costs at most 2K + 1
        times its least eigenvalue.
        """
        slack = self.unpack(self.cost - self.constraints @ multipliers)
        least = min(float(np.linalg.eigvalsh(slack)[0]), 0.0)
        least -= len(slack) * EPSILON * float(np.linalg.norm(slack) + 8 * np.linalg.norm(multipliers))
        reach = 2 * self.count + 1 + self._rounding
        return self.count + float(multipliers[0]) + reach * least - self._rounding

    def rounded(self, packed: Array) -> tuple[Array, float]:
        """The rotation nearest to a solution, and the ratio of its second eigenvalue to its first."""
        solution = self.unpack(packed)
        values = np.linalg.eigvalsh(solution)
        quaternion = np.linalg.eigh(solution[:4, :4])[1][:, -1]
        return rotation_from_quaternion(quaternion), abs(float(values[-2])) / max(float(values[-1]), 1e-300)

    def solver(self, scs: Any) -> Any:
        goal = np.zeros(self.constraints.shape[1])
        goal[0] = -1.0
        return scs.SCS(
            {"A": self.constraints, "b": self.cost, "c": goal},
            {"s": [len(self._place)]},
            verbose=False,
            max_iters=_ITERATIONS_PER_CALL,
            normalize=False,  # the change of variables scales the problem better
            adaptive_scale=False,
            scale=1.0,
            eps_abs=1e-9,
            eps_rel=1e-9,
        )


def semidefinite(
    objective: Objective,
    start: CostedRotation,
    claimed: float,
    settings: Settings,
    budget: Budget,
    until_rank_one: bool = False,
) -> Proof:
    """Solve until the cost is proved. The rounded solution replaces `start` if it is better."""
    scs = require("scs", "sdp", "The semidefinite relaxation")
    proof = Proof(start, 0.0, 0)
    timer = StepTimer(budget, 4 * objective.count + 4, 2 * _ITERATIONS_PER_CALL)  # doubled for the set-up

    def is_finished() -> bool:
        proved = proof.lower_bound >= bound_to_prove(claimed, proof.best.cost, settings.certificate_gap)
        return proved and (proof.rank_ratio <= RANK_ONE or not until_rank_one)

    if objective.count == 0 or is_finished():
        return proof
    relaxation = solver = None
    while timer.allows_step():
        if relaxation is None or solver is None:  # setting up is part of the first step
            relaxation = Relaxation(objective.source.T, objective.target.T)
            solver = relaxation.solver(scs)
        solution = solver.solve(warm_start=proof.iterations > 0)
        if not (np.isfinite(solution["x"]).all() and np.isfinite(solution["y"]).all()):
            return proof._replace(limit=f"SCS failed: {solution['info']['status']}")
        rotation, rank_ratio = relaxation.rounded(solution["y"])
        found = objective.polished(objective.at(objective.nearest(rotation)))
        proof = Proof(
            found if found.cost < proof.best.cost else proof.best,
            max(proof.lower_bound, objective.less_rounding(relaxation.lower_bound(solution["x"]))),
            proof.iterations + solution["info"]["iter"],
            rank_ratio=rank_ratio,
        )
        if is_finished():
            return proof
        if solution["info"]["iter"] < _ITERATIONS_PER_CALL:
            return proof._replace(limit="the relaxation is not tight here; branch_and_bound needs none")
        if proof.iterations >= settings.sdp_iterations:
            return proof._replace(limit=f"SCS reached sdp_iterations = {settings.sdp_iterations:,}")
    return proof._replace(timed_out=True)
