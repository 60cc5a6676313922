"""`teaser localize` on generated bags with exact truth, and on a real robot's."""

import re
import shlex
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import robot_drive as robot
from cli.robot_bags import write_robot_bag

from teaser_ros.geometry import apply
from teaser_ros.io import nav2, write_cloud
from teaser_ros.io.bags import open_bag
from teaser_ros.io.sweeps import decode_sweep
from teaser_ros.io.tf import read_transforms
from teaser_ros.io.tum import read_tum

ROOT = Path(__file__).resolve().parents[2]
OFFICE = [robot.in_office(step) for step in range(12)]


def office_bag(path, odom="odom", scans=None):
    moving = [(odom, "base_link", [robot.odometry(pose) for pose in OFFICE])] if odom else []
    scans = scans or [robot.laser_ranges(pose) for pose in OFFICE]
    return write_robot_bag(path, scans, moving, [("base_link", "sensor", robot.T_BASE_LASER)])


@pytest.fixture
def office(tmp_path):
    nav2.write_map(tmp_path / "office.yaml", robot.office_grid())
    return tmp_path / "office.yaml"


def test_the_manuals_command_follows_a_robot_through_a_kidnap(teaser, tmp_path):
    believed = [robot.on_street(step) for step in range(16)]
    truth = believed[:6] + [robot.on_street(step, start=10) for step in range(6, 16)]
    moving = [("odom", "base_link", [robot.odometry(pose) for pose in believed])]
    fixed = [("base_link", "sensor", robot.T_BASE_LIDAR)]
    write_robot_bag(tmp_path / "drive", [robot.lidar_scan(pose) for pose in truth], moving, fixed)
    write_cloud("site.pcd", robot.street_map())
    (line,) = re.findall(
        r"^teaser localize site.pcd .*", (ROOT / "docs/localization.md").read_text("utf-8"), re.M
    )

    ran = teaser(*shlex.split(line)[1:])
    assert ran.status == 0 and "of 16 scans accepted" in ran.err
    stamps_ns, poses = read_tum("drive.tum")
    steps = [round(stamp / 1e8) - 1000 for stamp in stamps_ns]
    assert 5 in steps and 15 in steps
    assert all(robot.is_near(pose, truth[step]) for step, pose in zip(steps, poses, strict=True))
    assert len(Path("fixes.jsonl").read_text().splitlines()) == 16
    assert Path("path.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("odom", "said"),
    [("odom", "'base_link'"), ("wheels", "frame 'wheels'"), (None, "no odometry of 'sensor'")],
)
def test_an_upside_down_laser_in_a_nav2_map_leaves_the_base_on_the_floor(teaser, office, odom, said):
    ran = teaser("localize", office, office_bag(office.with_name("drive"), odom))
    accepted = [record for record in ran.records if record["accepted"]]
    assert len(accepted) >= 8 and said in ran.err
    for record in accepted:
        assert robot.is_near(record["T_map_base"], OFFICE[record["source"]["index"]], 1.5, 0.08)
        assert (
            robot.is_near(record["T_map_odom"], robot.T_MAP_ODOM, 1.5, 0.3)
            if odom
            else not record["T_map_odom"]
        )


def test_the_lines_and_the_summary_say_which_poses_are_certified_and_since_when(teaser, office):
    bag = office_bag(office.with_name("drive"))
    ran = teaser("localize", office, bag)
    certified = [record for record in ran.records if record["certified"]]
    assert len(certified) > 3 and all(record["accepted"] for record in certified)
    ages = [record["certificate_age_s"] for record in certified]
    assert ages == pytest.approx(np.arange(len(ages)) / 10, abs=1e-6)  # one proof, and a scan each 0.1 s
    assert re.search(rf"{len(ages)} of \d+ accepted poses certified, .* {ages[-1]:.1f} s old", ran.err)
    assert all(record["certificate_age_s"] is None for record in ran.records if not record["accepted"])


def test_a_map_in_tiles_may_hold_more_points_than_fit_at_once(teaser, refused, tmp_path):
    truth, far = [robot.on_street(step) for step in range(3)], np.array([5e5, 4e6, 0])
    moving = [("odom", "base_link", [robot.odometry(pose) for pose in truth])]
    fixed = [("base_link", "sensor", robot.T_BASE_LIDAR)]
    bag = write_robot_bag(tmp_path / "drive", [robot.lidar_scan(pose) for pose in truth], moving, fixed)
    points = robot.street_map()
    Path("site").mkdir()
    for column in np.unique(columns := points[:, 0] // 10):
        np.save(f"site/{column}.npy", points[columns == column] + far)

    ran = teaser("localize", "site", bag, "--max-points", len(points) // 2, "--plot", "path.png")
    pose = np.array(ran.records[-1]["T_map_base"])
    pose[:3, 3] -= far
    assert robot.is_near(pose, truth[-1])
    assert "max_points" in refused("localize", "site", bag, "--max-points", 1000)
    assert "would overwrite" in refused("localize", "site", bag, "--output", "site/0.0.npy")


def test_an_empty_scan_and_a_missing_base_are_named(teaser, office):
    scans = [robot.laser_ranges(pose) for pose in OFFICE]
    scans[8] = np.full_like(scans[8], np.inf)
    ran = teaser(
        "localize", office, office_bag(office.with_name("drive"), scans=scans), "--base-frame", "hull"
    )
    assert ran.records[8]["reason"] == "too_few_points" and ran.records[9]["accepted"]
    assert ran.records[9]["T_map_base"] is None and "no pose of 'hull'" in ran.err


def test_a_drive_that_is_mostly_refused_is_told_why(teaser, tmp_path):
    np.save("street.npy", robot.street_map())
    ran = teaser("localize", "street.npy", office_bag(tmp_path / "drive"))
    assert ran.status == 1 and "The scan is 2D and the map is 3D" in ran.err


def test_bad_input_is_refused_with_its_cause(refused, office, tmp_path):
    bag = office_bag(tmp_path / "drive")
    Path("cut.pcd").write_text("VERSION 0.7\nFIELDS x y z\n")
    np.save("empty.npy", np.empty((0, 3)))
    assert "absent.pcd" in refused("localize", "absent.pcd", bag)
    assert "cut.pcd" in refused("localize", "cut.pcd", bag)
    assert "empty.npy" in refused("localize", "empty.npy", bag)
    assert "the map comes first" in refused("localize", bag, office)
    assert "tf2_msgs/msg/TFMessage" in refused("localize", office, bag, "--source", "/tf")
    image = office.with_suffix(".pgm")
    assert "office.pgm" in refused("localize", office, bag, "--output", image)
    assert "give the Nav2 map's YAML" in refused("localize", image, bag)
    image.unlink()
    assert "office.pgm" in refused("localize", office, bag)


def test_a_real_robots_bag_is_read_with_its_tf(teaser, data):
    """The bag has no truth. The map is drawn by 25 s of odometry, whose drift bends it by a few degrees."""
    path = data / "laser" / "pioneer.bag"
    with open_bag(path) as bag:
        tree = read_transforms(bag)
        sweeps = [decode_sweep(item.decode()) for item in islice(bag.messages(["/base_scan"]), 5, 250, 10)]
    seen = np.vstack([apply(tree.lookup("odom", item.frame, item.stamp_ns), item.points) for item in sweeps])
    np.save("hall.npy", seen[np.isfinite(seen[:, 0])])

    ran = teaser("localize", "hall.npy", path, "--every", 10, "--limit", 25)
    accepted = [record for record in ran.records if record["accepted"]]
    assert len(accepted) >= 5 and all(record["has_odometry"] for record in ran.records)
    for record in accepted:
        odometry = tree.lookup("odom", "base_link", record["source"]["stamp_ns"])
        assert record["base_frame"] == "base_link" and robot.is_near(record["T_map_base"], odometry, 5, 0.2)
