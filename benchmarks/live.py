"""The live mapper, with default settings: python -m benchmarks.live [ROW[:DRIVE,...] ...]"""

import argparse
import copy
import os
import tempfile
import time

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.drives import DRIVES, LASER_LOGS, load
from teaser_ros import Mapper, build_map, simulation, warm_up
from teaser_ros.geometry import apply, inverse, pose_error
from teaser_ros.mapping.building.reference import path_errors
from teaser_ros.simulation import pose


def rms(poses, truth):
    return np.sqrt(np.mean(path_errors(poses, truth).distances ** 2))


def timed_updates(mapper, scans, odometry):
    for points, each in zip(scans, odometry, strict=True):
        start = time.process_time()
        yield mapper.update(points, each), time.process_time() - start


def whole(name):
    """Beside the error of `build_map`, which benchmarks.mapping gives."""
    drive = load(name)
    with Mapper() as mapper:
        fixes, seconds = zip(*timed_updates(mapper, drive.scans, drive.T_odom_sensor), strict=True)
        built = mapper.map()
    main, tenth = built.groups == 0, len(fixes) // 10
    return (
        f"{main.sum()} of {len(main)} scans in the map, {sum(fix.accepted for fix in fixes)} accepted, "
        f"{rms(built.poses[main], drive.T_world_sensor[main]):.2f} m RMS, "
        f"{len(built.keyframes.poses)} keyframes; "
        f"median ms of the first and last tenth: {1e3 * np.median(seconds[:tenth]):.0f}, "
        f"{1e3 * np.median(seconds[-tenth:]):.0f}"
    )


def continued(name):
    """The later pass starts with its odometry at zero.

    A pose is judged against the nearest old scan's, before or after new loops have corrected that.
    """
    drive = load(name)
    first, later, truth = drive.map_scans, drive.query_scans, drive.T_world_sensor
    later = np.split(later, np.flatnonzero(np.diff(later) > 2) + 1)[0]
    with tempfile.TemporaryDirectory() as folder:
        with Mapper(f"{folder}/site.db") as mapper:
            list(timed_updates(mapper, [drive.scans[k] for k in first], drive.T_odom_sensor[first]))
            before = mapper.map()
        with Mapper(f"{folder}/site.db") as mapper:
            odometry = drive.T_odom_sensor[later]
            start = pose(*odometry[0, :3, 3], np.degrees(np.arctan2(odometry[0, 1, 0], odometry[0, 0, 0])))
            scans = [drive.scans[k] for k in later]
            fixes = [fix for fix, _ in timed_updates(mapper, scans, inverse(start) @ odometry)]
            after = mapper.map()
    old = np.flatnonzero(before.groups == 0)
    distances, nearest = cKDTree(truth[first[old], :3, 3]).query(truth[later, :3, 3])
    inside, limit = distances < (2 if name in LASER_LOGS else 5), 0.5 if name in LASER_LOGS else 1.0
    expected = before.poses[old[nearest]] @ np.linalg.inv(truth[first[old[nearest]]]) @ truth[later]
    accepted, count = np.array([fix.accepted for fix in fixes]), len(before.keyframes.poses)
    beside = cKDTree(before.keyframes.positions).query(before.poses[old[nearest], :3, 3])[1]
    corrected = after.keyframes.poses[beside] @ np.linalg.inv(before.keyframes.poses[beside]) @ expected
    errors = np.array(
        [
            min(pose_error(fix.T_map_sensor, T)[1] for T in both)
            for fix, *both in zip(fixes, expected, corrected, strict=True)
        ]
    )
    moved = np.linalg.norm(after.keyframes.positions[:count] - before.keyframes.positions, axis=1)
    return (
        f"joined after {inside[: accepted.argmax()].sum()} scans in the old map; of {inside.sum()} there, "
        f"{(inside & accepted & (errors < limit)).sum()} right and "
        f"{(inside & accepted & (errors >= limit)).sum()} "
        f"wrong; the old part moved by {np.median(moved):.2f} m, at most {moved.max():.2f}"
    )


def laps(sensor):
    """Round a hall with boxes in it, each lap on a line of its own."""
    rng, scene, sizes = np.random.default_rng(0), simulation.room(30, 24, 4), []
    for x, y in rng.uniform([-14, -11], [14, 11], (70, 2)):
        if abs(np.hypot(x / 9, y / 7) - 1) > 0.28:
            scene.add_box(x, y, 0, rng.uniform(0.4, [1.5, 1.5, 2.5]).tolist(), rng.uniform(0, 90))
    rays = {"beams": 16} if sensor == "3D" else {"beams": 1, "elevation_deg": (0, 0), "sigma": 0.01}
    with tempfile.TemporaryDirectory() as folder, Mapper(f"{folder}/site.db") as mapper:
        errors = []
        for step, angle in enumerate(np.arange(0, 20 * 360, 9.7)):
            turn, width = np.radians(angle), 1 + 0.04 * np.sin(angle / 197)
            place = pose(9 * width * np.cos(turn), 7 * width * np.sin(turn), 0.5, angle + 90)
            fix = mapper.update(simulation.scan(scene, place, columns=360, seed=step, **rays), place)
            errors.append(np.linalg.norm((fix.T_map_sensor - place)[:2, 3]) if fix.accepted else np.inf)
            sizes.append((len(mapper.atlas.store), os.path.getsize(f"{folder}/site.db") // 1000))
    early, late = sizes[len(sizes) // 10], sizes[-1]
    return f"keyframes and kB after 2 laps {early}, after 20 {late}; worst pose {max(errors):.2f} m"


def traffic(beams):
    """Cars pass in the other lane and people walk on the pavement, while the robot drives at 5 m/s."""
    street, places, scans, moving = (
        simulation.street(),
        [pose(x / 2, -1, 1.8) for x in range(-40, 40)],
        [],
        [],
    )
    for step, place in enumerate(places):
        scene, time_s = copy.deepcopy(street), step / 10
        for x in range(-10, 90, 25):
            scene.add_box(x - 8 * time_s, 1.8, 0.25, [4.3, 1.8, 1.3])
        for k, x in enumerate(range(-15, 20, 7)):
            scene.add_box(x + 1.3 * (-1) ** k * time_s, -3.2, 0, [0.4, 0.5, 1.75])
        scans.append(
            points := simulation.scan(scene, place, beams=int(beams), columns=720, reach=40, seed=step)
        )
        ranges = np.linalg.norm(points, axis=1)
        moving.append(street.ranges(place[:3, 3], points / ranges[:, None]) > ranges + 0.15)
    kept = build_map(scans, odometry=places)
    seen, moving = np.vstack(list(map(apply, kept.poses, scans))), np.concatenate(moving)
    merged, driven = kept.points(), np.abs(seen[:, 0]) < 15
    stays = cKDTree(merged).query(seen, distance_upper_bound=1)[0] < kept.resolution * 3**0.5
    ghost = cKDTree(seen[~moving]).query(merged, distance_upper_bound=1)[0] > 0.1
    before = len(np.unique(np.floor(seen[moving & driven] / kept.resolution), axis=0))
    left = np.count_nonzero(ghost & (np.abs(merged[:, 0]) < 15))
    return f"moving points gone {1 - left / before:.1%}; fixed points that stay {stays[~moving].mean():.2%}"


ROWS = {
    "whole": (whole, (*DRIVES, *LASER_LOGS)),
    "continued": (continued, ("nclt", "campus", *LASER_LOGS)),
    "laps": (laps, ("3D", "2D")),
    "traffic": (traffic, ("16", "64")),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=ROWS)
    warm_up()
    for row in parser.parse_args().rows:
        row, _, chosen = row.partition(":")
        for name in chosen.split(",") if chosen else ROWS[row][1]:
            print(f"{row}:{name}: {ROWS[row][0](name)}", flush=True)


if __name__ == "__main__":
    main()
