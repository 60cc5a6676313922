"""The score of a pose between two clouds: a weighted sum of logarithms, which `make calibrate` fits."""

from __future__ import annotations

import math
import operator

from ..clouds.compare import Agreement
from .fitted import WEIGHTS

MEASURES = ("patches", "constraint", "hovering", "roughness", "missing", "conflict")


def measures(patches: int, agreement: Agreement) -> tuple[float, ...]:
    """The logarithms of `MEASURES`; the last two only where a sensor's view is known.

    The small constants make a share of few samples a poor one, and keep a share of zero from deciding alone.
    """
    contacts = agreement.contacts
    on = sum(side.on for side in contacts) + 10
    # Without a viewpoint, either side of a surface may be its front.
    hovering = sum(
        side.in_front if side.sightings else (side.in_front + side.behind) / 2 for side in contacts
    )
    found = [
        patches + 1,
        agreement.constraint + 1,
        (hovering + 4) / on + 0.005,
        (sum(side.angled for side in contacts) + 1) / on + 0.02,
    ]
    if views := [side.sightings for side in contacts if side.sightings]:
        visible, violations, missing = map(sum, zip(*views, strict=True))
        found += [
            (missing + 4) / (sum(side.on for side in contacts if side.sightings) + 10) + 0.01,
            (violations + 2) / (visible + 20) + 0.005,
        ]
    return tuple(map(math.log, found))


def kind_of(agreement: Agreement) -> tuple[str, int]:
    """Which weights apply: those for 2D or 3D clouds, and for how many sensors' views are known."""
    return "2D" if agreement.planar else "3D", sum(side.sightings is not None for side in agreement.contacts)


def score_of(patches: int, agreement: Agreement) -> float:
    """The log of the odds that the pose is right, less the log of the odds that acceptance needs."""
    offset, *weights = WEIGHTS[kind_of(agreement)]
    return float(offset + sum(map(operator.mul, weights, measures(patches, agreement))))
