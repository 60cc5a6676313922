"""A user's workspace: a clone and a C++ package that uses its messages, in one plain `colcon build`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from ament_index_python.packages import get_package_prefix

ROOT = Path(__file__).resolve().parents[2]


def without_our_workspace():
    ours = str(Path(get_package_prefix("teaser_ros")).parents[1])
    return {
        name: os.pathsep.join(part for part in value.split(os.pathsep) if not part.startswith(ours))
        for name, value in os.environ.items()
    }


def test_one_clean_build_gives_the_node_the_command_and_messages_for_cpp(ros, tmp_path):
    ignored = shutil.ignore_patterns(".*", "__pycache__", "build", "install", "log")
    shutil.copytree(ROOT, tmp_path / "src/teaser_ros", ignore=ignored)
    shutil.copytree(Path(__file__).with_name("downstream"), tmp_path / "src/downstream")
    environment = {**without_our_workspace(), "TEASER_BACKEND": "numpy"}  # nothing to compile

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def sourced(*command):
        return run("bash", "-c", 'source install/local_setup.bash && exec "$@"', "-", *command)

    run(sys.executable, "-m", "colcon", "build")
    assert sourced("downstream") == "busy 1\n"
    assert "register" in sourced("teaser", "--help")
    places = sourced(sys.executable, "-c", "import teaser_ros as a, teaser_ros_interfaces as b; print(a, b)")
    assert places.count(str(tmp_path / "install")) == 2
    assert "Heard on /tf" in sourced(sys.executable, "src/teaser_ros/examples/demo.py")
    assert (tmp_path / "install/teaser_ros/share/teaser_ros/launch/registration.launch.py").is_file()
