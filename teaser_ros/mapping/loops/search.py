"""One query for loops: propose candidates, place the query in each, and let the loops check each other."""

from __future__ import annotations

from dataclasses import dataclass

from ...arrays import Array
from ...budget import Budget
from ...result import Reason, Result
from ...scan_matching.place import PROMISING
from ...scan_matching.verdict import Ruling, judge_scan, with_rival_place
from ...settings import Settings
from .candidates import Candidates
from .consistency import Record, Support
from .keyframe import Key
from .results import loop_result
from .verification import OTHER_CONTENTS, Trial, Verifier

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


def search_loops(
    candidates: Candidates, settings: Settings, budget: Budget
) -> tuple[list[Loop], list[Record]]:
    """Every candidate that was registered, the accepted first; and the loops that are worth keeping."""
    trials = [] if judge_scan(candidates.submap.scan) else _trials(candidates, settings, budget)
    trials.sort(key=lambda each: (not each.placement.accepted, -each.placement.found[0].support))
    loops, records = [], []
    for at, trial in enumerate(trials):
        if any(_repeats(candidates, trial, better) for better in trials[:at]):
            continue
        ruling, support, record = _judged(candidates, trial, trials)
        records += [record] if record else []
        result = loop_result(candidates, trial, ruling, settings, budget)
        loops.append(Loop(*trial.candidate[::-1], result, support.confirming, support.contradicted))
    return sorted(loops, key=lambda loop: not loop.result.accepted), records


def _trials(candidates: Candidates, settings: Settings, budget: Budget) -> list[Trial]:
    verify, predicted = (
        Verifier(candidates, settings, budget).verify,
        candidates.predicted()[:_MOST_PREDICTED],
    )
    trials = [verify(key, prior.T_target_source) for key, prior in predicted]
    good = any(each.placement.accepted for each in trials if each)
    tried: list[Key] = [key for key, _ in predicted]
    alike = candidates.alike()
    while len(trials) + good < _MOST_CANDIDATES and (key := next(alike, None)):
        seen = tried + [each.candidate for each in trials if each]
        settled = good and candidates.is_on_own_path(key)
        if not settled and not any(candidates.same_visit(key, other) for other in seen):
            tried.append(key)
            trials.append(verify(key))
    budget.check("refinement")
    return [each for each in trials if each]


def _judged(
    candidates: Candidates, trial: Trial, trials: list[Trial]
) -> tuple[Ruling, Support, Record | None]:
    """With all that the other candidates, the other loops and the odometry say."""
    record, ruling = _record(candidates, trial), trial.placement.ruling
    if not trial.is_promising:
        return ruling, Support(), record._replace(confidence=-1.0) if ruling is OTHER_CONTENTS else None
    if not trial.pinned and candidates.site.is_refuted(record):
        return OTHER_CONTENTS, Support(), None
    ruling = _among_places(candidates, trial, trials)
    record = record._replace(confidence=min(ruling.confidence, 1.0))
    support = candidates.routes[trial.candidate.run].support(record, candidates.submap.span_m)
    ruling = _with_support(ruling, support)
    return (
        ruling,
        support,
        None if support.odometry_contradicts else record._replace(accepted=ruling.accepted),
    )


def _among_places(candidates: Candidates, trial: Trial, trials: list[Trial]) -> Ruling:
    """Against the candidates that exclude this one. An unexpected one cannot rival an expected one."""
    placement = trial.placement
    for other in trials:
        if other is not trial and other.expected >= trial.expected and not _agree(candidates, trial, other):
            handicap = other.surprise - trial.surprise if trial.expected else 0.0
            overlays = placement.found[0], other.placement.found[0]
            placement = placement._replace(
                ruling=with_rival_place(placement.ruling, candidates.submap.scan, *overlays, handicap)
            )
    return placement.ruling


def _with_support(ruling: Ruling, support: Support) -> Ruling:
    if support.contradicted:
        who = (
            "The odometry"
            if support.odometry_contradicts
            else f"A set of {support.contradicting} other loops"
        )
        return Ruling(Reason.OUTSIDE_PRIOR, f"{who} contradicts this loop.")
    if not ruling.accepted and ruling.confidence > PROMISING and ruling.confidence + support.confidence >= 1:
        return Ruling(Reason.OK, "", ruling.confidence + support.confidence)
    return ruling


def _record(candidates: Candidates, trial: Trial) -> Record:
    return Record(candidates.query, trial.candidate, trial.measured, False)


def _agree(candidates: Candidates, first: Trial, second: Trial) -> bool:
    return candidates.agree(_record(candidates, first), _record(candidates, second))


def _repeats(candidates: Candidates, trial: Trial, better: Trial) -> bool:
    same = candidates.same_visit(trial.candidate, better.candidate)
    return trial.candidate == better.candidate or (same and _agree(candidates, trial, better))
