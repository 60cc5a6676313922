"""Loops found by `Keyframes` on real and generated drives, at default settings; docs/slam.md has the table.

Keyframes are fed every 2 m in order. One revisits if it lies within 5 m of an earlier keyframe: of the first
run where there are two, and else of one that is at least 30 m of travel older.
"""

import argparse
import itertools
import json
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy import DATA
from benchmarks.drives import DRIVES, LASER_LOGS, load
from benchmarks.loop_drives import generated
from teaser_ros import Keyframes
from teaser_ros.geometry import apply, inverse, pose_error
from teaser_ros.geometry.priors import Prior
from teaser_ros.simulation import pose

SPACING_M, REVISIT_M, TRAVEL_M = 2.0, 5.0, 30.0
PROVED_EVERY = 12  # of the keyframes that close a loop
RIGHT, RIGHT_2D = (5.0, 1.0), (5.0, 0.5)  # degrees and metres
ELSEWHERE = pose(3000, -700, 12, 131)  # where a second run's odometry starts
OTHER_MOUNT = pose(0, 0, 0, 90, 20)
REVISITED = ("nclt", "campus", *LASER_LOGS)
GENERATED = ("warehouse-0", "warehouse-1", "garage-0", "garage-1")


class Frame(NamedTuple):
    run: str
    site: str
    points: np.ndarray
    T_world_sensor: np.ndarray
    T_odom_sensor: np.ndarray | None
    travel_m: float


def frames_of(name, scans=None, run=""):
    """`scans` names a field of the drive that lists some of its scans."""
    kind, _, seed = name.partition("-")
    drive = generated(kind, int(seed)) if seed else load(name)
    steps = np.linalg.norm(np.diff(drive.T_world_sensor[:, :3, 3], axis=0), axis=1)
    travel, frames = np.append(0, np.cumsum(steps)), []
    for index in getattr(drive, scans) if scans else range(len(travel)):
        if seed or not frames or travel[index] - frames[-1].travel_m >= SPACING_M:
            poses = drive.T_world_sensor[index], drive.T_odom_sensor[index]
            frames.append(Frame(run, name, drive.scans[index], *poses, travel[index]))
    return frames


def one_run(name):
    return [], frames_of(name)


def two_runs(name):
    later = frames_of(name, "query_scans", "second")
    moved = [frame._replace(T_odom_sensor=ELSEWHERE @ frame.T_odom_sensor) for frame in later]
    return frames_of(name, "map_scans", "first"), moved


def other_sensor(name):
    """The second run has no odometry, only the returns within 15° of level, 3 cm more noise, and a tilt."""
    (first, later), rng = two_runs(name), np.random.default_rng(0)

    def changed(frame):
        rise = np.abs(frame.points[:, 2]) / np.linalg.norm(frame.points, axis=1)
        points = frame.points[rise < np.sin(np.radians(15))]
        points = apply(inverse(OTHER_MOUNT), points + rng.normal(0, 0.03, points.shape))
        return frame._replace(
            points=points, T_world_sensor=frame.T_world_sensor @ OTHER_MOUNT, T_odom_sensor=None
        )

    return first, list(map(changed, later))


def two_sites(names):
    first, second = names.split("+")
    return frames_of(first, run="first"), frames_of(second, run="second")


CASES = {
    "one_run": (one_run, (*DRIVES, *LASER_LOGS, *GENERATED)),
    "two_runs": (two_runs, (*REVISITED, *GENERATED)),
    "other_sensor": (other_sensor, ("nclt", "campus")),
    "two_sites": (two_sites, (*map("+".join, itertools.combinations(DRIVES, 2)), "intel+csail")),
}


def revisits(stored, frames):
    """For each frame, whether it revisits."""
    earlier = stored or frames
    positions = np.array([frame.T_world_sensor[:3, 3] for frame in earlier])
    travel = np.array([frame.travel_m for frame in earlier])
    for frame in frames:
        near = np.linalg.norm(positions - frame.T_world_sensor[:3, 3], axis=1) < REVISIT_M
        old = True if stored else travel <= frame.travel_m - TRAVEL_M
        yield frame.site == earlier[0].site and bool((near & old).any())


def error_of(T_candidate_query, candidate, query):
    return pose_error(T_candidate_query, inverse(candidate.T_world_sensor) @ query.T_world_sensor)


def is_right(T_candidate_query, candidate, query):
    error = error_of(T_candidate_query, candidate, query)
    return candidate.site == query.site and bool(
        np.less(error, RIGHT if query.points[:, 2].any() else RIGHT_2D).all()
    )


def holds_truth(loop, candidate, query):
    truth = inverse(candidate.T_world_sensor) @ query.T_world_sensor
    return Prior(loop.T_candidate_query, loop.result.covariance).surprise(truth, 0) < 12.59 / 2


def measure(stored, frames):
    """`stored` is a first run, after which the file is closed and opened again."""
    known, wrong, loops, closed, seconds = [*stored, *frames], [], 0, [], np.zeros(2)
    proofs, held = [], []
    with tempfile.TemporaryDirectory() as folder:
        with Keyframes(Path(folder, "site.db")) as store:
            for id, frame in enumerate(stored):
                store.add(id, frame.points, T_odom_sensor=frame.T_odom_sensor, run=frame.run)
        with Keyframes(Path(folder, "site.db"), timeout_s=600) as store:
            for id, frame in enumerate(frames, len(stored)):
                times = [time.process_time()]
                store.add(id, frame.points, T_odom_sensor=frame.T_odom_sensor, run=frame.run)
                times.append(time.process_time())
                query = {"run": frame.run, "among": ["first"] if stored else None}
                found = store.find_loops(id, pose_certificate="never", **query)
                seconds += np.diff([*times, time.process_time()])
                if found and sum(closed) % PROVED_EVERY == 0:
                    proofs += [loop.result.pose_certificate.status for loop in store.find_loops(id, **query)]
                held += [holds_truth(loop, known[loop.candidate_id], frame) for loop in found]
                right = [is_right(loop.T_candidate_query, known[loop.candidate_id], frame) for loop in found]
                wrong += [
                    (
                        id,
                        loop.candidate_id,
                        *np.round(
                            error_of(loop.T_candidate_query, known[loop.candidate_id], frame), 1
                        ).tolist(),
                    )
                    for loop, good in zip(found, right, strict=True)
                    if not good
                ]
                loops += len(found)
                closed.append(any(right))
    revisiting = np.array(list(revisits(stored, frames)))
    add_ms, find_ms = 1000 * seconds / len(frames)
    return (
        f"{(revisiting & closed).sum()} of {revisiting.sum()} revisits closed; "
        f"{len(wrong)} of {loops} loops wrong "
        f"{wrong[:8] or ''}; CPU for a keyframe: add {add_ms:.0f} ms, find {find_ms:.0f} ms; "
        f"{proofs.count('certified')} of {len(proofs)} certified; {sum(held)} within their 95% ellipsoid"
    )


def single_scans():
    """The LiDAR pairs of the accuracy benchmark, each scan a run of its own, with no odometry or gravity."""
    counts = dict.fromkeys(["near", "closed", "different", "wrong"], 0)
    for pair in json.loads((DATA / "lidar" / "pairs.json").read_text(encoding="utf-8")):
        truth, store = pair["T_target_source"], Keyframes(timeout_s=600)
        if truth is not None and np.linalg.norm(np.array(truth)[:3, 3]) >= REVISIT_M:
            continue
        for side in ("target", "source"):
            store.add(0, np.load(DATA / "lidar" / pair[side]), run=side)
        counts["different" if truth is None else "near"] += 1
        for loop in store.find_loops(0, run="source"):
            right = truth and np.less(pose_error(loop.T_candidate_query, np.array(truth)), RIGHT).all()
            counts["closed" if right else "wrong"] += 1
    return "{closed} of {near} near pairs closed; {wrong} wrong; {different} are of different places".format(
        **counts
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="CASE[:DRIVE]", default=[*CASES, "single_scans"])
    for row in parser.parse_args().rows:
        case, _, chosen = row.partition(":")
        if case == "single_scans":
            print(f"{case}: {single_scans()}", flush=True)
            continue
        make, names = CASES[case]
        for name in chosen.split(",") if chosen else names:
            print(f"{case}:{name}: {measure(*make(name))}", flush=True)


if __name__ == "__main__":
    main()
