"""The localizer on the real drives and on generated repeating scenes, with default settings.

`python -m benchmarks.localization` prints a line for each row as it is measured.
"""

import argparse
import functools
import json

import numpy as np
from scipy.spatial import cKDTree

import teaser_ros
from benchmarks import drives, scenes
from benchmarks.accuracy import DATA
from teaser_ros import simulation
from teaser_ros.geometry import apply, inverse, pose_error
from teaser_ros.io.nav2 import read_map
from teaser_ros.mapping.occupancy import draw_grid

ALL = (*drives.DRIVES, *drives.LASER_LOGS)


@functools.cache
def map_of(name):
    drive = drives.load(name)
    if name == "intel":
        return read_map(DATA / "laser" / "intel" / "map.yaml")
    if name in drives.LASER_LOGS:
        return draw_grid([drive.scans[k] for k in drive.map_scans], drive.T_world_sensor[drive.map_scans])
    return drive.merged(drive.map_scans)


@functools.cache
def localizer_in(name):
    return teaser_ros.Localizer(map_of(name), pose_certificate="never")


@functools.cache
def on_map(name):
    """The queries to be judged: in 2D, those with 70% of their points within 0.15 m of the map's walls."""
    drive = drives.load(name)
    if name in drives.DRIVES:
        return set(drive.query_scans.tolist())
    walls = cKDTree(map_of(name).points())
    return {k for k in drive.query_scans.tolist() if np.mean(walls.query(drive.merged([k]))[0] < 0.15) >= 0.7}


def stretches(name):
    queries = drives.load(name).query_scans
    return np.split(queries, np.flatnonzero(np.diff(queries) > 2) + 1)


def runs_on_map(name, length):
    """Every run of this many queries that starts on the map, and stays on it for most of its scans."""
    runs = [part[k : k + length] for part in stretches(name) for k in range(len(part) - length + 1)]
    return [
        run for run in runs if run[0] in on_map(name) and np.mean([k in on_map(name) for k in run]) >= 0.7
    ]


def spaced(items, most):
    return [items[k] for k in np.unique(np.linspace(0, len(items) - 1, most).astype(int))]


def errors(name, indices, localizer=None, T_shift=None, view_deg=360):
    """Each scan's distance from the reference, or NaN if refused. `T_shift` moves the odometry."""
    drive, localizer = drives.load(name), localizer or localizer_in(name)
    for k in indices:
        odometry = drive.T_odom_sensor[k] if T_shift is None else T_shift @ drive.T_odom_sensor[k]
        fix = localizer.update(narrowed(drive.scans[k], view_deg), odometry)
        yield pose_error(fix.T_map_sensor, drive.T_world_sensor[k])[1] if fix.accepted else np.nan


def narrowed(points, view_deg):
    return points[np.abs(np.arctan2(points[:, 1], points[:, 0])) <= np.radians(view_deg / 2)]


def until_fixed(name, found):
    """The errors up to the first right one."""
    seen = []
    for error in found:
        seen.append(error)
        if error <= limit_of(name):
            break
    return seen


def limit_of(name):
    return 0.5 if name in drives.LASER_LOGS else 1.0


def report(row, name, trials):
    """Each trial is a list of errors, and succeeds if its last is right."""
    right = sum(trial[-1] <= limit_of(name) for trial in trials)
    wrong = sum(error > limit_of(name) for trial in trials for error in trial)
    print(f"| {row} | {name} | {right} of {len(trials)} ({right / len(trials):.0%}) | {wrong} |", flush=True)


def started(name, indices):
    localizer_in(name).reset()
    return until_fixed(name, errors(name, indices))


def single(name, trials):
    report("One scan, with gravity", name, [started(name, [k]) for k in spaced(sorted(on_map(name)), trials)])


def plain(name, trials):
    drive, found = drives.load(name), []
    points = map_of(name) if name in drives.DRIVES else map_of(name).points()
    options = {"certifier": "none", "timeout_s": 100, "motion": "free" if name in drives.DRIVES else "planar"}
    for k in spaced(sorted(on_map(name)), trials):
        result = teaser_ros.register_clouds(drive.scans[k], points, **options)
        found.append(
            [pose_error(result.T_target_source, drive.T_world_sensor[k])[1] if result.accepted else np.nan]
        )
    report("One scan, `register_clouds`", name, found)


def later_kitti(name, _):
    if name == "kitti00":
        localizer, found = teaser_ros.Localizer(DATA / "drives" / "kitti00_map.pcd"), []
        for path, truth in json.loads((DATA / "drives" / "kitti00_map_poses.json").read_text()).items():
            localizer.reset()
            fix = localizer.update(np.load(DATA / "lidar" / path))
            found.append([pose_error(fix.T_map_sensor, np.array(truth))[1] if fix.accepted else np.nan])
        report("Later scans in kitti00_map.pcd, without gravity", name, found)


def strangers(name, trials):
    """Runs of eight scans, each from no guess, so that the first of each is also a single scan."""
    localizer, found = localizer_in(name), []
    for other in drives.DRIVES if name in drives.DRIVES else drives.LASER_LOGS:
        for first in spaced(range(len(drives.load(other).scans) - 8), trials // 4) if other != name else ():
            localizer.reset()
            found += errors(other, range(first, first + 8), localizer)
    print(f"| Scans of other drives | {name} | {len(found)} scans | {np.isfinite(found).sum()} |", flush=True)


def starts(name, trials):
    length = 5 if name in drives.DRIVES else 10
    report(
        f"A fix within {length} scans",
        name,
        [started(name, run) for run in spaced(runs_on_map(name, length), trials)],
    )


def tracking(name, _):
    found = {}
    for part in (part[:455] for part in stretches(name)):
        localizer_in(name).reset(drives.load(name).T_world_sensor[part[0]])
        found.update(zip(part.tolist(), errors(name, part), strict=True))
    good, count = sum(found[k] <= 0.3 for k in on_map(name) & found.keys()), len(on_map(name) & found.keys())
    wrong = sum(error > limit_of(name) for error in found.values())
    print(f"| Tracked within 0.3 m | {name} | {good} of {count} ({good / count:.1%}) | {wrong} |", flush=True)


def kidnaps(name, trials):
    drive, length, rng, found = (
        drives.load(name),
        10 if name in drives.DRIVES else 20,
        np.random.default_rng(0),
        [],
    )
    befores, afters = runs_on_map(name, 3), runs_on_map(name, length)
    while len(found) < trials:
        before, after = befores[rng.integers(len(befores))], afters[rng.integers(len(afters))]
        if pose_error(drive.T_world_sensor[before[-1]], drive.T_world_sensor[after[0]])[1] > 5:
            localizer_in(name).reset(drive.T_world_sensor[before[0]])
            list(errors(name, before))
            unaware = drive.T_odom_sensor[before[-1]] @ inverse(drive.T_odom_sensor[after[0]])
            found.append(until_fixed(name, errors(name, after, T_shift=unaware)))
    report(f"Kidnapped, and found within {length} scans", name, found)


def carried(name, _):
    """Every later scan, on the map or not, and then with people who hide 30% of each, elsewhere each time."""
    drive, rng, localizer = drives.load(name), np.random.default_rng(0), localizer_in(name)
    for row, hidden in (("Carried through unmapped rooms", 0.0), ("In a shifting crowd", 0.3)):
        part, errors = max(stretches(name), key=len)[:455], []
        localizer.reset(drive.T_world_sensor[part[0]])
        for k in part:
            fix = localizer.update(crowded(drive.scans[k], hidden, rng), drive.T_odom_sensor[k])
            errors.append(
                pose_error(fix.T_map_sensor, drive.T_world_sensor[k])[1] if fix.accepted else np.nan
            )
        right, wrong = (np.count_nonzero(test(errors, 0.5)) for test in (np.less_equal, np.greater))
        counts = f"{right} of {len(part)} | {wrong}, up to {np.nanmax(errors):.2f} m"
        print(f"| {row}, within 0.5 m | {name} | {counts} |", flush=True)


def crowded(points, hidden, rng):
    sectors = ((np.arctan2(points[:, 1], points[:, 0]) + np.pi) * 4).astype(int)
    near = np.minimum(rng.uniform(0.7, 2.5, 26)[sectors] / np.hypot(*points.T[:2]), 1)
    return points * np.where(rng.random(26)[sectors] < hidden, near, 1)[:, None]


def changed(name, trials):
    """A stand-in for another day and another sensor. Of the map's 4 m columns a sixth are gone and a sixth
    have moved, it has 6 cm of noise, and the scans are cut to a view of 120°."""
    if name not in drives.DRIVES:
        return
    rng, points = np.random.default_rng(0), map_of(name)[::2]
    column = np.unique(np.floor(points[:, :2] / 4) @ [1, 1e4], return_inverse=True)[1]
    fate, shifts = rng.integers(6, size=column.max() + 1)[column], rng.normal(0, 1.5, (column.max() + 1, 3))
    points = points + (fate == 1)[:, None] * shifts[column] * [1, 1, 0] + rng.normal(0, 0.06, points.shape)
    localizer, found = teaser_ros.Localizer(points[fate != 0]), []
    for run in spaced(runs_on_map(name, 8), trials // 2):
        localizer.reset()
        found.append(list(errors(name, run, localizer, view_deg=120)))
    report("A changed map and a narrow view, the first scan", name, [trial[:1] for trial in found])
    report("The same, the eighth scan", name, found)


def repeating(trials):
    """The map is from the same day, or from another on which the goods and cars have all changed."""
    for scene in (scenes.warehouse, scenes.garage, scenes.arcade):
        poses = [simulation.pose(x, 0, 1.2) for x in np.arange(-33, 34, 1.5)]
        cloud = np.vstack(
            [
                apply(pose, simulation.scan(scene(0), pose, columns=400, elevation_deg=(-30, 30)))
                for pose in poses
            ]
        )
        localizer = teaser_ros.Localizer(cloud)
        for day, seed in (("same", 0), ("another", 1))[: 1 if scene is scenes.arcade else 2]:
            for view in (360, 70):
                found, world = [], scene(seed)
                for start in np.linspace(-25, 15, trials // 4):
                    localizer.reset()
                    found.append(until_fixed("", _drive_on(localizer, world, start, view)))
                report(f"{day.capitalize()} day, {view}° view, a fix within 8 scans", scene.__name__, found)


def _drive_on(localizer, scene, start, view_deg):
    for step in range(8):
        truth = simulation.pose(start + 1.5 * step, 0.4, 1.0, 5)
        points = simulation.scan(scene, truth, beams=16, columns=500, reach=15, seed=step)
        fix = localizer.update(narrowed(points, view_deg), simulation.pose(3, 7, 0, 40) @ truth)
        yield pose_error(fix.T_map_sensor, truth)[1] if fix.accepted else np.nan


ROWS = {
    row.__name__: row
    for row in (single, plain, later_kitti, strangers, starts, tracking, kidnaps, carried, changed)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=[*ROWS, "repeating"], default=[*ROWS, "repeating"])
    parser.add_argument("--maps", nargs="+", choices=ALL, default=ALL)
    parser.add_argument("--trials", type=int, default=40)
    options = parser.parse_args()
    print("| Work | Map | Right and accepted | Wrong and accepted |\n|---|---|---|---|")
    for name in options.maps:
        for row in options.rows:
            if row in ROWS:
                ROWS[row](name, options.trials)
    if "repeating" in options.rows:
        repeating(options.trials)


if __name__ == "__main__":
    main()
