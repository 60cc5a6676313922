"""Attributes and coordinate systems pass from file to file, as other libraries read them."""

import numpy as np
import pytest

from teaser_ros import InputError
from teaser_ros.io import CloudFile, merge_clouds, read_cloud_file, write_cloud
from teaser_ros.io.crs import check_units

RNG = np.random.default_rng(0)
POINTS = RNG.uniform(-50, 50, (30, 3)).round(2)
ATTRIBUTES = {
    "intensity": RNG.integers(2, 4000, 30).astype("u2"),
    "color": RNG.integers(0, 256, (30, 3)).astype("u1"),
    "classification": RNG.integers(1, 20, 30).astype("u1"),
    "normals": np.eye(3, dtype="f4")[RNG.integers(0, 3, 30)],
}
CLOUD = CloudFile(POINTS, attributes=ATTRIBUTES)
HELD = {
    **dict.fromkeys([".pcd", ".ply", ".las", ".laz", ".csv", ".txt", ".asc"], set(ATTRIBUTES)),
    **{".pts": {"intensity", "color"}, ".bin": {"intensity"}, ".npy": set(), ".xyz": set()},
}


def read(path):
    return read_cloud_file(path, attributes=True)


@pytest.mark.parametrize("suffix", HELD)
def test_each_format_keeps_what_it_can_and_names_the_rest(tmp_path, suffix):
    points = POINTS.copy()
    points[0] = np.nan
    dropped = write_cloud(tmp_path / f"a{suffix}", CloudFile(points, attributes=ATTRIBUTES))
    cloud = read(tmp_path / f"a{suffix}")
    assert set(cloud.attributes) == HELD[suffix] and set(dropped) == set(ATTRIBUTES) - HELD[suffix]
    assert cloud.unread == ()
    np.testing.assert_allclose(cloud.points, POINTS[1:], 0, 1e-5)
    for name, values in cloud.attributes.items():
        scale = 257 if name == "color" and suffix in (".las", ".laz") else 1
        assert np.array_equal(values, ATTRIBUTES[name][1:].astype(float) * scale), name
    assert write_cloud(tmp_path / f"b{suffix}", CLOUD.select(np.zeros(30, bool))) == dropped


def test_other_libraries_read_our_attributes(tmp_path):
    plyfile, pypcd4, laspy = map(pytest.importorskip, ["plyfile", "pypcd4", "laspy"])
    for name in ("a.ply", "a.pcd", "a.laz"):
        write_cloud(tmp_path / name, CLOUD)
    ply = plyfile.PlyData.read(tmp_path / "a.ply")["vertex"]
    assert np.array_equal(ply["green"], ATTRIBUTES["color"][:, 1])
    assert np.array_equal(ply["nz"], ATTRIBUTES["normals"][:, 2])
    pcd = pypcd4.PointCloud.from_path(tmp_path / "a.pcd")
    assert np.array_equal(pcd.decode_rgb(pcd.pc_data["rgb"].copy()), ATTRIBUTES["color"])
    assert np.array_equal(pcd.pc_data["normal_x"], ATTRIBUTES["normals"][:, 0])
    las = laspy.read(tmp_path / "a.laz")
    assert np.array_equal(las.classification, ATTRIBUTES["classification"])
    assert np.array_equal(las.blue >> 8, ATTRIBUTES["color"][:, 2])


@pytest.mark.parametrize("encoding", ["ascii", "binary", "binary_compressed"])
def test_pcl_s_packed_colours(tmp_path, encoding):
    pypcd4 = pytest.importorskip("pypcd4")
    red, green, blue = ATTRIBUTES["color"].astype("u4").T
    columns = [*POINTS.T, red << 16 | green << 8 | blue, np.arange(30)]
    types = (np.float64,) * 3 + (np.uint32, np.uint16)
    theirs = pypcd4.PointCloud.from_points(columns, ("x", "y", "z", "rgba", "ring"), types)
    theirs.save(tmp_path / "a.pcd", pypcd4.Encoding(encoding))
    cloud = read(tmp_path / "a.pcd")
    assert np.array_equal(cloud.attributes["color"], ATTRIBUTES["color"]) and cloud.unread == ("ring",)


def test_a_table_s_words_are_no_attribute(tmp_path):
    (tmp_path / "a.csv").write_text("x;y;z;Class;Intensity\n1;2;3;tree;0,5\n4;5;6;wall;\n")
    cloud = read(tmp_path / "a.csv")
    np.testing.assert_array_equal(cloud.attributes["intensity"], [0.5, np.nan])
    assert cloud.unread == ("Class",)


def test_normals_turn_with_the_points_and_keep_their_length():
    transform = np.array([[0, -2, 0, 5], [2, 0, 0, 6], [0, 0, 2, 7], [0, 0, 0, 1.0]])
    moved = CloudFile(np.array([[1.0, 0, 0]]), np.zeros(3), {"normals": np.array([[1.0, 0, 0]])}).moved(
        transform
    )
    assert (moved.points.tolist(), moved.viewpoint.tolist()) == ([[5, 8, 7]], [5, 6, 7])
    np.testing.assert_allclose(moved.attributes["normals"], [[0, 1, 0]], atol=1e-7)


def test_merging_names_what_only_some_clouds_have():
    deep = CloudFile(POINTS, attributes={"color": ATTRIBUTES["color"].astype("u2") * 257})
    merged = merge_clouds([CLOUD, deep])
    assert np.array_equal(merged.attributes["color"], np.tile(ATTRIBUTES["color"], (2, 1)))
    assert merged.unread == ("intensity", "classification", "normals")


def test_what_does_not_fit_a_las_field(tmp_path):
    attributes = {"intensity": np.linspace(0, 1, 30), "classification": np.arange(30) * 8}
    assert write_cloud(tmp_path / "a.las", CloudFile(POINTS, attributes=attributes)) == ()
    cloud = read(tmp_path / "a.las")
    assert cloud.attributes["intensity"][[0, -1]].tolist() == [0, 65535]
    assert np.array_equal(cloud.attributes["classification"], attributes["classification"])
    labels = CloudFile(POINTS, attributes={"classification": np.arange(30) * 10})
    assert write_cloud(tmp_path / "a.las", labels) == ("classification",)


def las_file(path, system, version="1.4", scales=(0.01,) * 3, extended=False):
    laspy, pyproj = map(pytest.importorskip, ["laspy", "pyproj"])
    header = laspy.LasHeader(version=version, point_format=6 if version == "1.4" else 1)
    header.scales = scales
    if system:
        header.add_crs(pyproj.CRS(system))
    data = laspy.LasData(header)
    if extended:
        data.evlrs = laspy.vlrs.vlrlist.VLRList([header.vlrs.pop()])
    data.x, data.y, data.z = POINTS.T
    data.gps_time = np.arange(30)
    data.write(path)
    return read(path)


@pytest.mark.parametrize(("version", "extended"), [("1.2", False), ("1.4", False), ("1.4", True)])
def test_a_coordinate_system_passes_through(tmp_path, version, extended):
    cloud = las_file(tmp_path / "a.las", "EPSG:25832", version, extended=extended)
    assert write_cloud(tmp_path / "b.laz", cloud) == ("gps_time",)
    assert pytest.importorskip("laspy").read(tmp_path / "b.laz").header.parse_crs().to_epsg() == 25832
    assert "coordinate system" in write_cloud(tmp_path / "b.ply", cloud)
    assert "coordinate system" in write_cloud(tmp_path / "b.las", cloud.moved(np.eye(4)))


@pytest.mark.parametrize("version", ["1.2", "1.4"])
def test_degrees_and_mixed_units_are_told_from_the_header(tmp_path, version):
    systems = {"metres": "EPSG:26918", "feet": "EPSG:2263", "degrees": "EPSG:4326", "unknown": None}
    crs = {name: las_file(tmp_path / "a.las", system, version).crs for name, system in systems.items()}
    crs["unstated degrees"] = las_file(tmp_path / "a.las", None, version, (1e-7, 1e-7, 0.01)).crs
    for names in (["feet", "feet"], ["feet", "unknown"]):
        check_units((name, crs[name]) for name in names)
    with pytest.raises(InputError, match="metre in metres, and US survey foot in feet"):
        check_units((name, crs[name]) for name in ["metres", "unknown", "feet"])
    for name in ("degrees", "unstated degrees"):
        with pytest.raises(InputError, match="in degrees of longitude"):
            check_units([(name, crs[name])])


def test_an_early_laz_without_chunks(tmp_path):
    """One chunk is the same run of bytes as the first LASzip wrote, between an offset and a table."""
    write_cloud(tmp_path / "a.laz", POINTS)
    raw = bytearray((tmp_path / "a.laz").read_bytes())
    start = int.from_bytes(raw[96:100], "little")
    raw[raw.index(b"laszip encoded") + 52] = 1  # the kind of compressor
    (tmp_path / "a.laz").write_bytes(
        raw[:start] + raw[start + 8 : int.from_bytes(raw[start : start + 8], "little")]
    )
    np.testing.assert_allclose(read(tmp_path / "a.laz").points, POINTS, 0, 1e-6)
