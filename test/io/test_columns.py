"""Columns that could be misread are refused, and `columns` settles them."""

import numpy as np
import pytest

from teaser_ros import InputError
from teaser_ros.io import read_cloud, read_cloud_file, read_correspondences

RNG = np.random.default_rng(0)
POINTS = (RNG.uniform(-1, 1, (600, 3)) * [40, 25, 3]).round(3)
FRACTIONS, ROWS = RNG.random(600).round(3), np.arange(600)


def table(tmp_path, *columns, header="", separator=",", name="a.csv"):
    np.savetxt(tmp_path / name, np.column_stack(columns), "%.15g", separator, header=header, comments="")
    return tmp_path / name


LEADING = {
    "row numbers": ROWS,
    "point numbers in no order": RNG.permutation(5000)[:600],
    "one scan's number": np.full(600, 7),
    "seconds": np.cumsum(FRACTIONS),
    "seconds shared by a firing": ROWS // 16 * 0.001,
    "seconds since 1970, in no order": 1.7e9 + FRACTIONS,
    "nanoseconds": 1.7e18 + ROWS * 1e6,
}


@pytest.mark.parametrize("first", LEADING.values(), ids=LEADING)
def test_a_leading_column_is_asked_about(tmp_path, first):
    path = table(tmp_path, first, POINTS)
    with pytest.raises(InputError, match="first column from line 1 on .* --columns"):
        read_cloud(path)
    for columns in ("_,x,y,z", "id x y z", (2, 3, 4)):
        assert np.array_equal(read_cloud(path, columns=columns), POINTS)


@pytest.mark.parametrize("first", [ROWS, RNG.permutation(600)])
def test_whole_coordinates_after_row_numbers_are_asked_about(tmp_path, first):
    with pytest.raises(InputError, match="first column"):
        read_cloud(table(tmp_path, first, (POINTS * 1000).round()))


def test_a_few_rows_with_uneven_times_are_asked_about(tmp_path):
    with pytest.raises(InputError, match="hold times"):
        read_cloud(table(tmp_path, [12.5, 12.51, 12.54, 12.6], POINTS[:4]))


GRID = np.column_stack([ROWS // 20, ROWS % 20, POINTS[:, 2]])
SOUND = {
    "intensity": (POINTS, FRACTIONS),
    "sorted by x, with colours": (POINTS[POINTS[:, 0].argsort()], RNG.integers(0, 255, (600, 3))),
    "a diagonal": (np.arange(9).reshape(3, 3) + 0.5, np.zeros(3)),
    "a grid": (GRID, FRACTIONS),
    "millimetres": ((POINTS * 1000).round(), ROWS % 7),
    "map coordinates": (POINTS.round(1) + [32_500_000.5, 5_400_000.5, 0], FRACTIONS),
}


@pytest.mark.parametrize(("points", "more"), SOUND.values(), ids=SOUND)
def test_coordinates_with_further_columns_are_read(tmp_path, points, more):
    np.testing.assert_allclose(read_cloud(table(tmp_path, points, more)), points, 0, 1e-6)


@pytest.mark.parametrize(
    "header",
    [
        "# TIME (ns),SIGNAL,X1 (m),Y1 (m),Z1 (m)",
        "//t,i,x_utm,y_utm,z_utm",
        "% stamp ring xcoord ycoord zcoord",
    ]
    + ["Nr,Code,Rechtswert,Hochwert,Höhe", "nx,ny,world.x,world.y,world.z"],
)
def test_headers_with_other_spellings(tmp_path, header):
    assert np.array_equal(read_cloud(table(tmp_path, FRACTIONS, FRACTIONS, POINTS, header=header)), POINTS)


@pytest.mark.parametrize(
    ("header", "separator"),
    [("range,azimuth,elevation", ","), ("# r theta phi", " "), ("nx ny nz", " "), ("Druck;Zug;Masse", ";")]
    + [("vel_x,vel_y,vel_z", ","), ("range,azimuth,elevation\nm,deg,deg", ",")],
)
def test_a_header_without_coordinates_is_refused(tmp_path, header, separator):
    path = table(tmp_path, POINTS, header=header, separator=separator)
    with pytest.raises(InputError, match="has no column for x"):
        read_cloud(path)
    assert np.array_equal(read_cloud(path, columns="x,y,z"), POINTS)


@pytest.mark.parametrize("header", ["Scan of kitchen", "# made by hand", "V1 V2 V3"])
def test_a_title_of_three_words_is_no_header(tmp_path, header):
    assert np.array_equal(read_cloud(table(tmp_path, POINTS, header=header, separator=" ")), POINTS)


def test_columns_pick_among_a_header_s_names(tmp_path):
    path = table(tmp_path, POINTS + 1, POINTS, header="# X1 (m),Y1 (m),Z1 (m),X2 (m),Y2 (m),Z2 (m)")
    with pytest.raises(InputError, match="--columns"):
        read_cloud(path)
    assert np.array_equal(read_cloud(path, columns="x2,Y2,Z2 (m)"), POINTS)
    path = table(tmp_path, ROWS, POINTS, header="id,x,y,z")
    assert np.array_equal(read_cloud(path, columns="x,y,z"), POINTS)
    assert np.array_equal(read_cloud(path, columns="_,y,x,z"), POINTS[:, [1, 0, 2]])
    path = table(tmp_path, POINTS, header="A,B,C")
    assert np.array_equal(read_cloud(path, columns="C,A,B"), POINTS[:, [2, 0, 1]])


@pytest.mark.parametrize("columns", ["0,1,2", "2,3,4", "1,1,2", "x,x,y", "a,b,c", "x", "_,x,y,z", 3])
def test_columns_that_do_not_fit(tmp_path, columns):
    with pytest.raises(InputError, match="columns"):
        read_cloud(table(tmp_path, POINTS), columns=columns)


def test_columns_of_correspondences_and_arrays(tmp_path):
    path = table(tmp_path, ROWS, POINTS, POINTS + 1)
    with pytest.raises(InputError, match="may number the rows"):
        read_correspondences(path)
    assert np.array_equal(read_correspondences(path, columns="id,tx,ty,tz,sx,sy,sz").target, POINTS)
    np.save(tmp_path / "a.npy", np.column_stack([ROWS, POINTS]))
    assert np.array_equal(read_cloud(tmp_path / "a.npy", columns="2,3,4"), POINTS)


@pytest.mark.parametrize("label", ["", "P1 "])
@pytest.mark.parametrize("width", [2, 3])
def test_decimal_commas_in_the_hundreds(tmp_path, label, width):
    expected = np.array([[100.1, 200.111, 300.5], [101.3, 202.333, 301.5]])[:, :width]
    text = "".join(label + " ".join(f"{value:.3f}" for value in row) + "\n" for row in expected)
    (tmp_path / "a.xyz").write_text(text.replace(".", ","))
    points = read_cloud(tmp_path / "a.xyz", columns="_,x,y" if label and width == 2 else None)
    assert np.array_equal(points[:, :width], expected)


@pytest.mark.parametrize(
    ("header", "separator"), [("", ","), ("", " "), ("", "\t\t"), ("x;y", ";"), ("# X\tY", "\t")]
)
def test_two_columns_are_a_2d_scan(tmp_path, header, separator):
    path = table(tmp_path, POINTS[:, :2], header=header, separator=separator)
    assert np.array_equal(read_cloud(path), POINTS * [1, 1, 0])


def test_other_2d_layouts(tmp_path):
    np.save(tmp_path / "a.npy", POINTS[:, :2])
    assert np.array_equal(read_cloud(tmp_path / "a.npy"), POINTS * [1, 1, 0])
    assert np.array_equal(read_cloud(table(tmp_path, POINTS), columns="x,y,intensity"), POINTS * [1, 1, 0])
    (tmp_path / "b.csv").write_text("x,y,remark\n1.5,2,door\n")
    assert read_cloud(tmp_path / "b.csv").tolist() == [[1.5, 2, 0]]
    (tmp_path / "b.csv").write_text("l.5,2.5\n3.5,4.5\n")
    with pytest.raises(InputError, match="line 1 has 'l.5'"):
        read_cloud(tmp_path / "b.csv")
    for header, cause in (("angle,range", "no column for x"), ("", "angles")):
        with pytest.raises(InputError, match=cause):
            read_cloud(table(tmp_path, ROWS * 0.01, FRACTIONS + 2, header=header))


FLOATS = {
    3: [],
    5: [FRACTIONS, ROWS % 32],
    6: [RNG.normal(size=(600, 3))],
    7: [FRACTIONS, ROWS % 32, ROWS * 1e-4, ROWS * 0],
    8: [ROWS * 0 + 1, FRACTIONS, np.zeros((600, 3))],
}


@pytest.mark.parametrize("floats", FLOATS)
def test_a_bin_of_another_layout_is_refused_until_it_is_named(tmp_path, floats):
    np.column_stack([POINTS, *FLOATS[floats]]).astype("<f4").tofile(tmp_path / "a.bin")
    with pytest.raises(InputError, match=f"seems to have {floats}. .* --columns") as error:
        read_cloud(tmp_path / "a.bin")
    advised = str(error.value).split()[-1]
    assert np.array_equal(read_cloud(tmp_path / "a.bin", columns=advised), POINTS.astype("f4"))


@pytest.mark.parametrize("fourth", [FRACTIONS, ROWS * 0, ROWS % 255, FRACTIONS * 40 - 20])
def test_kitti_s_layout_is_read_whatever_its_intensities(tmp_path, fourth):
    np.column_stack([POINTS, fourth]).astype("<f4").tofile(tmp_path / "a.bin")
    cloud = read_cloud_file(tmp_path / "a.bin", attributes=True)
    assert np.array_equal(cloud.points, POINTS.astype("f4"))
    assert np.array_equal(cloud.attributes["intensity"], fourth.astype("f4"))


def test_a_lattice_in_kitti_s_layout_is_read(tmp_path):
    lattice = np.mgrid[:6, :6, :6].reshape(3, -1).T / 2 + 0.5
    np.column_stack([lattice, np.zeros(216)]).astype("<f4").tofile(tmp_path / "a.bin")
    assert np.array_equal(read_cloud(tmp_path / "a.bin"), lattice)


def test_other_things_named_bin(tmp_path):
    np.column_stack([POINTS, FRACTIONS]).tofile(tmp_path / "a.bin")
    (tmp_path / "b.bin").write_bytes(b"CCB2" + bytes(60))
    for name, cause in (("a.bin", "float64"), ("b.bin", "CloudCompare")):
        with pytest.raises(InputError, match=cause):
            read_cloud(tmp_path / name)
