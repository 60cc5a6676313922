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
from ...kernels.bitsets import pack
from ...solver.clique import maximum_clique
from ...verdict.loops import LOOP_THRESHOLDS, LoopSupport, cycle_closes, cycle_is_tight
from .keyframe import Key
from .path import Motion, Path

_MOST_WITNESSES = 30  # for each run: the loops nearest to the query along its path
_CLIQUE_WORK = 1_000_000


class Record(NamedTuple):
    """A loop whose surfaces agree. One that was not accepted alone may still be confirmed by later ones."""

    query: Key
    candidate: Key
    motion: Motion  # T_candidate_query
    accepted: bool

    def reversed(self) -> Record:
        return Record(
            self.candidate, self.query, self.motion._replace(pose=inverse(self.motion.pose)), self[3]
        )


class Ledger:
    """The loops that have been found, under both of their ends."""

    def __init__(self) -> None:
        self._by_end: dict[Key, dict[tuple[Key, Key], Record]] = defaultdict(dict)

    def add(self, record: Record) -> None:
        for end in record[:2]:
            self._by_end[end][record.query, record.candidate] = record

    def found_by(self, query: Key) -> list[Record]:
        return [record for record in self._by_end.get(query, {}).values() if record.query == query]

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
                if far_end != query and len(found[far_end.run]) < _MOST_WITNESSES:
                    found[far_end.run].append(record if record.query == key else record.reversed())
        return found


class Route(NamedTuple):
    """A way from the query to a segment of a run: through one loop, or along the query's own path."""

    near: int  # the index in the query's run at which it leaves
    far: int  # the index in the other run at which it arrives
    T_far_near: Array  # between the frames of the two segments' poses
    shift_variance: float
    turn_variance: float
    record: Record | None  # None for the query's own path

    @property
    def trusted(self) -> bool:
        return self.record is None or self.record.accepted


class Routes:
    """All the ways from one query to the keyframes of one run."""

    def __init__(self, query: Key, own: Path, run: str, other: Path, records: list[Record]) -> None:
        self._own, self._other, self._index = own, other, own.index(query.id)
        self.all = [Route(self._index, self._index, np.eye(4), 0.0, 0.0, None)] if run == query.run else []
        self.all += map(self._route, records)

    def to(self, candidate: int) -> Iterator[Route]:
        segments = self._other.segments
        return (route for route in self.all if segments[route.far] == segments[candidate])

    def position(self, route: Route) -> Array:
        """Where a route puts the query, among the other run's poses."""
        return (route.T_far_near @ self._own.poses[self._index])[:3, 3]

    def predict(self, route: Route, candidate: int) -> Motion:
        """`T_candidate_query` by this route."""
        pose = route.T_far_near @ self._own.poses[self._index]
        direct = Route(self._index, candidate, route.T_far_near, 0.0, 0.0, None)
        shift, turn = self._cycle_variances([route], [direct])
        return Motion(inverse(self._other.poses[candidate]) @ pose, shift.item(), turn.item())

    def expect(self, candidate: int) -> Motion | None:
        """The surest prediction from the odometry and the accepted loops."""
        routes = [route for route in self.to(candidate) if route.trusted]
        if not routes:
            return None
        direct = Route(self._index, candidate, np.eye(4), 0.0, 0.0, None)
        return self.predict(routes[self._cycle_variances(routes, [direct])[0].argmin()], candidate)

    def agree(self, first: Record, second: Record) -> bool:
        """Whether two loops can both be right."""
        routes = self._route(first), self._route(second)
        apart = self._other.segments[routes[0].far] != self._other.segments[routes[1].far]
        return bool(apart or self._cycles(list(routes))[0][0, 1])

    def support(self, record: Record, voxel_size: float) -> LoopSupport:
        own = self._route(record)
        routes = [own, *self.to(own.far)]
        closes, shift, turn = self._cycles(routes)
        loops = np.array([False] + [route.record is not None for route in routes[1:]])
        trusted = np.array([route.trusted for route in routes])
        tight = cycle_is_tight(shift[0], turn[0], voxel_size)
        confirming = [routes[at] for at in _largest_clique(closes, loops & closes[0] & tight)]
        travel = self._own.travel
        apart_m = [abs(travel[route.near] - travel[self._index]) for route in confirming]
        return LoopSupport(
            len(confirming),
            max(apart_m, default=0.0),
            len(_largest_clique(closes, loops & trusted & ~closes[0])),
            bool((~loops & ~closes[0]).any()),
            sum(each <= LOOP_THRESHOLDS.nearby_m for each in apart_m),
        )

    def _route(self, record: Record) -> Route:
        near, far = self._own.index(record.query.id), self._other.index(record.candidate.id)
        T_far_near = self._other.poses[far] @ record.motion.pose @ inverse(self._own.poses[near])
        return Route(near, far, T_far_near, *record.motion[1:], record)

    def _cycles(self, routes: list[Route]) -> tuple[Array, Array, Array]:
        """For every two routes: whether their cycle closes, and its variances of shift and turn."""
        poses = np.array([route.T_far_near for route in routes]) @ self._own.poses[self._index]
        shifts = np.linalg.norm(poses[:, None, :3, 3] - poses[:, :3, 3], axis=2)
        traces = np.einsum("aij,bij->ab", poses[:, :3, :3], poses[:, :3, :3])
        shift, turn = self._cycle_variances(routes, routes)
        closes = cycle_closes(shifts, np.arccos(np.clip((traces - 1) / 2, -1, 1)), shift, turn)
        return closes & closes.T, shift, turn

    def _cycle_variances(self, rows: list[Route], columns: list[Route]) -> tuple[Array, Array]:
        """Of the query's pose, round the cycle that each route of `rows` forms with each of `columns`."""
        here = self._own.poses[self._index, :3, 3]
        there = np.array([self.position(route) for route in rows])[:, None]
        sides = []
        for routes in (rows, columns):
            near, far, _, shift, turn = map(np.array, list(zip(*routes, strict=True))[:5])
            arms = ((self._own.poses[near, :3, 3] - here) ** 2).sum(axis=1)
            sides.append((near, far, shift + arms * turn, turn))
        (near, far, shift, turn), second = [part[:, None] for part in sides[0]], sides[1]
        own, other = self._own.drift(near, second[0], here), self._other.drift(far, second[1], there)
        return shift + second[2] + own[0] + other[0], turn + second[3] + own[1] + other[1]


def _largest_clique(agree: Array, eligible: Array) -> Array:
    rows = np.flatnonzero(eligible)
    if agree[np.ix_(rows, rows)].all():
        return rows
    graph = pack(agree[np.ix_(rows, rows)] & ~np.eye(len(rows), dtype=bool))
    return rows[maximum_clique(graph, _CLIQUE_WORK, Budget()).members]
