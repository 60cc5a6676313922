"""Where hypotheses meet the clouds: each is refined and compared, and the best faces its rivals."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget, OutOfTime
from ..clouds.refine import CLOSE, ROUGH, Aligner, Stage
from ..clouds.symmetry import likely_shifts, likely_turns
from ..geometry import inverse
from ..result import Reason
from ..settings import Settings
from ..solver.matches import Matches
from ..verdict.clouds import Candidate, Judgement, is_repeat, is_twin, judge_clouds

_ROUNDS = (5, 14, 28)  # different poses tried so far
_DECISIVE = 1.5  # the confidence at which no further round is needed
_FINALISTS = 3
_TRIES_PER_ENTRY = 2  # starts that may end at a known pose, for each that is wanted
_SAME, _DIFFERENT = 2.5, 5.0  # how far two poses move the points apart, in voxels
_PLACE = 4.0


class Field(NamedTuple):
    """The two clouds and their matches, in local coordinates."""

    aligner: Aligner
    matches: Matches
    normals: tuple[Array, Array]  # of each match's two points
    signed: bool
    admits: Callable[[Array], bool] | None  # the prior's test of a pose


class Outcome(NamedTuple):
    winner: Candidate
    rivals: list[Candidate]  # best first
    judgement: Judgement
    admitted: bool  # false if no pose at all lies within the prior
    better_outside: bool  # a plausible pose beyond the prior beats the winner


def explained(field: Field, pose: Array) -> Array:
    """The matches that `pose` brings together, normals included."""
    rows = (kernels.fit.misses(pose, *field.matches[:3]) <= 1).nonzero()[0]
    first, second = (side.take(rows, axis=0) for side in field.normals)
    cosines = np.einsum("ij,ij->i", first @ pose[:3, :3].T, second)
    return rows[(cosines if field.signed else np.abs(cosines)) > 0.75]


class Contest:
    def __init__(self, field: Field, settings: Settings, budget: Budget) -> None:
        self._field, self._settings, self._budget = field, settings, budget
        source = field.aligner.source.sample(ROUGH.samples)[0]
        moments = np.column_stack([source, np.ones(len(source))])
        values, axes = np.linalg.eigh(moments.T @ moments / len(source))
        self._probe = axes * np.sqrt(np.maximum(values, 0))
        self._labels = [np.ascontiguousarray(side) for side in field.matches.ids.T]
        self._labels += [_place_of(side) for side in field.matches[:2]]
        self._seen = np.zeros((0, 12))
        self._entries: list[tuple[Candidate, bool]] = []  # and whether it has been refined closely

    def run(self, batches: Iterator[Array]) -> Outcome:
        """Easy pairs are settled by the first few hypotheses, and a second batch is then never made."""
        poses = next(batches)
        for wanted in _ROUNDS:
            self._enter_until(poses, wanted)
            outcome = self._standings()
            self._budget.lap("refinement")
            if outcome.judgement.confidence >= _DECISIVE or self._budget.stops("refinement"):
                break
            with contextlib.suppress(OutOfTime):
                poses = next(batches, poses)
        if outcome.winner.plausible or outcome.judgement.reason is Reason.OK:
            self._enter_symmetries(outcome.winner)
            outcome = self._standings()
        return outcome

    def _enter_until(self, poses: Array, wanted: int) -> None:
        marks = self._mark(poses)[:, None]
        waiting, checked = np.ones(len(poses), bool), 0
        for _ in range(_TRIES_PER_ENTRY * (wanted - len(self._entries))):
            waiting &= (((marks - self._seen[checked:]) ** 2).sum(axis=2) >= _SAME**2).all(axis=1)
            checked = len(self._seen)
            if not waiting.any() or len(self._entries) >= wanted:
                break
            self._enter(poses[waiting.argmax()])
            waiting[waiting.argmax()] = False
            if self._budget.stops("refinement"):
                break

    def _mark(self, pose: Array) -> Array:
        """Twelve numbers for each pose, whose distance for two is how far they move the source apart."""
        return (pose[..., :3, :] @ self._probe).reshape(*pose.shape[:-2], 12)

    def _known(self, pose: Array) -> bool:
        return bool((((self._seen - self._mark(pose)) ** 2).sum(axis=1) < _SAME**2).any())

    def _enter(self, start: Array) -> None:
        if self._known(start):
            return
        pose = self._field.aligner.align(start, ROUGH, self._budget)
        if not self._known(pose):
            self._entries.append((self._measured(pose, ROUGH), False))
        self._seen = np.vstack([self._seen, self._mark(start), self._mark(pose)])

    def _enter_symmetries(self, winner: Candidate) -> None:
        aligner = self._field.aligner
        axis = None if self._settings.motion == "free" else aligner.freedom[3:, -1]
        poses = [turn @ winner.pose for turn in likely_turns(aligner.target, axis)]
        oriented = inverse if aligner.swapped else np.asarray
        placed = aligner.moving, aligner.fixed, oriented(winner.pose)
        poses += map(oriented, likely_shifts(*placed, self._field.signed, self._budget))
        for pose in poses:
            if self._budget.stops("refinement"):
                break
            if aligner.nearby(pose) > 0.5 * winner.overlap:
                self._enter(pose)

    def _measured(self, pose: Array, stage: Stage) -> Candidate:
        rows = explained(self._field, pose)
        counts = [len(set(labels[rows].tolist())) for labels in self._labels]
        agreement = self._field.aligner.agreement(pose, self._field.signed, stage)
        return Candidate(pose, min(counts[:2]), min(counts[2:]), *agreement)

    def _standings(self) -> Outcome:
        """Refine the leaders closely, until the winner and its first rivals all have been."""
        admits = self._field.admits
        while True:
            order = sorted(range(len(self._entries)), key=lambda entry: -self._entries[entry][0].merit)
            inside = [entry for entry in order if admits is None or admits(self._entries[entry][0].pose)]
            first = (inside or order)[0]
            winner = self._entries[first][0]
            marks = np.array([self._mark(self._entries[entry][0].pose) for entry in order])
            apart = np.linalg.norm(marks - self._mark(winner.pose), axis=1) > _DIFFERENT
            others = [entry for entry, far in zip(order, apart, strict=True) if far]
            rivals = [entry for entry in others if entry in inside]
            close = [
                entry for entry in rivals[:_FINALISTS] if self._entries[entry][0].merit > winner.merit - 9
            ]
            rough = [entry for entry in (first, *close) if not self._entries[entry][1]]
            if not rough:
                break
            pose = self._field.aligner.align(self._entries[rough[0]][0].pose, CLOSE, self._budget)
            self._entries[rough[0]] = self._measured(pose, CLOSE), True
        groups = [[self._entries[entry][0] for entry in group] for group in (rivals, others)]
        leader = self._entries[order[0]][0]
        # Where the prior chooses between a symmetric scene's poses, the matches of either prove the place.
        alike = is_twin(winner, leader) or (winner.plausible and is_repeat(winner, leader, 1.0))
        proven = winner._replace(places=max(winner.places, leader.places)) if alike else winner
        judgement = judge_clouds(proven, groups[0], groups[1], self._settings)
        outside = order[0] != first and leader.plausible
        return Outcome(winner, groups[0], judgement, bool(inside), outside)


def _place_of(points: Array) -> Array:
    return np.floor(points / _PLACE).astype(np.int64) @ [1 << 42, 1 << 21, 1]
