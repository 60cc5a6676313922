"""Loops check each other and the odometry.

Two loops and the steps between their ends form a cycle, which must close to within its drift. The loops that
agree in pairs are a clique (Mangelson et al., pairwise consistency maximisation).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...budget import Budget
from ...geometry import inverse
from ...geometry.priors import GATE, Prior, at_arms, both_turned, surprises
from ...kernels.bitsets import pack
from ...scan_matching.place import PROMISING
from ...solver.clique import maximum_clique
from .keyframe import Key
from .path import Path

_MOST_WITNESSES = 20  # for each run: the loops nearest to the query along its path
_CLIQUE_WORK = 1_000_000
_TIGHT_VOXELS = 10.0  # a cycle with a larger deviation might close by chance, and confirms nothing
_NEARBY_SPANS = 4  # loops from further back add no evidence, since a symmetry makes distant ones agree too


class Record(NamedTuple):
    """A loop whose surfaces agree. One that was not accepted alone may still be confirmed by later ones."""

    query: Key
    candidate: Key
    measured: Prior  # T_candidate_query
    accepted: bool
    confidence: float = 0.0  # from its own two submaps; negative if only their walls agree

    def reversed(self) -> Record:
        return self._replace(query=self.candidate, candidate=self.query, measured=self.measured.inverse())


class Ledger:
    """The loops that have been found, under both of their ends."""

    def __init__(self) -> None:
        self._by_end: dict[Key, dict[tuple[Key, Key], Record]] = defaultdict(dict)

    def __iter__(self) -> Iterator[Record]:
        return (record for key in self._by_end for record in self.found_by(key))

    def add(self, record: Record) -> None:
        for end in record[:2]:
            self._by_end[end][record.query, record.candidate] = record

    def found_by(self, query: Key) -> list[Record]:
        return [record for record in self._by_end.get(query, {}).values() if record.query == query]

    def at(self, key: Key) -> list[Record]:
        """Those that have this end, turned so that it is their query."""
        return [each if each.query == key else each.reversed() for each in self._by_end.get(key, {}).values()]

    def forget(self, key: Key, *, only_as_query: bool = False) -> None:
        for ends in list(self._by_end.get(key, ())):
            if ends[0] == key or not only_as_query:
                for end in ends:
                    del self._by_end[end][ends]
                    if not self._by_end[end]:
                        del self._by_end[end]

    def around(self, query: Key, path: Path) -> dict[str, list[Record]]:
        """By the run that they lead to, the loops from the other keyframes of the query's segment."""
        index = path.index(query.id)
        others = np.flatnonzero(path.segments == path.segments[index])
        others = others[np.argsort(np.abs(others - index))][1:]
        found: dict[str, list[Record]] = defaultdict(list)
        for other in others.tolist():
            key = Key(query.run, path.ids[other])
            for record in self._by_end[key].values() if key in self._by_end else ():
                far_end = record.candidate if record.query == key else record.query
                if far_end != query and record.confidence >= 0 and len(found[far_end.run]) < _MOST_WITNESSES:
                    found[far_end.run].append(record if record.query == key else record.reversed())
        return found


class Route(NamedTuple):
    """A way from the query to a segment of a run: through one loop, or along the query's own path."""

    near: int  # the index in the query's run at which it leaves
    far: int  # the index in the other run at which it arrives
    pose: Array  # of the query, among the other run's poses
    covariance: Array  # of that pose, from the loop alone
    record: Record | None  # None for the query's own path

    @property
    def trusted(self) -> bool:
        return self.record is None or self.record.accepted


class Support(NamedTuple):
    """What the odometry and the other loops say about a loop."""

    confirming: int = 0  # the largest set that agrees with it and in itself, in tight cycles
    confidence: float = 0.0  # that those add, for the share of their scans that is new
    contradicting: int = 0  # the largest set of accepted loops that agrees in itself, but not with it
    odometry_contradicts: bool = False

    @property
    def contradicted(self) -> bool:
        return self.odometry_contradicts or self.contradicting > self.confirming


class Routes:
    """All the ways from one query to the keyframes of one run."""

    def __init__(self, query: Key, own: Path, run: str, other: Path, records: list[Record]) -> None:
        self._own, self._other, self._index = own, other, own.index(query.id)
        self._here, self._station = own.poses[self._index], own.stations[self._index]
        along = Route(self._index, self._index, self._here, np.zeros((6, 6)), None)
        self.all = [along] * (run == query.run) + list(map(self._route, records))

    def to(self, candidate: int) -> Iterator[Route]:
        segments = self._other.segments
        return (route for route in self.all if segments[route.far] == segments[candidate])

    def predict(self, route: Route, candidate: int) -> Prior:
        """`T_candidate_query` by this route."""
        covariance = self._covariances([route], [self._direct(candidate)])[0, 0]
        return Prior(route.pose, covariance).reframed(np.eye(4), self._other.poses[candidate])

    def expect(self, candidate: int) -> Prior | None:
        """The surest prediction from the odometry and the accepted loops."""
        routes = [route for route in self.to(candidate) if route.trusted]
        if not routes:
            return None
        covariances = self._covariances(routes, [self._direct(candidate)])[:, 0]
        return self.predict(routes[np.einsum("kii->k", covariances[:, :3, :3]).argmin()], candidate)

    def agree(self, first: Record, second: Record) -> bool:
        """Whether two loops can both be right."""
        routes = self._route(first), self._route(second)
        apart = self._other.segments[routes[0].far] != self._other.segments[routes[1].far]
        return bool(apart or self._cycles(list(routes))[0][0, 1])

    def support(self, record: Record, span_m: float) -> Support:
        """After `span_m` of travel, a query shows new surfaces."""
        own = self._route(record)
        routes = [own, *self.to(own.far)]
        closes, variances = self._cycles(routes)
        loops = np.array([False] + [route.record is not None for route in routes[1:]])
        trusted = np.array([route.trusted for route in routes])
        tight = variances[0] < (_TIGHT_VOXELS * self._station.voxel_size) ** 2
        confirming = [routes[at] for at in _largest_clique(closes, loops & closes[0] & tight)]
        travel = self._own.travel - self._own.travel[self._index]
        spans = np.abs(travel[[route.near for route in confirming]]) / span_m
        leads = np.array([route.record.confidence - PROMISING for route in confirming if route.record])
        order = np.argsort(spans)[: np.count_nonzero(spans < _NEARBY_SPANS)]
        return Support(
            len(confirming),
            float(np.maximum(leads[order], 0) @ np.minimum(np.diff(spans[order], prepend=0), 1)),
            len(_largest_clique(closes, loops & trusted & ~closes[0])),
            bool((~loops & ~closes[0]).any()),
        )

    def _route(self, record: Record) -> Route:
        near, far = self._own.index(record.query.id), self._other.index(record.candidate.id)
        loop, covariance = record.measured
        there, turn = self._other.poses[far] @ loop, both_turned(self._other.poses[far][:3, :3])
        pose = there @ inverse(self._own.poses[near]) @ self._here
        spread = at_arms(turn @ covariance @ turn.T + self._station.bias, pose[:3, 3] - there[:3, 3])
        return Route(near, far, pose, spread, record)

    def _direct(self, candidate: int) -> Route:
        return Route(self._index, candidate, np.eye(4), np.zeros((6, 6)), None)

    def _cycles(self, routes: list[Route]) -> tuple[Array, Array]:
        """For every two routes: whether their cycle closes, and the variance of its position."""
        poses, covariances = np.array([route.pose for route in routes]), self._covariances(routes, routes)
        closes = surprises(poses[:, None], poses[None], covariances + 4 * self._station.bias) < GATE
        return closes & closes.T, np.einsum("abii->ab", covariances[..., :3, :3])

    def _covariances(self, rows: list[Route], columns: list[Route]) -> Array:
        """Of the query's pose, round the cycle that each route of `rows` forms with each of `columns`."""
        near, far, poses, first = (np.array(part)[:, None] for part in list(zip(*rows, strict=True))[:4])
        other_near, other_far, _, second = map(np.array, list(zip(*columns, strict=True))[:4])
        turns = np.zeros((len(rows), 1, 6, 6))
        turns[..., :3, :3] = turns[..., 3:, 3:] = poses[..., :3, :3] @ self._here[:3, :3].T
        own = turns @ self._own.drift(near, other_near, self._here[:3, 3]) @ turns.swapaxes(2, 3)
        total = first + second + own + self._other.drift(far, other_far, poses[..., :3, 3])
        shifts, angles = np.einsum("abii->ab", total[..., :3, :3]), np.einsum("abii->ab", total[..., 3:, 3:])
        total[..., :3, :3] += (shifts * angles / 4)[..., None, None] * np.eye(3)  # a turn swings it on an arc
        return total


def _largest_clique(agree: Array, eligible: Array) -> Array:
    rows = np.flatnonzero(eligible)
    if agree[np.ix_(rows, rows)].all():
        return rows
    graph = pack(agree[np.ix_(rows, rows)] & ~np.eye(len(rows), dtype=bool))
    return rows[maximum_clique(graph, _CLIQUE_WORK, Budget()).members]
