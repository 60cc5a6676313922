"""`teaser register`: its outputs, its hints, and the files that it writes."""

import json
import resource
import signal
import sys

import numpy as np
import pytest

from teaser_ros import read_cloud, register_clouds, simulation
from teaser_ros.cli import register
from teaser_ros.io import read_cloud_file, write_cloud


def test_the_summary_shows_the_verdict_and_the_pose(teaser, drive, is_near):
    ran = teaser("register", *drive.pair)
    assert (ran.status, ran.err) == (0, "")
    assert ran.out.startswith("Accepted.") and "Certified" in ran.out
    assert is_near(np.loadtxt(ran.out.splitlines()[-4:]), drive.truth(1, 0))


def test_the_rotation_certificate_is_not_shown_for_a_refused_pose(teaser, drive):
    arguments = "register", drive.folder / "elsewhere.npy", *drive.pair[1:]
    assert "None, since the pose was not accepted" in teaser(*arguments).out
    assert "Inconclusive: a pose" in teaser(*arguments, "--pose-certificate", "always").out


def test_json_is_the_library_s_result(teaser, drive):
    ran = teaser("register", drive.folder / "1.npy", "--json", drive.folder / "0.npy", "--voxel-size=0.4")
    expected = register_clouds(*drive.scans[1::-1], voxel_size=0.4, pose_certificate="accepted").to_dict()
    assert ran.out.count("\n") == 1
    assert ran.json | {"timings": None} == expected | {"timings": None}


def test_a_real_revisit_from_kitti_files(teaser, data, is_near):
    pairs = json.loads((data / "lidar" / "pairs.json").read_text())
    pair = next(pair for pair in pairs if pair["source"].startswith("kitti08") and pair["T_target_source"])
    for side in ("source", "target"):
        np.pad(np.load(data / "lidar" / pair[side]), [(0, 0), (0, 1)]).astype("<f4").tofile(f"{side}.bin")
    ran = teaser("register", "source.bin", "target.bin", "--voxel-size", 0.3, "--json")
    assert ran.status == 0 and is_near(ran.json["T_target_source"], np.array(pair["T_target_source"]), 2, 0.5)


def test_different_places_end_in_status_1_and_a_warning_on_the_files(teaser, drive):
    ran = teaser("register", drive.folder / "elsewhere.npy", *drive.pair[1:], "--transform", "T.txt")
    assert ran.status == 1 and ran.out.startswith("Not accepted") and "best guess" in ran.err


@pytest.mark.parametrize(("name", "load"), [("T.txt", np.loadtxt), ("T.npy", np.load)])
def test_the_transform_and_the_aligned_cloud(teaser, drive, name, load):
    np.save("source.npy", np.vstack([np.zeros((1, 3)), np.full((1, 3), np.nan), drive.scans[1]]))
    ran = teaser(
        "register", "source.npy", *drive.pair[1:], "--json", "--transform", name, "--aligned", "a.ply"
    )
    T = load(name)
    assert T.tolist() == ran.json["T_target_source"]
    np.testing.assert_allclose(read_cloud("a.ply"), drive.scans[1] @ T[:3, :3].T + T[:3, 3], atol=1e-9)


def test_hints_reach_the_library(teaser, drive, monkeypatch, is_near):
    calls = []
    monkeypatch.setattr(
        register, "register_clouds", lambda *a, **k: calls.append(k) or register_clouds(*a, **k)
    )
    write_cloud("source.pcd", drive.scans[1] + [0, 0, 7], viewpoint=np.array([0, 0, 7.0]))
    truth = drive.truth(1, 0) @ simulation.pose(0, 0, -7)
    np.savetxt("guess.txt", truth, "%.3f")
    hints = "--target-viewpoint 0 -1e-3 0 --source-gravity 0 0 -1 --target-gravity 0 0 -9.8 --prior guess.txt"
    ran = teaser(
        "register",
        "source.pcd",
        *drive.pair[1:],
        *hints.split(),
        "--prior-sigma",
        9,
        2,
        "--json",
        "--aligned",
        "a.pcd",
    )
    (given,) = calls
    assert given["source_viewpoint"].tolist() == [0, 0, 7] and given["target_viewpoint"].tolist() == [
        0,
        -1e-3,
        0,
    ]
    assert given["target_gravity"] == [0, 0, -9.8] and np.allclose(given["prior"], truth, atol=1e-3)
    np.testing.assert_allclose(given["prior_covariance"], np.diag([4] * 3 + [(np.pi / 20) ** 2] * 3))
    assert ran.status == 0 and is_near(ran.json["T_target_source"], truth)
    np.testing.assert_allclose(read_cloud_file("a.pcd").viewpoint, drive.truth(1, 0)[:3, 3], atol=0.2)


def test_a_table_s_own_bounds_yield_only_to_the_flag(teaser, is_near):
    planted = simulation.planted_matches(np.random.default_rng(0), 100, 0.7)
    table = np.column_stack([planted.target, np.full(100, planted.noise_bound), planted.source])
    np.savetxt("m.csv", table, delimiter=";", header="tx;ty;tz;noise_bound;sx;sy;sz", comments="")
    ran = teaser("register", "--correspondences", "m.csv", "--json")
    assert ran.status == 0 and is_near(ran.json["T_target_source"], planted.T_target_source, 3, 0.05)
    assert ran.json["inliers"] == planted.inliers.tolist()
    assert teaser("register", "--correspondences", "m.csv", "--noise-bound", 1e-5).status == 1


@pytest.mark.parametrize("flag", ["--transform", "--aligned", "--report", "--plot"])
def test_an_output_never_overwrites_an_input(refused, drive, tmp_path, flag):
    (tmp_path / (link := "link.png" if flag == "--plot" else "link.npy")).symlink_to(drive.pair[0])
    assert "would overwrite the input" in refused("register", *drive.pair, flag, link)
    assert np.array_equal(np.load(drive.pair[0]), drive.scans[1])


def test_a_full_disk_harms_no_file(start, drive, tmp_path):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    for name in ("T.txt", "a.ply"):
        (tmp_path / name).write_text("old")
    outputs = ["--transform", "T.txt", "--aligned", "a.ply"]
    process = start("teaser", "register", *drive.pair, *outputs, preexec_fn=limit_files)
    _, err = process.communicate()
    assert (process.returncode, err) == (2, "teaser: error: cannot write a.ply: File too large\n")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"T.txt": "old", "a.ply": "old"}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_a_write_harms_no_file(teaser, drive, tmp_path, monkeypatch, request, stop):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    def dump_half(stream, *_):
        stream.write(b"half")
        signal.raise_signal(stop)

    monkeypatch.setattr(register, "dump_cloud", dump_half)
    (tmp_path / "a.ply").write_text("old")
    ran = teaser("register", *drive.pair, "--transform", "T.txt", "--aligned", "a.ply")
    assert (ran.status, ran.err) == (128 + stop, "teaser: interrupted\n")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.ply": "old"}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "COMMAND"),
        ("regster", "invalid choice"),
        ("register a.npy", "SOURCE and TARGET"),
        ("register a.npy b.npy --correspondences m.csv", "either"),
        ("register a.npy b.npy --voxel 0.3", "did you mean --voxel-size?"),
        ("register a.npy b.npy --motion jaw", "one of free, yaw, planar"),
        ("register a.npy b.npy --prior T.txt", "--prior-sigma"),
        ("register a.npy b.npy --aligned out.obj", "must end in"),
        ("register a.npy b.npy --plot out.gif", "must end in"),
        ("register a\n\x1b[2J.npy b.npy", "a\\n\\x1b[2J.npy: No such file"),
    ],
)
def test_a_wrong_request_gets_one_line(refused, words, cause):
    assert cause in refused(*filter(None, words.split(" ")))


def test_a_missing_extra_is_named_before_the_work(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    assert 'pip install ".[report]"' in refused("register", "a.npy", "b.npy", "--report", "r.html")


def test_help_loads_nothing_heavy(start):
    program = """
import contextlib, sys
from teaser_ros.cli.main import main
for command in ([], ["register"], ["bag"], ["batch"], ["info"]):
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
heavy = {"numba", "matplotlib", "plotly", "rosbags", "mcap", "laspy", "distributed", "tqdm"}
sys.exit(" ".join(heavy & set(sys.modules)))
"""
    out, err = start(sys.executable, "-c", program).communicate()
    assert out.count("usage: teaser") == 5 and err.strip() == ""
