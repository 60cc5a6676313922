"""Maps of real surveys, with their stations shuffled: python -m benchmarks.surveys [--sets NAME...]

Unless the order's number is even, each station is also turned at random, so only the floor can tell up.
"""

import argparse

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.datasets import DATA
from teaser_ros import build_map, warm_up
from teaser_ros.geometry import inverse, pose_error

VOXEL_SIZES = {"garage": [0.25, 0.3, 0.35, 0.4, 0.45], "eth_facade": [None], "tum_cabinet": [None]}


def stations_of(path):
    """The scans, and each one's T_world_sensor."""
    survey = np.load(path)
    return np.split(survey["points_cm"] / 100, survey["starts"][1:-1]), survey["T_world_sensor"]


def survey_row(name, voxel_size, seed):
    scans, truth = stations_of(DATA / "surveys" / f"{name}.npz")
    order, truth = np.random.default_rng(seed).permutation(len(scans)), truth.copy()
    if seed % 2:
        turns = Rotation.random(len(scans), seed).as_matrix()
        scans = [scan @ turn for scan, turn in zip(scans, turns, strict=True)]
        truth[:, :3, :3] = truth[:, :3, :3] @ turns
    built = build_map([scans[station] for station in order], voxel_size=voxel_size, timeout_s=600)
    truth, firsts = truth[order], np.unique(built.groups, return_index=True)[1][built.groups]
    errors = [
        pose_error(inverse(built.poses[first]) @ built.poses[scan], inverse(truth[first]) @ truth[scan])
        for scan, first in enumerate(firsts)
    ]
    degrees, metres = np.max(errors, axis=0)
    main = built.groups.argmin()
    tilt = np.degrees(np.arccos(min(built.poses[main, 2, :3] @ truth[main, 2, :3], 1)))
    print(
        f"{name} at {built.voxel_size:g}, order {seed}: groups {np.bincount(built.groups)[:6].tolist()}, "
        f"at most {degrees:.1f}° and {metres:.2f} m off, {tilt:.1f}° from upright",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=VOXEL_SIZES, default=VOXEL_SIZES)
    parser.add_argument("--orders", type=int, default=2)
    arguments = parser.parse_args()
    warm_up()
    for name in arguments.sets:
        for place, voxel_size in enumerate(VOXEL_SIZES[name]):
            for order in range(arguments.orders):
                survey_row(name, voxel_size, place * arguments.orders + order)


if __name__ == "__main__":
    main()
