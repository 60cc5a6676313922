"""check_install.py PREFIX BACKEND [all]: the teaser_ros under PREFIX is whole, and registers two scans.

With `all`, which needs the extras, it also maps a bag and localises that bag in the map.
"""

import json
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy

import teaser_ros
from teaser_ros import geometry, kernels, simulation
from teaser_ros.io.tum import read_tum

SOURCE = Path(__file__).resolve().parents[1]


def check_files(prefix: Path) -> None:
    package = Path(teaser_ros.__file__).resolve().parent
    assert prefix in package.parents, f"teaser_ros came from {package}"
    homes = {
        "teaser_ros": package.parent,
        **dict.fromkeys(("config", "launch", "matlab"), prefix / "share/teaser_ros"),
    }
    for folder, home in homes.items():
        listing = ["git", "-C", SOURCE, "ls-tree", "-r", "--name-only", "HEAD", folder]
        missing = [
            name
            for name in subprocess.check_output(listing, text=True).splitlines()
            if not (home / name).is_file()
        ]
        assert not missing, f"not installed: {missing}"


def register(prefix: Path) -> tuple[float, float]:
    street, places = simulation.street(), [simulation.pose(3, 1, 1.8, 120), simulation.pose(0, 0, 1.8)]
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("source.npy", "target.npy")]
        for seed, (file, place) in enumerate(zip(files, places, strict=True)):
            np.save(file, simulation.scan(street, place, seed=seed))
        command = [
            prefix / "bin/teaser",
            "register",
            *files,
            "--voxel-size",
            "0.4",
            "--timeout-s",
            "120",
            "--json",
        ]
        result = json.loads(subprocess.check_output(command, cwd=folder))
    assert result["accepted"] and result["certificate"]["status"] == "certified"
    return geometry.pose_error(np.array(result["T_target_source"]), np.linalg.inv(places[1]) @ places[0])


def write_bag(path: Path, poses: list[np.ndarray]) -> None:
    """A LiDAR's scans of a street, with no odometry."""
    from rosbags import rosbag2, typesys

    store, street = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE), simulation.street(0, 60)
    kind, types = "sensor_msgs/msg/PointCloud2", store.types
    fields = [types["sensor_msgs/msg/PointField"](name, 4 * at, 7, 1) for at, name in enumerate("xyz")]
    with rosbag2.Writer(path, version=8) as writer:
        link = writer.add_connection("/points", kind, typestore=store)
        for second, pose in enumerate(poses, 1):
            points = simulation.scan(street, pose, beams=32, columns=500, reach=35, seed=second)
            header = types["std_msgs/msg/Header"](types["builtin_interfaces/msg/Time"](second, 0), "lidar")
            data = points.astype("<f4").view(np.uint8).ravel()
            message = types[kind](header, 1, len(points), fields, False, 12, len(data), data, True)
            writer.write(link, second * 10**9, store.serialize_cdr(message, kind))


def map_and_localize(prefix: Path) -> float:
    """The largest error of either path, in metres, with each taken from its first pose."""
    truth, errors = [simulation.pose(0.8 * step, 0, 1.8, 2 * step) for step in range(10)], []
    with tempfile.TemporaryDirectory() as folder:
        write_bag(Path(folder, "drive"), truth)
        for job in (
            "map drive --output site.pcd --report map.html",
            "localize site.pcd drive --output fixes.jsonl --plot path.png",
        ):
            command = [prefix / "bin/teaser", *job.split(), "--trajectory", "path.tum"]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            path = read_tum(Path(folder, "path.tum")).poses
            errors += [
                geometry.pose_error(truth[0] @ np.linalg.inv(path[0]) @ found, true)[1]
                for found, true in zip(path, truth, strict=True)
            ]
    return max(errors)


if __name__ == "__main__":
    prefix, backend = Path(sys.argv[1]).resolve(), sys.argv[2]
    check_files(prefix)
    assert kernels.backend() == backend, f"the back end is {kernels.backend()}"
    degrees, metres = register(prefix)
    assert degrees < 0.5 and metres < 0.1, f"the pose is off by {degrees}° and {metres} m"
    stack = f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    print(f"{stack}, {backend} back end: certified, off by {degrees:.3f}° and {metres:.3f} m")
    if sys.argv[3:] == ["all"]:
        metres = map_and_localize(prefix)
        assert metres < 0.1, f"a path is off by {metres} m"
        print(f"Mapped a bag and localised in that map, off by {metres:.3f} m")
