"""The paper's semidefinite relaxation with redundant constraints, solved by SCS."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..budget import Budget
from ..errors import require
from ..geometry import rotation_from_quaternion
from ..result import Array
from ..settings import Settings
from .objective import STAGE, Candidate, Objective, Proof, bound_to_prove
from .relaxation import blocks, cost_matrix, dual_bound

_ITERATIONS_PER_CALL = 100


class Relaxed(NamedTuple):
    proof: Proof
    stable_rank: float


def semidefinite(
    objective: Objective, start: Candidate, claimed: float, settings: Settings, budget: Budget
) -> Proof:
    scs = require("scs", "all", "The semidefinite relaxation")
    cost = cost_matrix(objective.source.T, objective.target.T)
    packing = _Packing(len(cost))
    constraints = _constraints(packing)
    rhs = np.zeros(constraints.shape[1])
    rhs[0] = -1.0
    solver = scs.SCS(
        {"A": constraints, "b": packing.pack(cost), "c": rhs},
        {"s": [len(cost)]},
        verbose=False,
        max_iters=2000,
    )
    best, lower = start, 0.0
    if budget.stops(STAGE):
        return Proof(best, lower, 0, timed_out=True)
    solution = solver.solve()
    lower = objective.rigorous(dual_bound(cost, cost - packing.unpack(constraints @ solution["x"])))
    moment = np.einsum("iiab->ab", blocks(packing.unpack(solution["y"])))
    found = objective.polished(objective.at(rotation_from_quaternion(np.linalg.eigh(moment)[1][:, -1])))
    best = found if found.cost < best.cost else best
    proved = lower >= bound_to_prove(claimed, best.cost, settings.certificate_gap)
    return Proof(best, lower, solution["info"]["iter"], "" if proved else "SCS did not close the gap")


class _Packing:
    """SCS's vector form of a symmetric matrix, which keeps inner products."""

    def __init__(self, side: int) -> None:
        self.rows, self.columns = np.triu_indices(side)
        self.weights = np.where(self.rows == self.columns, 1.0, math.sqrt(2))
        self.place = np.empty((side, side), dtype=np.intp)
        self.place[self.rows, self.columns] = self.place[self.columns, self.rows] = range(len(self.rows))

    def pack(self, matrix: Array) -> Array:
        return matrix[self.rows, self.columns] * self.weights

    def unpack(self, vector: Array) -> Array:
        return (vector / self.weights)[self.place]


def _constraints(packing: _Packing) -> Any:
    """A column for each constraint on Z: trace(Z₀₀) = 1 first, then Z_kk = Z₀₀, then Z_ij = Z_ijᵀ."""
    from scipy.sparse import csc_matrix

    place = blocks(packing.place)
    a, b = np.triu_indices(4)
    own = np.einsum("iiab->iab", place)[:, a, b]
    a, b = np.triu_indices(4, 1)
    between = place[np.triu_indices(len(place), 1)]
    plus = np.concatenate([own[1:].ravel(), between[:, a, b].ravel()])
    minus = np.concatenate([np.tile(own[0], len(own) - 1), between[:, b, a].ravel()])
    each = np.arange(1, len(plus) + 1)
    values = np.concatenate([np.ones(4 + len(plus)), -np.ones(len(plus))])
    rows = np.concatenate([place[0, 0].diagonal(), plus, minus])
    columns = np.concatenate([np.zeros(4, dtype=int), each, each])
    return csc_matrix((values, (rows, columns)), shape=(len(packing.rows), len(plus) + 1))
