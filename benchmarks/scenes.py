"""Scenes that are hard for a loop closure. Each leaves a lane free within 2 m of the x axis."""

import numpy as np

from teaser_ros.simulation import plane, room


def forest(seed):
    rng, scene = np.random.default_rng(seed), plane()
    for x, y, height, width in rng.uniform([-35, -35, 4, 0.2], [35, 35, 9, 0.6], (220, 4)):
        if abs(y) > 2.6 or abs(x) > 8:
            scene.add_box(x, y, 0, [width, width, height], rng.uniform(0, 90))
            scene.add_ball(x, y, height + 1, rng.uniform(1, 2.5))
    return scene


def warehouse(seed):
    """Four rows of racks, the same for every seed, and three fifths full."""
    rng, scene = np.random.default_rng(seed), room(70, 24, 7)
    for y in (-8, -2.8, 2.8, 8):
        for x in range(-30, 31, 3):
            scene.add_box(x, y, 0, [0.15, 1.1, 6])
            for z in (0, 2, 4):
                scene.add_box(x + 1.5, y, z - 0.15, [3, 1.1, 0.15])
                for slot in np.array([0.8, 2.2])[rng.random(2) < 0.6]:
                    scene.add_box(x + slot, y, z, [1.1, 0.9, rng.uniform(0.5, 1.6)])
    return scene


def garage(seed):
    """A grid of pillars, the same for every seed, with a car in about half of the spaces."""
    rng, scene = np.random.default_rng(seed), room(120, 34, 3)
    for x in range(-56, 57, 8):
        for side in (-1, 1):
            for y in (4.5, 13):
                scene.add_box(x, side * y, 0, [0.6, 0.6, 3])
            for space in np.array([1.6, 4, 6.4])[rng.random(3) < 0.55]:
                y, yaw = side * rng.uniform(6, 6.7), rng.normal(90, 3)
                scene.add_box(x + space, y, 0.2, [rng.uniform(4, 4.8), 1.8, 0.7], yaw)
                scene.add_box(x + space, y, 0.9, [2.3, 1.6, 0.55], yaw)
    return scene


def arcade(seed):
    """A passage whose bays are all alike, so that no pose can be trusted. Its two sides differ."""
    half, height, bay, pillar, chest = np.random.default_rng(seed).uniform(
        [3, 3, 4, 0.5, 0.5], [4.5, 5, 9, 1.2, 1.2]
    )
    scene = room(300, 2 * half, height)
    for x in np.arange(-100, 100, bay):
        scene.add_box(x, half - 0.4, 0, [pillar, 1, 6])
        scene.add_box(x + 0.3 * bay, 0.3 - half, 0, [chest, 1.2, 1.5])
        scene.add_ball(x + 0.6 * bay, -half, 2.2, 0.7)
    return scene
