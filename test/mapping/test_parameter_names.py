"""A shared parameter file holds other nodes' keys. Only a misspelling of ours stops the start."""

import pytest

from teaser_ros import InputError
from teaser_ros.cli.config import read_config
from teaser_ros.mapping.parameters import REGISTRATION
from teaser_ros.mapping.robot_settings import LOCALIZATION

OF_OTHER_NODES = [
    *("odom_frame_id", "base_frame_id", "global_frame", "robot_base_frame", "transform_tolerance"),
    *("odom_topic", "frame_id", "imu_frame", "lidar_frame", "min_points", "max_angle", "resolution"),
    *("publish_rate", "publish_odom", "robot_description", "costmap.voxel_size", "mode"),
]


@pytest.mark.parametrize("own", [REGISTRATION, LOCALIZATION], ids=["registration", "localization"])
def test_the_keys_of_other_nodes_are_let_through(own):
    assert own.strangers([*OF_OTHER_NODES, "voxel_size", "use_sim_time"]) == OF_OTHER_NODES


@pytest.mark.parametrize(
    ("wrong", "meant"),
    [
        *((wrong, "voxel_size") for wrong in ("voxelsize", "voxel_sise", "voxel-size", "VoxelSize")),
        *((wrong, "motion") for wrong in ("moton", "motoin", "Motion")),
        ("correct_odometery", "correct_odometry"),
        ("timeout", "timeout_s"),
    ],
)
def test_a_near_miss_is_refused(wrong, meant):
    with pytest.raises(InputError, match=f"did you mean '{meant}'"):
        REGISTRATION.strangers([wrong])


def test_the_command_reads_a_shared_file_as_the_node_does(tmp_path, capsys):
    file = tmp_path / "robot.yaml"
    file.write_text("/**:\n  ros__parameters: {wheel_radius: 0.1, voxel_size: 0.5}")
    assert read_config(file)[0].voxel_size == 0.5 and "wheel_radius" in capsys.readouterr().err
    file.write_text("wheel_radius: 0.1")
    with pytest.raises(InputError, match="unknown setting 'wheel_radius'"):
        read_config(file)


def test_the_command_takes_a_box_as_a_list(tmp_path):
    file = tmp_path / "robot.yaml"
    file.write_text(
        "/**:\n  ros__parameters: {body_box: [-1.0, -2.0, -3.0, 1.0, 2.0, 3.0], base_frame: hull}"
    )
    settings, robot = read_config(file, None, LOCALIZATION)
    assert (settings.body_box, robot.base_frame) == ("-1.0 -2.0 -3.0 1.0 2.0 3.0", "hull")
