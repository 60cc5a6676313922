"""A store of keyframes that finds its own loops. docs/slam.md tells how to use it."""

from __future__ import annotations

import contextlib
import math
import os
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..arrays import Array
from ..budget import Budget
from ..errors import InputError
from ..geometry import apply
from ..registration import register_clouds
from ..registration.inputs import CLOUD_KERNELS, SOLVER_KERNELS, start_budget
from ..result import Reason, Result
from ..settings import Settings, Spec, resolve
from ..verdict.preconditions import is_empty
from .cache import CloudCache
from .loops.candidates import Candidates
from .loops.file import KeyframeFile
from .loops.keyframe import Key, Keyframe, as_key, as_run, make_keyframe, pack_points
from .loops.pairs import KeyframePair, prepare_pair
from .loops.search import Loop, search_loops
from .loops.site import KnownStep, Site
from .parameters import MEGABYTE, MIN_LOOP_TRAVEL_M
from .refusals import EVICTED_KEYFRAME, ID_IN_USE, UNKNOWN_KEYFRAME, KeyframeError, StoreError

_REMEMBERED_EVICTIONS = 100_000
_RUNS_NAMED = 5  # in a message
_MIN_TRAVEL = Spec("min_travel_m", float, MIN_LOOP_TRAVEL_M, "", at_least=0)


class Added(NamedTuple):
    replaced: bool  # whether the run already had a keyframe with this id
    evicted: list[Key]  # those that made room for it


class Keyframes:
    """Keyframes in one SQLite file, or with no path in memory. Calls from several threads take turns.

    A run is one drive of one robot, and its ids rise along that drive. Lengths are in metres. Any field of
    `Settings` is a keyword, here and in each call.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None = None, *, settings: Settings | None = None, **changes: Any
    ) -> None:
        self.settings = resolve(settings, changes)
        self.path = path
        self.cache = CloudCache()  # of the keyframes that are registered by name
        self.nbytes = 0  # of the stored points
        self._lock = threading.RLock()
        self._sizes: OrderedDict[Key, int] = OrderedDict()  # the least recently used first
        self._evicted: OrderedDict[Key, None] = OrderedDict()
        self._file = KeyframeFile(path)
        try:
            self._read()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Keyframes:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return len(self._sizes)

    def close(self) -> None:
        with self._lock:
            self._file.close()

    def add(
        self,
        id: int,
        points: ArrayLike,
        *,
        T_odom_sensor: ArrayLike | None = None,
        run: str = "",
        gravity: ArrayLike | None = None,
        viewpoint: ArrayLike | None = None,
        stamp_ns: int = 0,
        frame: str = "",
        replace: bool = False,
        max_bytes: float = math.inf,
        settings: Settings | None = None,
        **changes: Any,
    ) -> Added:
        """Store a scan of (N, 3) or (N, 2) points. Once this returns, it survives a crash; if it raises,
        nothing has changed.

        A scan with too few usable points raises `KeyframeError`. So does an id under which the run holds a
        different keyframe, unless `replace` is set. Adding the same keyframe again changes nothing.
        `T_odom_sensor` is the pose of the points' frame in one with z up. Gravity and the viewpoint are as in
        `register_clouds`. Beyond `max_bytes` of stored points, the least recently used are evicted.
        """
        key, settings = as_key(id, run), resolve(settings or self.settings, changes)
        keyframe = make_keyframe(key, points, T_odom_sensor, gravity, viewpoint, stamp_ns, frame, settings)
        if is_empty(keyframe.points):
            message = f"Keyframe {key} has too few usable points to store."
            raise KeyframeError(Reason.TOO_FEW_POINTS.value, message)
        packed = pack_points(keyframe.points, keyframe.rows)
        if len(packed) > max_bytes:
            raise InputError(
                f"the keyframe takes {len(packed) / MEGABYTE:.2g} MB, "
                f"more than max_keyframe_mb = {max_bytes / MEGABYTE:g}"
            )
        with self._lock:
            stored = key in self._sizes
            if stored and not replace:
                self._check_same(keyframe, packed)
                return Added(True, [])
            with self._changing():
                self.put(keyframe, packed, settings, None)
                return Added(stored, self._evict(max_bytes))

    def find_loops(
        self,
        id: int,
        *,
        run: str = "",
        among: Iterable[str] | None = None,
        include_refused: bool = False,
        min_travel_m: float = MIN_LOOP_TRAVEL_M,
        settings: Settings | None = None,
        budget: Budget | None = None,
        **changes: Any,
    ) -> list[Loop]:
        """The accepted loops of a stored keyframe, best first. They are remembered, to check later ones.

        `among` names the runs to search, by default all. Keyframes within `min_travel_m` of the query along
        its own run are left out. With `include_refused`, the candidates that were tried and refused follow.
        A deadline raises `TimeoutError`, since a loop is not safe until its rivals have been tried.
        """
        key, settings = as_key(id, run), resolve(settings or self.settings, changes)
        min_travel_m = _MIN_TRAVEL.checked(min_travel_m)
        with self._lock:
            self._use(key)
            runs = self._runs_among(among)
            budget = start_budget(
                budget, resolve(settings, {"certifier": "none"}), *SOLVER_KERNELS, *CLOUD_KERNELS
            )
            candidates = Candidates(self._site, key, runs, min_travel_m, settings.voxel_size)
            loops, records = search_loops(candidates, settings, budget)
            self._site.remember(key, runs, records)
        return [loop for loop in loops if include_refused or loop.result.accepted]

    def register(
        self,
        id: int,
        candidate_id: int,
        *,
        run: str = "",
        candidate_run: str | None = None,
        prior: ArrayLike | None = None,
        prior_covariance: ArrayLike | None = None,
        **changes: Any,
    ) -> Result:
        """`register_clouds` from one keyframe to another that you chose, by default of the same run."""
        pair = self.prepare_pair(id, candidate_id, run, candidate_run, resolve(self.settings, changes))
        known = {"prior": prior, "prior_covariance": prior_covariance, **pair.arguments}
        return pair.in_given_rows(register_clouds(**known, settings=pair.settings))

    def prepare_pair(
        self,
        id: int,
        candidate_id: int,
        run: str = "",
        candidate_run: str | None = None,
        settings: Settings | None = None,
        cancel: threading.Event | None = None,
    ) -> KeyframePair:
        """The first half of `register`, which no deadline covers."""
        keys = as_key(id, run), as_key(candidate_id, run if candidate_run is None else candidate_run)
        if keys[0] == keys[1]:
            raise InputError(f"keyframe {keys[1]} is the query itself, which would close a false loop")
        with self._lock:
            keyframes = [self._file.get(self._use(key)) for key in keys]
            names = [self._site.names[key] for key in keys]
        return prepare_pair(keyframes, names, self.cache, settings or self.settings, cancel)

    def get(self, id: int, *, run: str = "") -> Keyframe:
        """A keyframe's thinned `points` and its `T_odom_sensor`, with all else that it was added with."""
        with self._lock:
            return self._file.get(self._use(as_key(id, run)))

    def runs(self) -> list[str]:
        with self._lock:
            return sorted(self._site.paths)

    def ids(self, run: str = "") -> list[int]:
        """In ascending order."""
        with self._lock:
            return list(self._site.paths[run].ids) if run in self._site.paths else []

    def remove(self, ids: Iterable[int] | None = None, *, run: str = "") -> list[int]:
        """Remove these keyframes of a run, or all of them; returns the ids that were stored."""
        keys = None if ids is None else [as_key(id, run) for id in ids]
        with self._changing():
            if keys is None:
                keys = [key for key in (*self._sizes, *self._evicted) if key.run == run]
            removed = [key for key in dict.fromkeys(keys) if key in self._sizes]
            self._delete(removed)
            for key in keys:
                self._evicted.pop(key, None)
        return [key.id for key in removed]

    @contextlib.contextmanager
    def reading(self) -> Iterator[Site]:
        """For the mapper, as are the next two."""
        with self._lock:
            yield self._site

    def put(self, keyframe: Keyframe, packed: bytes, settings: Settings, link: KnownStep | None) -> None:
        key = keyframe.key
        with self._changing():
            self._file.put(keyframe, packed)
            self._site.ledger.forget(key)
            self._resize(key, len(packed))
            self._site.derive(key, settings.voxel_size, link)
            if following := self._site.neighbour(key, 1):
                self._site.derive(following, settings.voxel_size)

    def renew(self, old: Key, new: Key, T_old_new: Array) -> None:
        """Move the points of `new` into `old`, which keeps its place in the graph, and remove `new`."""
        with self._changing():
            keyframe = self._file.get(new)
            packed = pack_points(apply(T_old_new, keyframe.points), keyframe.rows)
            self._file.renew(old, packed, apply(T_old_new, keyframe.sensor_position), keyframe.stamp_ns)
            self._resize(old, len(packed))
            self._delete([new])
            self._site.describe(old, self._site.station(old))

    def _read(self) -> None:
        self._sizes = OrderedDict(self._file.sizes())
        self.nbytes = sum(self._sizes.values())
        self._site = Site(self._file)
        self._site.read(list(self._sizes), self.settings.voxel_size)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        """If the file is rolled back, the memory follows it."""
        with self._lock:
            try:
                with self._file.transaction():
                    yield
            except BaseException:
                self.cache.keep_only(())
                with contextlib.suppress(StoreError):
                    self._read()
                raise
            if retired := self._site.release():
                self.cache.discard(retired.__contains__)

    def _check_same(self, keyframe: Keyframe, packed: bytes) -> None:
        """A SLAM system that restarts counts from 0 again, and must not overwrite its earlier drive."""
        if differing := self._file.differences(keyframe, packed):
            message = (
                f"Keyframe {keyframe.key} is already stored, and differs in {', '.join(differing)}. "
                "Give a new drive its own run, or set replace to overwrite the stored keyframe."
            )
            raise KeyframeError(ID_IN_USE, message)
        self._use(keyframe.key)

    def _use(self, key: Key) -> Key:
        if key in self._evicted:
            message = f"Keyframe {key} was evicted; add it again, or raise max_keyframe_mb."
            raise KeyframeError(EVICTED_KEYFRAME, message)
        if key not in self._sizes:
            raise KeyframeError(UNKNOWN_KEYFRAME, self._explain_unknown(key))
        self._sizes.move_to_end(key)
        return key

    def _explain_unknown(self, key: Key) -> str:
        """The usual mistake is to name the run when adding a keyframe, and not when asking for it."""
        runs = [run for run in self.runs() if Key(run, key.id) in self._sizes]
        if not runs:
            return f"There is no keyframe {key}; add it first."
        own, *others = (f"run {run!r}" if run else "the default run" for run in (key.run, *runs))
        listed = ", ".join(others[:_RUNS_NAMED]) + (" and more" if len(others) > _RUNS_NAMED else "")
        return f"There is no keyframe {key.id} in {own}, but there is in {listed}; name its run."

    def _runs_among(self, among: Iterable[str] | None) -> list[str]:
        if among is None:
            return self.runs()
        runs = list(dict.fromkeys(map(as_run, [among] if isinstance(among, str) else among)))
        for run in runs:
            if run not in self._site.paths:
                raise InputError(f"there is no run {run!r}; the store has {self.runs()[:20]}")
        return runs

    def _resize(self, key: Key, size: int) -> None:
        self.nbytes += size - self._sizes.pop(key, 0)
        self._sizes[key] = size
        self._evicted.pop(key, None)

    def _delete(self, keys: list[Key]) -> None:
        self._site.remove(keys)
        self.nbytes -= sum(map(self._sizes.pop, keys))

    def _evict(self, max_bytes: float) -> list[Key]:
        evicted: list[Key] = []
        while self.nbytes > max_bytes:
            evicted.append(next(iter(self._sizes)))
            self._delete(evicted[-1:])
            self._evicted[evicted[-1]] = None
        while len(self._evicted) > _REMEMBERED_EVICTIONS:
            self._evicted.popitem(last=False)
        return evicted
