"""What the commands make of columns, meshes, units and attributes."""

import json

import numpy as np
import pytest

from teaser_ros.geometry import pose_error
from teaser_ros.io import CloudFile, read_cloud_file, write_cloud
from teaser_ros.io.crs import WKT_RECORD, CoordinateSystem

POINTS = np.random.default_rng(0).uniform(-9, 9, (30, 3)).round(2)
QUARTER_TURN = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]])
MATCHED = ("--matched", "--noise-bound", 0.01)


def system(code):
    return CoordinateSystem(((WKT_RECORD, pytest.importorskip("pyproj").CRS(code).to_wkt().encode()),))


def test_aligned_keeps_attributes_and_takes_the_target_s_coordinate_system(teaser, tmp_path):
    np.savetxt(
        "a.txt", np.column_stack([np.arange(30), POINTS, np.arange(30) + 5, np.tile([1, 0, 0], (30, 1))])
    )
    write_cloud("b.las", CloudFile(POINTS @ QUARTER_TURN.T + [4e5, 5e6, 0], crs=system(25832)))
    columns = ("--source-columns", "id,x,y,z,intensity,nx,ny,nz")
    ran = teaser("register", "a.txt", "b.las", *MATCHED, *columns, "--aligned", "c.laz")
    assert ran.status == 0 and "c.laz is written without: id\n" in ran.err
    aligned = read_cloud_file("c.laz", attributes=True)
    assert aligned.attributes["intensity"].tolist() == list(range(5, 35))
    np.testing.assert_allclose(aligned.attributes["normals"], np.tile([0, 1, 0], (30, 1)), atol=1e-5)
    assert pytest.importorskip("laspy").read("c.laz").header.parse_crs().to_epsg() == 25832
    ran = teaser("register", "a.txt", "b.las", *MATCHED, *columns, "--aligned", "c.xyz")
    assert "c.xyz is written without: intensity, normals, id, coordinate system" in ran.err


def test_feet_against_metres_and_degrees_are_refused(teaser, refused, tmp_path):
    for name, code in (("a.las", 2263), ("b.las", 26918), ("c.las", 4326)):
        write_cloud(name, CloudFile(POINTS, crs=system(code)))
    assert "US survey foot in a.las, and metre in b.las" in refused("register", "a.las", "b.las")
    assert "c.las is in degrees" in refused("register", "c.las", "c.las")
    assert teaser("info", "a.las", "--json").json["unit"] == "US survey foot"
    (tmp_path / "pairs.json").write_text('[{"source": "a.las", "target": "b.las"}]')
    assert "US survey foot in a.las" in teaser("batch", "pairs.json").err


def test_a_cad_model_is_registered_by_its_surface(teaser):
    trimesh = pytest.importorskip("trimesh")
    corners = [[0, 0, 0], [4, 0, 0], [0, 2.5, 0], [3, 2, 0], [0.5, 0, 1.5], [0, 2, 0.8], [2.5, 0.7, 1.1]]
    model = trimesh.Trimesh(corners).convex_hull
    model.export("model.stl")
    write_cloud("scan.ply", trimesh.sample.sample_surface(model, 8000, seed=1)[0] @ QUARTER_TURN.T + 5)
    ran = teaser("register", "model.stl", "scan.ply", "--aligned", "moved.ply", "--json")
    assert ran.status == 0 and "7 vertices do not cover its faces" in ran.err and "without: faces" in ran.err
    expected = np.unique(corners, axis=0) @ QUARTER_TURN.T + 5
    np.testing.assert_allclose(read_cloud_file("moved.ply").points, expected, atol=0.05)


@pytest.mark.parametrize(
    "case",
    ["bag_blank_storage_id", "decimal_commas_in_hundreds", "e57_several_scans", "header_in_a_comment"]
    + ["laz_without_chunks", "livox_custom_msg", "ptx_several_scans"],
)
def test_reported_files_are_read(teaser, data, case):
    expected = json.loads((data / "reported" / case / "expected.json").read_text())
    ran = teaser("info", data / "reported" / case / expected["command"][1], "--json")
    for found, wanted in zip(ran.records, expected.get("clouds", [expected]), strict=True):
        assert found["points"] == wanted["points"]
        np.testing.assert_allclose(found["centroid"], wanted["centroid"], 0, 1e-4)


def test_reported_two_column_scans_are_registered(teaser, data):
    folder = data / "reported" / "two_column_scans"
    ran = teaser("register", folder / "source.csv", folder / "target.csv", "--motion", "planar", "--json")
    truth = json.loads((folder / "expected.json").read_text())["T_target_source"]
    degrees, distance = pose_error(np.array(ran.json["T_target_source"]), np.array(truth))
    assert ran.status == 0 and degrees < 1 and distance < 0.05
