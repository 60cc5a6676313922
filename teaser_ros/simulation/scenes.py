"""Scenes of boxes and balls, in metres with z up, and the sensors that ray-cast them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from ..geometry import apply, inverse, rotation_from_vector, transform_from


def pose(x: float, y: float, z: float, yaw_deg: float = 0.0, pitch_deg: float = 0.0) -> Array:
    """`T_world_sensor` for a sensor that looks along its x axis. A positive pitch looks down."""
    turn = rotation_from_vector([0, 0, math.radians(yaw_deg)])
    return transform_from(turn @ rotation_from_vector([0, math.radians(pitch_deg), 0]), [x, y, z])


@dataclass
class Scene:
    """Surfaces that look the same from inside and out, so one box is also a room."""

    boxes: list[tuple[Array, Array]] = field(default_factory=list)  # T_box_world and half the size
    balls: list[tuple[Array, float]] = field(default_factory=list)

    def add_box(self, x: float, y: float, base: float, size: list[float], yaw_deg: float = 0.0) -> None:
        self.boxes.append((inverse(pose(x, y, base + size[2] / 2, yaw_deg)), np.array(size) / 2))

    def add_ball(self, x: float, y: float, z: float, radius: float) -> None:
        self.balls.append((np.array([x, y, z]), radius))

    def ranges(self, origin: Array, rays: Array) -> Array:
        """The distance to the first surface along each unit ray; infinite where there is none."""
        nearest = np.full(len(rays), np.inf)
        for T_box_world, half in self.boxes:
            start = apply(T_box_world, origin)
            chosen = _towards(rays, -T_box_world[:3, :3].T @ start, float(np.linalg.norm(half)))
            slopes = 1 / (T_box_world[:3, :3] @ rays[chosen].T + 1e-30)
            middle, span = -start[:, None] * slopes, half[:, None] * np.abs(slopes)
            _keep_first(nearest, chosen, (middle - span).max(axis=0), (middle + span).min(axis=0))
        for centre, radius in self.balls:
            offset = centre - origin
            chosen = _towards(rays, offset, radius)
            along = rays[chosen] @ offset
            depth = np.sqrt(np.maximum(along**2 - offset @ offset + radius**2, 0))
            _keep_first(nearest, chosen, along - depth, along + depth)
        return nearest


def _towards(rays: Array, offset: Array, radius: float) -> Array:
    """The rays that meet a ball at `offset`."""
    clearance = offset @ offset - radius**2
    return np.flatnonzero(rays @ offset > math.sqrt(clearance)) if clearance > 0 else np.arange(len(rays))


def _keep_first(nearest: Array, chosen: Array, enter: Array, leave: Array) -> None:
    hit = np.where((enter <= leave) & (leave > 0), np.where(enter > 0, enter, leave), np.inf)
    nearest[chosen] = np.minimum(nearest[chosen], hit)


def _measure(
    scene: Scene, T_world_sensor: Array, rays: Array, reach: float, sigma: float, seed: int
) -> Array:
    ranges = scene.ranges(T_world_sensor[:3, 3], rays @ T_world_sensor[:3, :3].T)
    seen = ranges < reach
    return rays[seen] * np.random.default_rng(seed).normal(ranges[seen], sigma)[:, None]


def scan(
    scene: Scene,
    T_world_sensor: Array,
    *,
    beams: int = 32,
    columns: int = 900,
    elevation_deg: tuple[float, float] = (-22.0, 12.0),
    reach: float = 60.0,
    sigma: float = 0.02,
    seed: int = 0,
) -> Array:
    """One turn of a spinning LiDAR, in its own frame. One beam at elevation (0, 0) is a 2D scanner."""
    up, around = np.meshgrid(
        np.radians(np.linspace(*elevation_deg, beams)), np.linspace(0, 2 * np.pi, columns, endpoint=False)
    )
    rays = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], axis=-1)
    return _measure(scene, T_world_sensor, rays.reshape(-1, 3), reach, sigma, seed)


def depth_image(scene: Scene, T_world_sensor: Array, *, sigma: float = 0.005, seed: int = 0) -> Array:
    """What a 200×150 depth camera with a 70° view and 6 m of reach sees, in its own frame."""
    left, up = np.meshgrid(np.linspace(-0.7, 0.7, 200), np.linspace(-0.525, 0.525, 150))
    rays = np.stack([np.ones_like(left), left, up], axis=-1).reshape(-1, 3)
    return _measure(
        scene, T_world_sensor, rays / np.linalg.norm(rays, axis=1, keepdims=True), 6.0, sigma, seed
    )


def plane() -> Scene:
    """Level ground at z = 0."""
    scene = Scene()
    scene.add_box(0, 0, -1, [4000, 4000, 1])
    return scene


def corridor(width: float = 3.0, height: float = 2.6) -> Scene:
    """A bare corridor along x, with no end in sight."""
    scene = Scene()
    scene.add_box(0, 0, 0, [4000, width, height])
    return scene


def room(length: float = 8.0, width: float = 5.0, height: float = 2.8) -> Scene:
    """An empty box-shaped room around the origin, with its floor at z = 0."""
    scene = Scene()
    scene.add_box(0, 0, 0, [length, width, height])
    return scene


def office(seed: int = 0) -> Scene:
    """The room, with furniture and clutter along its walls. The middle, within 1 m of the x axis, is free."""
    rng = np.random.default_rng(seed)
    scene = room()
    for _ in range(22):
        x, y = rng.uniform(-3.7, 3.7), rng.choice([-1, 1]) * rng.uniform(1.6, 2.3)
        size = rng.uniform([0.3, 0.3, 0.3], [0.9, 0.7, 1.7]).tolist()
        scene.add_box(x, y, 0, size, rng.uniform(0, 90))
        if rng.random() < 0.5:
            radius = rng.uniform(0.1, 0.25)
            scene.add_ball(x, y, size[2] + radius, radius)
    return scene


def street(seed: int = 0, length: float = 160.0) -> Scene:
    """A street along x, centred on the origin. The road within 3 m of the axis is free."""
    scene, rng = plane(), np.random.default_rng(seed)
    for heading in (0, 180):
        _line_kerb(scene, rng, pose(0, 0, 0, heading), length)
    return scene


def town(seed: int = 0, side: float = 80.0) -> Scene:
    """Four streets around a block. The road follows the square with corners at (±side/2, ±side/2)."""
    scene, rng = plane(), np.random.default_rng(seed)
    for heading in (0, 90, 180, 270):
        road = pose(0, 0, 0, heading) @ pose(0, side / 2, 0)
        _line_kerb(scene, rng, road, side + 16)
        _line_kerb(scene, rng, road @ pose(0, 0, 0, 180), side - 22)
    return scene


def _line_kerb(scene: Scene, rng: np.random.Generator, T_world_road: Array, length: float) -> None:
    """Houses, parked cars, poles and trees to the left of a road."""
    heading = math.degrees(math.atan2(T_world_road[1, 0], T_world_road[0, 0]))

    def place(along: float, across: float) -> tuple[float, float]:
        x, y, _ = apply(T_world_road, np.array([along, across, 0.0]))
        return x, y

    along = -length / 2
    while along < length / 2 - 6:
        size = rng.uniform([5, 5, 3], [min(14, length / 2 - along), 10, 12]).tolist()
        x, y = place(along + size[0] / 2, rng.uniform(8, 13) + size[1] / 2)
        scene.add_box(x, y, 0, size, heading + rng.normal(0, 8))
        along += size[0] + rng.uniform(0.5, 6)
    for along in rng.uniform(-length / 2, length / 2, int(length / 4)):
        kind = rng.integers(4)
        x, y = place(along, rng.uniform(4.4, 5) if kind == 0 else rng.uniform(5.5, 8))
        if kind == 0:
            turn, span = heading + rng.normal(0, 5), rng.uniform(3.6, 5)
            scene.add_box(x, y, 0.2, [span, 1.8, 0.8], turn)
            scene.add_box(x, y, 1.0, [span / 2, 1.6, rng.uniform(0.4, 1)], turn)
        elif kind == 1:
            scene.add_box(x, y, 0, rng.uniform(0.5, 2, 3).tolist(), rng.uniform(0, 90))
        else:
            height = rng.uniform(2.5, 6)
            scene.add_box(x, y, 0, [0.3, 0.3, height], heading)
            if kind == 2:
                scene.add_ball(x, y, height + 0.5, rng.uniform(1, 2))
