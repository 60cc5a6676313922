"""What `teaser map` says of its map, as JSON and in words."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...io.tum import Trajectory
from ...mapping.building.built import BuiltMap
from ...mapping.building.edges import LOOP, ODOMETRY
from ...mapping.building.reference import match_stamps, path_errors
from ...result import plain
from ..console import FORMAT_VERSION

_MOST_NAMED = 6
_LEAST_COMPARED = 3


class Comparison(NamedTuple):
    """A group's scans that have a reference pose."""

    scans: Array
    positions: Array  # of the reference, brought into the group's frame
    distances: Array

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.distances**2)))


@dataclass(frozen=True, eq=False)
class Summary:
    built: BuiltMap
    names: Sequence[str]
    stamps_ns: Array  # a scan that has none takes its number, as seconds
    comparisons: dict[int, Comparison]  # by group

    @classmethod
    def of(cls, built: BuiltMap, names: Sequence[str], reference: Trajectory | None) -> Summary:
        stamps = np.array([scan * 10**9 if ns is None else ns for scan, ns in enumerate(built.stamps_ns)])
        return cls(built, names, stamps, _compare(built, stamps, reference) if reference else {})

    @property
    def is_whole(self) -> bool:
        return self.built.group_count == 1 and not self.built.skipped

    @property
    def headline(self) -> str:
        built, count = self.built, len(self.names)
        if self.is_whole:
            return f"One map from {_counted(count, 'scan')}"
        parts = [f"{np.count_nonzero(built.groups == 0):,} of {count:,} scans are in the main map"]
        parts += [f"{_counted(built.group_count - 1, 'group')} could not be joined to it"] * (
            built.group_count > 1
        )
        return "; ".join(parts + [f"{len(built.skipped):,} could not be used"] * bool(built.skipped))

    def members(self, group: int) -> Array:
        return np.flatnonzero(self.built.groups == group)

    def facts(self) -> list[tuple[str, str]]:
        built = self.built
        accepted = [edge.kind for edge in built.edges if edge.accepted]
        rejected = [edge for edge in built.edges if not edge.accepted]
        edges = [f"{len(accepted):,} accepted"]
        if built.is_drive:
            edges += [_counted(accepted.count(LOOP), "loop") + " among them"]
            edges += [f"{accepted.count(ODOMETRY):,} by odometry alone"] * (ODOMETRY in accepted)
        facts = [("Edges", ", ".join([*edges, f"{len(rejected):,} rejected"]))]
        facts += [
            ("Rejected", f"{self.names[edge.source]} to {self.names[edge.target]}")
            for edge in rejected[:_MOST_NAMED]
        ]
        facts.append(("Voxel size", f"{built.voxel_size:g}"))
        if np.isfinite(built.fits).any():
            worst = int(np.nanargmin(built.fits))
            least = f"least {built.fits[worst]:.0%}, of {self.names[worst]}"
            facts.append(("Fit", f"median {np.nanmedian(built.fits):.0%}; {least}"))
        for group in range(built.group_count if built.group_count > 1 else 0):
            facts.append((f"Group {group}", self._describe(self.members(group))))
        facts += [
            ("Skipped", self._why_skipped(scan)) for scan in itertools.islice(built.skipped, _MOST_NAMED)
        ]
        if len(built.skipped) > _MOST_NAMED:
            facts.append(("Skipped", f"and {len(built.skipped) - _MOST_NAMED:,} more, which --json lists"))
        for group, found in self.comparisons.items():
            where = f", over {len(found.scans):,} scans" + f" of group {group}" * (built.group_count > 1)
            text = f"{found.rms:.3g} RMS and at most {found.distances.max():.3g}"
            facts.append(("Path error", text + where))
        return facts

    def to_dict(self) -> dict[str, Any]:
        built, groups = self.built, []
        for group in range(built.group_count):
            found = self.comparisons.get(group)
            error = found and {"rms": found.rms, "max": found.distances.max(), "scans": len(found.scans)}
            names = [self.names[scan] for scan in self.members(group)]
            groups.append({"size": len(names), "scans": names, "reference_error": plain(error)})
        return {
            "format_version": FORMAT_VERSION,
            "whole": self.is_whole,
            "scans": len(self.names),
            "voxel_size": built.voxel_size,
            "edges": sum(edge.accepted for edge in built.edges),
            "loops": sum(edge.accepted and edge.kind == LOOP for edge in built.edges),
            "rejected": [
                {"source": self.names[edge.source], "target": self.names[edge.target]}
                for edge in built.edges
                if not edge.accepted
            ],
            "skipped": [{"scan": self.names[scan], "error": error} for scan, error in built.skipped.items()],
            "groups": groups,
        }

    def poses(self) -> dict[str, Any]:
        """The content of `--poses`."""
        built = self.built
        scans = [
            {
                "name": name,
                "stamp_ns": built.stamps_ns[scan],
                "group": None if scan in built.skipped else built.groups[scan],
                "T_map_scan": None if scan in built.skipped else built.poses[scan],
                "fit": built.fits[scan],
                "error": built.skipped.get(scan),
            }
            for scan, name in enumerate(self.names)
        ]
        return {"format_version": FORMAT_VERSION, "scans": plain(scans), "edges": plain(built.edges)}

    def _why_skipped(self, scan: int) -> str:
        name, error = self.names[scan], self.built.skipped[scan]
        return error if error.startswith(name) else f"{name}: {error}"

    def _describe(self, members: Array) -> str:
        """A drive's scans as stretches, and others by name."""
        gaps = np.diff(members) > 1 if self.built.is_drive else np.ones(len(members) - 1, bool)
        stretches = np.split(members, np.flatnonzero(gaps) + 1)
        named = [
            " to ".join(self.names[scan] for scan in sorted({each[0], each[-1]}))
            for each in stretches[:_MOST_NAMED]
        ]
        return (
            f"{_counted(len(members), 'scan')}: {', '.join(named)}{', ...' * (len(stretches) > _MOST_NAMED)}"
        )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _compare(built: BuiltMap, stamps_ns: Array, reference: Trajectory) -> dict[int, Comparison]:
    """By stamp. Scans without stamps go line by line, if there is a line for each."""
    by_line = len(reference.poses) == len(stamps_ns) and all(stamp is None for stamp in built.stamps_ns)
    rows = np.arange(len(stamps_ns)) if by_line else match_stamps(stamps_ns, reference.stamps_ns)
    comparisons = {}
    for group in range(built.group_count):
        scans = np.flatnonzero((built.groups == group) & (rows >= 0))
        if len(scans) >= _LEAST_COMPARED:
            theirs = reference.poses[rows[scans]]
            alignment, distances = path_errors(built.poses[scans], theirs)
            comparisons[group] = Comparison(scans, (np.linalg.inv(alignment) @ theirs)[:, :3, 3], distances)
    return comparisons
