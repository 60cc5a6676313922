"""A generated robot with exact truth, for the tests of the localization node and of `teaser localize`."""

import functools

import numpy as np
from scipy.spatial.transform import Rotation

from teaser_ros import simulation
from teaser_ros.io.nav2 import OccupancyGrid

# The LiDAR is 2 m ahead of the base, and looks to the side.
T_BASE_LIDAR = simulation.pose(2.0, 0.2, 1.8, yaw_deg=80)
# The laser hangs upside down.
T_BASE_LASER = simulation.pose(0.3, 0, 0.25, yaw_deg=20) @ np.diag([1.0, -1, -1, 1])
T_MAP_ODOM = simulation.pose(5, -7, 0, yaw_deg=50)
BEAM_ANGLES = np.linspace(-2.3, 2.3, 360)
_street = functools.cache(lambda seed: simulation.street(seed, 70))
_office = functools.cache(simulation.office)


def on_street(step, start=-12.0):
    """T_map_base."""
    return simulation.pose(start + 0.4 * step, 0.5 + 0.02 * step, 0, yaw_deg=4 + 0.5 * step)


def in_office(step):
    return simulation.pose(-2 + 0.08 * step, 0.2, 0, yaw_deg=-30 + 5 * step)


def odometry(T_map_base):
    return np.linalg.inv(T_MAP_ODOM) @ T_map_base


def lidar_scan(T_map_base, street=0):
    return simulation.scan(_street(street), T_map_base @ T_BASE_LIDAR, beams=16, columns=450, reach=35)


@functools.cache
def street_map(street=0):
    poses = [simulation.pose(x, -1, 1.8, yaw_deg=x) for x in range(-30, 31, 4)]
    scans = [simulation.scan(_street(street), pose, columns=500, reach=35, seed=1) for pose in poses]
    return np.vstack([scan @ pose[:3, :3].T + pose[:3, 3] for scan, pose in zip(scans, poses, strict=True)])


def laser_ranges(T_map_base, seed=0):
    pose = T_map_base @ T_BASE_LASER
    rays = np.column_stack([np.cos(BEAM_ANGLES), np.sin(BEAM_ANGLES), 0 * BEAM_ANGLES]) @ pose[:3, :3].T
    return np.random.default_rng(seed).normal(_office().ranges(pose[:3, 3], rays), 0.01).astype(np.float32)


@functools.cache
def office_grid(resolution=0.05, corner=(-4.52, -3.02)):
    """Drawn by casting rays from places along the middle of the office, at the laser's height."""
    occupied, free = np.zeros((2, 120, 180), bool)
    angles = np.linspace(0, 2 * np.pi, 1500)
    rays = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    for x in np.linspace(-3.5, 3.5, 12):
        ends = rays[:, :2] * _office().ranges(np.array([x, 0, T_BASE_LASER[2, 3]]), rays)[:, None]
        for mask, shares in ((free, np.linspace(0, 1, 100)), (occupied, np.ones(1))):
            cells = (((shares[:, None, None] * ends) + [x, 0] - corner) // resolution).astype(int)
            mask[cells[..., 1], cells[..., 0]] = True
    return OccupancyGrid(occupied, free & ~occupied, resolution, (*corner, 0.0))


def error(estimate, truth):
    """In degrees and metres."""
    estimate = np.asarray(estimate)
    turn = Rotation.from_matrix(estimate[:3, :3].T @ truth[:3, :3])
    return np.degrees(turn.magnitude()), np.linalg.norm((estimate - truth)[:3, 3])


def is_near(estimate, truth, degrees=1.0, metres=0.15):
    return bool(np.all(np.less(error(estimate, truth), (degrees, metres))))
