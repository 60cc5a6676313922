"""The SQLite file of a keyframe store. docs/files.md describes its format."""

from __future__ import annotations

import contextlib
import os
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ..refusals import StoreError
from . import derived
from .consistency import Record
from .keyframe import Key, Keyframe, unpack_points
from .path import Station

FORMAT_VERSION = 1
APPLICATION_ID = 0x54534B46  # "TSKF"

_SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
    "CREATE TABLE keyframes (run TEXT, id INTEGER, stamp_ns INTEGER, frame TEXT, planar INTEGER, "
    "dropped_rows INTEGER, odometry BLOB, gravity BLOB, viewpoint BLOB, points BLOB, PRIMARY KEY (run, id))",
    "CREATE TABLE derived (run TEXT, id INTEGER, version INTEGER, data BLOB, PRIMARY KEY (run, id))",
    "CREATE TABLE loops (run TEXT, id INTEGER, candidate_run TEXT, candidate_id INTEGER, version INTEGER, "
    "data BLOB, accepted INTEGER, PRIMARY KEY (run, id, candidate_run, candidate_id))",
    "CREATE INDEX loops_by_candidate ON loops (candidate_run, candidate_id)",
)
_ONE = "WHERE run = ? AND id = ?"
_READABLE = f"WHERE version BETWEEN {derived.OLDEST_VERSION} AND {derived.VERSION}"
# Before Python 3.11, SQLite's errors can be told apart only by their text.
_CAUSES = {
    "is locked": "is in use by another writer; close that one, or give each its own file",
    "not a database": "is not a keyframe store",
    "is full": "cannot grow, since the disk is full; nothing that was stored before is lost",
    "I/O error": "cannot be read or written: the disk is full or faulty",
    "readonly": "is read-only",
    "unable to open": "cannot be opened; check that its folder exists and can be written to",
    "closed database": "has been closed",
    "malformed": "is damaged",
}


class KeyframeFile:
    """The writer holds SQLite's exclusive lock until it closes or dies. For one thread at a time."""

    def __init__(self, path: str | os.PathLike[str] | None, *, read_only: bool = False) -> None:
        self.name = "the keyframe store" if path is None else os.fspath(path)
        with self._explaining():
            self._db = _connect(path, read_only)
        try:
            self._check_format() if read_only else self._lock_and_create()
        except BaseException:
            self._db.close()
            raise

    def close(self) -> None:
        self._db.close()

    def copy_to(self, path: str | os.PathLike[str]) -> None:
        with self._explaining(), contextlib.closing(_connect(path, False)) as copy:
            self._db.backup(copy)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """All of it is on the disk when the outermost ends, or none of it."""
        with self._explaining():
            nested = self._db.in_transaction
        if nested:
            yield
            return
        self._run("BEGIN EXCLUSIVE")
        try:
            yield
            self._run("COMMIT")
        except BaseException:
            with self._explaining():
                self._db.rollback()
            raise

    def put(self, keyframe: Keyframe, packed_points: bytes) -> None:
        """It replaces a keyframe of the same key, with all that was derived from that one."""
        self.delete(keyframe.key)
        arrays = (keyframe.T_odom_sensor, keyframe.gravity, keyframe.viewpoint)
        self._run(
            "INSERT INTO keyframes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            *_columns(keyframe.key),
            *(keyframe.stamp_ns, keyframe.frame, keyframe.planar, keyframe.dropped_rows),
            *(None if array is None else _blob(array) for array in arrays),
            packed_points,
        )

    def renew(self, key: Key, packed_points: bytes, viewpoint: Array, stamp_ns: int) -> None:
        """Give a keyframe other points. Its frame and its loops stay."""
        values = packed_points, _blob(viewpoint), stamp_ns, *_columns(key)
        self._run(f"UPDATE keyframes SET points = ?, viewpoint = ?, stamp_ns = ? {_ONE}", *values)

    def get(self, key: Key) -> Keyframe:
        return self.reader(key)()

    def reader(self, key: Key) -> Callable[[], Keyframe]:
        """The keyframe as it is now, to be unpacked later and without the file."""
        ((_, _, stamp_ns, frame, planar, dropped, *blobs, packed),) = self._run(
            f"SELECT * FROM keyframes {_ONE}", *_columns(key)
        )

        def unpack() -> Keyframe:
            try:
                odometry, gravity, viewpoint = (None if blob is None else _array(blob) for blob in blobs)
                odometry = None if odometry is None else odometry.reshape(4, 4)
                points, rows = unpack_points(packed)
            except (zlib.error, ValueError, TypeError) as error:
                raise StoreError(f"{self.name} is damaged: keyframe {key} cannot be read") from error
            header = stamp_ns, frame, bool(planar), dropped
            return Keyframe(key.id, key.run, points, rows, odometry, gravity, viewpoint, *header)

        return unpack

    def stamps(self) -> dict[Key, int]:
        """In the order in which the keyframes were added."""
        rows = self._run("SELECT run, id, stamp_ns FROM keyframes ORDER BY rowid")
        return {_key(run, id): stamp_ns for run, id, stamp_ns in rows}

    def differences(self, keyframe: Keyframe, packed_points: bytes) -> list[str]:
        """The fields in which a keyframe, once stored, would differ from the one that has its key.

        The stamp does not count: a client that tries again may stamp the same scan anew.
        """
        stored = self.get(keyframe.key)
        given = vars(keyframe) | {"points": unpack_points(packed_points)[0]}
        names = "points", "T_odom_sensor", "gravity", "viewpoint", "frame"
        return [name for name in names if not np.array_equal(given[name], getattr(stored, name))]

    def delete(self, key: Key) -> None:
        for table in ("keyframes", "derived", "loops"):
            self._run(f"DELETE FROM {table} {_ONE}", *_columns(key))
        self._run("DELETE FROM loops WHERE candidate_run = ? AND candidate_id = ?", *_columns(key))

    def sizes(self) -> dict[Key, int]:
        """The bytes of each keyframe's points, in the order in which they were added."""
        rows = self._run("SELECT run, id, length(points) FROM keyframes ORDER BY rowid")
        return {_key(run, id): size for run, id, size in rows}

    def put_station(self, key: Key, station: Station, place: Array) -> None:
        row = *_columns(key), derived.VERSION, _blob(derived.pack_station(station, place))
        self._run("REPLACE INTO derived VALUES (?, ?, ?, ?)", *row)

    def stations(self) -> dict[Key, tuple[Station, Array]]:
        """Each with its place descriptor."""
        rows = self._run(f"SELECT run, id, version, data FROM derived {_READABLE}")
        return {
            _key(run, id): derived.unpack_station(_array(data), version) for run, id, version, data in rows
        }

    def put_loops(self, query: Key, records: list[Record]) -> None:
        """They replace the loops that this query found before."""
        self._run(f"DELETE FROM loops {_ONE}", *_columns(query))
        for _, candidate, measured, accepted, confidence in records:
            values = _blob(np.array([*derived.pack_measured(measured), confidence]))
            row = *_columns(query), *_columns(candidate), derived.VERSION, values, accepted
            self._run("INSERT INTO loops VALUES (?, ?, ?, ?, ?, ?, ?)", *row)

    def loops(self) -> Iterator[Record]:
        for *ends, version, data, accepted in self._run(f"SELECT * FROM loops {_READABLE}"):
            measured, rest = derived.unpack_measured(_array(data), version)
            assert measured is not None
            yield Record(_key(*ends[:2]), _key(*ends[2:]), measured, bool(accepted), float(rest.sum()))

    def describe(self) -> dict[str, Any]:
        """The format's version, and what each run holds."""
        names = "run", "keyframes", "with_odometry", "planar", "bytes", "loops"
        rows = self._run(
            "SELECT run, count(*), count(odometry), sum(planar), sum(length(points)), "
            "(SELECT count(*) FROM loops WHERE loops.run = keyframes.run AND accepted) "
            "FROM keyframes GROUP BY run ORDER BY run"
        )
        runs = [dict(zip(names, row, strict=True)) for row in rows]
        total = sum(run["keyframes"] for run in runs)
        return {"format_version": self._value("PRAGMA user_version"), "keyframes": total, "runs": runs}

    def _lock_and_create(self) -> None:
        self._run("PRAGMA locking_mode = EXCLUSIVE")
        self._run("PRAGMA synchronous = FULL")
        new = not self._value("SELECT count(*) FROM sqlite_master")
        if not new or self._value("PRAGMA application_id"):
            self._check_format()
        with self.transaction():
            for statement in _SCHEMA if new else ():
                self._run(statement)

    def _check_format(self) -> None:
        if self._value("PRAGMA application_id") != APPLICATION_ID:
            raise StoreError(f"{self.name} is not a keyframe store")
        if (version := self._value("PRAGMA user_version")) > FORMAT_VERSION:
            raise StoreError(
                f"{self.name} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
                "upgrade teaser_ros"
            )

    def _value(self, statement: str) -> int:
        return int(self._run(statement)[0][0])

    def _run(self, statement: str, *values: Any) -> list[Any]:
        with self._explaining():
            return self._db.execute(statement, values).fetchall()

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            causes = (cause for text, cause in _CAUSES.items() if text in str(error))
            raise StoreError(f"{self.name} {next(causes, f'cannot be used: {error}')}") from error


def is_store(path: str) -> bool:
    """By its content. A ROS 2 bag is an SQLite file too, but has another application id."""
    if not os.path.isfile(path):
        return False
    with contextlib.suppress(sqlite3.Error), contextlib.closing(_connect(path, read_only=True)) as db:
        return bool(db.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID)
    return False


def describe_store(path: str) -> dict[str, Any]:
    with contextlib.closing(KeyframeFile(path, read_only=True)) as file:
        return file.describe()


def _connect(path: str | os.PathLike[str] | None, read_only: bool) -> sqlite3.Connection:
    # A reader takes no lock, so that it can describe a store that a node is using.
    mode = "?immutable=1" if read_only else ""
    uri = ":memory:" if path is None else Path(path).expanduser().absolute().as_uri() + mode
    return sqlite3.connect(uri, 0, isolation_level=None, check_same_thread=False, uri=True)


def _columns(key: Key) -> tuple[str, int]:
    """SQLite's integers are signed, and GTSAM's symbols use the top bit."""
    return key.run, key.id - 2**64 * (key.id >= 2**63)


def _key(run: str, id: int) -> Key:
    return Key(run, id % 2**64)


def _blob(array: Array) -> bytes:
    return np.asarray(array, "<f8").tobytes()


def _array(blob: bytes) -> Array:
    return np.frombuffer(blob, "<f8").astype(np.float64)
