"""Meshes, and the files of surveyors' scanners."""

import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from teaser_ros import InputError
from teaser_ros.io import read_cloud, read_cloud_file, read_scans

HALF_SIDES = np.array([2.0, 1.0, 0.5])
SCANS = np.random.default_rng(0).uniform(-9, 9, (2, 12, 3)).round(3)
TURNS = Rotation.from_euler("zx", [[30, 5], [-100, 0]], degrees=True)
STATIONS = np.array([[1.0, 2.0, 1.5], [500_000.25, 5_000_000.5, 80.0]])
MERGED = np.concatenate([TURNS[i].apply(SCANS[i]) + STATIONS[i] for i in range(2)])


def box(path, **options):
    pytest.importorskip("trimesh").creation.box(2 * HALF_SIDES).export(path, **options)
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.stl", {}),
        ("a.stl", {"file_type": "stl_ascii"}),
        ("a.obj", {}),
        ("a.ply", {}),
        ("a.ply", {"encoding": "ascii"}),
    ],
)
def test_a_coarse_mesh_gives_its_vertices_or_its_surface(tmp_path, name, options):
    path = box(tmp_path / name, **options)
    assert np.array_equal(np.abs(read_cloud(path)), np.tile(HALF_SIDES, (8, 1)))
    points = read_cloud(path, sample_mesh=True)
    on_face = np.isclose(np.abs(points), HALF_SIDES)
    assert on_face.any(axis=1).all() and (np.abs(points) <= HALF_SIDES + 1e-9).all()
    np.testing.assert_allclose(on_face.mean(axis=0), np.array([2, 4, 8]) / 14, atol=0.01)  # the faces' areas
    assert np.array_equal(points, read_cloud(path, sample_mesh=True))


def test_an_obj_with_quads_parts_and_a_windows_comment(tmp_path):
    text = "# Gehäuse\nmtllib gone.mtl\nv 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nv 0 0 1\n"
    (tmp_path / "a.obj").write_bytes(f"{text}usemtl a\nf 1 2 3 4\nusemtl b\nf 1 2 5\n".encode("cp1252"))
    assert np.mean(read_cloud(tmp_path / "a.obj", sample_mesh=True)[:, 2] == 0) == pytest.approx(
        2 / 3, abs=0.01
    )


def test_a_scanned_mesh_keeps_its_vertices(tmp_path):
    pytest.importorskip("trimesh").creation.icosphere(5).export(tmp_path / "a.ply")
    assert np.array_equal(read_cloud(tmp_path / "a.ply", sample_mesh=True), read_cloud(tmp_path / "a.ply"))


def test_without_trimesh_a_ply_says_that_it_was_not_sampled(tmp_path, monkeypatch):
    path = box(tmp_path / "a.ply")
    monkeypatch.setitem(sys.modules, "trimesh", None)
    cloud = read_cloud_file(path, sample_mesh=True)
    assert (
        len(cloud.points) == 8 and "faces were not sampled" in cloud.notes[0] and "[meshes]" in cloud.notes[0]
    )


def e57(path):
    with pytest.importorskip("pye57").E57(str(path), "w") as file:
        for scan, turn, station in zip(SCANS, TURNS, STATIONS, strict=True):
            rows = np.vstack([scan, [7, 7, 7]])
            data = {f"cartesian{axis}": values.copy() for axis, values in zip("XYZ", rows.T, strict=True)}
            data |= {"cartesianInvalidState": np.int8([0] * 12 + [2]), "intensity": np.arange(13, dtype="f4")}
            file.write_scan_raw(data, rotation=np.roll(turn.as_quat(), 1), translation=station)
    return path


def ptx(path):
    with open(path, "w") as file:
        for scan, turn, station in zip(SCANS, TURNS, STATIONS, strict=True):
            axes = turn.as_matrix().T
            file.write("7\n2\n")
            np.savetxt(file, [station, *axes], "%.9f")
            np.savetxt(file, [*np.column_stack([axes, np.zeros(3)]), [*station, 1]], "%.9f")
            np.savetxt(
                file, [[0, 0, 0, 0.5], *np.column_stack([scan, np.arange(12)]), [0, 0, 0, 0.5]], "%.3f"
            )
    return path


@pytest.mark.parametrize("write", [e57, ptx])
def test_several_scans_each_with_its_pose(tmp_path, write):
    path = write(tmp_path / f"site.{write.__name__}")
    np.testing.assert_allclose(read_cloud(path), MERGED, 0, 1e-5)
    assert read_cloud_file(path).viewpoint is None
    for scan, points, station in zip(read_scans(path, attributes=True), SCANS, STATIONS, strict=True):
        np.testing.assert_allclose(scan.points, points, 0, 1e-5)
        np.testing.assert_allclose(scan.moved(scan.pose).viewpoint, station, 0, 1e-6)
        assert scan.attributes["intensity"].tolist() == list(range(12))
    with pytest.raises(InputError, match="max_points = 20"):
        read_cloud(path, max_points=20)


@pytest.mark.parametrize(("write", "name"), [(e57, "a.e57"), (ptx, "a.ptx"), (box, "a.stl")])
def test_truncation_is_named(tmp_path, write, name):
    whole = write(tmp_path / name).read_bytes()
    for share in (0.1, 0.6, 0.9):
        (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match="truncated"):
            read_cloud(tmp_path / name)
