"""tools/with_ros builds this package and downstream/ together, in one `colcon build` of a new workspace."""

import subprocess
from pathlib import Path

import pytest
from ament_index_python.packages import PackageNotFoundError, get_package_prefix


def output(package, program, *arguments):
    return subprocess.check_output([Path(get_package_prefix(package), "bin", program), *arguments], text=True)


def test_a_cpp_package_that_depends_on_ours_compiles_and_links_against_the_messages(ros, unavailable):
    try:
        assert output("downstream", "downstream") == "busy 1\n"
    except PackageNotFoundError:
        unavailable("the package in test/ros/downstream (tools/with_ros builds it)")


@pytest.mark.usefixtures("ros")
def test_colcon_installs_the_command_where_the_path_finds_it():
    assert "register" in output("teaser_ros", "teaser", "--help")
