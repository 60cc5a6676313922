"""What `teaser map` says of its map, as JSON and in words."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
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
from .concerns import DOUBTFUL, UNMEASURED, Concern, concerns_of

_MOST_LINES = 3  # of one kind, so that the summary fits one screen
_LIST_WIDTH = 80  # characters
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
    concerns: Sequence[Concern]

    @classmethod
    def of(cls, built: BuiltMap, names: Sequence[str], reference: Trajectory | None) -> Summary:
        stamps = np.array([scan * 10**9 if ns is None else ns for scan, ns in enumerate(built.stamps_ns)])
        return cls(
            built, names, stamps, _compare(built, stamps, reference) if reference else {}, concerns_of(built)
        )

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

    @property
    def unit(self) -> str:
        """What follows a length. Only a drive is known to be in metres."""
        return " m" * self.built.is_drive

    def facts(self) -> list[tuple[str, str]]:
        """However large the map is, they fit one screen. The JSON and the report list everything."""
        built, several = self.built, self.built.group_count > 1
        facts = [*self._edge_facts(), ("Voxel size", f"{built.voxel_size:g}"), *self._scan_facts()]
        for kind in (UNMEASURED, DOUBTFUL):
            named = [
                self._between(each.first, each.last) + f" ({each.cause})" * (kind == DOUBTFUL)
                for each in self.concerns
                if each.kind == kind
            ]
            facts += [(kind.capitalize(), listed(named))] * bool(named)
        for group in range(min(built.group_count, _MOST_LINES + 1) * several):
            facts.append((f"Group {group}", self._describe(self.members(group))))
        if (rest := built.group_count - _MOST_LINES - 1) > 0:
            scans = int(np.sum(built.groups > _MOST_LINES)) - len(built.skipped)
            facts.append(("The rest", f"{_counted(scans, 'scan')} in {_counted(rest, 'group')}"))
        facts += [("Skipped", self._why_skipped(scan)) for scan in list(built.skipped)[:_MOST_LINES]]
        if len(built.skipped) > _MOST_LINES:
            facts.append(("Skipped", f"and {len(built.skipped) - _MOST_LINES:,} more, which --json lists"))
        for group, found in itertools.islice(self.comparisons.items(), _MOST_LINES):
            where = f", over {len(found.scans):,} scans" + f" of group {group}" * several
            text = f"{found.rms:.3g} RMS and at most {found.distances.max():.3g}"
            facts.append(("Path error", text + where))
        return facts

    def _edge_facts(self) -> list[tuple[str, str]]:
        built = self.built
        accepted = [edge.kind for edge in built.edges if edge.accepted]
        rejected = [self._between(edge.source, edge.target) for edge in built.edges if not edge.accepted]
        edges = [f"{len(accepted):,} accepted"]
        if built.is_drive:
            edges += [_counted(accepted.count(LOOP), "loop") + " among them"]
            edges += [f"{accepted.count(ODOMETRY):,} by odometry alone"] * (ODOMETRY in accepted)
        counts = ", ".join([*edges, f"{len(rejected):,} rejected"])
        return [("Edges", counts), *[("Rejected", listed(rejected))] * bool(rejected)]

    def _scan_facts(self) -> Iterator[tuple[str, str]]:
        built = self.built
        for label, values, form, word, worst in (
            ("Fit", built.fits, "{:.0%}", "least", np.nanargmin),
            ("Residual", built.residuals, "{:.2g}" + self.unit, "most", np.nanargmax),
            ("Conflict", built.conflicts, "{:.1%}", "most", np.nanargmax),
        ):
            if np.isfinite(values).any():
                middle, scan = form.format(np.nanmedian(values)), int(worst(values))
                yield label, f"median {middle}; {word} {form.format(values[scan])}, of {self.names[scan]}"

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
            "concerns": [
                {**each._asdict(), "first": self.names[each.first], "last": self.names[each.last]}
                for each in self.concerns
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
                "residual": built.residuals[scan],
                "conflict": built.conflicts[scan],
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
        named = [self._between(each[0], each[-1]) for each in stretches]
        return f"{_counted(len(members), 'scan')}: {listed(named)}"

    def _between(self, first: int, last: int) -> str:
        return self.names[first] + f" to {self.names[last]}" * bool(first != last)


def listed(texts: Sequence[str]) -> str:
    """As many as fit a line, and at least one."""
    count = max(int(np.searchsorted(np.cumsum([len(text) + 2 for text in texts]), _LIST_WIDTH)), 1)
    return ", ".join(texts[:count]) + f" and {len(texts) - count:,} more" * (len(texts) > count)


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
