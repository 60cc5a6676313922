"""Simulated pairs: two views of one scene, and a view of another that is built the same way.

The offices all share one room and differ only in their furniture, which makes them hard different places.
The repeating scenes are harder still: the same racks or pillars, with other loads or cars among them.
"""

from functools import lru_cache, partial

import numpy as np

from benchmarks.scenes import Terrain, aircraft, arcade, forest, garage, jug, warehouse
from teaser_ros.geometry import apply, inverse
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


def _office_laser(rng, scene, _):
    place = pose(*rng.uniform([-2, -0.6, 0.25, 0], [2, 0.6, 0.25, 360]))
    columns = rng.choice([360, 720, 1440])
    return place, scan(
        scene, place, beams=1, columns=columns, elevation_deg=(0, 0), sigma=0.01, seed=rng.integers(99)
    )


def _rover(rng, scene, _):
    spot = rng.uniform(-4, 4, 2)
    place = pose(*spot, scene.height(spot) + 2, rng.uniform(0, 360))
    return place, scan(scene, place, columns=500, elevation_deg=(-25, 2), reach=40, seed=rng.integers(99))


def _look_at(scene, middle, distance, heading, pitch, columns, seed):
    """A view of an object that spans about 70°."""
    place = pose(*middle, heading, pitch) @ pose(-distance, 0, 0)
    beams, sigma = columns // 5, distance / 1500
    return place, scan(
        scene, place, beams=beams, columns=columns, elevation_deg=(-35, 35), reach=99, sigma=sigma, seed=seed
    )


def _object(rng, scene, _, *, middle, distance, pitch, whole):
    """One view from the side, or a model of the whole object in its own frame."""
    if not whole:
        heading = rng.choice([-90, 90]) + rng.uniform(-35, 35)
        return _look_at(scene, middle, distance, heading, rng.uniform(*pitch), 900, rng.integers(99))
    sides = [(0, 89), (0, -89), *((45 + 90 * step, 20 * (-1) ** step) for step in range(4))]
    return np.eye(4), np.vstack([apply(*_look_at(scene, middle, distance, *side, 700, 0)) for side in sides])


_jug = partial(_object, middle=(0, 0, 0.2), distance=3.5, pitch=(0, 35))
_aircraft = partial(_object, middle=(0, 0, 4), distance=28, pitch=(-5, -3))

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
TERRAIN = {"rolling terrain": (Terrain, _rover, 0.4, (5, 1))}
OBJECTS = {"jug": (jug, _jug, 0.05, (5, 0.3)), "aircraft": (aircraft, _aircraft, 0.4, (5, 2))}
FLAT = {"office, 2D laser": (office, _office_laser, 0.05, (5, 0.3))}
SETS = {
    "Generated": KINDS,
    "Generated 2D": FLAT,
    "Repeating": REPEATING,
    "Terrain": TERRAIN,
    "Objects": OBJECTS,
}


@lru_cache(maxsize=8)
def _view(row, kind, seed, view):
    """A place and its scan. Views 0 and 1 are of one scene, and view 2 is of another."""
    build, sense = SETS[row][kind][:2]
    if row == "Objects":
        sense = partial(sense, whole=view > 0)
    heading = np.random.default_rng(seed).uniform(0, 360)
    return sense(np.random.default_rng([seed, view, len(kind)]), build(seed + 100 * (view == 2)), heading)


def scan_of(*view):
    return _view(*view)[1].astype(np.float32)


def truth_of(row, kind, seed):
    return inverse(_view(row, kind, seed, 1)[0]) @ _view(row, kind, seed, 0)[0]


def pairs(row, training=False):
    """The true pose is a recipe too. Scenes for training come from other seeds."""
    first, site = (5000, "generated for training") if training else (100, "generated")
    for kind, (_, _, voxel_size, within) in SETS[row].items():
        for seed in range(first, first + (PAIRS // 2 if row == "Objects" else PAIRS)):
            source, target, other = ((scan_of, row, kind, seed, view) for view in range(3))
            pair = {
                "source": source,
                "voxel": voxel_size,
                "group": kind,
                "right_within": within,
                "sites": [site],
            }
            pair["motion"] = "planar" if SETS[row] is FLAT else "free"
            yield pair | {"row": row, "target": target, "T_target_source": (truth_of, row, kind, seed)}
            if row != "Objects":
                yield pair | {
                    "row": f"Different places, {row.lower()}",
                    "target": other,
                    "T_target_source": None,
                }
