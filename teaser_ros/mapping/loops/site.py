"""What is derived from the keyframes of a store: each run's path, the place index and the submaps."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...budget import Budget
from ...geometry import inverse
from ...settings import Settings, resolve
from ...verdict.loops import LOOP_THRESHOLDS
from ..cache import CloudCache
from .alignment import SubmapPair
from .keyframe import Key, Keyframe
from .path import STATION_VALUES, Path, Station
from .places import PlaceIndex, describe_place
from .steps import measure_step, odometry_between
from .submaps import ENOUGH_POINTS, Submap, View, choose_members, known_up, may_be_upside_down, voxel_size_for

DERIVED_VERSION = 2  # raise it when steps or descriptors change their meaning: stored ones are then rebuilt
_NAMES = itertools.count()
_CACHE_BYTES = 70e6


class Site:
    """For one thread at a time."""

    def __init__(self, load: Callable[[Key], Keyframe]) -> None:
        self.load = load
        self.paths: dict[str, Path] = {}
        self.places = PlaceIndex()
        self.cache = CloudCache()  # a view is under its keyframe's name, a submap under those of its members
        self.names: dict[Key, int] = {}  # in the cache; a keyframe gets a new one whenever it changes
        self._retired: set[int] = set()

    def station(self, key: Key) -> Station:
        path = self.paths[key.run]
        return path.stations[path.index(key.id)]

    def neighbour(self, key: Key, direction: int) -> Key | None:
        """The run's keyframe with the next lower (-1) or higher (1) id. `key` need not be stored."""
        path = self.paths.get(key.run, Path())
        index = path.index(key.id + 1) if direction > 0 else path.index(key.id) - 1
        return Key(key.run, path.ids[index]) if 0 <= index < len(path) else None

    def saved(self, key: Key) -> Array:
        return np.concatenate([self.station(key).to_array(), self.places.get(key)])

    def restore(self, key: Key, saved: Array) -> None:
        self._put(key, Station.from_array(saved), saved[STATION_VALUES:])

    def rows_of(self, eligible: dict[str, Array]) -> Array:
        """The rows in the place index, from a mask over each run."""
        rows = self.places.rows
        chosen = (
            (run, id)
            for run, mask in eligible.items()
            for id in itertools.compress(self.paths[run].ids, mask.tolist())
        )
        return np.fromiter(map(rows.__getitem__, chosen), np.int64)  # type: ignore[arg-type]

    def _put(self, key: Key, station: Station, place: Array) -> None:
        self.paths.setdefault(key.run, Path()).put(key.id, station)
        self.places.put(key, place)
        if key in self.names:
            self._retired.add(self.names[key])
        self.names[key] = next(_NAMES)

    def remove(self, key: Key) -> None:
        self.paths[key.run].remove(key.id)
        if not self.paths[key.run]:
            del self.paths[key.run]
        self.places.remove(key)
        self._retired.add(self.names.pop(key))

    def release(self) -> set[int]:
        """Free what was cached of the keyframes that have since changed or gone, and return their names."""
        retired, self._retired = self._retired, set()
        if retired:
            self.cache.discard(
                lambda name: not retired.isdisjoint(name if isinstance(name, tuple) else [name])
            )
        return retired

    def derive(self, keyframe: Keyframe, voxel_size: float | None) -> None:
        """Link a stored keyframe to the one before it, and describe its place."""
        key, previous = keyframe.key, self.neighbour(keyframe.key, -1)
        before = None if previous is None else self.station(previous)
        size = voxel_size or voxel_size_for(keyframe, before.voxel_size if before else None)
        up, step = known_up(keyframe), None
        slip = LOOP_THRESHOLDS.first_slip_2d if keyframe.planar else LOOP_THRESHOLDS.first_slip
        scan = Submap.of([(np.eye(4), View.of(keyframe, size))], size, up)
        if previous is not None and before is not None and before.planar == keyframe.planar:
            target = self.submap(previous, size)
            if up is None and scan.level[2] @ target.level[2] < 0.9:  # a sensor tilts little in one step
                scan = scan.levelled(target.level[2])
            odometry = odometry_between(self.load(previous), keyframe)
            step, slip = measure_step(SubmapPair(scan, target, Budget()), odometry, before.slip)
        station = Station(
            step, size, scan.level[2], up is not None, keyframe.planar, keyframe.sensor_position, slip
        )
        self._put(key, station, describe_place(scan))
        self.places.put(key, describe_place(self.submap(key, size)))

    def submap(self, key: Key, voxel_size: float, within: range | None = None) -> Submap:
        """In the frame of `key`'s sensor. `within` are the indices in its run that may be members, by default
        those up to itself."""
        path = self.paths[key.run]
        index = path.index(key.id)
        within = range(index + 1) if within is None else within
        members = choose_members(path, index, within[0], within[-1])
        station, keys = path.stations[index], [Key(key.run, path.ids[member]) for member in members]

        def merge() -> Submap:
            views: list[tuple[Array, View]] = []
            for member, member_key in zip(members, keys, strict=True):
                if sum(len(view.points) for _, view in views) < ENOUGH_POINTS:
                    pose = inverse(path.poses[index]) @ path.poses[member]
                    views.append((pose, self._view(member_key, voxel_size)))
            return Submap.of(views, voxel_size, station.up if station.up_is_known else None)

        name = tuple(self.names[member] for member in keys)
        return self.cache.get(name, _sized(voxel_size), merge, _CACHE_BYTES)

    def orientations(self, key: Key, submap: Submap) -> list[Submap]:
        """The submap, and the same the other way up where nothing says which is right."""
        doubtful = (
            not self.station(key).up_is_known and not submap.cloud.planar and may_be_upside_down(submap)
        )
        return [submap, submap.levelled(-submap.level[2])] if doubtful else [submap]

    def _view(self, key: Key, voxel_size: float) -> View:
        return self.cache.get(
            self.names[key], _sized(voxel_size), lambda: View.of(self.load(key), voxel_size), _CACHE_BYTES
        )


def _sized(voxel_size: float) -> Settings:
    return resolve(None, {"voxel_size": voxel_size})
