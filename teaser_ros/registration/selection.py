"""Where proposed poses meet the clouds: each is refined by ICP and measured, and the best are ranked."""

from __future__ import annotations

import collections

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.compare import compare, share_nearby
from ..clouds.icp import CLOSE, ROUGH, IcpPair, icp
from ..clouds.symmetry import likely_shifts, likely_turns
from ..verdict.candidates import Candidate, Selection
from .matched import MatchedClouds

_FINALISTS = 3  # rivals that are refined as closely as the winner
_FINALIST_MARGIN = 8.0  # unless their score is this far below the winner's, or below what is needed
_RIVAL_PASSES = 3  # of close ICP, for a rival that would be accepted
_TRIES_PER_CANDIDATE = 2  # since ICP often ends at a pose that is already known
_SAME, _DIFFERENT = 2.5, 5.0  # the RMS distance between the source's points under two poses, in voxels
_LONGEST_ARM = 50.0  # a wider source is shrunk to this radius for that, so that 5° is no different pose
_MIRROR_SUPPORT, _LEAST_MIRROR_SUPPORT = 0.5, 15  # of the winner's, and in all, before ICP is spent on it
_CLOSE_SAMPLES = 2000  # of each cloud, on which a finalist is measured
_PATCH = 4.0  # voxels
_SYMMETRY_OVERLAP = 0.5  # of the winner's, which a turned or shifted copy needs before ICP is spent on it


class CandidatePool:
    """The different poses that have been tried on one pair."""

    def __init__(self, pair: IcpPair, matched: MatchedClouds, budget: Budget) -> None:
        self._pair, self._matched, self._budget = pair, matched, budget
        source = pair.source.sample(ROUGH.samples)[0]
        middle = source.mean(axis=0)
        source = middle + (source - middle) * min(_LONGEST_ARM / max(pair.source.radius, 1.0), 1.0)
        moments = np.column_stack([source, np.ones(len(source))])
        values, axes = np.linalg.eigh(moments.T @ moments / len(source))
        self._moment_root = axes * np.sqrt(np.maximum(values, 0))
        # For each match: the numbers of its two points, and of the two patches that they lie in.
        self._labels = [np.ascontiguousarray(side) for side in matched.matches.ids.T]
        self._labels += [
            np.floor(side / _PATCH).astype(np.int64) @ [1 << 42, 1 << 21, 1] for side in matched.matches[:2]
        ]
        self._tried = np.zeros((0, 12))
        self._candidates: list[Candidate] = []
        self._close_passes: collections.Counter[int] = collections.Counter()

    def __len__(self) -> int:
        return len(self._candidates)

    def add_until(self, poses: Array, wanted: int) -> None:
        """Try `poses` in order, leaving out those near a tried one, until there are `wanted` candidates."""
        embedded = self._embed(poses)[:, None]
        waiting, checked = np.ones(len(poses), bool), 0
        for _ in range(_TRIES_PER_CANDIDATE * (wanted - len(self))):
            waiting &= (((embedded - self._tried[checked:]) ** 2).sum(axis=2) >= _SAME**2).all(axis=1)
            checked = len(self._tried)
            if not waiting.any() or len(self) >= wanted:
                break
            self.add(poses[waiting.argmax()])
            waiting[waiting.argmax()] = False
            if self._budget.stops("refinement"):
                break

    def add(self, guess: Array) -> None:
        if self._was_tried(guess):
            return
        pose = icp(self._pair, guess, ROUGH, self._budget)
        if not self._was_tried(pose):
            self._candidates.append(self._measure(pose, ROUGH.samples))
        self._tried = np.vstack([self._tried, self._embed(guess), self._embed(pose)])

    def add_symmetries(self, winner: Candidate, upright: bool) -> None:
        """Try the winner's turned and shifted copies, which matches alone can miss."""
        pair = self._pair
        turns = likely_turns(pair.target, pair.motions[3:, -1] if upright else None)
        shifts = likely_shifts(
            pair.moving, pair.fixed, pair.directed(winner.pose), self._matched.signed, self._budget
        )
        for pose in [*(turn @ winner.pose for turn in turns), *map(pair.directed, shifts)]:
            if self._budget.stops("refinement"):
                break
            if share_nearby(pair, pose) > _SYMMETRY_OVERLAP * winner.agreement.overlap:
                self.add(pose)

    def well_supported(self, images: Array, winner: Candidate) -> list[Array]:
        """The first of the reflections that has enough support beside the winner's, if any has."""
        least = max(_MIRROR_SUPPORT * winner.support, _LEAST_MIRROR_SUPPORT)
        return next(([image] for image in images if self._support(image)[0] >= least), [])

    def best_mirrored(self, images: list[Array]) -> Candidate | None:
        """The best of these reflections, refined."""
        pair, found = self._pair, []
        # ICP can move a reflected cloud only as its source.
        forwards = IcpPair(pair.moving, pair.fixed, pair.motions if pair.source.planar else np.eye(6))
        for image in images:
            pose = icp(forwards, pair.directed(image), ROUGH, self._budget)
            found.append(self._measure(pair.directed(pose), ROUGH.samples))
        best = max(found, key=lambda candidate: candidate.score, default=None)
        if best is None or best.score < -_FINALIST_MARGIN:
            return best
        pose = icp(forwards, pair.directed(best.pose), CLOSE, self._budget)
        return self._measure(pair.directed(pose), _CLOSE_SAMPLES)

    def select(self) -> Selection:
        """Rank the candidates, refining the leaders closely until the winner and its first rivals all are."""
        gate, found = self._matched.gate, self._candidates
        while True:
            order = sorted(range(len(found)), key=lambda index: -found[index].score)
            inside = [index for index in order if gate is None or gate.admits(found[index].pose)]
            first = (inside or order)[0]
            embedded = np.array([self._embed(candidate.pose) for candidate in found])
            distances = np.linalg.norm(embedded - embedded[first], axis=1)
            others = [index for index in order if distances[index] > _DIFFERENT]
            rivals = [index for index in others if index in inside]
            least = max(found[first].score, 0.0) - _FINALIST_MARGIN
            finalists = [first, *(index for index in rivals[:_FINALISTS] if found[index].score > least)]
            # A rival that would pass may be the winner, on which ICP has not yet converged.
            rough = [
                index
                for index in finalists
                if self._close_passes[index]
                < (_RIVAL_PASSES if index != first and found[index].score > 0 else 1)
            ]
            if not rough:
                break
            found[rough[0]] = self._measure(
                icp(self._pair, found[rough[0]].pose, CLOSE, self._budget), _CLOSE_SAMPLES
            )
            self._close_passes[rough[0]] += 1
        self._budget.lap("refinement")
        return Selection(
            found[first],
            [found[i] for i in rivals],
            [found[i] for i in others],
            found[order[0]],
            bool(inside),
        )

    def _embed(self, pose: Array) -> Array:
        """Twelve numbers for a pose. Their distance for two poses is that between the moved points (RMS)."""
        return (pose[..., :3, :] @ self._moment_root).reshape(*pose.shape[:-2], 12)

    def _was_tried(self, pose: Array) -> bool:
        return bool((((self._tried - self._embed(pose)) ** 2).sum(axis=1) < _SAME**2).any())

    def _support(self, pose: Array) -> tuple[int, int]:
        """The distinct matched points that the pose explains, and the patches that hold them."""
        rows = self._matched.inliers(pose)
        counts = [len(set(labels[rows].tolist())) for labels in self._labels]
        return min(counts[:2]), min(counts[2:])

    def _measure(self, pose: Array, samples: int) -> Candidate:
        agreement = compare(self._pair, pose, self._matched.signed, samples)
        return Candidate.scored(pose, *self._support(pose), agreement)
