"""A store of 10,000 keyframes: memory, opening and queries; and the size of a real 64-beam keyframe.

The store holds the drive nclt twenty times over, under different runs: it is added once, and its rows are
copied. The queries are a new run along the same drive.
"""

import contextlib
import resource
import sqlite3
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.accuracy import DATA
from benchmarks.loops import frames_of
from teaser_ros import Keyframes, register_clouds, warm_up
from teaser_ros.mapping.loops.candidates import Candidates
from teaser_ros.mapping.loops.keyframe import Key

KEYFRAMES, QUERIES = 10_000, 60
FULL_SCANS = ("kitti00/000000", "kitti00/004413", "kitti00/000052", "kitti08/000720")


def build(path):
    frames = frames_of("nclt")
    with Keyframes(path) as store:
        for id, frame in enumerate(frames):
            store.add(id, frame.points, T_odom_sensor=frame.T_odom_sensor)
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        for table in ("keyframes", "derived"):
            columns = ", ".join(
                row[1] for row in db.execute(f"PRAGMA table_info({table})") if row[1] != "run"
            )
            for copy in range(KEYFRAMES // len(frames)):
                db.execute(
                    f"INSERT INTO {table} SELECT ?, {columns} FROM {table} WHERE run = ''", [str(copy)]
                )


def timed(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), 1000 * (time.process_time() - start)


def candidates_of(store, key):
    candidates = Candidates(store._site, key, store.runs(), 30.0, None)
    return candidates.predicted(), next(candidates.alike(), None)


def query(path):
    """In a process of its own, so that its peak of memory is the store's."""
    warm_up()
    frames, times = frames_of("nclt")[::-1][: 4 * QUERIES], []
    store, open_ms = timed(Keyframes, path, timeout_s=600)
    for id, frame in enumerate(frames):
        store.add(id, frame.points, T_odom_sensor=frame.T_odom_sensor, run="new")
        if id >= len(frames) - QUERIES:
            candidates_ms = timed(candidates_of, store, Key("new", id))[1]
            query_ms = timed(store.find_loops, id, run="new")[1]
            times.append(
                [candidates_ms, query_ms, timed(register_clouds, frame.points, frames[id - 1].points)[1]]
            )
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(f"{len(store):,} keyframes: opened in {open_ms / 1000:.2f} s of CPU; peak memory {peak_mb:.0f} MB")
    for name, column in zip(
        ("candidates", "query", "register_clouds on two scans"), np.transpose(times), strict=True
    ):
        print(f"{name}: median {np.median(column):.1f} ms, longest {column.max():.1f} ms of CPU")


def main():
    with tempfile.TemporaryDirectory() as folder:
        with Keyframes(Path(folder, "dense.db")) as store:
            for name in FULL_SCANS:
                store.add(0, np.load(DATA / "lidar" / f"{name}.npy"), run=name)
        size = Path(folder, "dense.db").stat().st_size / len(FULL_SCANS)
        print(f"A 64-beam keyframe takes {size / 1000:.0f} kB on disk", flush=True)
        build(Path(folder, "large.db"))
        subprocess.run([sys.executable, "-m", "benchmarks.loop_scale", Path(folder, "large.db")], check=True)


if __name__ == "__main__":
    query(sys.argv[1]) if sys.argv[1:] else main()
