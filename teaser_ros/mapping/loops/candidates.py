"""The keyframes that may close a loop with one query: those that are predicted, and those that look alike."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from ...geometry.priors import GATE, Prior
from .consistency import Record, Routes
from .keyframe import Key
from .site import Site
from .submaps import Submap

_LOOKED_THROUGH = 40  # of the keyframes that look most like the query
_LIKENESS_SHARE = 0.85  # of the best one's similarity, which a further candidate needs
_RECENT = 4  # keyframes before the query, whose loops hint at its place
_VISIT_M = 10.0  # keyframes within this much travel of each other are one candidate
_KEYFRAMES_PER_VISIT = 10
_REACH_M, _REACH_VOXELS = 6.0, 20.0  # the most between a loop's two sensors, whichever is more


def reach_for(voxel_size: float) -> float:
    return max(_REACH_M, _REACH_VOXELS * voxel_size)


class Candidates:
    def __init__(
        self,
        site: Site,
        query: Key,
        runs: list[str],
        min_travel_m: float,
        voxel_size: float | None,
    ) -> None:
        station, paths, own = site.station(query), site.paths, site.paths[query.run]
        self.site, self.query = site, query
        self.voxel_size = voxel_size or station.voxel_size
        self.reach_m = reach_for(self.voxel_size)
        self.submap, ledger = site.submap(query, self.voxel_size), site.ledger
        records = ledger.around(query, own)
        # Where nothing says which way is up, the sensor may hang upside down.
        self._ups = [station.up] if station.up_is_known or station.planar else [station.up, -station.up]
        self.routes = {run: Routes(query, own, run, paths[run], records.get(run, [])) for run in runs}
        self._eligible = {run: paths[run].planar == station.planar for run in runs}
        index = own.index(query.id)
        if query.run in runs:
            self._eligible[query.run] &= np.abs(own.travel - own.travel[index]) > min_travel_m
        # How many submaps the query is chosen from.
        self.visits = 1 + sum(map(np.count_nonzero, self._eligible.values())) / _KEYFRAMES_PER_VISIT
        recent = range(index - 1, max(index - 1 - _RECENT, -1), -1)
        before_break = [
            Key(query.run, own.ids[at]) for at in recent if own.segments[at] != own.segments[index]
        ]
        self._before_break = [
            loop.candidate for key in before_break for loop in ledger.found_by(key) if loop.accepted
        ]

    def predicted(self) -> list[tuple[Key, Prior]]:
        """The keyframes nearest to where the odometry and earlier loops put the query, the surest first."""
        found = []
        for run, routes in self.routes.items():
            seen = set()
            for route in routes.all:
                index, distance = self.nearest(run, route.far, route.pose[:3, 3])
                if distance < self.reach_m and (index, route.trusted) not in seen:
                    seen.add((index, route.trusted))
                    key = Key(run, self.site.paths[run].ids[index])
                    found.append((not route.trusted, key, routes.predict(route, index)))
        different: list[tuple[Key, Prior]] = []
        for _, key, prior in sorted(found, key=lambda each: (each[0], each[2].deviation)):
            if prior.deviation < self.reach_m and not any(
                self.same_visit(key, other) for other, _ in different
            ):
                different.append((key, prior))
        return different

    def alike(self) -> Iterator[Key]:
        """By the place descriptor, the best first, without those that the odometry puts far away.

        Just after a break in the path nothing can be predicted, so the last loop's candidate goes first.
        """
        for key in self._before_break[:1]:
            if key.run in self._eligible and self._eligible[key.run][self.site.paths[key.run].index(key.id)]:
                yield key
        rows = self.site.rows_of(self._eligible)
        if not len(rows):
            return
        matches = [match for each in self._ups for match in self.site.places.search(self.submap, each, rows)]
        matches.sort(key=lambda match: -match.similarity)
        far: list[Key] = []
        for key, similarity in matches[:_LOOKED_THROUGH]:
            if similarity < _LIKENESS_SHARE * matches[0].similarity:
                return
            if any(self.same_visit(key, other, self.reach_m / 2) for other in far):
                continue
            if self._far_by_odometry(key):
                far.append(key)
            else:
                yield key

    def nearest(
        self, run: str, beside: int, position: Array, within_m: float = math.inf
    ) -> tuple[int, float]:
        """The index of the eligible keyframe nearest to a position, and its distance. It is in the segment
        of `beside`, and within that much travel of it."""
        path = self.site.paths[run]
        near = (path.segments == path.segments[beside]) & (
            np.abs(path.travel - path.travel[beside]) < within_m
        )
        offsets = path.poses[:, :3, 3] - position
        squares = np.where(near & self._eligible[run], np.einsum("ij,ij->i", offsets, offsets), np.inf)
        return int(squares.argmin()), math.sqrt(squares.min())

    def same_visit(self, first: Key, second: Key, within_m: float = _VISIT_M) -> bool:
        if first.run != second.run:
            return False
        path = self.site.paths[first.run]
        a, b = path.index(first.id), path.index(second.id)
        return bool(path.segments[a] == path.segments[b] and abs(path.travel[a] - path.travel[b]) < within_m)

    def submap_of(self, key: Key, voxel_size: float) -> Submap:
        """It draws on the unbroken range of eligible keyframes around the candidate."""
        gaps, index = np.flatnonzero(~self._eligible[key.run]), self.site.paths[key.run].index(key.id)
        end = gaps[gaps > index].min(initial=len(self._eligible[key.run]))
        return self.site.submap(key, voxel_size, range(gaps[gaps < index].max(initial=-1) + 1, end))

    def agree(self, first: Record, second: Record) -> bool:
        """Whether two loops of the query can both be right. Two runs are compared if loops tie them."""
        one, other, paths = first.candidate, second.candidate, self.site.paths
        if one.run == other.run:
            return self.routes[one.run].agree(first, second)
        ties = self.site.ledger.around(one, paths[one.run])[other.run]
        routes = Routes(one, paths[one.run], other.run, paths[other.run], ties)
        between = routes.expect(paths[other.run].index(other.id))
        slack = second.measured.covariance + self.submap.scan.slack
        return not between or between.then(first.measured).surprise(second.measured[0], slack) < GATE

    def is_on_own_path(self, key: Key) -> bool:
        """Whether steps alone lead from the query to this keyframe."""
        route = next(self.routes[key.run].to(self.site.paths[key.run].index(key.id)), None)
        return route is not None and route.record is None

    def _far_by_odometry(self, key: Key) -> bool:
        """With the loops that the odometry has allowed. One between two segments may yet meet a rival."""
        index = self.site.paths[key.run].index(key.id)
        if not self.is_on_own_path(key) or not (expected := self.routes[key.run].expect(index)):
            return False
        position, spread = expected[0][:3, 3], expected.covariance[:3, :3] + self.reach_m**2 / 4 * np.eye(3)
        return bool(position @ np.linalg.solve(spread, position) / 2 > GATE)
