"""Every setting is a described, validated parameter."""

import dataclasses
from pathlib import Path

import pytest
from ament_index_python.packages import get_package_share_directory
from ros.harness import PATIENCE_S
from ros.samples import matches, planted

from examples.common import node_command
from teaser_ros import Settings
from teaser_ros.mapping.parameters import NodeSettings

FIELDS = dataclasses.fields(Settings) + dataclasses.fields(NodeSettings)


def test_every_setting_is_described_once(teaser):
    names = [field.name for field in FIELDS]
    described = teaser.call("describe_parameters", names=names).descriptors
    assert len(set(names)) == len(names)
    assert [item.description for item in described] == [field.metadata["help"] for field in FIELDS]
    assert all(item.additional_constraints and not item.read_only for item in described)


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"voxel_size": -0.1}, "voxel_size must be a finite number above 0"),
        ({"voxel_size": float("nan")}, "voxel_size must be"),
        ({"voxel_size": "small"}, "voxel_size must be"),
        ({"voxel_size": None}, "needs a value"),
        ({"voxel_size": 0.2, "pairing": "nearest"}, "one of latest_target"),
        ({"correct_odometry": True, "odom_frame": "/"}, "needs an odom_frame"),
    ],
)
def test_a_bad_value_is_refused_and_changes_nothing(teaser, values, named):
    outcome = teaser.try_set(**values)
    assert not outcome.successful and named in outcome.reason
    assert teaser.call("get_parameters", names=["voxel_size"]).values[0].double_value == 0.5


def test_a_change_applies_to_the_next_input_and_a_whole_number_serves_as_a_real_one(teaser):
    problem = planted()
    message = matches(100 * problem.source, 100 * problem.target, [])
    assert "noise_bound is needed" in teaser.attempt("correspondences", message).message
    teaser.set(noise_bound=6)
    result = teaser.attempt("correspondences", message)
    assert result.accepted and result.noise_bound == 6


@pytest.mark.parametrize(
    ("values", "named"), [({"voxelsize": 1}, "'voxel_size'"), ({"threads": -1}, "threads")]
)
def test_a_bad_parameter_at_the_start_ends_the_node_with_one_line(start, values, named):
    teaser = start(**values)
    assert teaser.process.wait(PATIENCE_S) == 2
    (line,) = teaser.log.splitlines()
    assert named in line


def test_the_shipped_file_loads_in_any_namespace_beside_the_keys_of_other_nodes(start, tmp_path):
    shipped = Path(get_package_share_directory("teaser_ros"), "config", "registration.yaml")
    file = tmp_path / "robot.yaml"
    file.write_text(shipped.read_text() + "    wheels: {radius: 0.1}\n    transform_tolerance: 0.5\n")
    teaser = start(command=[*node_command(), "--params-file", str(file), "-r", "__ns:=/far"], namespace="far")
    teaser.until(lambda: "wheels.radius" in teaser.log and "transform_tolerance" in teaser.log)
    teaser.until(teaser.clients["close_loop"].service_is_ready, 400)
    assert teaser.until(lambda: "Ready" in teaser.log) and teaser.report()["ready"] == "true"
