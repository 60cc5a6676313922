"""How often a scan in a map is certified: python -m benchmarks.map_certificates [ROW[:DRIVE,...] ...]"""

import argparse
import json
import time

import numpy as np

from benchmarks import drives
from benchmarks.accuracy import DATA
from benchmarks.localization import localizer_in, on_map, spaced
from teaser_ros import Localizer, register_clouds, simulation, warm_up
from teaser_ros.geometry import apply, inverse
from teaser_ros.simulation import pose

TRIALS = 20


def counted(proofs):
    """Of a generator of proofs."""
    statuses, seconds, start = [], [], time.process_time()
    for proof in proofs:
        statuses.append(proof.status == "certified")
        seconds.append(time.process_time() - start)
        start = time.process_time()
    cpu = f"CPU median {np.median(seconds):.2f} s, most {max(seconds):.1f} s"
    return f"{sum(statuses)} of {len(statuses)} certified; {cpu}"


def right(name):
    """One scan in 3D and the last ten in 2D, at the pose that tracking from the reference gives."""
    drive, localizer, queries = drives.load(name), localizer_in(name), sorted(on_map(name))
    if name in drives.LASER_LOGS:
        queries = [k for k in queries if np.mean([k - back in on_map(name) for back in range(10)]) >= 0.7]

    def proof(k):
        points = drive.merged(range(k - 9, k + 1) if name in drives.LASER_LOGS else [k])
        return localizer.certify(apply(inverse(drive.T_world_sensor[k]), points), drive.T_world_sensor[k])

    return counted(map(proof, spaced(queries, TRIALS)))


def wrong(name):
    """A pose 2.5 m off, and another site's scan. None may be certified."""
    drive, localizer = drives.load(name), localizer_in(name)
    family = drives.DRIVES if name in drives.DRIVES else drives.LASER_LOGS
    other = drives.load(family[family.index(name) - 1])
    trials = [
        (drive.scans[k], drive.T_world_sensor[k] @ pose(2.5, 0, 0)) for k in spaced(sorted(on_map(name)), 10)
    ]
    trials += [
        (other.scans[20 * at], drive.T_world_sensor[k])
        for at, k in enumerate(spaced(sorted(on_map(name)), 10))
    ]
    return counted(localizer.certify(*each) for each in trials)


def kitti(_):
    whole = Localizer(DATA / "drives" / "kitti00_map.pcd").points
    names = json.loads((DATA / "drives" / "kitti00_map_poses.json").read_text())
    return counted(
        register_clouds(np.load(DATA / "lidar" / name), whole, timeout_s=100).pose_certificate
        for name in names
    )


def park(seed):
    """Foliage is a cloud of points in each crown and bush. The map has 64 beams, and the scan 16."""
    rng, scene = np.random.default_rng(int(seed)), simulation.plane()
    for x, y in rng.uniform([-70, -35], [70, 35], (260, 2)):
        if abs(y) > 2.5 and rng.random() < 0.55:
            scene.add_box(x, y, 0, [0.35, 0.35, height := rng.uniform(3, 7)], rng.uniform(0, 90))
            scene.add_ball(x, y, height + 1, rng.uniform(1.5, 3.2))
        elif abs(y) > 2.5:
            scene.add_ball(x, y, 0.3, rng.uniform(0.6, 1.6))

    def see(place, **sensor):
        points = simulation.scan(scene, place, reach=45, **sensor)
        leafy = (apply(place, points)[:, 2] > 0.3) * rng.exponential(0.35, len(points))
        return points * (1 + leafy / np.linalg.norm(points, axis=1))[:, None]

    survey = [pose(x, 0, 2.0) for x in range(-50, 51, 4)]
    localizer = Localizer(
        np.vstack([apply(T, see(T, beams=64, columns=500, elevation_deg=(-25, 25))) for T in survey])
    )
    places = [pose(x, rng.uniform(-1.5, 1.5), 0.9, rng.uniform(0, 360)) for x in np.linspace(-40, 40, 12)]
    scans = [see(T, beams=16, columns=250, elevation_deg=(-15, 15)) for T in places]
    return counted(map(localizer.certify, scans, places))


EVERY = (*drives.DRIVES, *drives.LASER_LOGS)
ROWS = {"right": (right, EVERY), "wrong": (wrong, EVERY), "kitti": (kitti, ("",)), "park": (park, ("0", "1"))}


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
