import json
import os
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import robot_drive as robot
from cli.robot_bags import write_robot_bag
from map_scenes import drifting, stations, street_drive, worst_error

from teaser_ros import Keyframes, Localizer, simulation
from teaser_ros.cli.maps import outputs, work
from teaser_ros.cli.report.map_views import MapView
from teaser_ros.geometry import apply
from teaser_ros.io import CloudFile, read_cloud_file, write_cloud
from teaser_ros.io.crs import parse_crs
from teaser_ros.io.nav2 import read_map
from teaser_ros.io.tum import read_tum, write_tum
from teaser_ros.mapping.drive import Drive

gtsam = pytest.importorskip("gtsam")
ROOT = Path(__file__).resolve().parents[2]
SIZE = ("--voxel-size", 0.4)


def write_folder(name, scans):
    """Numbered from 8, so that the order of the names as text is wrong."""
    os.mkdir(name)
    for number, scan in enumerate(scans, 8):
        write_cloud(
            f"{name}/{number}.pcd", CloudFile(scan, attributes={"intensity": np.full(len(scan), number)})
        )
    return name


def test_the_commands_of_the_manual(teaser):
    scans, truth = street_drive(count=5)
    write_robot_bag(Path("drive"), scans, [("odom", "sensor", drifting(truth))])
    write_folder("scans", scans)
    write_folder("stations", stations()[0][:2])
    write_tum("odometry.tum", 10**8 * np.arange(1000, 1005), drifting(truth))
    write_tum("truth.tum", 10**8 * np.arange(1000, 1005), truth)
    lines = "".join(
        re.findall(r"```sh\n(.*?)```", (ROOT / "docs/mapping.md").read_text("utf-8"), re.S)
    ).splitlines()
    for line in lines:
        ran = teaser(*shlex.split(line)[1:])
        assert ran.status == 0, line + ran.out + ran.err
    written = re.findall(
        r"--(?:output|trajectory|report|plot|g2o|poses|keyframes|nav2) (\S+)", " ".join(lines)
    )
    assert len(written) > 6 and all(os.path.getsize(name) for name in written)
    assert not list(Path().glob("*.work"))


def test_a_keyframe_store_is_replaced_only_when_it_is_not_in_use(teaser, refused):
    scans, _ = street_drive(count=2)
    words = [
        "map",
        write_folder("scans", scans),
        "--ordered",
        "--output",
        "map.pcd",
        "--keyframes",
        "site.db",
    ]
    with Keyframes("site.db") as store:
        store.add(7, scans[0], run="the node's")
        assert "site.db is in use" in refused(*words)
    with Keyframes("site.db") as store:
        assert store.runs() == ["the node's"]
    assert teaser(*words, *SIZE).status == 0
    with Keyframes("site.db") as store:
        assert store.runs() == ["scans"]


def test_a_drive_in_files_gives_every_output_and_skips_a_damaged_scan(teaser):
    scans, truth = street_drive(count=6)
    folder = write_folder("<b>$x", scans)
    Path(folder, "11.pcd").write_text("VERSION 0.7\n")
    Path(folder, "times.txt").write_text("0.1\n0.2\n")
    stamps = 10**8 * np.arange(6)
    write_tum("odometry.tum", stamps, drifting(truth))
    write_tum("truth.tum", stamps[::-1], simulation.pose(9, 9, 9, 50) @ truth[::-1])
    files = "--output map.ply --trajectory path.tum --poses poses.json --g2o graph.g2o --keyframes site.db"
    ran = teaser(
        "map",
        folder,
        "--odometry",
        "odometry.tum",
        *files.split(),
        "--reference",
        "truth.tum",
        "--json",
        "--report",
        "map.html",
    )
    assert ran.status == 1 and [each["scan"] for each in ran.json["skipped"]] == [f"{folder}/11.pcd"]
    (group,), used = ran.json["groups"], [0, 1, 2, 4, 5]
    assert group["reference_error"]["scans"] == 5 and group["reference_error"]["rms"] < 0.05
    path = read_tum("path.tum")
    assert path.stamps_ns.tolist() == stamps[used].tolist() and worst_error(path.poses, truth[used]) < 0.1
    assert set(read_cloud_file("map.ply", attributes=True).attributes["intensity"]) == {8, 9, 10, 12, 13}
    listed = json.loads(Path("poses.json").read_text())["scans"]
    assert listed[3]["T_map_scan"] is None and np.allclose(listed[5]["T_map_scan"], path.poses[4])
    graph, values = gtsam.readG2o("graph.g2o", True)
    assert list(values.keys()) == used and graph.size() == 4 and graph.error(values) < 1
    with Keyframes("site.db") as store:
        assert store.runs() == [folder] and store.ids(folder)[0] == 0
    page = Path("map.html").read_text("utf-8").partition("<body>")[2]
    assert "&lt;b&gt;$x/11.pcd" in page and "<b>$x" not in page


def test_a_laser_bag_gives_a_nav2_map_that_the_localizer_takes(teaser):
    bases = [robot.in_office(3 * step) for step in range(14)]
    moving = [("odom", "base_link", drifting(np.array(bases)))]
    write_robot_bag(
        Path("bag"),
        list(map(robot.laser_ranges, bases)),
        moving,
        [("base_link", "sensor", robot.T_BASE_LASER)],
    )
    assert teaser("map", "bag", "--output", "map.pcd", "--trajectory", "path.tum").status == 0
    truth = np.array(bases) @ robot.T_BASE_LASER
    assert worst_error(read_tum("path.tum").poses, truth) < 0.08
    grid, walls = read_map("map.yaml"), robot.office_grid().points()
    offsets = np.linalg.norm(grid.points()[:, None] - walls, axis=2).min(axis=1)
    assert np.quantile(offsets, 0.95) < 0.08 and grid.free.sum() > 10 * grid.occupied.sum() > 2000
    assert Localizer("map.pcd").planar and Localizer("map.yaml").planar


def test_a_survey_keeps_its_attributes_and_coordinate_system_and_other_places_get_their_own_file(teaser):
    pyproj = pytest.importorskip("pyproj")
    (scans, truth), far = stations(), simulation.pose(500_000, 5_400_000, 300)
    system = parse_crs({2112: pyproj.CRS.from_epsg(32632).to_wkt().encode()})

    def attributes(scan, pose):
        up = np.tile(pose[2, :3], (len(scan), 1))
        return {"classification": np.full(len(scan), 6, np.uint8), "normals": up.astype(np.float32)}

    tilted = simulation.pose(0, 0, 0, 0, 30)
    tilted_scan = apply(np.linalg.inv(tilted), scans[1])
    write_cloud("a.ply", CloudFile(tilted_scan, attributes=attributes(scans[1], tilted)))
    write_cloud(
        "b.laz", CloudFile(apply(far @ truth[0], scans[0]), None, attributes(scans[0], truth[0]), crs=system)
    )
    elsewhere = write_folder("elsewhere", stations(5, 2)[0])
    words = ["map", "a.ply", "b.laz", elsewhere, *SIZE, "--keep-work", "--work", "work", "--json"]
    ran = teaser(*words, "--output", "map.laz", "--poses", "poses.json", "--plot", "map.svg")
    assert ran.status == 1 and [group["size"] for group in ran.json["groups"]] == [2, 2]
    merged = read_cloud_file("map.laz", attributes=True)
    assert merged.crs.records == read_cloud_file("b.laz").crs.records and set(
        merged.attributes["classification"]
    ) == {6}
    placed = np.array(json.loads(Path("poses.json").read_text())["scans"][0]["T_map_scan"])
    assert worst_error([np.eye(4), placed], [np.eye(4), far @ truth[1] @ tilted]) < 0.1
    assert np.abs(read_cloud_file("map.group1.laz").points).max() < 50
    again = teaser(*words, "--output", "map.xyz")
    assert "pairs were done before" in again.err and re.search(
        "map.xyz is written without:.*coordinate system", again.err
    )
    assert np.abs(read_cloud_file("map.xyz").points - merged.points).max() < 0.01


def test_an_interrupted_drive_leaves_no_output_and_resumes_to_the_same_map(teaser, monkeypatch):
    words = [
        "map",
        write_folder("scans", street_drive(count=7)[0]),
        "--ordered",
        "--output",
        "map.pcd",
        "--trajectory",
        "path.tum",
    ]
    assert teaser(*words).status == 0
    whole, place, placed = read_tum("path.tum").poses, Drive.place, []
    os.remove("map.pcd")

    def counted(drive, number, sweep):
        placed.append(sweep)
        if len(placed) == 5:
            raise KeyboardInterrupt
        return place(drive, number, sweep)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Drive, "place", counted)
    assert teaser(*words).status == 130
    with open(Path("map.pcd.work", work._JOURNAL), "ab") as journal:
        journal.write(b'{"run": 0, "stam')
    with monkeypatch.context() as patch:
        patch.setattr(outputs, "tum_line", interrupt)
        assert "resuming: 4 of 7" in teaser(*words).err
    assert sorted(os.listdir()) == ["map.pcd.work", "path.tum", "scans"]
    assert teaser(*words).status == 0 and len(placed) == 8
    assert worst_error(read_tum("path.tum").poses, whole) < 0.02 and not os.path.exists("map.pcd.work")


def test_the_drawn_path_does_not_cross_a_gap(teaser, monkeypatch):
    views, of = [], MapView.of
    monkeypatch.setattr(MapView, "of", lambda *given: views.append(of(*given)) or views[-1])
    drives = (
        write_folder("there", street_drive()[0][4:]),
        write_folder("back", street_drive(0, 7, 3.0, 1.5, 180.0)[0][:4]),
    )
    assert teaser("map", *drives, "--ordered", "--output", "map.pcd", "--plot", "map.png").status == 0
    lines = {line.name: line.points for line in views[0].groups[0].lines}
    assert np.flatnonzero(np.isnan(lines["path"][:, 0])).tolist() == [6] and len(lines["loops"])


def test_wrong_requests(refused):
    folder = write_folder("scans", street_drive(count=5)[0])
    write_tum("short.tum", [1, 2], [np.eye(4)] * 2)
    os.mkdir("mine")
    Path("mine/notes.txt").write_text("keep")
    for words, said in {
        "scans --output scans/9.pcd": "would overwrite the input",
        "scans --output scans/map.pcd": "among the scans",
        "scans --output map.e57": "must end in one of",
        "scans scans --output map.pcd": "given twice",
        "gone --output map.pcd": "no such file",
        "scans --output map.pcd --odometry short.tum": "2 poses for the 5 scans",
        "scans --output map.pcd --keyframes site.db": "only a drive",
        "scans --output map.pcd --source /scan": "is for bags",
        "scans --output map.pcd --nav2 map.png": "must end in .yaml",
        "scans --output map.pcd --work mine": "not from teaser map",
    }.items():
        assert said in refused("map", *words.split())
    assert sorted(os.listdir()) == ["mine", folder, "short.tum"] and os.listdir("mine") == ["notes.txt"]


def test_teaser_bag_marks_where_its_chain_broke(teaser):
    indoors = [simulation.scan(simulation.office(), simulation.pose(x, 0, 1), columns=200) for x in (0, 0.3)]
    write_robot_bag(Path("bag"), [*street_drive(count=5)[0][:2], *indoors])
    ran = teaser(
        "bag",
        "bag",
        "--source",
        "/scan",
        "--chain-patience",
        1,
        "--trajectory",
        "path.tum",
        "--report",
        "bag.html",
    )
    assert [record["accepted"] for record in ran.records] == [True, False, True]
    assert [line.startswith("# break") for line in Path("path.tum").read_text().splitlines()] == [0, 0, 1, 0]
    assert len(read_tum("path.tum").poses) == 3 and "breaks: 1" in Path("bag.html").read_text("utf-8")


def test_each_station_of_a_file_is_a_scan_and_the_first_keeps_its_pose(teaser):
    (scans, truth), stated = stations(), simulation.pose(100, 200, 3, 30)
    with open("site.ptx", "w") as file:
        for scan, pose in zip(scans, (stated, np.eye(4)), strict=False):
            file.write(f"{len(scan)}\n1\n")
            for block in (pose.T[[3, 0, 1, 2], :3], pose.T, np.column_stack([scan, np.full(len(scan), 0.5)])):
                np.savetxt(file, block, "%.6f")
    assert teaser("map", "site.ptx", *SIZE, "--output", "map.pcd", "--poses", "poses.json").status == 0
    first, second = json.loads(Path("poses.json").read_text())["scans"]
    assert second["name"] == "site.ptx scan 2" and np.allclose(first["T_map_scan"], stated, atol=1e-5)
    assert worst_error([first["T_map_scan"], second["T_map_scan"]], truth[:2]) < 0.1


def test_a_hung_lidar_without_odometry_is_turned_upright_by_its_mount(teaser):
    hung = np.diag([1.0, -1, -1, 1])
    write_robot_bag(
        Path("bag"),
        [apply(hung, scan) for scan in street_drive(count=5)[0][:2]],
        (),
        [("base_link", "sensor", hung)],
    )
    assert teaser("map", "bag", "--output", "map.pcd").status == 0
    assert read_cloud_file("map.pcd").points[:, 2].min() == pytest.approx(-1.8, abs=0.2)
