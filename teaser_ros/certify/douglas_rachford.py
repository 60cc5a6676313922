"""The paper's Algorithm 3: search for a dual certificate by Douglas-Rachford splitting."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..settings import Settings
from .objective import CostedRotation, Objective, Proof, bound_to_prove
from .relaxation import StepTimer, blocks, cost_matrix, dual_bound


class DualSpace:
    """The affine set of matrices M = Q - μJ + Δ with M x̄ = 0, where xᵀΔx = 0 for every feasible x.

    The target is turned back by the estimate, so that x̄ is the identity quaternion times the labels.
    """

    def __init__(self, source: Array, target: Array, rotation: Array, inliers: Array) -> None:
        target = target @ rotation
        residuals, theta = target - source, np.where(inliers, 1.0, -1.0)
        squares = (residuals**2).sum(axis=1)
        self.estimate_cost = float(np.where(inliers, squares, 1.0).sum())
        self.cost = cost_matrix(source, target)
        self._shifted = self.cost.copy()
        self._shifted[:4, :4] -= self.estimate_cost * np.eye(4)
        labels = np.concatenate([[1.0], theta])
        self._signs = np.outer(labels, labels)[..., None]
        diagonal = -blocks(self.cost)[0, 1:] - ((theta + 1) / 4 * squares + 0.5)[:, None, None] * np.eye(4)
        diagonal[:, :3, 3] = diagonal[:, 3, :3] = -(theta / 2 + 1)[:, None] * np.cross(residuals, source)
        diagonal[:, 3, 3] = -(theta / 4 + 0.5) * squares + theta / 4 - 0.5
        self._diagonal = np.concatenate([-diagonal.sum(axis=0, keepdims=True), diagonal])

    def initial_guess(self) -> Array:
        matrix, each = self._shifted.copy(), np.arange(len(self._diagonal))
        blocks(matrix)[each, each] += self._diagonal
        return matrix

    def project(self, matrix: Array) -> Array:
        """The nearest member of the set to a symmetric matrix, in O(K²)."""
        count = len(self._diagonal)
        each = np.arange(count)
        given = blocks(matrix - self._shifted)
        own = given[each, each]
        nearest = np.empty_like(matrix)
        view = blocks(nearest)
        view[...] = (given - given.transpose(0, 1, 3, 2)) / 2

        # M x̄ = 0 fixes the sum of the vector parts in each row of blocks. That is a linear system in the
        # Laplacian of a complete graph, which subtracting a mean solves.
        vector_parts = self._signs * view[:, :, :3, 3]
        vector_parts[each, each] = 0.0
        excess = self._diagonal[:, :3, 3] - own[:, :3, 3] - vector_parts.sum(axis=1)
        correction = (excess - excess.mean(axis=0)) / (count + 2)
        vector_parts += correction[:, None] - correction
        view[:, :, :3, 3] = self._signs * vector_parts
        view[:, :, 3, :3] = -view[:, :, :3, 3]

        own[:, :3, :3] -= own[:, :3, :3].mean(axis=0)
        own[:, :3, 3] = own[:, 3, :3] = self._diagonal[:, :3, 3] - vector_parts.sum(axis=1)
        own[:, 3, 3] = self._diagonal[:, 3, 3]
        view[each, each] = own
        return nearest + self._shifted

    def iterates(self, gamma: float) -> Iterator[Array]:
        """Members of the set that approach a positive semidefinite one, if there is one."""
        matrix = self.initial_guess()
        while True:
            values, vectors = np.linalg.eigh(matrix)
            negative = vectors[:, values < 0] * np.sqrt(-values[values < 0])
            positive = matrix + negative @ negative.T
            member = self.project(2 * positive - matrix)
            yield member
            matrix = matrix + gamma * (member - positive)


def douglas_rachford(
    objective: Objective, start: CostedRotation, claimed: float, settings: Settings, budget: Budget
) -> Proof:
    """Bound the cost from the dual of `start`, which must be a local minimum for the bound to close."""
    wanted = bound_to_prove(claimed, start.cost, settings.certificate_gap)
    space = DualSpace(objective.source.T, objective.target.T, start.rotation, start.inliers)
    history, timed_out = dual_bounds(space, objective.before_rounding(wanted), settings, budget)
    history = [objective.less_rounding(bound) if bound > 0 else bound for bound in history]
    limit = f"the gap is open after {len(history)} iterations; branch_and_bound needs no tight relaxation"
    return Proof(start, max([0.0, *history]), len(history), limit, timed_out, tuple(history))


def dual_bounds(
    space: DualSpace, wanted: float, settings: Settings, budget: Budget
) -> tuple[list[float], bool]:
    """The lower bound at each iteration until one reaches `wanted`, and whether the deadline came first."""
    members = space.iterates(settings.douglas_rachford_gamma)
    timer = StepTimer(budget, len(space.cost), 2)
    history: list[float] = []
    while max([0.0, *history[-1:]]) < wanted and len(history) < settings.douglas_rachford_iterations:
        if not timer.allows_step():
            return history, True
        history.append(dual_bound(space.cost, next(members)))
    return history, False
