"""The mapper's back end: keyframes go into the store, loops are closed, and the graph is solved."""

from __future__ import annotations

import contextlib
import dataclasses
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..clouds.sweeps import uncropped
from ..geometry import inverse, nearest_yaw, transform_from
from ..scan_matching.scan import Scan, one_per_voxel
from ..scan_matching.search import is_same_pose
from ..settings import Settings
from .building.edges import TRACKED, Edge
from .building.graph import PoseGraph, chain_poses, members_of, solve_graph
from .building.scans import Progress, no_progress
from .drive import START, Placed
from .keyframes import Keyframes
from .loops.graph import StoredGraph, graph_of
from .loops.joins import false_joins
from .loops.keyframe import Key, make_keyframe, pack_points
from .loops.renewal import find_twin
from .loops.search import Loop
from .loops.site import KnownStep
from .loops.submaps import MOST_MEMBERS

_SEARCH_EVERY = 2  # submaps overlap so much that searching every keyframe for loops adds nothing
_POINTS_PER_VOXEL_EDGE = 4  # that a 3D keyframe keeps
_SOLVE_EVERY = 1 / 150  # of the keyframes: so many come between two optimisations, unless a loop joins parts
_AT_ENDS = 4  # keyframes at each end of a segment that are searched again; between them, one in this many
_ENOUGH_JOINS = 10  # loops from a group to the largest


class NewKeyframe(NamedTuple):
    number: int
    placed: Placed
    scan: Scan
    up: Array | None
    stamp_ns: int | None


class Atlas:
    """For one thread at a time. Any may read `corrections`, which is replaced and never changed."""

    def __init__(self, store: Keyframes, settings: Settings) -> None:
        self.store = store
        self._settings = dataclasses.replace(uncropped(settings), pose_certificate="never")
        self.timeouts = 0  # of searches for loops
        # For the runs in the stored map's frame: from their tracked poses to that frame.
        self.corrections: dict[str, Array] = {}
        self.renewed: dict[Key, tuple[Key, Array]] = {}  # where a keyframe went, and its pose there
        self._anchor: Key | None = None  # the keyframe that fixes the stored map's frame
        self._poses: dict[Key, Array] = {}  # in that frame
        self._latest: dict[str, tuple[Key, Array]] = {}  # each run's last keyframe, and its tracked pose
        self._recent: deque[Key] = deque()
        self._added = self._solved_at = 0
        self._stale = False
        self._tests: dict[tuple, bool] = {}  # of the joins, kept from one solution to the next

    def add(self, new: NewKeyframe, search: bool = True) -> list[Loop]:
        """Store a keyframe with its tracked step, and find its loops."""
        placed, scan, key = new.placed, new.scan, Key(new.placed.run, new.number)
        rows = one_per_voxel(scan.cloud, scan.voxel_size / _POINTS_PER_VOXEL_EDGE)
        gravity, sensor = None if new.up is None else -new.up, scan.sensor if scan.sensor.any() else None
        given = placed.pose, gravity, sensor, new.stamp_ns or 0, ""
        keyframe = make_keyframe(key, scan.cloud if scan.planar else scan.cloud[rows], *given, self._settings)
        keyframe = dataclasses.replace(
            keyframe, planar=scan.planar, rows=keyframe.rows if scan.planar else rows[keyframe.rows]
        )
        link = KnownStep(None if placed.how == START else placed.step, placed.how == TRACKED, scan)
        self.store.put(keyframe, pack_points(keyframe.points, keyframe.rows), self._settings, link)
        self._added, self._latest[key.run] = self._added + 1, (key, placed.pose)
        lost = self._anchor is not None and key.run not in self.corrections
        if search and (self._added % _SEARCH_EVERY == 0 or placed.how == START or lost):
            return self._find_loops(key)
        return []

    def add_live(self, new: NewKeyframe, search: bool) -> None:
        """The same, and keep the poses and the stored scans up to date."""
        key, loops = Key(new.placed.run, new.number), self.add(new, search)
        if key.run in self.corrections:
            self._poses[key] = self.corrections[key.run] @ new.placed.pose
        self._stale |= any(self._moves_the_map(key, loop, new.scan) for loop in loops)
        waited = self._added - self._solved_at > _SOLVE_EVERY * len(self._poses)
        if self._anchor is None or (self._stale and (waited or key not in self._poses)):
            self.optimise()
        self._recent.append(key)
        if len(self._recent) > MOST_MEMBERS + 1:
            self._renew(self._recent.popleft())

    def retire(self, run: str) -> None:
        """Drop a run that has ended at one untied keyframe. If it was the whole map, that begins anew."""
        key = self._latest[run][0]
        if self.store.ids(run) == [key.id] and (key not in self._poses or len(self._poses) == 1):
            self.store.remove(run=run)
            self._recent = deque(each for each in self._recent if each != key)
            del self._latest[run]
            if key == self._anchor:
                self._anchor, self._poses, self.corrections = None, {}, {}
                self.optimise()

    def finish(self) -> None:
        while self._recent:
            self._renew(self._recent.popleft())

    def optimise(self) -> None:
        graph, solved = self.solve()
        if graph.keys:
            sizes, self._stale, self._solved_at = np.bincount(solved.groups), False, self._added
            if self._anchor is None:  # the part that was the map when it was made, unless that is small
                self._anchor = graph.keys[int(np.argmax(2 * sizes[solved.groups] >= sizes.max()))]
            members = np.flatnonzero(solved.groups == solved.groups[graph.keys.index(self._anchor)])
            self._poses = {graph.keys[node]: solved.poses[node] for node in members.tolist()}
            self.corrections = {
                run: self._poses[key] @ inverse(pose)
                for run, (key, pose) in self._latest.items()
                if key in self._poses
            }

    def graph(self) -> StoredGraph:
        with self.store.reading() as site:
            return graph_of(site, list(site.paths))

    def solve(
        self,
        graph: StoredGraph | None = None,
        count: int = 0,
        extra: Sequence[Edge] = (),
    ) -> tuple[StoredGraph, PoseGraph]:
        """Group 0 is the stored map. `extra` edges may join `count` further nodes, after the keyframes.

        Joins are undone that the rest of the two parts contradicts.
        """
        graph = graph or self.graph()
        edges, count = [*graph.edges, *extra], len(graph.keys) + count
        solved = solve_graph(count, edges, graph.ups)
        with self.store.reading() as site:
            if false := false_joins(site, graph.keys, solved, self._tests):
                again = solve_graph(
                    count, [each for at, each in enumerate(edges) if at not in false], graph.ups
                )
                judged = iter(again.edges)
                listed = (each.rejected() if at in false else next(judged) for at, each in enumerate(edges))
                solved = again._replace(edges=tuple(listed))
            for members in filter(lambda members: members[0] < len(graph.keys), members_of(solved.groups)):
                key, first = graph.keys[members[0]], solved.poses[members[0]]
                given = site.file.get(key).T_odom_sensor
                if given is not None:  # the first keyframe lies where the odometry had it, and z stays up
                    given = given @ transform_from(np.eye(3), site.station(key).position)
                    turn = given[:3, :3] @ first[:3, :3].T
                    turn = turn if site.station(key).planar else nearest_yaw(turn)
                    frame = transform_from(turn, given[:3, 3] - turn @ first[:3, 3])
                    solved.poses[members] = frame @ solved.poses[members]
        main = solved.groups[graph.keys.index(self._anchor)] if self._anchor else 0
        groups = np.where(solved.groups == main, 0, solved.groups + (solved.groups < main))
        return graph, solved._replace(groups=groups)

    def join_parts(self, progress: Progress = no_progress) -> None:
        """Search the smaller groups' keyframes again, now that the store holds all that came after them."""
        graph = self.graph()
        groups = chain_poses(len(graph.keys), graph.edges)[1]
        group_of = {key.run: int(group) for key, group in zip(graph.keys, groups, strict=True)}
        queries, found = list[Key](), Counter[int]()
        for run in filter(group_of.__getitem__, group_of):  # a break is most often mended at a segment's ends
            ids = self.store.ids(run)
            queries += [Key(run, id) for id in sorted({*ids[:_AT_ENDS], *ids[::_AT_ENDS], *ids[-_AT_ENDS:]})]
        for done, key in enumerate(queries, 1):
            if found[group := group_of[key.run]] < _ENOUGH_JOINS:
                loops = self._find_loops(key, [run for run, other in group_of.items() if other != group])
                found[group] += sum(group_of[loop.candidate_run] == 0 for loop in loops)
            progress("joining", done, len(queries))

    def _find_loops(self, key: Key, among: list[str] | None = None) -> list[Loop]:
        with contextlib.suppress(TimeoutError):
            return self.store.find_loops(key.id, run=key.run, among=among, settings=self._settings)
        self.timeouts += 1
        return []

    def _moves_the_map(self, key: Key, loop: Loop, scan: Scan) -> bool:
        ends = [self._poses.get(each) for each in (Key(loop.candidate_run, loop.candidate_id), key)]
        if ends[0] is None or ends[1] is None:
            return ends[0] is not None or ends[1] is not None
        return not is_same_pose(scan, ends[1], ends[0] @ loop.T_candidate_query, 0.5)

    def _renew(self, key: Key) -> None:
        with self.store.reading() as site:
            twin = find_twin(site, key, self._poses) if key in self._poses else None
        if twin:
            self.store.renew(twin[0], key, twin[1])
            self.renewed[key] = twin
            del self._poses[key]
