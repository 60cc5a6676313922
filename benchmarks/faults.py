"""What weather, traffic, cheaper sensors and exporters do to a real cloud. Each function is a recipe."""

import numpy as np

from benchmarks.datasets import points_of
from teaser_ros.geometry import apply
from teaser_ros.simulation import Scene, pose, random_transform

_ROAD = -1.7  # below a car's LiDAR


def _rays(cloud):
    points = points_of(cloud).astype(float)
    ranges = np.linalg.norm(points, axis=1)
    return points[ranges > 0] / ranges[ranges > 0, None], ranges[ranges > 0]


def _behind(cloud, scene, seed):
    """The scan with `scene` standing in front of it."""
    rays, ranges = _rays(cloud)
    hits = scene.ranges(np.zeros(3), rays) + np.random.default_rng(seed).normal(0, 0.015, len(rays))
    return rays * np.minimum(ranges, hits)[:, None]


def rain(cloud, seed):
    """One ray in twenty ends early."""
    (rays, ranges), rng = _rays(cloud), np.random.default_rng(seed)
    early = rng.uniform(0.05, 1, len(rays)) * np.minimum(ranges, rng.choice([10, 25, 80]))
    return rays * np.where(rng.random(len(rays)) < 0.05, early, ranges)[:, None]


def traffic(cloud, seed):
    """Five cars and a van, which are somewhere else for each seed."""
    rng, scene = np.random.default_rng(seed), Scene()
    for size in [[4.4, 1.8, 1.5]] * 5 + [[6.5, 2.2, 2.7]]:
        x, y = rng.uniform(-18, 18), rng.choice([-1, 1]) * rng.uniform(2.6, 6)
        scene.add_box(x, y, _ROAD, size, rng.normal(0, 5))
    return _behind(cloud, scene, seed)


def own_body(cloud, layout, seed):
    """A deck below the sensor, a load behind it and a mast beside it. `layout` chooses their sizes."""
    rng, scene = np.random.default_rng(layout), Scene()
    scene.add_box(rng.uniform(-0.5, 0.5), 0, _ROAD, [rng.uniform(2.5, 4.5), 1.8, rng.uniform(1, 1.3)])
    scene.add_box(-rng.uniform(2, 3), 0, -1, rng.uniform([1, 1.5, 1], [2, 2.4, 2.2]).tolist())
    scene.add_box(0.8, rng.uniform(0.6, 1), -0.6, [0.15, 0.15, 1.5])
    return _behind(cloud, scene, seed)


def convoy(cloud, layout, seed):
    """Three vehicles that keep their places round the sensor, which sees only 10 m."""
    rng, scene = np.random.default_rng(layout), Scene()
    for bearing in rng.uniform(0, 2 * np.pi) + np.radians([0, 120, 240]) + rng.normal(0, 0.2, 3):
        x, y = rng.uniform(4.5, 7) * np.array([np.cos(bearing), np.sin(bearing)])
        scene.add_box(x, y, _ROAD, rng.uniform([4, 1.8, 1.5], [6, 2.4, 3]).tolist(), rng.normal(0, 15))
    points = _behind(cloud, scene, seed)
    return points[np.linalg.norm(points, axis=1) < 10]


def rescanned(cloud, seed):
    """Another scan from the same spot: a random part of the rays, with new noise."""
    (rays, ranges), rng = _rays(cloud), np.random.default_rng(seed)
    return (rays * rng.normal(ranges, 0.02)[:, None])[rng.random(len(rays)) < 0.7]


def swept(cloud, turn_deg):
    """The sensor moves 1.5 m and turns during the sweep. Its pose is that at the middle."""
    points = points_of(cloud).astype(float)
    times = np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi)
    plane = (points[:, 0] - 1.5 * times + 1j * points[:, 1]) * np.exp(-1j * np.radians(turn_deg) * times)
    return np.column_stack([plane.real, plane.imag, points[:, 2]])


def sixteen_beams(cloud):
    """Every fourth of 64 bands of elevation."""
    rays, ranges = _rays(cloud)
    elevations = np.arcsin(rays[:, 2])
    low, high = np.quantile(elevations, [0.002, 0.998])
    return (rays * ranges[:, None])[np.floor(64 * (elevations - low) / (high - low)) % 4 == 2]


def narrow(cloud, heading_deg):
    """A view 70° wide."""
    points = points_of(cloud)
    ahead = apply(pose(0, 0, 0, -heading_deg), points)
    return points[np.abs(np.arctan2(ahead[:, 1], ahead[:, 0])) < np.radians(35)]


def misses(cloud, reach):
    """A sensor that publishes a ray with no return at its maximum range."""
    rays, ranges = _rays(cloud)
    return (rays * np.minimum(ranges, reach)[:, None]).astype(np.float32)


def mirrored(cloud):
    return points_of(cloud) * [-1, 1, 1]


def move_of(seed, distance):
    return random_transform(np.random.default_rng(seed), distance)


def moved(cloud, seed, distance):
    """The cloud in a frame that says nothing of where its sensor was."""
    return apply(move_of(seed, distance), points_of(cloud))
