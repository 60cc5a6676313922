"""Generated drives and scans for the tests of `build_map` and `teaser map`, with exact truth."""

import functools

import numpy as np

from teaser_ros import simulation


@functools.cache
def street_drive(street=0, count=10, start=-8.0, side=0.0, heading=0.0):
    """The scans, and each one's T_world_sensor."""
    scene, step = simulation.street(street, 70), 1.2 * np.cos(np.radians(heading))
    truth = np.array([simulation.pose(start + step * k, side, 1.8, heading + 1.5 * k) for k in range(count)])
    return [
        simulation.scan(scene, pose, beams=16, columns=300, reach=35, seed=k) for k, pose in enumerate(truth)
    ], truth


def drifting(truth):
    """Odometry that is 3% long and turns half a degree too much in each step."""
    poses = [truth[0]]
    for step in np.linalg.inv(truth[:-1]) @ truth[1:]:
        step[:3, 3] *= 1.03
        poses.append(poses[-1] @ step @ simulation.pose(0, 0, 0, 0.5))
    return np.array(poses)


@functools.cache
def stations(street=0, count=4):
    """Scans that are metres apart and face every way."""
    scene = simulation.street(street, 70)
    truth = np.array([simulation.pose(4.0 * k - 6, (-1) ** k, 1.8, 100 * k) for k in range(count)])
    return [
        simulation.scan(scene, pose, beams=24, columns=400, reach=35, seed=k) for k, pose in enumerate(truth)
    ], truth


def worst_error(poses, truth):
    """In metres and relative to the first scan, of the sensors and of points 5 m from them."""
    ours, theirs = (np.linalg.inv(each[0]) @ np.asarray(each) for each in (poses, truth))
    return np.linalg.norm((ours - theirs) @ np.vstack([5 * np.eye(3, 4), np.ones(4)]), axis=1).max()
