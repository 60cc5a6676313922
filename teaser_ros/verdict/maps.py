"""The verdict on a scan in a map. It needs no matches: it asks whether the scan lies on the map.

A map holds things that have since left, so the map's points count for nothing against a pose. Nor will any
fixed share of the scan do for every sensor and season. So a pose must also beat each rival, patch by patch.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..budget import Budget
from ..clouds.maps import Placement, ThinScan
from ..result import ADVICE, Reason
from ..settings import Settings
from .observability import FreeDirection, Observability
from .preconditions import why_no_pose
from .thresholds import MAP_THRESHOLDS
from .wording import too_low

_FIT = "The share of the scan that lies on the map"
_COVERAGE = "The share of the scan that the map covers"
_LEAD = "The lead over another pose, in standard deviations"


class MapVerdict(NamedTuple):
    reason: Reason
    message: str
    confidence: float  # the least of each test's value over its limit; acceptance needs 1


PENDING = MapVerdict(Reason.NO_CONSENSUS, "The search of the map has not ended yet.", 0.0)
JUMPED = MapVerdict(
    Reason.INCONSISTENT, "The scan fits neither the map at the predicted pose nor the scans before it.", 0.0
)


def score_of(placement: Placement) -> float:
    """What the poses of one scan are ranked by."""
    return placement.support - placement.misses


def lead_over(winner: Placement, rival: Placement) -> tuple[float, float, float]:
    """The sign test, the ratio, and the lead as a share of the winner's own misses.

    Patches that both poses explain, or neither, cannot choose between them.
    """
    won, lost = float(winner.on @ rival.unexplained), float(rival.on @ winner.unexplained)
    return (
        (won - lost) / math.sqrt(won + lost + 1),
        (won + 1) / (lost + 1),
        (won - lost) / (winner.misses + 1),
    )


def judge_located(placements: Sequence[Placement], planar: bool, strictness: float) -> MapVerdict:
    """The first of `placements` against the others, with nothing known beforehand."""
    if not placements:
        return MapVerdict(Reason.NO_CONSENSUS, "The scan shows no upright surface that the map has.", 0.0)
    limits, winner = MAP_THRESHOLDS[planar], placements[0]
    leads = [lead_over(winner, rival) for rival in placements[1:]]
    needed = float(
        np.interp(winner.fit, [fit for fit, _ in limits.min_lead], [lead for _, lead in limits.min_lead])
    )
    lead, ratio, over_misses = np.min(leads, axis=0) if leads else [math.inf] * 3
    return _first_failure(
        *_fit_tests(winner, limits.min_fit, limits.min_support * strictness),
        (
            Reason.LOW_OVERLAP,
            _COVERAGE,
            winner.coverage,
            limits.min_coverage,
        ),
        (
            Reason.AMBIGUOUS,
            _LEAD,
            lead,
            needed * strictness,
        ),
        (Reason.AMBIGUOUS, "The ratio of its own patches to another pose's", ratio, limits.min_lead_ratio),
        (
            Reason.AMBIGUOUS,
            "The lead as a share of the patches that miss",
            over_misses,
            limits.min_lead_share,
        ),
    )


def judge_tracked(placements: Sequence[Placement], planar: bool, strictness: float) -> MapVerdict:
    """The same among the poses that agree with a prediction, where far less evidence will do."""
    if not placements:
        return MapVerdict(Reason.OUTSIDE_PRIOR, "The scan fits the map nowhere near the predicted pose.", 0.0)
    limits, winner = MAP_THRESHOLDS[planar], placements[0]
    lead = min((lead_over(winner, rival)[0] for rival in placements[1:]), default=math.inf)
    return _first_failure(
        *_fit_tests(winner, limits.min_tracked_fit, limits.min_tracked_support * strictness),
        (
            Reason.AMBIGUOUS,
            _LEAD,
            lead,
            limits.min_tracked_lead * strictness,
        ),
    )


def judge_registered(
    placements: Sequence[Placement], observability: Observability | None, planar: bool, settings: Settings
) -> MapVerdict | None:
    """For `register_clouds`, which has descriptors to fall back on. None leaves the verdict to those.

    A refusal stands only if the scan fits so well that its rivals, or its free directions, are surely real.
    """
    verdict, winner = judge_located(placements, planar, settings.strictness), placements[0]
    if observability is None or (verdict.reason is not Reason.OK and not is_sure(winner, planar, 1.0)):
        return None
    if observability.free_directions:
        return verdict._replace(reason=Reason.DEGENERATE, message="The surfaces leave some directions free.")
    if verdict.reason is Reason.OK and winner.overlap < settings.min_overlap:
        return _first_failure((Reason.LOW_OVERLAP, "The overlap", winner.overlap, settings.min_overlap))
    return verdict if verdict.reason in (Reason.OK, Reason.AMBIGUOUS) else None


def judge_scan(scan: ThinScan, planar: bool) -> MapVerdict | None:
    """A refusal, if the scan cannot be placed in this kind of map at all."""
    least = MAP_THRESHOLDS[planar].min_voxels
    if len(scan.points) < least:
        message = (
            f"The scan has too few points: it fills {len(scan.points)} voxels, and "
            f"{least} are needed. Check the sensor, the ranges and the body box."
        )
        return MapVerdict(Reason.TOO_FEW_POINTS, message, 0.0)
    if not planar and not scan.points[:, 2].any():
        return MapVerdict(Reason.DEGENERATE, "The scan is 2D and the map is 3D; give a 2D map.", 0.0)
    return None


def judge_stopped(budget: Budget) -> MapVerdict:
    reason = why_no_pose(budget)
    return MapVerdict(reason, ADVICE[reason], 0.0)


def judge_unmeasured(verdict: MapVerdict, free: Sequence[FreeDirection], measured: bool) -> MapVerdict:
    """Along a free direction, odometry may be followed for any distance, but constant velocity may not."""
    if measured or not free:
        return verdict
    return MapVerdict(
        Reason.DEGENERATE, "The surfaces leave a direction free, and there is no odometry for it.", 0.0
    )


def judge_usual(placement: Placement, planar: bool, usual_fit: float) -> MapVerdict:
    """Whether the fit has fallen no further than traffic and changes to the site explain."""
    needed = MAP_THRESHOLDS[planar].usual_fit_share * usual_fit
    return _first_failure((Reason.NO_CONSENSUS, _FIT, placement.fit, needed))


def judge_sure(placement: Placement, planar: bool, usual_fit: float) -> MapVerdict:
    """Whether a predicted pose fits so well that no other needs to be tried."""
    limits = MAP_THRESHOLDS[planar]
    needed = max(min(limits.sure_fit, usual_fit - limits.fit_margin), limits.min_sure_fit)
    return _first_failure(
        (Reason.NO_CONSENSUS, _FIT, placement.fit, needed),
        (Reason.LOW_OVERLAP, _COVERAGE, placement.coverage, limits.min_coverage),
    )


def is_sure(placement: Placement, planar: bool, usual_fit: float) -> bool:
    return judge_sure(placement, planar, usual_fit).reason is Reason.OK


_Test = tuple[Reason, str, float, float]


def _fit_tests(winner: Placement, min_fit: float, min_support: float) -> list[_Test]:
    return [
        (Reason.NO_CONSENSUS, _FIT, winner.fit, min_fit),
        (Reason.LOW_OVERLAP, "The number of patches that lie on the map", winner.support, min_support),
    ]


def _first_failure(*tests: _Test) -> MapVerdict:
    confidence = max(min(float(value) / limit for _, _, value, limit in tests), 0.0)
    for reason, measure, value, limit in tests:
        if value < limit:
            return MapVerdict(reason, too_low(measure, value, limit), confidence)
    return MapVerdict(Reason.OK, "The scan lies on the map, and no other pose comes close.", confidence)
