"""Scenes that are hard for a loop closure. Each leaves a lane free within 2 m of the x axis."""

import numpy as np

from teaser_ros.simulation import Scene, plane, room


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


class Terrain:
    """Gently rolling ground with nothing on it: hills of about a metre, 10 to 40 m apart."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        lengths, headings = rng.uniform(10, 40, 12), rng.uniform(0, 2 * np.pi, 12)
        self.waves = 2 * np.pi / lengths * np.array([np.cos(headings), np.sin(headings)])
        self.heights, self.phases = lengths * rng.uniform(0.004, 0.012, 12), rng.uniform(0, 2 * np.pi, 12)

    def height(self, points):
        return np.sin((points[..., :2] @ self.waves + self.phases).astype(np.float32)) @ self.heights

    def ranges(self, origin, rays):
        """Each ray advances by as much as the slopes allow, until it meets the ground."""
        ranges, active = np.zeros(len(rays)), np.arange(len(rays))
        for _ in range(60):
            points = origin + ranges[active, None] * rays[active]
            clearance = points[:, 2] - self.height(points)
            ranges[active] += clearance / (0.2 + np.abs(rays[active, 2]))
            active = active[(np.abs(clearance) > 0.005) & (ranges[active] < 60)]
        ranges[active] = np.inf
        return ranges


def _tube(scene, path, radii):
    """Balls along a path, close enough to make a smooth surface."""
    for centre, radius in zip(path, np.broadcast_to(radii, len(path)), strict=True):
        scene.add_ball(*centre, radius)


def jug(seed):
    """A round body, about 2 m across, with a handle and a spout."""
    rng, scene, steps = np.random.default_rng(seed), Scene(), np.linspace(0, 1, 40)
    _tube(scene, np.outer(steps, [0, 0, rng.uniform(0.3, 0.8)]), np.linspace(1, rng.uniform(0.5, 0.9), 40))
    arc, size = (steps - 0.5) * 1.4 * np.pi, rng.uniform(0.4, 0.6)
    _tube(scene, np.column_stack([-1.05 - size * np.cos(arc), 0 * arc, 0.2 + size * np.sin(arc)]), 0.11)
    spout = np.column_stack(
        [0.9 + rng.uniform(0.5, 0.9) * steps, 0 * steps, steps**2 * rng.uniform(0.4, 0.9)]
    )
    _tube(scene, spout, np.linspace(0.2, 0.1, 40))
    return scene


def aircraft(seed):
    """An airliner along x, with swept wings, two engines and a tail."""
    rng, scene, steps = np.random.default_rng(seed), Scene(), np.linspace(-1, 1, 120)
    half, span, sweep = rng.uniform([15, 12, 15], [20, 17, 30])
    _tube(
        scene, np.outer(steps, [half, 0, 0]) + [0, 0, 4], 2 * np.minimum(1, 0.3 + 2.5 * (1 - np.abs(steps)))
    )
    scene.add_box(2 - half, 0, 5, [3.5, 0.4, 6])
    for side in (-1, 1):
        for root, base, size in ((1, 3, [4, span, 0.4]), (2 - half, 4.8, [2, 6, 0.3])):
            x, y = size[1] / 2 * np.array([-np.sin(np.radians(sweep)), side * np.cos(np.radians(sweep))])
            scene.add_box(root + x, y, base, size, side * sweep)
        _tube(scene, np.outer(steps[::8], [1, 0, 0]) + [2.5, side * 5.5, 1.8], 1.1)
    return scene
