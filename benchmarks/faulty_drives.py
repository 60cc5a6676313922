"""Faults put into the real drives and logs: python -m benchmarks.faulty_drives [--rows ...] [--drives ...]

Each fault begins at several places. The localizer first tracks a few clean scans from the true pose.
"""

import argparse

import numpy as np

from benchmarks import drives
from benchmarks.localization import limit_of, localizer_in, on_map, runs_on_map, spaced
from teaser_ros import InputError, build_map
from teaser_ros.geometry import inverse, pose_error
from teaser_ros.mapping.building.reference import path_errors
from teaser_ros.simulation import pose

FAULTS = ("hung", "restart", "jump", "stall", "backwards", "initial pose")
CLEAN, LASTING, AFTER, MAPPED = 4, 5, 12, 60  # scans before a fault, of it, after it, and in a map


def faulty(drive, rows, fault, start):
    """Scans and odometry for these rows, with a fault from the position `start` on."""
    scans, odometry = [drive.scans[k] for k in rows], drive.T_odom_sensor[rows].copy()
    steps, during = np.linalg.inv(odometry[:-1]) @ odometry[1:], slice(start - 1, start - 1 + LASTING)
    if fault == "hung":
        scans[start : start + LASTING] = [scans[start - 1]] * LASTING
    elif fault == "restart":
        yaw = np.degrees(np.arctan2(odometry[start, 1, 0], odometry[start, 0, 0]))
        odometry[start:] = inverse(pose(*odometry[start, :2, 3], 0, yaw)) @ odometry[start:]
    elif fault == "jump":
        odometry[start:] = pose(2, 0, 0) @ odometry[start:]
    elif fault in ("stall", "backwards"):
        steps[during] = np.eye(4) if fault == "stall" else np.linalg.inv(steps[during])
        for k, step in enumerate(steps):
            odometry[k + 1] = odometry[k] @ step
    return scans, odometry


def localizing(name, fault, places):
    drive, localizer, wrong, found = drives.load(name), localizer_in(name), [], 0
    for rows in spaced(runs_on_map(name, CLEAN + LASTING + AFTER), places):
        truth, errors = drive.T_world_sensor[rows], []
        localizer.reset(truth[0] @ pose(3, 1, 0, 20) if fault == "initial pose" else truth[0])
        for points, odometry, true in zip(*faulty(drive, rows, fault, CLEAN), truth, strict=True):
            fix = localizer.update(points, odometry)
            errors.append(pose_error(fix.T_map_sensor, true)[1] if fix.accepted else np.nan)
        wrong.append(int(np.sum(np.array(errors) > limit_of(name))))
        found += any(
            error < limit_of(name)
            for error, k in zip(errors[-6:], rows[-6:], strict=True)
            if k in on_map(name)
        )
    return f"{found} of {len(wrong)} found again, wrong scans {wrong}"


def worst_group(drive, rows, scans, odometry):
    built = build_map(scans, odometry=odometry, threads=1, timeout_s=100)
    groups = [own for group in range(built.group_count) if (own := built.groups == group).sum() > 2]
    errors = [
        path_errors(built.poses[own], drive.T_world_sensor[rows][own]).distances.max() for own in groups
    ]
    return max(errors), built.group_count


def mapping(name, places):
    drive = drives.load(name)
    for first in np.linspace(0, len(drive.scans) - MAPPED, places + 2)[1:-1].astype(int):
        rows = np.arange(first, first + MAPPED)
        clean, said = worst_group(drive, rows, *faulty(drive, rows, None, 1)), []
        for fault in FAULTS[:-1]:
            try:
                error, groups = worst_group(drive, rows, *faulty(drive, rows, fault, MAPPED // 2))
                said.append(f"{fault} {error - clean[0]:+.2f} m in {groups}")
            except InputError:
                said.append(f"{fault} refused")
        print(f"mapping {name} from {first}: {clean[0]:.2f} m in {clean[1]}; {', '.join(said)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rows", nargs="+", choices=("localizing", "mapping"), default=("localizing", "mapping")
    )
    parser.add_argument("--drives", nargs="+", default=(*drives.DRIVES, *drives.LASER_LOGS))
    parser.add_argument("--places", type=int, default=3)
    options = parser.parse_args()
    for name in options.drives:
        for fault in FAULTS if "localizing" in options.rows else ():
            print(f"localizing {name}, {fault}: {localizing(name, fault, options.places)}", flush=True)
        if "mapping" in options.rows:
            mapping(name, options.places)


if __name__ == "__main__":
    main()
