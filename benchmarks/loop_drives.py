"""Generated drives through scenes that repeat, with a LiDAR that sees only 70° ahead."""

import functools

import numpy as np

from benchmarks.drives import Drive
from benchmarks.scenes import garage, warehouse
from teaser_ros.geometry import inverse
from teaser_ros.simulation import pose

# The corners of each route. The earlier pass ends at `later`; the rest enters new aisles and old ones.
ROUTES = {
    "warehouse": (
        warehouse,
        [
            (-32.5, 0),
            (32.5, 0),
            (32.5, 5.4),
            (-32.5, 5.4),
            (-32.5, -5.4),
            (32.5, -5.4),
            (32.5, 0.3),
            (-32.5, 0.3),
            (-32.5, 5.2),
            (20, 5.2),
        ],
        3,
    ),
    "garage": (
        garage,
        [
            (-58, 0),
            (58, 0),
            (58, 10.8),
            (-58, 10.8),
            (-58, -10.8),
            (58, -10.8),
            (58, 0.5),
            (-58, 0.5),
            (-58, 10.6),
            (0, 10.6),
        ],
        3,
    ),
}
_STEP_M, _HALF_VIEW_DEG = 2.0, 35


@functools.cache
def generated(kind, seed, count=None):
    """The odometry is 2% too long, and turns by 0.03° a metre."""
    build, corners, later = ROUTES[kind]
    rng, scene, corners = np.random.default_rng(seed), build(seed), np.array(corners, float)
    places, legs = [], []
    for leg, (start, end) in enumerate(zip(corners, corners[1:], strict=False)):
        heading, length = np.degrees(np.arctan2(*(end - start)[::-1])), np.linalg.norm(end - start)
        for along in np.arange(rng.uniform(0, 0.5), length, _STEP_M):
            x, y = start + (end - start) * along / length + rng.normal(0, 0.05, 2)
            places.append(pose(x, y, 1.5, heading + rng.normal(0, 3)))
            legs.append(leg)
    odometry = [np.eye(4)]
    for before, after in zip(places, places[1:], strict=False):
        step = inverse(before) @ after @ pose(0, 0, 0, 0.03 * _STEP_M + rng.normal(0, 0.1))
        step[:3, 3] *= 1.02
        odometry.append(odometry[-1] @ step)
    scans = [_ahead(scene, place, index) for index, place in enumerate(places[:count])]
    indices, legs = np.arange(len(places)), np.array(legs)
    passes = indices[legs < later], indices[legs >= later]
    return Drive(scans, indices * 1.0, np.array(places), np.array(odometry), *passes)


def _ahead(scene, place, seed):
    """The part of a 96-beam sweep of 600 columns that looks ahead."""
    up, around = np.radians(np.mgrid[-35:35:96j, -34.8:34.8:117j]).reshape(2, -1)
    rays = np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    rays = rays[rays[:, 0] >= np.cos(np.radians(_HALF_VIEW_DEG))]
    ranges = scene.ranges(place[:3, 3], rays @ place[:3, :3].T)
    return rays[ranges < 45] * np.random.default_rng(seed).normal(ranges[ranges < 45], 0.02)[:, None]
