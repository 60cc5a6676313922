"""The score that the pose certificate is about, in coordinates where the pose under test is the identity.

A pose scores `Σ max(0, 1 - residual² / bound²)`, which is the number of matches less its truncated least
squares cost. Poses here turn about the anchor, so their shift is how far they move it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..geometry import angle_between
from ..kernels.threads import ranges, spread, thread_count
from ..kernels.types import TILT
from ..solver.matches import Matches

STAGE = "pose_certificate"
_POLISHING_ROUNDS = 5  # of up to ten refits each
_LEAST_ROWS = 8  # that are worth waking a thread for
_Answer = TypeVar("_Answer")


class Region(NamedTuple):
    """The poses within an angle and a distance of the identity."""

    rotation_rad: float
    translation: float

    def holds(self, other: Region) -> bool:
        return other.rotation_rad <= self.rotation_rad and other.translation <= self.translation

    def common(self, other: Region) -> Region:
        return Region(min(self.rotation_rad, other.rotation_rad), min(self.translation, other.translation))


def region_to(pose: Array) -> Region:
    """The smallest region that holds a 4×4 pose."""
    return Region(angle_between(pose[:3, :3], np.eye(3)), math.hypot(*pose[:3, 3]))


class Scoring(NamedTuple):
    """The matches that a good pose may explain, and the score that makes a pose good."""

    points: Array  # (N, 3) the source, placed by the pose under test
    targets: Array
    bounds: Array
    rounding: Array  # (N,) how far rounding may have changed each residual
    motion: str
    own: float  # the score of the pose under test
    least: float  # the same, less all that rounding could have added

    @property
    def model(self) -> int:
        return TILT * (self.motion == "free")

    @property
    def inliers_needed(self) -> int:
        """No match scores more than 1."""
        return math.ceil(self.least)

    def take(self, rows: Array) -> Scoring:
        return Scoring(
            self.points[rows], self.targets[rows], self.bounds[rows], self.rounding[rows], *self[4:]
        )

    def as_matches(self) -> Matches:
        """For the solver's stages. Every row counts by itself, even if it shares a point with another."""
        ids = np.repeat(np.arange(len(self.bounds)), 2).reshape(-1, 2)
        return Matches(self.points, self.targets, self.bounds, ids)

    def costs(self, pose: Array) -> Array:
        """Each squared residual over its squared bound."""
        return kernels.fit.squared_residuals(pose, self.points, self.targets, self.bounds)

    def inliers(self) -> Array:
        """A flag for each match that the pose under test explains."""
        return self.costs(np.eye(4)) <= 1

    def lever(self) -> float:
        """How far a turn of one radian moves a typical inlier."""
        return math.sqrt((self.points[self.inliers()] ** 2).sum(axis=1).mean() / 2)

    def score(self, pose: Array) -> float:
        return float(np.maximum(1 - self.costs(pose), 0).sum())

    def polished(self, pose: Array) -> Array:
        """The local optimum that refitting the inliers of `pose` leads to."""
        matches, everything = self.as_matches(), np.arange(len(self.bounds))
        inliers = np.flatnonzero(self.costs(pose) <= 1)
        for _ in range(_POLISHING_ROUNDS):
            if len(inliers) < 2:
                break
            before = inliers
            pose, inliers, *_ = kernels.fit.settle(*matches, inliers, everything, self.model)
            if np.array_equal(before, inliers):
                break
        return pose


class OutOfWork(Exception):
    """The work that was allowed has been spent."""


class Work:
    """Counts work, so that a search ends at the same place on every machine, and watches the deadline.

    The unit is one match tested against the children of one box.
    """

    def __init__(self, allowed: int, budget: Budget, threads: int = 1) -> None:
        self.allowed, self.budget, self.threads, self.spent = allowed, budget, thread_count(threads), 0

    def spend(self, amount: int) -> None:
        """Call before each step. Raises `OutOfWork` or `OutOfTime` if the step may not be taken."""
        self.budget.check(STAGE)
        if self.spent + amount > self.allowed:
            raise OutOfWork
        self.spent += amount

    def share(self, kernel: Callable[..., _Answer], *arrays: Array, numpy_parts: int = 1) -> list[_Answer]:
        """Call a kernel, which must treat each row by itself, on one part of the rows for each thread.

        NumPy's steps are too small to gain from threads. It takes `numpy_parts` in turn, so that the deadline
        never waits long for one.
        """

        def call(part: tuple[int, int]) -> _Answer:
            self.budget.check(STAGE)
            return kernel(*(each[slice(*part)] for each in arrays))

        parts, threads = (numpy_parts, 1) if kernels.backend() == "numpy" else (self.threads, self.threads)
        count = len(arrays[0])
        return spread(call, ranges(count, max(math.ceil(count / parts), _LEAST_ROWS)), threads)
