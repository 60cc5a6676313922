"""Memory and time of the localizer in a generated town that is kept as tiles.

`python -m benchmarks.tiles`
"""

import argparse
import itertools
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

import teaser_ros
from teaser_ros import simulation
from teaser_ros.geometry import apply, inverse, pose_error
from teaser_ros.io import write_cloud

TILE_M, GROUND_WIDTH_M, POINTS_PER_M2 = 100, 20, 12


def street_points(seed):
    """What a survey along one tile's street would hold: its ground, and the surfaces that face it."""
    scene, rng = simulation.street(seed, TILE_M), np.random.default_rng(seed)
    ground = rng.uniform(-0.5, 0.5, (TILE_M * GROUND_WIDTH_M * POINTS_PER_M2, 3))
    parts = [ground * [TILE_M, GROUND_WIDTH_M, 0]]
    for (T_box_world, half), axis, side in itertools.product(scene.boxes[1:], range(3), (-1, 1)):
        face = rng.uniform(-half, half, (int(4 * half.prod() / half[axis] * POINTS_PER_M2) + 1, 3))
        face[:, axis] = side * half[axis]
        views = apply(T_box_world, np.array([[-TILE_M / 2, 0, 1.8], [TILE_M / 2, 0, 1.8]]))
        if (side * views[:, axis] > half[axis]).any():
            parts.append(apply(inverse(T_box_world), face))
    for centre, radius in scene.balls:
        rays = rng.normal(size=(int(4 * np.pi * radius**2 * POINTS_PER_M2) + 1, 3))
        parts.append(centre + radius * rays / np.linalg.norm(rays, axis=1, keepdims=True))
    points = np.vstack(parts)
    return points + rng.normal(0, 0.02, points.shape)


def write_town(folder, side):
    """Each tile has a street of its own seed. Returns the number of points."""
    count = 0
    for seed, (column, row) in enumerate(itertools.product(range(side), repeat=2)):
        points = street_points(seed) + [TILE_M * column, TILE_M * row, 0]
        write_cloud(Path(folder, f"{column}_{row}.pcd"), points)
        count += len(points)
    return count


def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def drive(folder, certificate):
    """Along the first tile's street, with no initial pose."""
    teaser_ros.warm_up()
    start = time.process_time()
    localizer = teaser_ros.Localizer(folder, voxel_size=0.35, pose_certificate=certificate)
    print(f"  loaded in {time.process_time() - start:.1f} s of CPU, at a peak of {peak_mb():.0f} MB")
    scene, times, errors = simulation.street(0, TILE_M), [], []
    for step in range(20):
        truth = simulation.pose(0.5 * step - 10, 0.5, 1.8, 10)
        scan = simulation.scan(scene, truth, beams=32, columns=600, reach=40, seed=step)
        start = time.process_time()
        fix = localizer.update(scan, truth)
        times.append(time.process_time() - start)
        errors += [pose_error(fix.T_map_sensor, truth)[1]] if fix.accepted else []
    print(f"  {len(errors)} of 20 scans accepted, at most {max(errors, default=np.nan):.2f} m off")
    print(f"  certificate: {fix.certificate and (fix.certificate.status.value, fix.certificate.detail)}")
    print(f"  slowest scan {max(times):.1f} s, median {1000 * np.median(times):.1f} ms; {peak_mb():.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", nargs="+", type=int, default=[2, 20], help="in tiles of 100 m")
    parser.add_argument("--certificate", choices=["auto", "never"], default="auto")
    arguments = parser.parse_args()
    for side in arguments.sides:
        with tempfile.TemporaryDirectory() as folder:
            print(f"{side * TILE_M} m square, {write_town(folder, side):,} points", flush=True)
            process = multiprocessing.get_context("spawn").Process(
                target=drive, args=(folder, arguments.certificate)
            )
            process.start()  # so that the peak is the localizer's own
            process.join()


if __name__ == "__main__":
    main()
