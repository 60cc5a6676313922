"""Inputs that break registration software, through the command line."""

import io
import pickle
import resource
import struct

import numpy as np
import pytest

from teaser_ros import simulation
from teaser_ros.io import write_cloud

BOUND = 0.0554
MOTION = simulation.pose(1, 2, 3, 40, 20)


def moved(points):
    return points @ MOTION[:3, :3].T + MOTION[:3, 3]


@pytest.fixture
def solve(teaser):
    def run(source, target, *flags, bound=BOUND):
        np.save("m.npy", np.hstack([source, target]))
        return teaser("register", "--correspondences", "m.npy", "--noise-bound", bound, "--json", *flags)

    return run


@pytest.fixture
def align(teaser):
    def run(source, target, *flags):
        np.save("source.npy", source)
        np.save("target.npy", target)
        return teaser("register", "source.npy", "target.npy", "--json", *flags)

    return run


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_thirty_thousand_rows_are_solved_and_more_than_the_limit_refused(solve, rng, is_near):
    planted = simulation.planted_matches(rng, 30_000, 0.98)
    ran = solve(planted.source, planted.target, "--timeout-s", 300, "--certifier", "none")
    assert ran.status == 0 and is_near(ran.json["T_target_source"], planted.T_target_source)
    ran = solve(np.ones((50_001, 3)), np.ones((50_001, 3)))
    assert ran.status == 2 and "max_correspondences = 50,000" in ran.err


def test_no_outliers_at_all(solve, rng, is_near):
    planted = simulation.planted_matches(rng, 1000, 0.0)
    assert is_near(solve(planted.source, planted.target).json["T_target_source"], planted.T_target_source)


@pytest.mark.parametrize("agreeing", [0, 2])
def test_noise_is_not_accepted(solve, rng, agreeing):
    source, target = rng.uniform(-5, 5, (2, 60, 3))
    target[:agreeing] = moved(source[:agreeing])
    ran = solve(source, target, "--transform", "T.txt")
    assert ran.status == 1 and np.isfinite(np.loadtxt("T.txt")).all()


def test_wrong_shapes_are_named(refused):
    for name, shape in {"a.npy": (50, 3), "b.npy": (60, 3), "lying.npy": (3, 50)}.items():
        np.save(name, np.ones(shape))
    said = refused("register", "a.npy", "b.npy", "--matched", "--noise-bound", 1)
    assert "(50, 3)" in said and "(60, 3)" in said and "without --matched" in said
    assert "(3, 50); transpose it" in refused("register", "lying.npy", "a.npy")
    assert "(N, 6)" in refused("register", "--correspondences", "a.npy", "--noise-bound", 1)


def test_bad_and_repeated_rows_keep_the_file_s_numbering(solve, rng):
    source = rng.random((40, 3))
    target = moved(source)
    source[3], target[7, 1] = np.nan, np.inf
    source[30:35], target[30:35] = source[0], target[0]
    target[35:] = target[1]
    result = solve(source, target, "--estimate-scale", bound=0.01).json
    assert result["accepted"] and result["scale"] == pytest.approx(1)
    assert (result["evidence"]["dropped_rows"], result["evidence"]["repeated_rows"]) == (2, 5)
    assert set(range(30)) - {3, 7} <= set(result["inliers"]) <= set(range(35)) - {3, 7}


def test_the_type_of_the_file_changes_nothing(teaser, rng):
    source = rng.integers(-99, 99, (30, 3))
    table = np.hstack([source, source[:, [1, 2, 0]] + 5])
    np.save("a.npy", table.astype("i2"))
    np.save("b.npy", np.asfortranarray(table, ">f4"))
    np.savetxt("c.csv", table, "%d", ",")
    runs = [
        teaser("register", "--correspondences", n, "--noise-bound", 0.5, "--json")
        for n in ("a.npy", "b.npy", "c.csv", "a.npy")
    ]
    assert all(run.json | {"timings": 0} == runs[0].json | {"timings": 0} for run in runs)
    np.testing.assert_allclose(runs[0].json["translation"], [5, 5, 5])


def test_noise_bounds(solve, refused, rng):
    source = rng.random((30, 3))
    assert solve(source, moved(source), bound=10).json["reason"] == "noise_bound_too_large"
    for bound in ("0", "-1", "-1e-3", "nan"):
        assert "above 0" in refused("register", "--correspondences", "m.npy", "--noise-bound", bound)
    assert "need --noise-bound" in refused("register", "--correspondences", "m.npy")


@pytest.mark.parametrize(("rows", "spread"), [(3, [1, 1, 1]), (8, [1, 1, 1]), (30, [1, 1, 0])])
def test_few_rows_and_planes_are_accurate(solve, rng, rows, spread):
    source = rng.random((rows, 3)) * spread
    np.testing.assert_allclose(
        solve(source, moved(source), bound=1e-3).json["T_target_source"], MOTION, atol=1e-8
    )


def test_a_line_and_a_mirror_image_are_not_accepted(solve, rng):
    source = rng.random((40, 3))
    assert solve(source * [1, 0, 0], moved(source * [1, 0, 0]), bound=0.01).json["reason"] == "degenerate"
    ran = solve(source, source * [1, 1, -1], bound=0.01)
    assert ran.status == 1 and np.linalg.det(ran.json["rotation"]) == pytest.approx(1)


def test_millimetres(align, drive, is_near):
    T = np.array(align(drive.scans[1] * 1000, drive.scans[0] * 1000).json["T_target_source"])
    T[:3, 3] /= 1000
    assert is_near(T, drive.truth(1, 0))


def test_map_coordinates_and_what_float32_does_to_them(align, teaser, drive, is_near):
    place = np.array([500_000.0, 5_400_000.0, 300.0])
    write_cloud("map.laz", drive.scans[0] + place)
    ran = teaser("register", drive.pair[0], "map.laz", *drive.pair[2:], "--json")
    assert ran.err == "" and is_near(ran.json["T_target_source"], simulation.pose(*place) @ drive.truth(1, 0))
    assert "float32" in align(drive.scans[1], (drive.scans[0] + place).astype("f4"), *drive.pair[2:]).err


def test_missing_returns_and_a_stray_point_have_no_effect(align, drive, is_near):
    junk = np.vstack([np.full((500, 3), np.nan), np.zeros((5000, 3)), [[1e7, 0, 0]]])
    source = np.vstack([junk, drive.scans[1]])
    result = align(source, drive.scans[0], *drive.pair[2:]).json
    assert result["accepted"] and is_near(result["T_target_source"], drive.truth(1, 0))
    assert result["evidence"]["dropped_rows"] >= 5500 and min(result["inliers"]) >= len(junk)


@pytest.mark.parametrize("rows", [0, 2])
def test_almost_nothing_is_refused_and_still_drawn(align, drive, rows, tmp_path):
    ran = align(
        drive.scans[1][:rows], drive.scans[0], "--report", "r.html", "--plot", "p.png", "--aligned", "a.las"
    )
    assert (ran.status, ran.json["reason"]) == (1, "too_few_points")
    assert "too_few_points" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(("size", "reason"), [(1e-4, "voxel_too_small"), (500, "voxel_too_large")])
def test_a_hopeless_voxel_size_is_named(teaser, drive, size, reason):
    ran = teaser("register", *drive.pair[:3], size)
    assert ran.status == 1 and reason in ran.out


def test_a_sparse_scan_in_a_dense_map_is_right_or_refused(align, drive, is_near):
    truths = [drive.truth(step, 0) for step in range(4)]
    dense = np.vstack([scan @ T[:3, :3].T + T[:3, 3] for scan, T in zip(drive.scans, truths, strict=True)])
    result = align(drive.scans[2][::5], dense).json
    assert not result["accepted"] or is_near(result["T_target_source"], truths[2])


def hostile_files():
    """Each file's bytes, and what its line must say."""
    pcd = "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS {}\nDATA {}\n"
    ply = (
        "ply\nformat {} 1.0\nelement vertex {}\n"
        + "".join(f"property float {a}\n" for a in "xyz")
        + "end_header\n"
    )
    bomb = b"\0\0" + b"\xe0\xff\0" * 10_000  # one zero, then runs of 264
    pickled, billion = io.BytesIO(), io.BytesIO()
    np.save(pickled, np.array([{"x": 1}]))
    np.lib.format.write_array_header_1_0(
        billion, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 3)}
    )
    packed = pcd.format(10, "binary_compressed").encode()
    huge = pcd.format(49_000_000, "binary_compressed").encode() + struct.pack("<II", 3, 588_000_000) + b"abc"
    return {
        "short.pcd": (pcd.format(49_000_000, "binary").encode() + bytes(99), "truncated"),
        "short.ply": (ply.format("ascii", 49_000_000).encode() + b"1 2 3\n", "truncated"),
        "short.bin": (bytes(30), "truncated"),
        "billion.pcd": (pcd.format(10**9, "ascii").encode(), "1,000,000,000 points"),
        "billion.ply": (ply.format("binary_big_endian", 10**9).encode(), "1,000,000,000 points"),
        "billion.npy": (billion.getvalue(), "1,000,000,000 points"),
        "billion.pts": (b"1000000000\n1 2 3\n", "1,000,000,000 points"),
        "bomb.pcd": (packed + struct.pack("<II", len(bomb), 120) + bomb, "expands past its stated size"),
        "huge.pcd": (huge, "compressed block of 3 bytes"),
        "objects.npy": (pickled.getvalue(), "pickled"),
        "pickle.npy": (pickle.dumps([1]), "pickle"),
        "empty.xyz": (b"", "empty"),
        "drawing.dxf": (b"0\nSECTION", "unknown format"),
    }


def test_hostile_files_get_one_line_each_under_a_memory_cap(start, refused, tmp_path, rng):
    files = hostile_files()
    for suffix in (".las", ".laz"):
        write_cloud(f"a{suffix}", rng.random((999, 3)))
        whole = (tmp_path / f"a{suffix}").read_bytes()
        files[f"short{suffix}"] = whole[:-999], "truncated"
        for count, cause in ((10**9, "1,000,000,000 points"), (49_000_000, "truncated")):
            files[f"{count}{suffix}"] = whole[:107] + struct.pack("<I", count) + whole[111:], cause
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "folder").mkdir()
    causes = {name: cause for name, (_, cause) in files.items()} | {
        "folder": "a folder",
        "gone.pcd": "No such file",
    }
    process = start(
        "teaser", "info", *causes, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
    )
    out, err = process.communicate()
    assert (process.returncode, out) == (2, "")
    for line, (name, cause) in zip(err.splitlines(), causes.items(), strict=True):
        assert line.startswith(f"teaser: error: {name}: ") and cause in line.partition(f"{name}: ")[2]
        assert refused("register", name, "a.las") == line + "\n"
