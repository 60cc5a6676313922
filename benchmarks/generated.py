"""Simulated pairs: two views of one scene, and a view of another that is built the same way.

The offices all share one room and differ only in their furniture, which makes them hard different places.
The repeating scenes are harder still: the same racks or pillars, with other loads or cars among them.
"""

from functools import partial

import numpy as np

from benchmarks.scenes import arcade, forest, garage, warehouse
from teaser_ros.geometry import inverse
from teaser_ros.simulation import depth_image, office, pose, scan, street

PAIRS = 40


def _street(rng, scene, _):
    place = pose(*rng.uniform([-8, -2, 1.6, 0, -3], [8, 2, 2, 360, 3]))
    return place, scan(
        scene, place, beams=rng.choice([16, 32, 64]), columns=700, reach=50, seed=rng.integers(99)
    )


def _office_lidar(rng, scene, _):
    place = pose(*rng.uniform([-2, -0.6, 0.8, 0], [2, 0.6, 1.5, 360]))
    return place, scan(scene, place, beams=rng.choice([16, 32]), columns=500, elevation_deg=(-30, 20))


def _office_camera(rng, scene, heading):
    place = pose(*rng.uniform([-0.7, -0.5, 1.2, heading - 18, 10], [0.7, 0.5, 1.6, heading + 18, 25]))
    return place, depth_image(scene, place, sigma=0.008, seed=rng.integers(99))


def _aisle(rng, scene, heading, *, cone_deg=180):
    """With a cone, a sensor that looks along the aisle, as a solid-state LiDAR does."""
    yaw = rng.uniform(0, 360) if cone_deg == 180 else 180 * (heading > 180) + rng.uniform(-15, 15)
    place = pose(*rng.uniform([-4, -1, 1.2], [4, 1, 1.8]), yaw)
    beams, elevation = (rng.choice([16, 32, 64]), (-20, 15)) if cone_deg == 180 else (128, (-35, 35))
    points = scan(scene, place, beams=beams, elevation_deg=elevation, reach=45, seed=rng.integers(99))
    return place, points[points[:, 0] >= np.cos(np.radians(cone_deg)) * np.linalg.norm(points, axis=1)]


_ahead = partial(_aisle, cone_deg=35)

# The scene, the sensor, the voxel size, and the degrees and metres within which a pose is right.
KINDS = {
    "street, LiDAR": (street, _street, 0.3, (5, 2)),
    "office, LiDAR": (office, _office_lidar, 0.1, (15, 0.3)),
    "office, depth camera": (office, _office_camera, 0.05, (15, 0.3)),
    "forest, LiDAR": (forest, _aisle, 0.3, (5, 1)),
    "forest, narrow LiDAR": (forest, _ahead, 0.3, (5, 1)),
}
REPEATING = {
    f"{build.__name__}, {name}": (build, sense, 0.25, (5, 1))
    for build in (warehouse, garage, arcade)
    for name, sense in (("LiDAR", _aisle), ("narrow LiDAR", _ahead))
}
SETS = {"Generated": KINDS, "Repeating": REPEATING}


def write_pairs(folder, row):
    place_in_sets = list(SETS).index(row)
    rng, first = np.random.default_rng(1 + place_in_sets), 100 + 200 * place_in_sets
    for number, (kind, (build, sense, voxel_size, within)) in enumerate(SETS[row].items()):
        for index in range(PAIRS):
            heading, paths, places = rng.uniform(0, 360), [], []
            for view, seed in enumerate(np.add((0, 0, 100), first + index)):
                place, points = sense(rng, build(seed), heading)
                paths.append(f"{folder}/{row}_{number}_{index}_{view}.npy")
                places.append(place)
                np.save(paths[-1], points.astype(np.float32))
            pair = {"source": paths[0], "voxel": voxel_size, "group": kind, "right_within": within}
            yield pair | {
                "row": row,
                "target": paths[1],
                "T_target_source": inverse(places[1]) @ places[0],
            }
            others = f"Different places, {row.lower()}"
            yield pair | {"row": others, "target": paths[2], "T_target_source": None}
