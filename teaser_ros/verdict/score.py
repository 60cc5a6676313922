"""The score of a pose between two clouds: a weighted sum of logarithms, which `make calibrate` fits."""

from __future__ import annotations

import math
import operator

from ..clouds.compare import Agreement, Contact
from .fitted import KINDS, WEIGHTS

# Each measure, and whether it speaks for a pose (1), against it (-1), or says what kind of scene this is (0).
MEASURES = {
    "patches": 1,
    "constraint": 1,
    "directions": 0,
    "planes": 1,
    "small planes": 1,
    "detail": 1,
    "convex": 1,
    "shape": 1,
    "residual": -1,
    "hovering": -1,
    "clutter": 0,
    "tilted": 0,
    "crossing": 0,
    "past edge": 0,
    "missing": -1,
    "conflict": -1,
    "baseline": 1,
}
_WEIGHTS = {
    kind: [WEIGHTS[name][column] for name in ("offset", *MEASURES)] for column, kind in enumerate(KINDS)
}
_MOST_VOXELS = 8000  # a larger cloud counts as this large, so that size alone is no evidence
_MOST_CORRELATION = 0.98


def measures(patches: int, agreement: Agreement) -> tuple[float, ...]:
    """The values of `MEASURES`, mostly as logarithms; the last three need the sensors' views.

    The small constants make a share of few samples a poor one, and keep a share of zero from deciding alone.
    """
    contacts, log = agreement.contacts, math.log
    both = Contact._make([*map(operator.add, contacts[0][:-1], contacts[1][:-1]), None])
    on, voxels = both.on + 10, min(agreement.voxels, _MOST_VOXELS)
    shared = agreement.overlap * voxels / on  # voxels of the overlap for each sample in it
    # Without a viewpoint, either side of a surface may be its front.
    hovering = sum(
        side.in_front if side.sightings else (side.in_front + side.behind) / 2 for side in contacts
    )
    directions, planes, on_small_planes = agreement.variety
    found = [
        log(patches + 1),
        log(agreement.constraint * voxels + 1),
        directions,
        planes,
        log(on_small_planes + 0.2),
        log(shared * both.detail_on + 3),
        log(shared * both.convex + 2),
        math.atanh(_MOST_CORRELATION * both.shape_moment / (both.shape_spread + 0.1)),
        log((both.squared_heights + 0.5) / on + 0.005),
        log((hovering + 4) / on + 0.005),
        log((both.detail_off + 3) / (both.detail_on + 5) + 0.02),
        log((both.tilted + 1) / on + 0.02),
        log((both.crossing + 2) / on + 0.005),
        log((both.past_edge + 4) / on + 0.01),
    ]
    if views := [side.sightings for side in contacts if side.sightings]:
        _, violations, missing = map(sum, zip(*views, strict=True))
        seen = sum(side.on for side in contacts if side.sightings) + 10
        found += [log((missing + 4) / seen + 0.01), log((violations + 2) / seen + 0.003)]
    if len(views) == 2:  # any two scans look most alike from the same spot
        found.append(log(agreement.baseline + 0.1))
    return tuple(found)


def kind_of(agreement: Agreement) -> tuple[str, int]:
    """Which weights apply: those for 2D or 3D clouds, and for how many sensors' views are known."""
    return "2D" if agreement.planar else "3D", sum(side.sightings is not None for side in agreement.contacts)


def score_of(patches: int, agreement: Agreement) -> float:
    """The log of the odds that the pose is right, less the log of the odds that acceptance needs."""
    offset, *weights = _WEIGHTS[kind_of(agreement)]
    return float(offset + sum(map(operator.mul, weights, measures(patches, agreement))))
