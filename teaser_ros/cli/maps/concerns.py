"""The steps and scans of a map that a surveyor should look at."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...mapping.building.built import BuiltMap
from ...mapping.building.edges import ODOMETRY
from ...verdict.joins import doubt_about_scan

UNMEASURED, DOUBTFUL = "unmeasured", "doubtful"


class Concern(NamedTuple):
    """About the step between two scans, or about one scan, which is then both ends."""

    first: int
    last: int
    kind: str
    cause: str


def concerns_of(built: BuiltMap) -> list[Concern]:
    """In the order of the scans. Unmeasured steps that follow each other are one stretch."""
    found: list[Concern] = []
    blind = [edge for edge in built.edges if edge.accepted and edge.kind == ODOMETRY]
    for first, last in sorted(sorted((edge.source, edge.target)) for edge in blind):
        if found and first <= found[-1].last:
            found[-1] = found[-1]._replace(last=max(last, found[-1].last))
        else:
            found.append(Concern(first, last, UNMEASURED, "placed by odometry alone"))
    found += [Concern(min(link[:2]), max(link[:2]), DOUBTFUL, link.cause) for link in built.weak_links]
    usual = float(np.nanmedian(built.fits)) if np.isfinite(built.fits).any() else np.nan
    unmeasured = {edge.source for edge in blind}
    # A drive's conflict is all that tracking left unexplained, traffic included, so its fit alone counts.
    conflicts = np.zeros(len(built.fits)) if built.is_drive else built.conflicts
    for scan, (fit, conflict) in enumerate(zip(built.fits, conflicts, strict=True)):
        if scan not in unmeasured and (cause := doubt_about_scan(fit, usual, conflict)):
            found.append(Concern(scan, scan, DOUBTFUL, cause))
    return sorted(found)
