"""check_install.py PREFIX BACKEND: the teaser_ros under PREFIX is whole, and registers two scans."""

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


if __name__ == "__main__":
    prefix, backend = Path(sys.argv[1]).resolve(), sys.argv[2]
    check_files(prefix)
    assert kernels.backend() == backend, f"the back end is {kernels.backend()}"
    degrees, metres = register(prefix)
    assert degrees < 0.5 and metres < 0.1, f"the pose is off by {degrees}° and {metres} m"
    stack = f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    print(f"{stack}, {backend} back end: certified, off by {degrees:.3f}° and {metres:.3f} m")
