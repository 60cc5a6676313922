"""KITTI's pose files are odometry, and never clouds."""

import argparse
from pathlib import Path

import numpy as np
import pytest

from teaser_ros import InputError, Settings, read_cloud, simulation
from teaser_ros.cli.maps.files import FileScans

POSES = np.array([simulation.pose(3 * step, 0.2 * step**2, 0, 8 * step) for step in range(5)])
T_CAMERA_LIDAR = np.array([[0, -1, 0, 0.0], [0, 0, -1, -0.08], [1, 0, 0, -0.27], [0, 0, 0, 1]])
OF_CAMERA = T_CAMERA_LIDAR @ POSES @ np.linalg.inv(T_CAMERA_LIDAR)


def rows(poses, width=12):
    return poses.reshape(-1, 16)[:, :width]


@pytest.fixture
def odometry(teaser):
    Path("run/velodyne").mkdir(parents=True)
    paths = [f"run/velodyne/{number}.npy" for number in range(5)]
    for path in paths:
        np.save(path, np.eye(3))

    def read(table, **style):
        np.savetxt("poses.txt", table, **style)
        arguments = argparse.Namespace(columns=None, every=1, limit=None)
        scans = FileScans("run", paths, "poses.txt", arguments, Settings())
        return [reader(False).T_odom_sensor for reader in scans.readers()], " ".join(scans.notes())

    return read


@pytest.mark.parametrize(("width", "style"), [(12, {"fmt": "%.6e"}), (16, {"delimiter": ";"})])
def test_a_line_holds_the_rows_of_a_pose(odometry, width, style):
    poses, notes = odometry(rows(POSES, width), **style)
    assert np.allclose(poses, POSES, atol=1e-5) and not notes
    with pytest.raises(InputError, match="line 1 are not the rows of a rigid pose"):
        odometry(rows(POSES.transpose(0, 2, 1), width)[::-1] * 1.2, **style)


def test_a_cameras_poses_are_moved_by_the_calibration_or_left_out(odometry):
    poses, notes = odometry(rows(OF_CAMERA))
    assert poses == [None] * 5 and "it is a camera's" in notes
    Path("run/calib.txt").write_text(f"P0: 7 0 6\nTr: {' '.join(map(str, rows(T_CAMERA_LIDAR)[0]))}\n")
    for given in (OF_CAMERA, POSES):
        assert np.allclose(odometry(rows(given))[0], POSES)


def test_a_lift_and_a_camera_in_a_frame_with_z_up_keep_their_odometry(odometry):
    lift = np.array([simulation.pose(0, 0, 3 * step, 10 * step) for step in range(5)])
    for given in (lift, POSES @ np.linalg.inv(T_CAMERA_LIDAR)):
        assert np.allclose(odometry(rows(given))[0], given)


def test_poses_are_never_taken_for_points(odometry, refused):
    np.savetxt("run/poses.txt", rows(POSES))
    np.savetxt("stamped.csv", np.c_[np.arange(5) ** 2 / 7, rows(POSES)], delimiter=",")
    np.save("poses.npy", POSES)
    for name in ("run/poses.txt", "stamped.csv", "poses.npy"):
        assert "holds poses, not points" in refused("info", name)
    assert np.allclose(read_cloud("run/poses.txt", columns="4,8,12"), POSES[:, :3, 3])
    np.savetxt("run/times.txt", np.arange(5) / 10)
    assert "the scans may be in run/velodyne" in refused("map", "run", "--output", "map.pcd")
