"""The generated inputs from which release 0.2.0 wrote stored/, and on which its manual's commands run."""

import json
import os

import numpy as np
from cli.robot_bags import write_robot_bag

from teaser_ros import geometry, simulation
from teaser_ros.io import write_cloud
from teaser_ros.io.tum import write_tum

STREET = simulation.street(0)
POSES = [simulation.pose(2.5 * step, 0.3 * step, 1.8, 25 * step) for step in range(4)]
WRITTEN_NS = 1_700_000_000 * 10**9


def scan(pose, **options):
    return simulation.scan(STREET, pose, **{"columns": 400} | options)


def write_pairs(folder):
    """Two scans and a list of pairs. A batch knows a file by its size and time, so both are fixed."""
    scans = [scan(pose) for pose in POSES[:2]]
    for name, points in {"0.npy": scans[0], "1.npy": scans[1], "few.npy": scans[0][:5]}.items():
        padded = np.full((30_000, 3), np.nan, np.float32)
        padded[: len(points)] = points
        np.save(folder / name, padded)
        os.utime(folder / name, ns=(WRITTEN_NS, WRITTEN_NS))
    pairs = [
        {"source": "1.npy", "target": "0.npy", "group": "street"},
        {"source": "few.npy", "target": "0.npy", "source_viewpoint": [0, 0, 1], "voxel": 0.6},
    ]
    pairs[1]["T_target_source"] = None  # scored, as different places
    (folder / "pairs.json").write_text(json.dumps(pairs))


def write_files(folder):
    """Every file that a command in stored/commands.txt reads."""
    write_pairs(folder)
    scans = [scan(pose, beams=16) for pose in POSES]
    for name in ("scans", "stations"):
        (folder / name).mkdir()
        for index, points in enumerate(scans[:3]):
            write_cloud(folder / name / f"{index}.pcd", points)
    for name in ("odometry.tum", "truth.tum"):
        write_tum(folder / name, [index * 10**9 for index in range(3)], POSES[:3])
    for name, index in {"source.pcd": 1, "target.pcd": 0, "scan.pcd": 1, "map.laz": 0}.items():
        write_cloud(folder / name, scan(POSES[index]))
    write_cloud(folder / "site.pcd", np.vstack([geometry.apply(pose, scan(pose)) for pose in POSES]))
    write_robot_bag(
        folder / "drive", scans, [("odom", "base_link", POSES)], [("base_link", "sensor", np.eye(4))]
    )
    matches = simulation.planted_matches(np.random.default_rng(0), 60, 0.5)
    np.savetxt(folder / "matches.csv", np.hstack([matches.source, matches.target]), delimiter=",")
    np.savetxt(folder / "from.xyz", matches.source)
    np.savetxt(folder / "to.xyz", matches.target)
    (folder / "mine.yaml").write_text("voxel_size: 0.4\nmotion: yaw\n")
