"""Binary formats: real files, files written by other libraries, and what we write ourselves."""

import json
import struct

import numpy as np
import pytest

from teaser_ros import InputError
from teaser_ros.io import CloudFile, read_cloud, read_cloud_file, write_cloud

POINTS = np.random.default_rng(0).uniform(-50, 50, (40, 3)).astype("f4").astype(float)
MAP_POINTS = POINTS + [500_000.123, 4_300_000.456, 100.0]


def pcd_header(fields, sizes, types, counts, data, viewpoint="0 0 0 1 0 0 0"):
    return (
        f"# .PCD v0.7\nVERSION 0.7\nFIELDS {fields}\nSIZE {sizes}\nTYPE {types}\nCOUNT {counts}\nWIDTH 20\n"
        f"HEIGHT 2\nVIEWPOINT {viewpoint}\nPOINTS 40\nDATA {data}\n"
    ).encode()


def test_real_files_give_their_counts_and_centroids(data):
    expected = json.loads((data / "formats" / "expected.json").read_text())
    assert len(expected) == 42
    for name, facts in expected.items():
        points = read_cloud(data / "formats" / name)
        assert points.dtype == np.float64 and points.shape == (facts["finite_points"], 3), name
        assert len(read_cloud_file(data / "formats" / name).points) == facts["points"], name
        np.testing.assert_allclose(points.mean(axis=0), facts["centroid"], 0, 1e-6, err_msg=name)


@pytest.mark.parametrize("encoding", ["ascii", "binary", "binary_compressed"])
def test_pcd_from_pypcd4_with_fields_in_any_order(tmp_path, encoding):
    pypcd4 = pytest.importorskip("pypcd4")
    columns = [np.zeros(40), MAP_POINTS[:, 2], MAP_POINTS[:, 0], np.zeros(40), MAP_POINTS[:, 1]]
    types = (np.uint16, np.float64, np.float64, np.uint8, np.float64)
    cloud = pypcd4.PointCloud.from_points(columns, ("ring", "z", "x", "label", "y"), types)
    cloud.save(tmp_path / "a.pcd", pypcd4.Encoding(encoding))
    np.testing.assert_allclose(read_cloud(tmp_path / "a.pcd"), MAP_POINTS, 0, 1e-9)


@pytest.mark.parametrize("stored", [True, False])
def test_pcd_padding_may_be_stored_or_left_out(tmp_path, stored):
    lzf = pytest.importorskip("lzf")
    layout = ("_ x y z", "1 4 4 4", "U F F F", "2 1 1 1")
    raw = bytes(80 * stored) + POINTS.T.astype("<f4").tobytes()
    packed = lzf.compress(raw, 2 * len(raw))
    sizes = struct.pack("<II", len(packed), len(raw))
    (tmp_path / "a.pcd").write_bytes(pcd_header(*layout, "binary_compressed") + sizes + packed)
    rows = "".join(f"{'0 0 ' * stored}{x}\t{y}  {z} \r\n" for x, y, z in POINTS.tolist())
    (tmp_path / "b.pcd").write_bytes(pcd_header(*layout, "ascii") + rows.encode())
    assert np.array_equal(read_cloud(tmp_path / "a.pcd"), POINTS)
    assert np.array_equal(read_cloud(tmp_path / "b.pcd"), POINTS)


@pytest.mark.parametrize(
    ("stated", "viewpoint"),
    [("1 -2 3.5 1 0 0 0", [1, -2, 3.5]), ("0 0 0 0 1 0 0", [0, 0, 0]), ("0 0 0 1 0 0 0", None)],
)
def test_pcd_viewpoint_counts_unless_it_is_the_default(tmp_path, stated, viewpoint):
    header = pcd_header("x y z", "4 4 4", "F F F", "1 1 1", "binary", stated)
    (tmp_path / "a.pcd").write_bytes(header + POINTS.astype("<f4").tobytes())
    cloud = read_cloud_file(tmp_path / "a.pcd")
    assert np.array_equal(cloud.points, POINTS)
    assert (None if cloud.viewpoint is None else cloud.viewpoint.tolist()) == viewpoint


@pytest.mark.parametrize("lists", [False, True])
@pytest.mark.parametrize("faces_first", [False, True])
@pytest.mark.parametrize("style", [{"text": True}, {"byte_order": "<"}, {"byte_order": ">"}])
def test_ply_from_plyfile(tmp_path, style, faces_first, lists):
    plyfile = pytest.importorskip("plyfile")
    middle = ("seen", "O") if lists else ("red", "u1")
    vertices = np.zeros(40, [("z", "f8"), middle, ("x", "f8"), ("y", "f8")])
    vertices["x"], vertices["y"], vertices["z"] = MAP_POINTS.T
    faces = np.zeros(5, [("vertex_indices", "O")])
    for row in range(5):
        faces[row] = (np.arange(7 - row),)
    for row in range(40 * lists):
        vertices["seen"][row] = np.arange(row % 3 + 1)
    elements = [plyfile.PlyElement.describe(vertices, "vertex"), plyfile.PlyElement.describe(faces, "face")]
    order = style.get("byte_order", "=")
    if lists and order == ">":  # plyfile writes the plain numbers of such rows in the machine's own order
        for axis in "xyz":
            vertices[axis] = vertices[axis].byteswap()
    plyfile.PlyData(elements[:: -1 if faces_first else 1], **style).write(tmp_path / "a.ply")
    theirs = plyfile.PlyData.read(tmp_path / "a.ply")["vertex"]
    assert np.array_equal(read_cloud(tmp_path / "a.ply"), np.column_stack([theirs[axis] for axis in "xyz"]))
    assert np.array_equal(read_cloud(tmp_path / "a.ply"), MAP_POINTS)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_ply_with_any_line_end(tmp_path, end):
    header = [
        "ply",
        "format ascii 1.0",
        "element vertex 2",
        *(f"property float {a}" for a in "xyz"),
        "end_header",
    ]
    (tmp_path / "a.ply").write_bytes(end.join([*header, "1 2 3", "", "4 5 6.5"]).encode())
    assert read_cloud(tmp_path / "a.ply").tolist() == [[1, 2, 3], [4, 5, 6.5]]


@pytest.mark.parametrize(
    "stored",
    [
        POINTS.astype(">f4"),
        np.asfortranarray(POINTS),
        np.column_stack([POINTS, np.ones(40)]),
        POINTS.reshape(5, 8, 3),
        np.asfortranarray(POINTS.reshape(5, 8, 3)),
        np.rec.fromarrays([np.ones(40, "u2"), *POINTS.T[::-1]], names="ring,Z,Y,X"),
    ],
)
def test_npy_layouts(tmp_path, stored):
    np.save(tmp_path / "a.npy", stored)
    assert np.array_equal(read_cloud(tmp_path / "a.npy"), POINTS)


@pytest.mark.parametrize(("name", "floats"), [("a.bin", 4), ("A.BIN", 4), ("a.pcd.bin", 5)])
def test_headerless_scans(tmp_path, name, floats):
    np.column_stack([POINTS, np.ones((40, floats - 3))]).astype("<f4").tofile(tmp_path / name)
    assert np.array_equal(read_cloud(tmp_path / name), POINTS)


def test_only_rows_that_are_not_finite_are_dropped(tmp_path):
    rows = np.array([[0, 0, 0], [np.nan, 1, 1], [1, 2, 3], [1, np.inf, 1], [4, 4, 4]], "f4")
    rows.view("u4")[4, 2] = 0x7F800001  # a signalling NaN
    np.save(tmp_path / "a.npy", rows)
    assert read_cloud(tmp_path / "a.npy").tolist() == [[0, 0, 0], [1, 2, 3]]
    assert len(read_cloud_file(tmp_path / "a.npy").points) == 5


@pytest.mark.parametrize("suffix", [".pcd", ".ply", ".npy", ".las"])
def test_the_content_outranks_the_name(tmp_path, suffix):
    write_cloud(tmp_path / f"a{suffix}", POINTS)
    np.testing.assert_allclose(
        read_cloud((tmp_path / f"a{suffix}").rename(tmp_path / "a.txt")), POINTS, 0, 1e-6
    )


@pytest.mark.parametrize("suffix", [".pcd", ".ply", ".las", ".laz", ".npy", ".xyz", ".pts", ".csv"])
@pytest.mark.parametrize("points", [MAP_POINTS, POINTS, np.empty((0, 3))], ids=["map", "near", "none"])
def test_written_clouds_read_back(tmp_path, suffix, points):
    if suffix == ".xyz" and not len(points):
        points = POINTS[:1]  # with no header, no points would be no bytes
    write_cloud(tmp_path / f"a{suffix}", points)
    tolerance = 1e-7 if suffix in (".las", ".laz") else 0
    np.testing.assert_allclose(read_cloud(tmp_path / f"a{suffix}"), points, 0, tolerance)


def test_other_libraries_read_what_we_write(tmp_path):
    plyfile, pypcd4, laspy = map(pytest.importorskip, ["plyfile", "pypcd4", "laspy"])
    for name in ("a.ply", "a.pcd", "a.laz"):
        write_cloud(tmp_path / name, MAP_POINTS, viewpoint=np.array([1.0, 2.0, 3.0]))
    assert np.array_equal(plyfile.PlyData.read(tmp_path / "a.ply")["vertex"]["y"], MAP_POINTS[:, 1])
    cloud = pypcd4.PointCloud.from_path(tmp_path / "a.pcd")
    assert np.array_equal(cloud.numpy(), MAP_POINTS) and cloud.metadata.viewpoint[:3] == (1, 2, 3)
    np.testing.assert_allclose(laspy.read(tmp_path / "a.laz").xyz, MAP_POINTS, 0, 1e-7)


@pytest.mark.parametrize("suffix", [".pcd", ".ply"])
@pytest.mark.parametrize(
    ("size", "offset", "is_single"),
    [(0.01, 0, True), (100, 20_000, True), (0.1, 20_000, False), (100, 5e6, False)],
)
def test_pcl_gets_float32_unless_that_would_lose_precision(tmp_path, caplog, suffix, size, offset, is_single):
    points = np.random.default_rng(0).uniform(0, size, (500, 3)) + offset
    write_cloud(tmp_path / f"a{suffix}", points)
    header = (tmp_path / f"a{suffix}").read_bytes()[:200]
    assert (b"SIZE 4 4 4" in header or b"property float x" in header) == is_single
    assert ("PCL cannot read" in caplog.text) != is_single
    assert np.abs(read_cloud(tmp_path / f"a{suffix}") - points).max() <= 1e-5 * size


@pytest.mark.parametrize("classes", [{}, {"classification": np.full(len(POINTS), 40)}], ids=["1.2", "1.4"])
def test_each_las_point_is_a_first_and_only_return(tmp_path, classes):
    write_cloud(tmp_path / "a.las", CloudFile(POINTS, attributes=classes))
    read = pytest.importorskip("laspy").read(tmp_path / "a.las")
    assert {*np.array(read.return_number), *np.array(read.number_of_returns)} == {1}
    assert read.header.number_of_points_by_return[0] == len(POINTS)


def test_float32_is_never_forced_on_map_coordinates(tmp_path):
    with pytest.raises(InputError, match="float32"):
        write_cloud(tmp_path / "a.bin", MAP_POINTS)
    assert list(tmp_path.iterdir()) == []
