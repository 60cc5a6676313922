"""The engine's one call: search, ICP, evidence and verdict."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.gravity import LEANING, likely_ups, may_be_inverted
from ..geometry import inverse
from ..geometry.priors import GATE, Prior
from ..result import Alternative, Evidence, Reason
from ..verdict.covariance import UNKNOWN
from ..verdict.observability import FreeDirection, Observability
from .evidence import TRACKING, Overlay, any_corner, measure, overlay
from .map import Z_UP, Map
from .rule import RULES
from .scan import Scan
from .search import Scope, count_places, distinct, is_same_pose, search
from .verdict import DEGENERATE, NOT_NEAR, NOTHING_FOUND, Ruling, judge, score_of

PROMISING = 0.25  # of the lead that is needed; with less, a pose is not worth further tests
_FEW_PLACES = 8  # a prior that leaves no more has no room for a repeat of the scene
_BASIN = 3.0  # voxels of predicted deviation, within which ICP alone finds the pose
_FIT_MARGIN = 0.1  # by which a scan may fit worse than usual, before other poses are tried
MOSTLY = 0.8  # with less of a scan on the map, a wrong pose nearby can fit as well
NARROW_VIEW = 1 / 3  # of a full turn
_HELD_BACK = 0.01  # of a scan's slack: how far a prior may keep a pose from where the surfaces put it
_USUAL_SURPRISE = 3.0  # nats, of a true pose under its prior
LOOP_PLACES = 256  # at least, since a loop stays in a map and a tracked pose does not
_LOOK_ALIKES = 2.5  # more nats for a 2D loop that nothing predicts, among a drive's many corridors
_UPS = 3  # directions that are tried where the vertical is unknown
_NORMAL_VOXELS = 28  # within a scan's reach, on the grid where even a sparse one has normals
_LEVEL_ENOUGH = math.cos(math.radians(12))  # the search finds a scan whose vertical is this far off


class Placement(NamedTuple):
    belief: Prior  # the prior, corrected in the directions that the surfaces hold
    ruling: Ruling
    found: Sequence[Overlay] = ()  # the best pose, and then its rivals
    measured: Prior | None = None  # the best pose, as the surfaces alone give it
    observability: Observability | None = None
    sure: bool = False  # it fits so well that no other pose was tried

    @property
    def accepted(self) -> bool:
        return self.ruling.reason is Reason.OK

    @property
    def is_ambiguous(self) -> bool:
        return self.ruling.reason is Reason.AMBIGUOUS

    @property
    def free_directions(self) -> tuple[FreeDirection, ...]:
        return self.observability.free_directions if self.observability else ()

    @property
    def evidence(self) -> Evidence:
        """As a `Result` gives it."""
        winner, supports = self.found[0], [round(each.support) for each in self.found]
        return Evidence(
            support=supports[0],
            rival_support=max(supports[1:], default=0),
            chance_support=float(np.median(supports[1:] or [0])),
            confidence=self.ruling.confidence,
            rmse=winner.rmse,
            overlap=winner.overlap,
            conflict=1 - winner.fit,
            conditioning=self.observability.conditioning if self.observability else 0.0,
            free_directions=tuple(map(str, self.free_directions)),
            failed_test="" if self.accepted else self.ruling.message,
        )

    def alternatives(self, convert: Callable[[Array], Array]) -> tuple[Alternative, ...]:
        """The rivals, with their poses converted to a caller's frames."""
        return tuple(
            Alternative(convert(each.pose), round(each.support), each.overlap) for each in self.found[1:]
        )


def place(
    scan: Scan,
    site: Map,
    scope: Scope,
    strictness: float = 1.0,
    threads: int = 1,
    budget: Budget | None = None,
) -> Placement:
    """Where the scan lies among the poses of the scope, and whether it lies nowhere else."""
    rule, prior, budget, found = RULES[scan.planar], scope.prior, budget or Budget(), list[Overlay]()
    if prior:
        scope = scope._replace(guesses=[*scope.guesses, prior.T_target_source])

    def worth(each: Overlay) -> float:
        surprise = prior.surprise(each.pose, scan.slack) if prior else 0.0
        return score_of(each, rule) - surprise if surprise < GATE and scope.admits(each.pose) else -math.inf

    placement = Placement(prior or Prior(np.eye(4), UNKNOWN), NOT_NEAR if prior else NOTHING_FOUND)
    for up in _ups(scan, site, prior):
        found += search(scan, site, up, scope, worth, threads, budget)
        found = distinct(sorted((each for each in found if worth(each) > -math.inf), key=worth)[::-1], scan)
        if found and scope.expected is not None and is_same_pose(scan, scope.expected, found[0].pose):
            return placement._replace(found=found)
        if found:
            placement = _judged(scan, site, scope, found, strictness, budget)
        if placement.accepted or scope.expected is not None:
            break
        scope = scope._replace(guesses=())
    return placement


def follow(
    scan: Scan, site: Map, prior: Prior, usual_fit: float, strictness: float = 1.0, explained: float = 0.0
) -> Placement:
    """By ICP alone, which is all that most scans need. Unless the answer is `sure`, call `place`.

    From a loose prediction, ICP is trusted only if this share of the scan is `explained`.
    """
    found = overlay(scan, site, prior.T_target_source, TRACKING, rays=scan.planar)
    measured, observability = measure(scan, site, found)
    belief = corrected(prior, measured, scan)
    if prior.surprise(belief.T_target_source, scan.slack) > GATE:
        return Placement(prior, NOT_NEAR, [found], measured, observability)
    ruling = judge(scan, found, (), (), count_places(scan, site, prior), strictness)
    # Along a free direction the prediction may be as wide as it likes, since it is not corrected there.
    narrowed = prior.covariance - belief.covariance
    shift = np.linalg.eigvalsh(narrowed[:3, :3])[-1] / site.voxel_size**2
    loose = 4 * shift + site.up @ narrowed[3:, 3:] @ site.up * scan.reach**2 > _BASIN**2
    trusted = shift < _BASIN**2 and not (loose and found.explained < explained)
    sure = ruling.accepted and trusted and not fits_worse(found, usual_fit)
    return Placement(belief, ruling, [found], measured, observability, sure)


def corrected(prior: Prior, measured: Prior, scan: Scan) -> Prior:
    """The Kalman update. A prior that the surfaces contradict, as of stalled wheels, is widened first."""
    belief = prior.fused(measured)
    if measured.surprise(belief.T_target_source, _HELD_BACK * scan.slack) < GATE:
        return belief
    return Prior(prior.T_target_source, prior.covariance + scan.slack).fused(measured)


def fits_worse(found: Overlay, usual_fit: float) -> bool:
    return found.fit < usual_fit - _FIT_MARGIN


def agrees(prior: Prior, pose: Array, scan: Scan) -> bool:
    return prior.surprise(pose, scan.slack) < GATE


def guess_ups(scan: Scan) -> list[Array]:
    """The likeliest verticals in the scan's frame, from its floors and walls."""
    coarse = Map(scan.voxel_size * max(scan.reach / _NORMAL_VOXELS, 1.0), False)
    coarse.add(scan, np.eye(4))
    return likely_ups(coarse.surfaces, _UPS)


def _judged(
    scan: Scan, site: Map, scope: Scope, found: list[Overlay], strictness: float, budget: Budget
) -> Placement:
    winner, prior = found[0], scope.prior
    measured, observability = measure(scan, site, winner)

    def rivalling(others: Iterable[tuple[Overlay, Array]]) -> list[tuple[Overlay, float]]:
        """With their handicaps. A pose further along a corridor is no rival where a prior decides."""
        if not prior:
            return [(each, -_LOOK_ALIKES * bool(scope.radius and scan.planar)) for each, _ in others]
        surprise = prior.surprise(winner.pose, scan.slack)
        return [
            (each, prior.surprise(pose, scan.slack) - surprise)
            for each, pose in others
            if not agrees(measured, pose, scan)
        ]

    rivals, places = rivalling((each, each.pose) for each in found[1:]), count_places(scan, site, prior)
    predicted = bool(prior and scope.radius)
    if prior and predicted:  # an unlikely pose needs as much more as the prior takes from it
        places *= 2 ** (
            max(prior.surprise(winner.pose, scan.slack) - _USUAL_SURPRISE, 0)
            / RULES[scan.planar].per_doubling
        )
    limits = scope.places or max(places, LOOP_PLACES * predicted), strictness, predicted
    ruling = judge(scan, winner, rivals, (), *limits)
    if ruling.confidence > PROMISING and (not prior or scope.partial and places > _FEW_PLACES):
        copies = repeats_of(scan, site, winner, budget)
        repeats = rivalling((copy, winner.pose @ way) for copy in copies for way in _both_ways(copy.pose))
        if scope.radius and not prior and scan.parts[0][1].field_of_view < NARROW_VIEW:
            repeats.append((any_corner(scan, site, winner), 0.0))
        ruling = judge(scan, winner, rivals, repeats, *limits)
    if ruling.accepted and not prior and (observability is None or observability.free_directions):
        ruling = DEGENERATE
    belief = corrected(prior, measured, scan) if prior else measured
    return Placement(belief, ruling, found, measured, observability)


def repeats_of(scan: Scan, site: Map, winner: Overlay, budget: Budget) -> list[Overlay]:
    """The scan on a shifted or turned copy of itself: what it would score in a bay that was never mapped."""
    if scan.copies is None:
        up, rule = winner.pose[:3, :3].T @ site.up, RULES[scan.planar]
        itself = Map.of(scan.parts, scan.voxel_size, scan.planar, up)
        scope = Scope(radius=scan.reach * scan.voxel_size)
        copies = search(scan, itself, up, scope, lambda each: score_of(each, rule), 1, budget)
        scan.copies = [copy for copy in copies if not is_same_pose(scan, copy.pose, np.eye(4))]
    return scan.copies


def _both_ways(pose: Array) -> tuple[Array, Array]:
    return pose, inverse(pose)


def _ups(scan: Scan, site: Map, prior: Prior | None) -> Iterator[Array]:
    """The verticals to try in the scan's frame. Neither an odometry's frame nor a map need be level."""
    if scan.planar:
        yield Z_UP if scan.up is None else np.copysign(Z_UP, scan.up[2])
    elif prior:
        up = prior.T_target_source[:3, :3].T @ site.up
        yield up if scan.up is None or abs(up @ scan.up) < _LEVEL_ENOUGH else np.sign(up @ scan.up) * scan.up
    else:
        first, *others = guess_ups(scan) if scan.up is None else [scan.up]
        yield first
        if site.motions.shape[1] == 6 and not site.scans:
            if may_be_inverted(site.surfaces, site.up):
                yield -first
            if scan.up is not None:
                others = [up for up in guess_ups(scan) if up[2] > LEANING and abs(up @ first) < _LEVEL_ENOUGH]
        yield from others
