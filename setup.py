"""For pip, the library and its command. For colcon, the node's messages as well."""

import os
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from setuptools import Distribution, find_packages, setup

ROOT = Path(__file__).resolve().parent  # colcon's --symlink-install runs a link to this file
MANIFEST = ElementTree.parse(ROOT / "package.xml")
# Importing the package would need its requirements, which may not be installed yet.
(VERSION,) = re.findall(r'^__version__ = "(.+?)"', (ROOT / "teaser_ros/__init__.py").read_text("utf-8"), re.M)
INTERFACES = Path("share/teaser_ros_interfaces")
BUILT_HERE = INTERFACES / "built_with_teaser_ros"

REQUIRES = ["numpy>=1.21", "scipy>=1.8", "numba>=0.57,!=0.58.0", "networkx>=2.4", "pyyaml>=5.4"]
EXTRAS = {
    "bags": ["rosbags", "mcap", "lz4", "zstandard"],
    "batch": ["tqdm"],
    "cluster": ["dask[distributed]"],
    "e57": ["pye57"],
    "graphs": ["gtsam", "numpy<2; python_version < '3.11'"],  # Python 3.10 gets GTSAM 4.2, built for NumPy 1
    "las": ["laspy", "lazrs", "pyproj"],
    "maps": ["pillow"],
    "meshes": ["trimesh>=4.6", "trimesh<5; python_version < '3.11'"],  # 5 fails on Humble's NumPy 1.21
    "pcd": ["python-neo-lzf"],
    "report": ["matplotlib", "plotly"],
    "sdp": ["scs"],
}


class WithInterfaces(Distribution):
    """colcon does not look inside a package, so it would silently skip interfaces/."""

    def run_commands(self) -> None:
        super().run_commands()
        # Only colcon ends its command line with one of these; pip and Debian's tools never name them.
        if self.commands and self.commands[-1] in ("install_data", "symlink_data"):
            prefix = Path(self.get_command_obj(self.commands[-1]).install_dir).resolve()
            link_command(prefix)
            if not interfaces_are_a_package():
                build = self.get_command_obj("build").build_base
                build_interfaces(Path(build).resolve().parent / "interfaces", prefix)


def link_command(prefix: Path) -> None:
    """ROS keeps executables in lib/, off the PATH, which suits the node but not `teaser`."""
    link = prefix / "bin" / "teaser"
    link.parent.mkdir(exist_ok=True)
    link.unlink(missing_ok=True)
    link.symlink_to(Path("..", "lib", "teaser_ros", "teaser"))


def interfaces_are_a_package() -> bool:
    """Messages that an earlier build of this file left in an underlay do not count: they may be stale."""
    for prefix in map(Path, filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))):
        if (prefix / INTERFACES / "package.xml").exists():
            return not (prefix / BUILT_HERE).exists()
    return False


def build_interfaces(build: Path, prefix: Path) -> None:
    # colcon's prefix_override redirects sys.prefix, which would mislead the message generators.
    paths = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    environment = {
        "CMAKE_BUILD_PARALLEL_LEVEL": str(os.cpu_count() or 1),
        **os.environ,
        "PYTHONPATH": os.pathsep.join(path for path in paths if Path(path).name != "prefix_override"),
    }
    underlays = os.environ.get("AMENT_PREFIX_PATH", "").replace(os.pathsep, ";")
    configure = [
        *("-S", ROOT / "interfaces", "-B", build, "-Wno-dev", "--no-warn-unused-cli"),
        f"-DCMAKE_INSTALL_PREFIX={prefix}",
        f"-DCMAKE_PREFIX_PATH={underlays}",
        f"-DPython3_EXECUTABLE={sys.executable}",
        # Where colcon points PYTHONPATH for a Python package; Humble's CMake would choose another place.
        f"-DPYTHON_INSTALL_DIR=lib/python{sys.version_info.major}.{sys.version_info.minor}/site-packages",
        "-DBUILD_TESTING=OFF",
    ]
    (prefix / INTERFACES).mkdir(parents=True, exist_ok=True)
    (prefix / BUILT_HERE).touch()
    for arguments in (configure, ["--build", build], ["--install", build]):
        subprocess.run(["cmake", *map(str, arguments)], env=environment, check=True)


def files_in(folder: str, base: Path = ROOT) -> list[str]:
    found = (path for path in (ROOT / folder).rglob("*") if path.is_file())
    return sorted(str(path.relative_to(base)) for path in found if "__pycache__" not in path.parts)


setup(
    name="teaser_ros",
    version=VERSION,
    description=MANIFEST.findtext("description"),
    maintainer=MANIFEST.findtext("maintainer"),
    license=MANIFEST.findtext("license"),
    distclass=WithInterfaces,
    packages=find_packages(str(ROOT), include=["teaser_ros", "teaser_ros.*"]),
    package_data={
        "teaser_ros": [name for name in files_in("teaser_ros", ROOT / "teaser_ros") if name[-3:] != ".py"]
    },
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/teaser_ros"]),
        ("share/teaser_ros", ["package.xml"]),
        *((f"share/teaser_ros/{folder}", files_in(folder)) for folder in ("config", "launch", "matlab")),
    ],
    python_requires=">=3.10",
    install_requires=REQUIRES,
    extras_require={**EXTRAS, "all": sorted({name for names in EXTRAS.values() for name in names})},
    entry_points={
        "console_scripts": [
            "teaser = teaser_ros.cli.main:main",
            "registration_node = teaser_ros.ros.main:main",
            "localization_node = teaser_ros.ros.main:localize",
            "amcl = teaser_ros.ros.main:amcl",
            "mapping_node = teaser_ros.ros.main:mapping",
        ]
    },
    zip_safe=False,
)
