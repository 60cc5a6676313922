"""`teaser bag` takes gravity and the sensor's place from the bag's own TF."""

import numpy as np
from cli.robot_bags import write_robot_bag

from teaser_ros import simulation
from teaser_ros.mapping import tracking


def test_gravity_and_the_viewpoint_reach_the_registration(teaser, drive, is_near, tmp_path, monkeypatch):
    tilt, T_base_lidar = simulation.pose(0, 0, 0, pitch_deg=30), simulation.pose(2, 0, 1)
    moved = np.linalg.inv(tilt) @ T_base_lidar
    clouds = [scan @ moved[:3, :3].T + moved[:3, 3] for scan in drive.scans[:2]]
    fixed = [("level", "base", tilt), ("level", "lidar", T_base_lidar)]
    bag = write_robot_bag(tmp_path / "drive", clouds, fixed=fixed, frame="base")
    np.save("map.npy", drive.scans[0])
    given, register = [], tracking.register_clouds
    monkeypatch.setattr(tracking, "register_clouds", lambda *a, **k: given.append(k) or register(*a, **k))

    words = ["bag", bag, "--source", "/scan", "--voxel-size", 0.4, "--target-file", "map.npy"]
    ran = teaser(*words, "--sensor-frame", "lidar", "--gravity-frame", "level")
    assert is_near(ran.records[1]["T_target_source"], drive.truth(1, 0) @ np.linalg.inv(moved))
    assert np.allclose(given[1]["source_gravity"], [0.5, 0, -np.sqrt(0.75)])
    assert np.allclose(given[1]["source_viewpoint"], moved[:3, 3])

    ran = teaser(*words, "--gravity-frame", "imu", "--limit", 1)
    assert ran.status == 0 and "'imu'" in ran.err and "base, level, lidar" in ran.err
