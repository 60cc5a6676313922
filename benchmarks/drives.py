"""The real drives and 2D laser logs, in one form."""

import functools
from typing import NamedTuple

import numpy as np

from benchmarks.datasets import DATA
from teaser_ros.geometry import apply
from teaser_ros.simulation import pose

DRIVES = ("nclt", "campus", "kitti00")
LASER_LOGS = ("intel", "csail", "aces", "belgioioso", "fr101", "killian", "seattle")
SURVEYS = ("garage", "eth_facade")
_NO_RETURN = 50.0


class Drive(NamedTuple):
    scans: list  # (N, 3) each, in the sensor's frame; z = 0 for a laser
    stamps: np.ndarray
    T_world_sensor: np.ndarray  # the reference
    T_odom_sensor: np.ndarray
    map_scans: np.ndarray  # indices of the earlier pass
    query_scans: np.ndarray

    def merged(self, indices):
        return np.vstack([apply(self.T_world_sensor[index], self.scans[index]) for index in indices])


@functools.cache
def load(name):
    """Of a laser log, only the scans that have a reference pose; its first half makes the map."""
    if name in DRIVES:
        with np.load(DATA / "drives" / f"{name}.npz") as file:
            scans = np.split(file["points_cm"] / 100, file["starts"][1:-1])
            return Drive(scans, *(file[field] for field in Drive._fields[1:]))
    if name in SURVEYS:
        with np.load(DATA / "surveys" / f"{name}.npz") as file:
            scans, poses = np.split(file["points_cm"] / 100, file["starts"][1:-1]), file["T_world_sensor"]
            stations = np.arange(len(scans))
            return Drive(scans, file["stamps"], poses, poses, stations[::2], stations[1::2])
    with np.load(DATA / "laser" / name / "log.npz") as file:
        index, angles = file["reference_index"], file["angles"]
        rays = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(len(angles))])
        scans = [(rays * ranges[:, None])[ranges < _NO_RETURN] for ranges in file["ranges"][index]]
        poses = (
            _planar(file["reference_pose"]),
            _planar(file["odometry"][index]) if "odometry" in file else None,
        )
        return Drive(scans, file["stamps"][index], *poses, *np.array_split(np.arange(len(index)), 2))


def _planar(rows):
    return np.array([pose(x, y, 0, np.degrees(yaw)) for x, y, yaw in rows])
