"""A scan at one pose in a map: ICP, what each of its points meets there, and how well that fixes the pose.

A sparse scan has no usable normals, so only the map's are used. Stages and radii are in voxels.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..clouds.downsample import evenly
from ..clouds.icp import Equations, Stage, converge
from ..geometry import apply
from ..geometry.priors import Prior, lever_arm
from ..verdict.covariance import UNKNOWN
from ..verdict.observability import Observability, observability_of
from .map import Map, Surfaces
from .scan import Scan

TRACKING = (
    Stage(samples=250, radius=4.0, kernel_width=1.5, steps=6, tolerance=0.15),
    Stage(samples=1000, radius=2.0, kernel_width=0.5, steps=8, tolerance=0.04),
)
_FINE = Stage(samples=4000, radius=1.5, kernel_width=0.25, steps=6, tolerance=0.01)
# What a point meets: an upright surface; a floor or a ceiling, which fit anywhere; a part that the map lacks;
# no surface in the area that a cloud covers; space that was seen to be free; or a surface on its way there.
ON, LEVEL, UNMAPPED, MISSED, IN_FREE_SPACE, THROUGH = range(6)

_NEAR, _ON_RADIUS, _ON_HEIGHT = 3.0, 1.6, 0.9
_LEVEL_COSINE = 0.8  # between the vertical and the normal of a floor or a ceiling
# A ray passes through a surface that it comes this near to, at more than this cosine, this far from its end.
_CROSSING_RADIUS, _CROSSING_COSINE, _SHORT_OF_END, _RAY_SHARE, _LONGEST_RAY = 0.7, 0.25, 4.0, 0.9, 200
# A map has less noise than the second scan that the covariance assumes. Set on simulated drives, 3D and 2D.
_CALIBRATION = {False: 0.72, True: 1.1}
_PLANE_TRIALS = 40
_NO_DEADLINE = Budget()


class Overlay(NamedTuple):
    """A pose, and what each point of the scan meets there."""

    pose: Array  # T_map_scan
    states: Array
    patches: Array  # the sum of the points' weights in each state
    rmse: float  # in the map's unit
    nearest: Array  # for each point, the map's nearest, or -1 if none is near

    @property
    def support(self) -> float:
        """The patches that lie on upright surfaces of the map."""
        return float(self.patches[ON])

    @property
    def misses(self) -> float:
        return float(self.patches[MISSED:].sum())

    @property
    def fit(self) -> float:
        """The share that lies on the map, of the patches that the map says anything about."""
        return self.support / max(self.support + self.misses, 1e-9)

    @property
    def explained(self) -> float:
        """The same share of all patches but those on floors and ceilings."""
        return self.support / max(self.support + self.misses + float(self.patches[UNMAPPED]), 1e-9)

    @property
    def overlap(self) -> float:
        """The share of the scan's points that lie on the map, as in `Evidence`."""
        return float(self.on_map.mean()) if len(self.states) else 0.0

    @property
    def on_map(self) -> Array:
        return (self.states <= LEVEL) & (self.nearest >= 0)


def overlay(scan: Scan, site: Map, guess: Array, stages: Sequence[Stage], rays: bool = False) -> Overlay:
    """Refine a guess, and see what the scan meets there. With `rays`, also on its way to each miss."""
    surfaces, nearest = site.surfaces, np.full(len(scan.points), -1)
    pose = align(scan.points, site, site.to_local(guess), stages, nearest)
    surfaces.nearest(scan.points, pose, _NEAR, nearest)
    limits = _ON_HEIGHT, _ON_RADIUS, _LEVEL_COSINE
    on, unexplained, count, squares = kernels.maps.touch(
        scan.points, surfaces.smoothed, surfaces.normals, nearest, pose, site.up, *limits
    )
    states, rows = np.where(on, ON, LEVEL), unexplained.nonzero()[0]
    if len(rows):
        ends = apply(pose, scan.points.take(rows, 0))
        empty = IN_FREE_SPACE if site.knows_free_space else MISSED
        states[rows] = np.where(site.is_empty_at(ends), empty, UNMAPPED)
        if rays:
            starts, seen = apply(pose, scan.origins[rows]), apply(pose, scan.points[on])
            states[rows[_passes_through(site, starts, ends, seen)]] = THROUGH
    rmse = site.voxel_size * math.sqrt(squares / count) if count else math.inf
    return Overlay(
        site.from_local(pose), states, np.bincount(states, scan.weights, THROUGH + 1), rmse, nearest
    )


def align(points: Array, site: Map, pose: Array, stages: Sequence[Stage], nearest: Array) -> Array:
    """Robust point-to-plane ICP from a local pose. `nearest` holds guesses of neighbours, and is kept up."""
    sensor, motion = pose[:3, 3], np.array(pose, order="C")
    motion[:3, 3] = 0.0  # steps turn about the sensor
    shift = np.zeros((4, 4))
    shift[:3, 3] = sensor
    for stage in stages:
        rows = evenly(len(points), stage.samples)
        sample, found = points.take(rows, 0), nearest.take(rows)

        def linearise(sample: Array = sample, found: Array = found, stage: Stage = stage) -> Array:
            moved = motion + shift
            site.surfaces.nearest(sample, moved, stage.radius, found)
            shift[:3, 3], motion[:3, 3] = moved[:3, 3], 0.0
            return _equations(site.surfaces, sample, found, moved, stage)

        converge(linearise, motion, site.motions, stage, _NO_DEADLINE)
        nearest[rows] = found
    return motion + shift


def any_corner(scan: Scan, site: Map, found: Overlay) -> Overlay:
    """The scan as any bare corner would explain it: its two largest walls, and nothing that stands there."""
    rows = np.flatnonzero(found.states == ON)
    points = site.surfaces.smoothed.take(found.nearest[rows], 0)
    for _ in range(2 if len(rows) else 0):
        trials = evenly(len(rows), _PLANE_TRIALS)
        normals = site.surfaces.normals.take(found.nearest[rows[trials]], 0)
        in_plane = np.abs(points @ normals.T - (points[trials] * normals).sum(axis=1)) < _ON_RADIUS
        rest = ~in_plane[:, in_plane.sum(axis=0).argmax()] if len(rows) else slice(None)
        rows, points = rows[rest], points[rest]
    states = found.states.copy()
    states[rows] = LEVEL  # which is worth nothing
    return found._replace(states=states, patches=np.bincount(states, scan.weights, THROUGH + 1))


def sides_seen(scan: Scan, site: Map, found: Overlay) -> tuple[float, float]:
    """The patches on surfaces that the map saw only from the scan's side, and only from the other."""
    rows, surfaces = np.flatnonzero(found.states == ON), site.surfaces
    points, normals = (each.take(found.nearest[rows], 0) for each in (surfaces.smoothed, surfaces.normals))
    towards = apply(site.to_local(found.pose), scan.origins[rows]) - points
    offsets = _NEAR * normals * np.sign(np.einsum("ij,ij->i", normals, towards))[:, None]
    front, back = site.is_empty_at(points + offsets), site.is_empty_at(points - offsets)
    return float(scan.weights[rows] @ (front & ~back)), float(scan.weights[rows] @ (back & ~front))


def polish(points: Array, site: Map, measured: Prior) -> Prior:
    """The last ICP, on more points, for a pose that a map keeps. The points are in the map's unit."""
    voxels, start = (points / site.voxel_size).astype(np.float32), site.to_local(measured.T_target_source)
    pose = align(voxels, site, start, (_FINE,), np.full(len(voxels), -1))
    return Prior(site.from_local(pose), measured.covariance)


def measure(scan: Scan, site: Map, found: Overlay) -> tuple[Prior, Observability | None]:
    """The pose with the covariance that the surfaces alone give it, and the directions they leave free."""
    rows, pose = evenly(len(scan.points), TRACKING[-1].samples), site.to_local(found.pose)
    points, nearest = scan.points.take(rows, 0), found.nearest.take(rows)
    table = _equations(site.surfaces, points, nearest, pose, TRACKING[-1])
    used = table[:, 7].astype(np.int64)
    arms, solid = points.take(used, 0).dot(pose[:3, :3].T), site.surfaces.is_solid(nearest.take(used))
    observability = observability_of(Equations(arms, table[:, :6], table[:, 6], solid), site.motions)
    if observability is None:
        return Prior(found.pose, UNKNOWN), None
    covariance, pivot = observability.precision
    change = lever_arm(-pivot)
    change[:3] *= site.voxel_size
    return Prior(found.pose, _CALIBRATION[site.planar] * change.dot(covariance).dot(change.T)), observability


def _equations(surfaces: Surfaces, points: Array, nearest: Array, pose: Array, stage: Stage) -> Array:
    table, parts = np.empty((len(points), 8)), (surfaces.points, surfaces.smoothed, surfaces.normals)
    return table[
        : kernels.maps.equations(points, *parts, nearest, pose, stage.radius, stage.kernel_width, table)
    ]


def _passes_through(site: Map, starts: Array, ends: Array, seen: Array) -> Array:
    """Whether each ray crosses a solid, upright surface of the map.

    Near the points `seen` on the map it only grazes an edge, or passes through a railing. And a surface that
    the map's own scans also saw through was someone walking by.
    """
    from scipy.spatial import cKDTree

    lengths = np.linalg.norm(ends - starts, axis=1)
    directions = (ends - starts) / np.maximum(lengths, 1e-9)[:, None]
    counts = np.clip(_RAY_SHARE * lengths - _SHORT_OF_END, 0, _LONGEST_RAY).astype(np.int64)
    ray = np.repeat(np.arange(len(ends)), counts)
    along = np.arange(1, len(ray) + 1) - np.repeat(np.cumsum(counts) - counts, counts)
    samples = (starts.take(ray, 0) + directions.take(ray, 0) * along[:, None]).astype(np.float32)
    met, surfaces = np.full(len(ray), -1), site.surfaces
    surfaces.nearest(samples, np.eye(4), _CROSSING_RADIUS, met)
    ray, met = ray[met >= 0], met[met >= 0]
    normals = surfaces.normals.take(met, 0)
    crossing = np.abs(np.einsum("ij,ij->i", normals, directions.take(ray, 0))) > _CROSSING_COSINE
    crossing &= surfaces.is_solid(met) & (np.abs(normals @ site.up) < _LEVEL_COSINE)
    ray, places = ray[crossing], surfaces.points.take(met[crossing], 0)
    if len(ray):
        firm = cKDTree(seen, balanced_tree=False).query(places, distance_upper_bound=_NEAR)[0] > _NEAR
        ray = ray[firm & ~site.is_empty_at(places) if site.scans else firm]
    return np.bincount(ray, minlength=len(ends)) > 0
