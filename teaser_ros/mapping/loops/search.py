"""One query for loops: propose candidates, register each, and let the loops check each other."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from ...arrays import Array
from ...budget import Budget
from ...result import Reason, Result
from ...settings import Settings
from ...verdict.loops import Expectation, LoopSupport, judge_expectation, judge_loop
from .candidates import Candidates
from .consistency import Record
from .keyframe import Key
from .results import loop_result
from .verification import Attempt, Verifier

_MOST_CANDIDATES = 3  # that one query registers; one fewer once a predicted one has proved good
_MOST_PREDICTED = 2


@dataclass(frozen=True, eq=False)
class Loop:
    """A keyframe that shows the query's place. The pose is GTSAM's `BetweenFactor(candidate, query)`."""

    candidate_id: int
    candidate_run: str
    result: Result  # the query is its source, and the candidate its target
    confirmed_by: int = 0  # the other loops that close a tight cycle with this one
    contradicted: bool = False  # by the odometry or by other loops; then it is not accepted

    @property
    def T_candidate_query(self) -> Array:
        return self.result.T_target_source

    @property
    def confirmed(self) -> bool:
        return self.confirmed_by > 0


class Search:
    def __init__(self, candidates: Candidates, settings: Settings, budget: Budget) -> None:
        self._candidates, self._settings, self._budget = candidates, settings, budget
        self._verifier = Verifier(candidates, settings, budget)

    def run(self) -> tuple[list[Loop], list[Record]]:
        """Every candidate that was registered, the accepted first; and the loops that are worth keeping."""
        attempts = self._attempts() if len(self._candidates.orientations[0].upright) else []
        attempts.sort(key=lambda each: (each.reason is not Reason.OK, -each.winner.agreement.score))
        loops, records = [], []
        for at, attempt in enumerate(attempts):
            if not any(self._repeats(attempt, better) for better in attempts[:at]):
                loop, record = self._judge(attempt, attempts)
                loops.append(loop)
                records += [record] if record else []
        return sorted(loops, key=lambda loop: not loop.result.accepted), records

    def _attempts(self) -> list[Attempt]:
        candidates, verify = self._candidates, self._verifier.verify
        predicted = candidates.predicted()[:_MOST_PREDICTED]
        attempts = [verify(key, motion.pose) for key, motion in predicted]
        good = any(each.reason is Reason.OK for each in attempts if each)
        tried: list[Key] = [key for key, _ in predicted]
        alike = candidates.alike()
        while len(attempts) + good < _MOST_CANDIDATES and (key := next(alike, None)):
            seen = tried + [each.candidate for each in attempts if each]
            if not any(candidates.same_visit(key, other) for other in seen):
                tried.append(key)
                attempts.append(verify(key))
        return [each for each in attempts if each]

    def _judge(self, attempt: Attempt, attempts: list[Attempt]) -> tuple[Loop, Record | None]:
        candidates, agreement, expected = self._candidates, attempt.winner.agreement, attempt.expected
        reason, record, support = attempt.reason, None, LoopSupport()
        if reason is Reason.OK:
            support = candidates.routes[attempt.candidate.run].support(
                self._record(attempt), candidates.voxel_size
            )
            expectation = Expectation.NONE
            if expected is not None:
                offset_m = math.dist(expected.pose[:3, 3], attempt.winner.pose[:3, 3])
                expectation = judge_expectation(agreement, offset_m, expected[1:], candidates.voxel_size)
            elsewhere = [
                other.winner.agreement
                for other in attempts
                if other.observability is not None and (other.expected is not None or expected is None)
                if not self._agree(attempt, other)
            ]
            alone = functools.partial(self._verifier.stands_alone, attempt)
            reason = judge_loop(
                agreement,
                elsewhere,
                support,
                expectation,
                lambda: self._verifier.scene_repeats,
                alone,
                self._settings,
            )
            if reason is not Reason.AMBIGUOUS and not support.odometry_contradicts:
                record = self._record(attempt)._replace(accepted=reason is Reason.OK)
        ends = [candidates.site.station(key).position for key in (candidates.query, attempt.candidate)]
        result = loop_result(attempt, reason, ends, self._settings, self._budget)
        run, id = attempt.candidate
        return Loop(id, run, result, support.confirming, support.contradicted), record

    def _record(self, attempt: Attempt) -> Record:
        return Record(self._candidates.query, attempt.candidate, attempt.motion, False)

    def _agree(self, first: Attempt, second: Attempt) -> bool:
        if first.candidate.run != second.candidate.run:
            return True
        return self._candidates.routes[first.candidate.run].agree(self._record(first), self._record(second))

    def _repeats(self, attempt: Attempt, better: Attempt) -> bool:
        if attempt.candidate == better.candidate:
            return True
        return self._candidates.same_visit(attempt.candidate, better.candidate) and self._agree(
            attempt, better
        )
