"""One query for loops: propose candidates, register each, and let the loops check each other."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...arrays import Array
from ...budget import Budget
from ...result import Reason, Result
from ...settings import Settings
from ...verdict.loops import Expectation, LoopSupport, SubmapAgreement, judge_expectation, judge_loop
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
        attempts.sort(key=lambda each: (not each.is_good, -each.winner.agreement.score))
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
        good = any(each.is_good for each in attempts if each)
        tried: list[Key] = [key for key, _ in predicted]
        alike = candidates.alike()
        while len(attempts) + good < _MOST_CANDIDATES and (key := next(alike, None)):
            seen = tried + [each.candidate for each in attempts if each]
            if not any(candidates.same_visit(key, other) for other in seen):
                tried.append(key)
                attempts.append(verify(key))
        return [each for each in attempts if each]

    def _judge(self, attempt: Attempt, attempts: list[Attempt]) -> tuple[Loop, Record | None]:
        candidates, verdict, record, support = self._candidates, attempt.verdict, None, LoopSupport()
        if attempt.is_good:
            record = self._record(attempt)
            support = candidates.routes[attempt.candidate.run].support(record, candidates.voxel_size)
            verdict = judge_loop(
                attempt.winner.agreement,
                self._rival_places(attempt, attempts),
                support,
                self._expectation(attempt),
                lambda: self._verifier.scene_repeats,
                lambda: self._verifier.stands_alone(attempt),
                self._settings,
            )
            hopeless = verdict.reason is Reason.AMBIGUOUS or support.odometry_contradicts
            record = None if hopeless else record._replace(accepted=verdict.reason is Reason.OK)
        ends = [candidates.site.station(key).position for key in (candidates.query, attempt.candidate)]
        result = loop_result(attempt, verdict, ends, self._settings, self._budget)
        run, id = attempt.candidate
        return Loop(id, run, result, support.confirming, support.contradicted), record

    def _rival_places(self, attempt: Attempt, attempts: list[Attempt]) -> list[SubmapAgreement]:
        """The plausible candidates that exclude this one. An unexpected one cannot rival an expected one."""
        return [
            other.winner.agreement
            for other in attempts
            if other.observability is not None and (other.expected is not None or attempt.expected is None)
            if not self._agree(attempt, other)
        ]

    def _expectation(self, attempt: Attempt) -> Expectation:
        (pose, agreement), expected = attempt.winner, attempt.expected
        if expected is None:
            return Expectation.NONE
        offset_m = math.dist(expected.pose[:3, 3], pose[:3, 3])
        return judge_expectation(agreement, offset_m, expected[1:], self._candidates.voxel_size)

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
