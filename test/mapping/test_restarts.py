"""What a node reads at its start: the saved pose, and a Nav2 parameter file."""

import numpy as np
import pytest

from teaser_ros import InputError, Settings
from teaser_ros.mapping.amcl_settings import AMCL
from teaser_ros.mapping.parameters import with_parameters
from teaser_ros.ros.parameter_files import read_sections
from teaser_ros.ros.saved_pose import SavedPose, map_id
from teaser_ros.simulation import pose

POINTS = np.random.default_rng(0).uniform(size=(500, 3))
MAP, THERE = map_id(POINTS), pose(500_000.25, 4e6, 1, 30)


def run(path, *steps, is_ours=True):
    """One life of a node: the pose that it starts with, and its warnings."""
    warnings = []
    saved = SavedPose(path, warnings.append, is_ours=is_ours)
    found = saved.read(MAP)
    for step in steps:
        saved.keep(*step) if step else saved.forget()
    assert saved.close(60)
    return found, warnings


def test_the_last_pose_comes_back_for_its_own_map_unless_the_robot_was_lost(tmp_path):
    path = tmp_path / "new" / "pose.json"
    assert run(path, (MAP, np.eye(4)), (MAP, THERE)) == (None, [])
    assert np.allclose(run(path, (map_id(POINTS + [0, 0, 1]), THERE))[0], THERE, rtol=0, atol=1e-9)
    found, (warning,) = run(path, (MAP, THERE), None)
    assert found is None and "another map" in warning and not path.exists()


@pytest.mark.parametrize(
    "content",
    [b"", b"\0" * 300, b'{"format": "teaser_ros pose 1", "T_map_base": [[1]]}', b"image: a.pgm", b"[]"],
)
def test_a_damaged_file_is_named_and_replaced_only_where_it_can_only_be_ours(tmp_path, content):
    (path := tmp_path / "pose.json").write_bytes(content)
    found, warnings = run(path, (MAP, THERE), is_ours=False)
    assert found is None and "pose.json" in warnings[0] and "cannot be saved" in warnings[1]
    assert path.read_bytes() == content
    assert run(path, (MAP, THERE))[0] is None and run(path)[0] is not None


def test_amcls_names_reach_our_settings():
    values = {"laser_min_range": -1.0, "laser_max_range": 12, "base_frame_id": "/hull", "initial_pose.yaw": 2}
    settings, options = with_parameters(Settings(), AMCL.options, AMCL.as_settings(values))
    assert (settings.min_range, settings.max_range) == (None, 12)
    assert (options.base_frame, options.initial_yaw, options.transform_tolerance_s) == ("hull", 2, 1)
    with pytest.raises(InputError, match="did you mean 'odom_frame_id'"):
        AMCL.strangers(["odom_frame"])


def test_a_section_applies_with_or_without_the_namespace(tmp_path):
    (file := tmp_path / "nav2.yaml").write_text(
        "/**: {ros__parameters: &all {a: 1, b: 1}}\n"
        "amcl: {ros__parameters: {<<: *all, b: 2, initial_pose: {x: 1e-3}}}\n"
        "r1: {amcl: {ros__parameters: {c: [1, 2]}}}\n"
        "/r10/**: {ros__parameters: {d: 4}}\n"
        "/**/amcl: {ros__parameters: {e: 5}}\n"
        "map_server: {ros__parameters: {a: 9}}\n"
    )
    anywhere = {"a": "1", "b": "2", "initial_pose.x": "1e-3", "e": "5"}
    assert read_sections(str(file), "", "amcl") == anywhere
    assert read_sections(str(file), "r1", "amcl") == {**anywhere, "c": "1 2"}
