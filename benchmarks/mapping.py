"""Maps from the real drives, laser logs and RGB-D fragments, against their reference poses.

python -m benchmarks.mapping [--rows ROW...] [--sets NAME...]
"""

import argparse
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.datasets import DATA
from benchmarks.drives import DRIVES, LASER_LOGS, load
from teaser_ros import Edge, Localizer, Settings, build_map, optimize_graph, warm_up
from teaser_ros.geometry import inverse, nearest_rotation, pose_error, rotation_from_vector, transform_from
from teaser_ros.io.tum import write_tum
from teaser_ros.mapping.building.reference import path_errors
from teaser_ros.mapping.pairing import ScanPair, StreamScan
from teaser_ros.mapping.parameters import NodeSettings
from teaser_ros.mapping.tracking import PairRegistrar

SCENES = {
    "kitchen": "7-scenes-redkitchen",
    "home": "sun3d-home_at-home_at_scan1_2013_jan_1",
    "hotel1": "sun3d-hotel_umd-maryland_hotel1",
    "hotel3": "sun3d-hotel_umd-maryland_hotel3",
}
RIGHT_DEGREES, RIGHT_METRES = 15, 0.3


def timed(function, *arguments, **keywords):
    wall, cpu = time.perf_counter(), time.process_time()
    value = function(*arguments, **keywords)
    return value, f"{time.perf_counter() - wall:.0f} s ({time.process_time() - cpu:.0f} s of CPU)"


def sizes(built):
    return np.bincount(built.groups).tolist()


@functools.cache
def map_drive(name, with_odometry):
    drive = load(name)
    odometry = drive.T_odom_sensor if with_odometry else None
    return timed(build_map, drive.scans, odometry=odometry, ordered=True, stamps_s=drive.stamps)


def drive_row(name, with_odometry=True):
    drive, (built, took) = load(name), map_drive(name, with_odometry)
    main, loops = built.groups == 0, [edge for edge in built.edges if edge.kind == "loop"]
    errors = path_errors(built.poses[main], drive.T_world_sensor[main]).distances
    print(
        f"{name}, {'with' if with_odometry else 'without'} odometry: groups {sizes(built)[:8]}, "
        f"{np.sqrt(np.mean(errors**2)):.2f} m RMS, {len(loops)} loops of which "
        f"{sum(not edge.accepted for edge in loops)} rejected, {took} for {np.ptp(drive.stamps):.0f} s",
        flush=True,
    )


def fragments_of(*scenes):
    """Their names, shuffled."""
    folder = DATA / "3dmatch"
    names = sorted(
        f"{SCENES[scene]}/{path.name}" for scene in scenes for path in (folder / SCENES[scene]).glob("*.npy")
    )
    return np.random.default_rng(0).permutation(names).tolist()


@functools.cache
def map_fragments(*scenes):
    return timed(build_map, [DATA / "3dmatch" / name for name in fragments_of(*scenes)])


def score_pairs(built, names, listing):
    """How many listed pairs are right, wrong, and left in different groups."""
    counts, place = np.zeros(3, int), {name: place for place, name in enumerate(names)}
    for pair in json.loads((DATA / "3dmatch" / listing).read_text()):
        if pair["T_target_source"] and pair["source"] in place and pair["target"] in place:
            source, target, truth = (
                place[pair["source"]],
                place[pair["target"]],
                np.array(pair["T_target_source"]),
            )
            truth[:3, :3] = nearest_rotation(truth[:3, :3])
            degrees, metres = pose_error(inverse(built.poses[target]) @ built.poses[source], truth)
            wrong = degrees > RIGHT_DEGREES or metres > RIGHT_METRES
            counts[2 if built.groups[source] != built.groups[target] else int(wrong)] += 1
    return counts


def fragment_rows(scenes):
    total = np.zeros((2, 3), int)
    for scene in scenes:
        built, took = map_fragments(scene)
        counts = [
            score_pairs(built, fragments_of(scene), name) for name in ("pairs.json", "pairs_3dlomatch.json")
        ]
        total += counts
        print(
            f"{scene}: groups {sizes(built)}; right, wrong, apart: {counts[0]} and {counts[1]}; {took}",
            flush=True,
        )
    for label, counts in zip(("3DMatch", "3DLoMatch"), total, strict=True):
        print("{}: {:.1%} right, {:.1%} wrong, {:.1%} apart".format(label, *counts / max(counts.sum(), 1)))


def mixed_row(*scenes):
    built, took = map_fragments(*scenes)
    folders = np.array([name.partition("/")[0] for name in fragments_of(*scenes)])
    mixed = sum(len(set(folders[built.groups == group])) > 1 for group in range(built.group_count))
    print(
        f"{' and '.join(scenes)}: groups {sizes(built)}, of which {mixed} mix the scenes; {took}", flush=True
    )


def planted_row(name):
    """False edges between random scans, each as sure of itself as a true one, and as short."""
    built = (map_fragments(name) if name in SCENES else map_drive(name, True))[0]
    true, rng = [edge for edge in built.edges if edge.accepted], np.random.default_rng(0)
    false, members = [], np.flatnonzero(built.groups == 0)
    for like in rng.choice(true, len(true) // 5):
        turn = rotation_from_vector([0, 0, rng.uniform(-np.pi, np.pi)])
        pose = transform_from(turn, np.zeros(3)) @ like.T_target_source
        false.append(Edge(*rng.choice(members, 2, replace=False).tolist(), pose, like.covariance))
    clean, planted = (optimize_graph(len(built.poses), edges) for edges in (true, true + false))
    moved = np.linalg.norm((clean.poses - planted.poses)[:, :3, 3], axis=1).max()
    lost, listed = map(sum, np.split(np.array([not edge.accepted for edge in planted.edges]), [len(true)]))
    print(
        f"{name}: {listed} of {len(false)} false edges listed, {lost} of "
        f"{len(true)} true ones; groups {sizes(planted)[:8]}; no scan moved by more than {moved:.3f} m",
        flush=True,
    )


def localize_row(name):
    drive = load(name)
    earlier, later = drive.map_scans, drive.query_scans
    built = build_map([drive.scans[k] for k in earlier], odometry=drive.T_odom_sensor[earlier])
    localizer = Localizer(built.points())
    fixes = [localizer.update(drive.scans[k], drive.T_odom_sensor[k]) for k in later]
    T_world_map = path_errors(built.poses, drive.T_world_sensor[earlier]).T_reference_map
    errors = [
        pose_error(T_world_map @ fix.T_map_sensor, drive.T_world_sensor[k])[1]
        for fix, k in zip(fixes, later, strict=True)
        if fix.accepted
    ]
    print(f"{name}: {len(errors)} of {len(later)} later scans accepted, the worst {max(errors):.2f} m off")


def chain_row(name, count=400):
    """As `teaser bag` and the node chain the scans under `previous_scan`."""
    drive = load(name)
    for odometry in (drive.T_odom_sensor, None):
        tracker, scans, poses = PairRegistrar(), [0], [np.eye(4)]
        for k in range(count):
            scan = StreamScan(drive.scans[k], round(drive.stamps[k] * 1e9))
            scan.T_odom_cloud = None if odometry is None else odometry[k]
            tracked = tracker.register(ScanPair(scan, None, 0), Settings(certifier="none"), NodeSettings())
            if tracked and tracked.result.accepted:
                scans.append(k)
                poses.append(tracked.T_parent_source)
        label = "without" if odometry is None else "with"
        errors = path_errors(np.array(poses), drive.T_world_sensor[scans]).distances
        print(
            f"{name}, chained {label} odometry: {len(scans)} of {count} placed, "
            f"{tracker.breaks} breaks, {np.sqrt(np.mean(errors**2)):.2f} m RMS",
            flush=True,
        )


def write_drive(name, folder):
    """The arguments with which `teaser map` reads it."""
    drive = load(name)
    (folder / "scans").mkdir()
    for k, scan in enumerate(drive.scans):
        np.save(folder / "scans" / f"{k}.npy", scan)
    for file, poses in (("odometry.tum", drive.T_odom_sensor), ("truth.tum", drive.T_world_sensor)):
        write_tum(folder / file, np.round(drive.stamps * 1e9), poses)
    return [folder / "scans", "--odometry", folder / "odometry.tum", "--reference", folder / "truth.tum"]


def growth_row(name):
    """The whole command, from its start to the written map, on a tenth of a drive and on all of it."""
    drive = load(name)
    with tempfile.TemporaryDirectory() as folder:
        words = [*write_drive(name, Path(folder)), "--output", Path(folder, "map.pcd")]
        for count in (len(drive.scans) // 10, len(drive.scans)):
            command, start = (
                [sys.executable, "-m", "teaser_ros", "map", *words, "--limit", str(count)],
                time.perf_counter(),
            )
            usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)[2]
            print(
                f"{name}, {count} scans of {np.ptp(drive.stamps[:count]):.0f} s: "
                f"{time.perf_counter() - start:.1f} s, {usage.ru_utime + usage.ru_stime:.1f} s of CPU, "
                f"{usage.ru_maxrss / 1024:.0f} MB",
                flush=True,
            )


def main():
    rows = ["drives", "no-odometry", "lasers", "fragments", "mixed", "planted", "localize", "chain", "growth"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=rows, default=rows)
    parser.add_argument("--sets", nargs="+", choices=[*DRIVES, *LASER_LOGS, *SCENES])
    arguments = parser.parse_args()

    def chosen(row, names):
        return [name for name in names if row in arguments.rows and name in (arguments.sets or names)]

    warm_up()
    for name in chosen("drives", DRIVES) + chosen("lasers", LASER_LOGS):
        drive_row(name)
    for name in chosen("no-odometry", DRIVES):
        drive_row(name, False)
    if scenes := chosen("fragments", SCENES):
        fragment_rows(scenes)
    for scenes in itertools.combinations(chosen("mixed", SCENES), 2):
        mixed_row(*scenes)
    for name in chosen("planted", ["campus", "intel", *SCENES]):
        planted_row(name)
    for name in chosen("localize", ["campus"]):
        localize_row(name)
    for name in chosen("chain", ["nclt"]):
        chain_row(name)
    for name in chosen("growth", ["nclt", "campus"]):
        growth_row(name)


if __name__ == "__main__":
    main()
