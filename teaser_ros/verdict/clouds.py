"""The verdict on a pose between two clouds. Every quantity is a share, or a count on the voxel grid.

docs/verdict.md says how the weights and thresholds were set.
"""

from __future__ import annotations

import math
import operator
import statistics
from typing import NamedTuple

from ..arrays import Array
from ..result import Reason
from ..settings import Settings

_WEIGHTS = 2.0, 3.5, 1.2, 2.0, 2.5  # of `Candidate.measures`
_ENOUGH = 15.0  # of `_evidence`
_LEAD = 1.5  # in merit, over the best different pose
_MOST_CONFLICT = 0.11
_UNSEEN_CONFLICT = 0.06  # what stands in for the conflict where no sensor's view is known


class Candidate(NamedTuple):
    """A pose after ICP, in local coordinates, with what speaks for it. See `clouds.compare.Agreement`."""

    pose: Array
    support: int  # distinct matched points that it explains
    places: int  # patches of a few voxels that hold them; neighbouring matches are right or wrong together
    overlap: float
    fit: float
    structure: float
    conflict: float | None
    rmse: float

    @property
    def measures(self) -> tuple[float, ...]:
        """Logarithms, each the higher the better."""
        conflict = _UNSEEN_CONFLICT if self.conflict is None else self.conflict
        return (
            math.log(self.places + 1),
            math.log(self.overlap + 0.02),
            math.log(self.structure + 0.002),
            -math.log(1.05 - self.fit),
            -math.log(conflict + 0.01),
        )

    @property
    def merit(self) -> float:
        """The score by which poses of one pair are ranked."""
        return float(sum(map(operator.mul, _WEIGHTS, self.measures)))

    @property
    def plausible(self) -> bool:
        """Whether the clouds alone would let it pass."""
        return self.overlap > 0.25 and self.fit > 0.65 and (self.conflict or 0.0) < 0.03


class Judgement(NamedTuple):
    reason: Reason
    confidence: float
    chance_support: float


def judge_clouds(
    winner: Candidate, rivals: list[Candidate], others: list[Candidate], settings: Settings
) -> Judgement:
    """`rivals` are the different poses that could be right, best first; `others` all the different ones.

    Wrong poses of the same pair show what chance gives on this scene and sensor.
    """
    typical = sorted(others, key=lambda other: -other.places)[:7]
    chance = statistics.median(other.places for other in typical) if typical else 0.0
    lead = winner.merit - rivals[0].merit if rivals else math.inf
    needed_places = min(max(2.5 * chance, 13), 24)
    confidence = min(_evidence(winner, chance, lead) / _ENOUGH, winner.places / needed_places)
    confidence = max(confidence, 0.0) / settings.strictness
    close = lead < _LEAD * settings.strictness
    repeated = any(is_repeat(rival, winner, settings.strictness) for rival in rivals)
    if any(is_twin(rival, winner) for rival in rivals) or (
        winner.plausible and (repeated or (close and rivals[0].plausible))
    ):
        reason = Reason.AMBIGUOUS
    elif confidence < 1:
        reason = Reason.NO_CONSENSUS
    elif close:
        reason = Reason.AMBIGUOUS
    elif (winner.conflict or 0.0) > _tolerated_conflict(winner, chance) / settings.strictness:
        reason = Reason.INCONSISTENT
    elif repeated:
        reason = Reason.AMBIGUOUS
    elif winner.overlap < settings.min_overlap:
        reason = Reason.LOW_OVERLAP
    else:
        reason = Reason.OK
    return Judgement(
        reason, confidence, statistics.median(other.support for other in typical) if typical else 0.0
    )


def _evidence(winner: Candidate, chance: float, lead: float) -> float:
    return winner.merit + 4 * math.log((winner.places + 0.5) / max(chance, 10)) + min(lead, 8) / 2


def _tolerated_conflict(winner: Candidate, chance: float) -> float:
    """Things move between scans. The further the matches stand above chance, the more of that is believed."""
    return min(0.01 + 0.02 * winner.places / max(chance, 10), _MOST_CONFLICT)


def is_twin(rival: Candidate, winner: Candidate) -> bool:
    """Whether the clouds fit the rival as well as the winner. Then no count of matches may choose."""
    return (
        rival.plausible
        and rival.overlap > max(0.6 * winner.overlap, 0.4)
        and rival.structure > 0.15 * winner.structure
        and rival.fit > winner.fit - 0.06
        and (rival.conflict or 0.0) < (winner.conflict or 0.0) + 0.012
    )


def is_repeat(rival: Candidate, winner: Candidate, strictness: float) -> bool:
    """Whether the rival is another bay of a scene that repeats, which nothing seen rules out.

    Two scans overlap and fit best where their sensors coincide, rightly or not, so those measures get much
    slack, and only conflict can choose. A winner with a fair part of the rival's may be a wrong bay too.
    """
    return (
        rival.conflict is not None
        and winner.conflict is not None
        and rival.overlap > 0.4 * winner.overlap
        and (rival.overlap > 0.35 or rival.structure > 0.04)
        and rival.structure > 0.4 * winner.structure
        and rival.fit > winner.fit - 0.18
        and rival.conflict < 4 * strictness * winner.conflict + 0.008
    )
