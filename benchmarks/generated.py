"""Pairs from scenes and sensors that no threshold was fitted to.

The offices all share one room and differ only in their furniture, which makes them hard different places.
"""

import numpy as np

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


# The scene, the sensor, the voxel size, and the degrees and metres within which a pose is right.
KINDS = {
    "street, LiDAR": (street, _street, 0.3, (5, 2)),
    "office, LiDAR": (office, _office_lidar, 0.1, (15, 0.3)),
    "office, depth camera": (office, _office_camera, 0.05, (15, 0.3)),
}


def write_pairs(folder):
    rng = np.random.default_rng(1)
    for number, (kind, (build, sense, voxel_size, within)) in enumerate(KINDS.items()):
        for index in range(PAIRS):
            heading, paths, places = rng.uniform(0, 360), [], []
            for view, seed in enumerate((100 + index, 100 + index, 200 + index)):
                place, points = sense(rng, build(seed), heading)
                paths.append(f"{folder}/{number}_{index}_{view}.npy")
                places.append(place)
                np.save(paths[-1], points.astype(np.float32))
            pair = {"source": paths[0], "voxel": voxel_size, "group": kind, "right_within": within}
            yield pair | {
                "row": "Generated",
                "target": paths[1],
                "T_target_source": inverse(places[1]) @ places[0],
            }
            yield pair | {"row": "Different places, generated", "target": paths[2], "T_target_source": None}
