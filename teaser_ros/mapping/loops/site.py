"""What is derived from the keyframes of a store: each run's path, the place index, submaps and loops."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...geometry import inverse, transform_from
from ...geometry.priors import Prior
from ...scan_matching.map import Z_UP
from ...scan_matching.motion import Step, flatten, odometry_step
from ...scan_matching.place import NARROW_VIEW, guess_ups
from ...scan_matching.scan import Scan, voxel_size_for
from ...scan_matching.tracker import Tracker, any_step
from ...settings import Settings, resolve
from ..cache import CloudCache
from .consistency import Ledger, Record
from .file import KeyframeFile
from .keyframe import Key, Keyframe
from .path import Path, Station
from .places import PlaceIndex, describe_place
from .submaps import ENOUGH_POINTS, Submap, choose_members, scan_of

_NAMES = itertools.count()
_CACHE_BYTES = 100e6
_STEP_VOXEL_M = 0.4
_NARROW_STRETCH = 2.5
_AROUND_M = 10.0  # of travel
_SAME_UP = 0.9  # the cosine within which a guessed vertical may differ from that of the keyframe before


class KnownStep(NamedTuple):
    """What a mapper knows of a keyframe from tracking, so that it is not registered again."""

    step: Prior | None  # from the keyframe before, between the clouds' frames
    tracked: bool
    scan: Scan


class Site:
    """For one thread at a time. What changes the file must run in a transaction."""

    def __init__(self, file: KeyframeFile) -> None:
        self.file = file
        self.paths: dict[str, Path] = {}
        self.places, self.ledger = PlaceIndex(), Ledger()
        self.cache = CloudCache()  # a scan is under its keyframe's name, a submap under those of its members
        self.names: dict[Key, int] = {}  # in the cache; a keyframe gets a new one whenever it changes
        self._retired: set[int] = set()

    def read(self, keys: list[Key], voxel_size: float | None) -> None:
        """Fill the memory from the file, and derive again what the file lacks."""
        stations = self.file.stations()
        runs = {run: at for at, run in enumerate(dict.fromkeys(key.run for key in keys))}  # the oldest first
        for key in sorted(keys, key=lambda key: (runs[key.run], key.id)):
            if key in stations:
                self._put(key, *stations.pop(key))
            else:
                with self.file.transaction():
                    self.derive(key, voxel_size)
        for record in self.file.loops():
            self.ledger.add(record)

    def station(self, key: Key) -> Station:
        path = self.paths[key.run]
        return path.stations[path.index(key.id)]

    def neighbour(self, key: Key, direction: int) -> Key | None:
        """The run's keyframe with the next lower (-1) or higher (1) id. `key` need not be stored."""
        path = self.paths.get(key.run, Path())
        index = path.index(key.id + 1) if direction > 0 else path.index(key.id) - 1
        return Key(key.run, path.ids[index]) if 0 <= index < len(path) else None

    def rows_of(self, eligible: dict[str, Array]) -> Array:
        """The rows in the place index, from a mask over each run."""
        rows = self.places.rows
        chosen = (
            (run, id)
            for run, mask in eligible.items()
            for id in itertools.compress(self.paths[run].ids, mask.tolist())
        )
        return np.fromiter(map(rows.__getitem__, chosen), np.int64)  # type: ignore[arg-type]

    def derive(self, key: Key, voxel_size: float | None, link: KnownStep | None = None) -> None:
        """KnownStep a stored keyframe to the one before it, and describe its place."""
        keyframe, previous = self.file.get(key), self.neighbour(key, -1)
        before = None if previous is None else self.station(previous)
        position = np.zeros(3) if link else keyframe.sensor_position
        size = voxel_size or voxel_size_for(
            keyframe.points - keyframe.sensor_position, keyframe.planar, before and before.voxel_size or None
        )
        scan = link.scan if link and link.scan.voxel_size == size else scan_of(keyframe, position, size)
        up = keyframe.up if keyframe.up is not None else Z_UP if keyframe.planar else guess_ups(scan)[0]
        step, tracked, slip = *(link[:2] if link else (None, False)), 1.0
        if not link and previous and before and before.planar == keyframe.planar:
            if keyframe.up is None and up @ before.up < _SAME_UP:
                up = before.up
            step, tracked, slip = self._measure_step(previous, keyframe, scan)
        length_m = math.hypot(*step[0][:3, 3]) if step else 0.0
        known = size, up, keyframe.up is not None, keyframe.planar, position
        self.describe(key, Station(step, length_m, tracked, *known, slip, bool(link)), scan)

    def describe(self, key: Key, station: Station, scan: Scan | None = None) -> None:
        """For a keyframe whose points are new."""
        self._put(key, station, None)
        if scan:
            self.cache.get(self.names[key], _sized(station.voxel_size), lambda: scan, _CACHE_BYTES)
        self.places.put(key, describe_place(self.submap(key, station.voxel_size)))
        self._save(key)

    def remove(self, keys: list[Key]) -> None:
        relinked = set()
        for key in sorted(keys):
            self.file.delete(key)
            self.ledger.forget(key)
            relinked.add(self.neighbour(key, 1))
            self.paths[key.run].remove(key.id)
            if not self.paths[key.run]:
                del self.paths[key.run]
            self.places.remove(key)
            self._retired.add(self.names.pop(key))
        for following in relinked:
            if following is not None and following in self.names:
                self._save(following)

    def remember(self, query: Key, runs: list[str], records: list[Record]) -> None:
        """They replace what this query found in these runs before."""
        before = self.ledger.found_by(query)
        if records or before:
            records = [record for record in before if record.candidate.run not in runs] + records
            with self.file.transaction():
                self.file.put_loops(query, records)
            self.ledger.forget(query, only_as_query=True)
            for record in records:
                self.ledger.add(record)

    def is_refuted(self, loop: Record) -> bool:
        """Whether most keyframes around its two ends showed other contents, as on another floor."""
        queries, candidates = (self._around(key) for key in loop[:2])
        others = [each for key in queries for each in self.ledger.at(key) if each.candidate in candidates]
        others = [each for each in others if each[:2] != loop[:2]]
        return sum(each.confidence < 0 for each in others) > sum(each.accepted for each in others)

    def _around(self, key: Key) -> set[Key]:
        path = self.paths[key.run]
        near = np.abs(path.travel - path.travel[path.index(key.id)]) < _AROUND_M
        return {Key(key.run, path.ids[at]) for at in np.flatnonzero(near)}

    def release(self) -> set[int]:
        """Free what was cached of the keyframes that have since changed or gone, and return their names."""
        retired, self._retired = self._retired, set()
        if retired:
            self.cache.discard(
                lambda name: not retired.isdisjoint(name if isinstance(name, tuple) else [name])
            )
        return retired

    def scan(self, key: Key, voxel_size: float) -> Scan:
        def load() -> Scan:
            return scan_of(self.file.get(key), self.station(key).position, voxel_size)

        return self.cache.get(self.names[key], _sized(voxel_size), load, _CACHE_BYTES)

    def submap(self, key: Key, voxel_size: float, within: range | None = None) -> Submap:
        """In the frame of `key`'s sensor. `within` are the indices in its run that may be members, by default
        those up to itself."""
        path = self.paths[key.run]
        index = path.index(key.id)
        within = range(index + 1) if within is None else within
        # Two passes in opposite directions share surfaces only where each has looked back at the other.
        stretch = _NARROW_STRETCH if self.scan(key, voxel_size).field_of_view < NARROW_VIEW else 1.0
        members = choose_members(path, index, within[0], within[-1], stretch)
        keys = [Key(key.run, path.ids[member]) for member in members]

        def merge() -> Submap:
            parts, back = list[tuple[Array, Scan]](), inverse(path.poses[index])
            for member, member_key in zip(members, keys, strict=True):
                if sum(len(scan.dense) for _, scan in parts) < stretch * ENOUGH_POINTS:
                    parts.append((back @ path.poses[member], self.scan(member_key, voxel_size)))
            return Submap(parts, path.stations[index].up)

        name = tuple(self.names[member] for member in keys)
        return self.cache.get(name, _sized(voxel_size), merge, _CACHE_BYTES)

    def _measure_step(
        self, previous: Key, keyframe: Keyframe, scan: Scan
    ) -> tuple[Prior | None, bool, float]:
        """The step, whether the scans measured it, and the odometry's slip."""
        before, T_odom_before = self.station(previous), self.file.get(previous).T_odom_sensor
        if not scan.planar:  # scans that lie far apart must still fill each other's voxels
            scan = scan.at_size(max(scan.voxel_size, min(_STEP_VOXEL_M, 2 * scan.voxel_size)))
        tracker = Tracker(self.submap(previous, scan.voxel_size).map, np.eye(4), precise=True)
        tracker.slip, step = before.slip, Step(Prior(np.eye(4), any_step(tracker.map)), False)
        if T_odom_before is not None and keyframe.T_odom_sensor is not None:
            moved = inverse(T_odom_before @ transform_from(np.eye(3), before.position))
            moved = moved @ keyframe.T_odom_sensor @ transform_from(np.eye(3), keyframe.sensor_position)
            step = odometry_step(flatten(moved) if scan.planar else moved, scan.planar)
        tracked = tracker.measure(scan, step)
        return tracked.step.motion if tracked else None, bool(tracked and tracked.placement), tracker.slip

    def _put(self, key: Key, station: Station, place: Array | None) -> None:
        self.paths.setdefault(key.run, Path()).put(key.id, station)
        if place is not None:
            self.places.put(key, place)
        if key in self.names:
            self._retired.add(self.names[key])
        self.names[key] = next(_NAMES)

    def _save(self, key: Key) -> None:
        self.file.put_station(key, self.station(key), self.places.get(key))


def _sized(voxel_size: float) -> Settings:
    return resolve(None, {"voxel_size": voxel_size})
