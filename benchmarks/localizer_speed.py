"""The localizer's time beside small_gicp's, and how often its covariance holds the truth.

`python -m benchmarks.localizer_speed`
"""

import argparse
import statistics
import time

import numpy as np
import small_gicp

import teaser_ros
from benchmarks import drives
from benchmarks.accuracy import DATA
from benchmarks.localization import localizer_in, map_of, spaced, stretches
from teaser_ros import kernels, simulation
from teaser_ros.geometry import apply, inverse, vector_from_rotation

CHI_SQUARED_95 = {6: 12.59, 3: 7.81}
LEAST_SPEEDUP = 1.5  # small_gicp's time for a tracked scan over ours


def seconds(call, *arguments):
    start = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - start


def small_gicp_in(points, size):
    """Preprocessing and GICP on one thread, as its README has them, against a map that is prepared once."""
    target, tree = small_gicp.preprocess_points(points, size)
    return lambda scan, guess: small_gicp.align(
        target, small_gicp.preprocess_points(scan, size)[0], tree, guess
    )


def tracking(name):
    """The three take turns on each scan. The larger map is ten copies of the map, side by side."""
    drive, run, points = drives.load(name), stretches(name)[0][:60], map_of(name)
    ours = localizer_in(name)
    thinned = teaser_ros.prepare_cloud(points, ours.voxel_size / 1.5).points
    larger = teaser_ros.Localizer(
        np.vstack([thinned + [1000 * k, 0, 0] for k in range(10)]), voxel_size=ours.voxel_size
    )
    peer, times = small_gicp_in(points, ours.voxel_size), []
    for localizer in (ours, larger):
        localizer.reset(drive.T_world_sensor[run[0]])
    for before, k in zip([run[0], *run], run, strict=False):
        guess = drive.T_world_sensor[before] @ inverse(drive.T_odom_sensor[before]) @ drive.T_odom_sensor[k]
        own = [seconds(each.update, drive.scans[k], drive.T_odom_sensor[k]) for each in (ours, larger)]
        times.append([*own, seconds(peer, drive.scans[k], guess)])
    assert larger.update(drive.scans[run[-1]], drive.T_odom_sensor[run[-1]]).accepted, "it lost the track"
    own, tenfold, theirs = 1000 * np.median(times, axis=0)
    missed = " **missed**" if theirs < LEAST_SPEEDUP * own else ""
    print(
        f"{name}: tracked in {own:.2f} ms, in ten times the map {tenfold:.2f}; small_gicp {theirs:.2f}, "
        f"which is {theirs / own:.2f} times as long (target ≥ {LEAST_SPEEDUP}){missed}",
        flush=True,
    )


def full_scan():
    """A standing robot with a 64-beam LiDAR, on each back end."""
    scan, points = (
        np.load(DATA / "lidar/kitti00/004501.npy"),
        teaser_ros.read_cloud(DATA / "drives/kitti00_map.pcd"),
    )
    for backend in ("numba", "numpy"):
        with kernels.using(backend):
            localizer = teaser_ros.Localizer(points)
            fix = localizer.update(scan, np.eye(4))
            assert fix.accepted
            peer, guess = small_gicp_in(points, localizer.voxel_size), fix.T_map_sensor
            times = [
                (seconds(localizer.update, scan, np.eye(4)), seconds(peer, scan, guess)) for _ in range(9)
            ]
        own, theirs = 1000 * np.median(times, axis=0)
        print(f"A 64-beam scan with {backend}: {own:.2f} ms, small_gicp {theirs:.2f} ms", flush=True)


def searches():
    drive, size = drives.load("nclt"), localizer_in("nclt").voxel_size
    thinned = teaser_ros.prepare_cloud(map_of("nclt"), size / 1.5).points
    for copies in (1, 4):
        localizer = teaser_ros.Localizer(
            np.vstack([thinned + [1000 * k, 0, 0] for k in range(copies)]), voxel_size=size
        )
        times = []
        for k in spaced(drive.query_scans, 9):
            localizer.reset()
            times.append(seconds(localizer.update, drive.scans[k], drive.T_odom_sensor[k]))
        print(f"A search of nclt × {copies}: {statistics.median(times):.2f} s", flush=True)


def coverage():
    """The odometry has noise and is 2% too long. Each drive has a scene and a map of its own."""
    worlds = {
        "street": (simulation.street, 30, {"beams": 32, "columns": 500}),
        "office": (
            simulation.office,
            3,
            {"beams": 32, "columns": 400, "elevation_deg": (-40, 40), "sigma": 0.01},
        ),
        "office, 2D": (simulation.office, 3, {"beams": 1, "elevation_deg": (0, 0), "sigma": 0.01}),
    }
    for name, (make_scene, half, sensor) in worlds.items():
        held, free = [], [0, 1, 5] if sensor["beams"] == 1 else list(range(6))
        for seed in range(8):
            scene, rng = make_scene(seed), np.random.default_rng(seed)
            poses = [simulation.pose(x, 0, 0.9) for x in np.linspace(-half, half, 16)]
            cloud = np.vstack(
                [apply(pose, simulation.scan(scene, pose, seed=k, **sensor)) for k, pose in enumerate(poses)]
            )
            localizer = teaser_ros.Localizer(cloud * [1, 1, len(free) == 6])
            for step, x in enumerate(np.linspace(-0.8 * half, 0.8 * half, 20)):
                truth = simulation.pose(x, 0.4, 0.9, 3 * step)
                if not step:
                    localizer.reset(truth)
                odometry = simulation.pose(0.02 * x, *rng.normal(0, 0.01, 3)) @ truth
                fix = localizer.update(simulation.scan(scene, truth, seed=100 + step, **sensor), odometry)
                turn = vector_from_rotation(truth[:3, :3] @ fix.T_map_sensor[:3, :3].T)
                error = np.concatenate([truth[:3, 3] - fix.T_map_sensor[:3, 3], turn])[free]
                held.append(
                    error
                    @ np.linalg.solve(fix.covariance[np.ix_(free, free)], error)
                    / CHI_SQUARED_95[len(free)]
                )
        print(
            f"{name}: within the 95% ellipsoid in {np.mean(np.less(held, 1)):.0%} of {len(held)} scans",
            flush=True,
        )


def main():
    rows = {
        "tracking": lambda: [tracking(name) for name in drives.DRIVES],
        "full_scan": full_scan,
        "searches": searches,
        "coverage": coverage,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=rows, default=list(rows))
    for row in parser.parse_args().rows:
        rows[row]()


if __name__ == "__main__":
    main()
