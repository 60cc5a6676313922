"""The engine's one call: search, ICP, evidence and verdict."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.gravity import likely_ups, may_be_inverted
from ..geometry.priors import Prior
from ..result import Reason
from ..verdict.covariance import UNKNOWN
from ..verdict.observability import FreeDirection, Observability
from .evidence import TRACKING, Overlay, measure, overlay
from .map import Z_UP, Map
from .rule import RULES
from .scan import Scan
from .search import count_places, distinct, is_same_pose, search
from .verdict import NOT_NEAR, NOTHING_FOUND, Ruling, judge, score_of

_GATE = 11.23  # nats; a pose is this unlikely under a true prior once in 1,000
_BASIN = 3.0  # voxels of predicted deviation, within which ICP alone finds the pose
_FIT_MARGIN = 0.1  # by which a scan may fit worse than usual, before other poses are tried
_UPS = 3  # directions that are tried where the vertical is unknown
_NORMAL_VOXELS = 28  # within a scan's reach, on the grid where even a sparse one has normals
_LEVEL_ENOUGH = math.cos(math.radians(12))  # the search finds a scan whose vertical is this far off
_REPEAT_SHARE = 0.5  # of the winner's support, from which the scan's fit on itself is a repeat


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


def place(
    scan: Scan,
    site: Map,
    prior: Prior | None = None,
    guesses: Sequence[Array] = (),
    strictness: float = 1.0,
    threads: int = 1,
    budget: Budget | None = None,
    admits: Callable[[Array], bool] = lambda pose: True,
    places: float | None = None,
    expected: Array | None = None,
) -> Placement:
    """Where the scan lies among the poses that the prior leaves, or with none in the whole map.

    `guesses` are poses to try beside the search's own, and `admits` may rule some out. `places` is how many
    poses there were to choose from, if the map was itself chosen from many. If the best pose is the
    `expected` one, it is not judged.
    """
    rule, budget, found = RULES[scan.planar], budget or Budget(), list[Overlay]()
    places = places or count_places(scan, site, prior)
    guesses = [*guesses, prior.T_target_source] if prior else guesses

    def worth(each: Overlay) -> float:
        surprise = prior.surprise(each.pose, scan.slack) if prior else 0.0
        return score_of(each, rule) - surprise if surprise < _GATE and admits(each.pose) else -math.inf

    placement = Placement(prior or Prior(np.eye(4), UNKNOWN), NOT_NEAR if prior else NOTHING_FOUND)
    for up in _ups(scan, site, prior):
        found += search(scan, site, up, prior, guesses, worth, threads, budget)
        found = distinct(sorted((each for each in found if worth(each) > -math.inf), key=worth)[::-1], scan)
        if found and expected is not None and is_same_pose(scan, expected, found[0].pose):
            return placement._replace(found=found)
        if found:
            placement = _judged(scan, site, prior, found, places, strictness, budget)
        if placement.accepted or expected is not None:
            break
        guesses = ()
    return placement


def follow(scan: Scan, site: Map, prior: Prior, usual_fit: float, strictness: float = 1.0) -> Placement:
    """By ICP alone, which is all that most scans need. Unless the answer is `sure`, call `place`."""
    found = overlay(scan, site, prior.T_target_source, TRACKING, rays=scan.planar)
    measured, observability = measure(scan, site, found)
    belief = prior.fused(measured)
    if prior.surprise(belief.T_target_source, scan.slack) > _GATE:
        return Placement(prior, NOT_NEAR, [found], measured, observability)
    ruling = judge(scan, found, (), (), count_places(scan, site, prior), strictness)
    # Along a free direction the prediction may be as wide as it likes, since it is not corrected there.
    narrowed = np.linalg.eigvalsh((prior.covariance - belief.covariance)[:3, :3])[-1]
    sure = ruling.accepted and narrowed < (_BASIN * site.voxel_size) ** 2 and not fits_worse(found, usual_fit)
    return Placement(belief, ruling, [found], measured, observability, sure)


def fits_worse(found: Overlay, usual_fit: float) -> bool:
    return found.fit < usual_fit - _FIT_MARGIN


def agrees(prior: Prior, pose: Array, scan: Scan) -> bool:
    return prior.surprise(pose, scan.slack) < _GATE


def guess_ups(scan: Scan) -> list[Array]:
    """The likeliest verticals in the scan's frame, from its floors and walls."""
    coarse = Map(scan.voxel_size * max(scan.reach / _NORMAL_VOXELS, 1.0), False)
    coarse.add(scan, np.eye(4))
    return likely_ups(coarse.surfaces, _UPS)


def _judged(
    scan: Scan,
    site: Map,
    prior: Prior | None,
    found: list[Overlay],
    places: float,
    strictness: float,
    budget: Budget,
) -> Placement:
    winner, rivals = found[0], [(each, 0.0) for each in found[1:]]
    measured, observability = measure(scan, site, winner)
    if prior:  # a pose further along a corridor is no rival, since the prior decides there
        surprise = prior.surprise(winner.pose, scan.slack)
        rivals = [
            (each, prior.surprise(each.pose, scan.slack) - surprise)
            for each in found[1:]
            if not agrees(measured, each.pose, scan)
        ]
    ruling = judge(scan, winner, rivals, (), places, strictness)
    if ruling.accepted and not prior:
        ruling = judge(scan, winner, rivals, repeats_of(scan, site, winner, budget), places, strictness)
        if ruling.accepted and (observability is None or observability.free_directions):
            ruling = Ruling(Reason.DEGENERATE, "The surfaces leave some directions free.")
    return Placement(prior.fused(measured) if prior else measured, ruling, found, measured, observability)


def repeats_of(scan: Scan, site: Map, winner: Overlay, budget: Budget) -> list[Overlay]:
    """The scan on a shifted or turned copy of itself: what it would score in a bay that was never mapped."""
    up, rule = winner.pose[:3, :3].T @ site.up, RULES[scan.planar]
    itself = Map.of(scan.parts, scan.voxel_size, scan.planar, up)
    copies = search(scan, itself, up, None, (), lambda each: score_of(each, rule), 1, budget)
    return [
        copy
        for copy in copies
        if copy.support > _REPEAT_SHARE * winner.support and not is_same_pose(scan, copy.pose, np.eye(4))
    ]


def _ups(scan: Scan, site: Map, prior: Prior | None) -> Iterator[Array]:
    """The verticals to try in the scan's frame. Neither an odometry's frame nor a map need be level."""
    if scan.planar:
        yield Z_UP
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
                others = [up for up in guess_ups(scan)[:1] if abs(up @ first) < _LEVEL_ENOUGH]
        yield from others
