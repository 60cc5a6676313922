"""`Mapper` beside kiss-slam, on a generated 64-beam drive at 10 Hz with no odometry. Install kiss-slam first.

The car speeds up, drives down a street, turns and comes back. The two take turns on each scan, at their
default settings and on one thread.
"""

import time

import numpy as np
from kiss_slam.config import KissSLAMConfig
from kiss_slam.slam import KissSLAM

from benchmarks.live import rms
from teaser_ros import Mapper, simulation, warm_up

LENGTH_M, SPEED, TURN_RADIUS_M = 130, 8.0, 1.5


def places():
    out = np.cumsum(np.minimum(np.arange(400) * 0.03, SPEED / 10))
    out = out[out < LENGTH_M / 2]
    xs = np.concatenate([out, 2 * out[-1] - out[-2::-1]]) - LENGTH_M / 2
    turn = [
        simulation.pose(xs[-1] + TURN_RADIUS_M * np.sin(a), -TURN_RADIUS_M * np.cos(a), 1.8, np.degrees(a))
        for a in np.pi * (1 - np.cos(np.linspace(0, np.pi, 50)[1:-1])) / 2
    ]
    there = [simulation.pose(x, -TURN_RADIUS_M, 1.8) for x in xs]
    return np.array([*there, *turn, *(simulation.pose(x, TURN_RADIUS_M, 1.8, 180) for x in xs[::-1])])


def main():
    warm_up()
    config, street, truth, seconds = KissSLAMConfig(), simulation.street(length=200), places(), []
    config.odometry.registration.max_num_threads = 1
    config.odometry.mapping.voxel_size = config.odometry.preprocessing.max_range / 100  # as its loader does
    config.odometry.preprocessing.deskew = False  # the scans are taken in an instant
    ours, theirs = Mapper(threads=1), KissSLAM(config)
    for seed, place in enumerate(truth):
        points = simulation.scan(street, place, beams=64, columns=1024, reach=80, seed=seed)
        times = [time.process_time()]
        ours.update(points, stamp_s=seed / 10)
        times.append(time.process_time())
        theirs.process_scan(points, np.empty(0))
        seconds.append(np.diff([*times, time.process_time()]))
    theirs.generate_new_node()
    built, means = ours.map(), 1000 * np.mean(seconds, axis=0)
    print(f"{len(truth)} scans, in {built.group_count} group")
    print(f"teaser_ros: {means[0]:.0f} ms a scan, {rms(built.poses, truth):.3f} m RMS")
    print(f"kiss-slam: {means[1]:.0f} ms a scan, {rms(np.array(theirs.poses), truth):.3f} m RMS")


if __name__ == "__main__":
    main()
