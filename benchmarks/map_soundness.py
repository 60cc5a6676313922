"""Tries to break the certificate of a scan in a map: python -m benchmarks.map_soundness [COUNT]

Each small generated map holds a second, partial copy of the scan's place. An independent search, with SciPy's
k-d tree, counts the points on the map at that copy, around it, and at many other poses. The bound may never
say that all rivals miss more points than one that was found does.
"""

import sys

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from teaser_ros import Budget
from teaser_ros.clouds.downsample import downsample
from teaser_ros.scan_matching.bounds import _CELL, _SLAB, Neighbourhood, PoseBounds
from teaser_ros.scan_matching.map import Map

RADIUS, ANGLE, POSES = 4.0, np.radians(5), 300


def moved(points, poses):
    """(poses, points, 3), for poses of (x, y, z, yaw)."""
    turned = np.exp(1j * poses[:, 3:]) * (points[:, 0] + 1j * points[:, 1])
    return np.stack(np.broadcast_arrays(turned.real, turned.imag, points[:, 2]), axis=2) + poses[:, None, :3]


def problem(seed):
    """The copy may be far off, on another floor, on a cell's border, or only just outside the region."""
    rng = np.random.default_rng(seed)
    planar, tolerance, count = rng.random() < 0.4, rng.uniform(1, 1.5), rng.integers(12, 30)
    flat = np.array([1, 1, not planar])
    points = rng.uniform(-1, 1, (count, 3)) * [*rng.uniform(8, 25, 2), 6] * flat
    rival = np.append(rng.uniform(-1, 1, 3) * [40, 40, 15] * flat, rng.uniform(-np.pi, np.pi))
    kind = rng.integers(5)
    if kind == 1:  # the heights of a cell wrap round after 64 slabs
        rival = np.array(
            [0, 0, rng.choice([10, 64 * _SLAB * tolerance, 130]) * (not planar), rng.choice([0, np.pi])]
        )
    elif kind == 2:
        rival[:3] = np.round(rival[:3] / (_CELL * tolerance)) * _CELL * tolerance
    elif kind == 3:
        rival = np.append(rival[:3] * rng.uniform(1.001, 1.2) * RADIUS / np.linalg.norm(rival[:3]), 0)
    offsets = rng.normal(size=(count, 3)) * flat
    offsets *= tolerance * rng.choice([0, 0.7, 0.99]) / np.linalg.norm(offsets, axis=1, keepdims=True)
    copy = (moved(points, rival[None])[0] + offsets)[rng.random(count) < rng.uniform(0.75, 1)]
    level = Rotation.from_rotvec(rng.normal(0, 0.3, 3) * (not planar) * rng.integers(2)).as_matrix()
    cloud = np.vstack([points, copy]) @ level + rng.choice([0, 5e6]) * flat
    site, voxels = Map(1.0, planar, level[2]), downsample(cloud, 1.0, planar, Budget())
    site.set_surfaces(voxels.points, voxels.keys, voxels.origin)
    turn = site.level @ level.T
    yaw, shift = np.arctan2(turn[1, 0], turn[0, 0]), site.level @ (cloud[0] - points[0] @ level - site.origin)
    poses = np.array([[*shift, yaw], [*(shift + turn @ rival[:3]), yaw + rival[3]]])
    return rng, points, site, tolerance, poses


def breaks(seed):
    """Whether the bound is broken, and whether it is within two points of the best rival that was found."""
    rng, points, site, tolerance, planted = problem(seed)
    tree, free = cKDTree(site.surfaces.points @ site.level.T), np.array([1, 1, not site.planar, 0.05])
    near = planted[rng.integers(2, size=POSES)] + rng.normal(size=(POSES, 4)) * free * rng.choice(
        [0.1, 2], (POSES, 1)
    )
    poses = np.vstack([planted, near])
    turns = np.abs(np.angle(np.exp(1j * (poses[:, 3] - planted[0, 3]))))
    poses = poses[(np.linalg.norm(poses[:, :3] - planted[0, :3], axis=1) > RADIUS) | (turns > ANGLE)]
    distances = tree.query(moved(points, poses), distance_upper_bound=2)[0]
    fewest = min(int((distances > tolerance).sum(axis=1).min()), len(points) // 2)
    bounds, around = (
        PoseBounds(points, site, tolerance),
        Neighbourhood(planted[0, :3], planted[0, 3], RADIUS, ANGLE),
    )
    broken = bounds.rule_out(around, fewest, 1e6, Budget()).ruled_out and fewest < len(points) // 2
    return broken, seed % 10 == 0 and fewest >= 2 and bounds.rule_out(
        around, fewest - 2, 1e6, Budget()
    ).ruled_out


def main():
    count, totals = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000, np.zeros(2, int)
    for seed in range(count):
        totals += breaks(seed)
        if (seed + 1) % max(count // 20, 1) == 0:
            print(
                f"{seed + 1:,} problems: {totals[0]} broken; of every tenth, {totals[1]} were tight",
                flush=True,
            )


if __name__ == "__main__":
    main()
