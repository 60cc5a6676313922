"""Text as people save it reads the same as clean text, and doubt names its line."""

import numpy as np
import pytest

from teaser_ros import InputError
from teaser_ros.io import read_cloud, read_cloud_file, read_correspondences
from teaser_ros.io.matrices import read_matrix

POINTS = [[1234.5, -2.25, 0.125], [0.5, 4320978.61, -3.75], [-17.5, 2.0, 1.234], [3.0, 8.5, 9.75]]


def rows(pattern, decimal="."):
    cells = [[str(value).replace(".", decimal) for value in point] for point in POINTS]
    return "".join(pattern.format(x=x, y=y, z=z, i=i) + "\n" for i, (x, y, z) in enumerate(cells))


CLEAN = rows("{x} {y} {z}")
SAVED = {
    "commas": rows("{x},{y},{z}"),
    "commas and spaces": rows("{x}, {y}, {z}"),
    "semicolons": rows("{x};{y};{z}"),
    "tabs": rows("{x}\t{y}\t{z}"),
    "tabs that line columns up": rows("\t{x}\t\t{y}\t{z}"),
    "bars": rows("{x} | {y} | {z}"),
    "padding": rows("  {x}   {y} \t{z} "),
    "trailing separators": "x,y,z,,\n" + rows("{x},{y},{z},,"),
    "leading empty column": rows(",{x},{y},{z}"),
    "decimal commas": rows("{x};{y};{z}", ","),
    "decimal commas and spaces": rows("{x} {y} {z}", ","),
    "decimal commas and tabs": "X\tY\tZ\n" + rows("{x}\t{y}\t{z}", ","),
    "quoted decimal commas": rows('"{x}","{y}","{z}"', ","),
    "grouped thousands": rows("{x};{y};{z}", ",").replace("4320978", "4.320.978").replace("1234,", "1 234,"),
    "exponents": CLEAN.replace("0.125", "1.25D-01").replace("9.75", "+975e-2").replace("-2", "−2"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "end of file mark": CLEAN + "\x1a",
    "titles": "Survey of 3 sites, 2024\nScan 3 2024\nsep=;\n\n" + CLEAN,
    "count line": "4\n" + CLEAN,
    "comments": "# 1 2 3\n" + rows("{x} {y} {z}\n// 7 8 9\n% x and y").replace("9.75", "9.75 # 1 odd"),
    "commented-out row": "name,x,y,z\n" + rows("p{i},{x},{y},{z}") + "#p9,1,2,3\n",
    "empty rows": rows("{x},{y},{z}\n,,\n\n  "),
    "extra columns": rows("{x} {y} {z} 255 0 0.5 ground"),
    "labels": rows("P{i},{x},{y},{z},tree"),
    "a note on one row": CLEAN.replace("9.75", "9.75 checked"),
    "header in any order": "Intensity,Z,x,Y\n" + rows("7,{z},{x},{y}"),
    "header with units": "id Z (m) Y (m) X (m)\n" + rows("{i} {z} {y} {x}"),
    "units row": "z;y;x\nm;m;m\n" + rows("{z};{y};{x}"),
    "header in a comment": "//Y X Z\n" + rows("{y} {x} {z}"),
    "header from savetxt": "# z y x\n" + rows("{z},{y},{x}"),
    "header with normals": "nx,normal_y,pos_x,pos_y,pos_z\n" + rows("1,0,{x},{y},{z}"),
    "surveyor's header": "Point,Northing,Easting,Elevation,Code\n" + rows("{i},{y},{x},{z},TP"),
    "ParaView": '"RTData","Points:0","Points:1","Points:2"\n' + rows("5,{x},{y},{z}"),
    "pandas with its index": ",x,y,z\n" + rows("{i},{x},{y},{z}"),
    "pandas without names": ",0,1,2\n" + rows("{i},{x},{y},{z}"),
    "unknown names for three columns": "a,b,c\n" + rows("{x},{y},{z}"),
    "names with spaces": "X Y Z Return Number\n" + rows("{x} {y} {z} 1"),
    "quoted separators": "note,x,y,z\n" + rows('"a, b",{x},{y},{z}'),
    "joined files": rows("x,y,z\n{x},{y},{z}"),
    "gaps": "x,y,z\n1.0,,2.0\nNaN,1,1\n" + rows("{x},{y},{z}") + "#N/A,1,1\n1,-nan(ind),1\n",
}
DOUBTFUL = {
    "1.5 2.5 3.5\n4.5 five 6.5\n": "line 2 has 'five'",
    "x,y,z\nabout 1.5,2.5,3.5\n4.5,5.5,6.5\n7.5,8.5,9.5\n": "line 2 has 'about 1.5'",
    "l.5 2.5 3.5\n4.5 5.5 6.5\n7.5 8.5 9.5\n": "line 1 has 'l.5'",
    "1.5 2.5\n4.5 5.5 6.5\n": "line 1 has 2 columns",
    "1.5 2.5 3.5 7\n4.5 5.5 6.5 7\n7.5 8.5 9.": "line 3 has 3 columns.*truncated",
    "1.5 2.5 3.5\n1.5 2.5 3.5\n1.5 2.5 3.5 4.5 5.5 6.5\n": "line 3 has 6 columns",
    "x,y,z\n1,5,2,5,3,5\n": "line 1 names 3 columns, but line 2 has 6.*decimal",
    "1,5,2,5,3,5\n1,5,2,5,3,5\n1,2,5,3,5\n": "line 3 has 5 columns",
    "1,234\t17\t5\n12\t2,500\t7\n": "line 1 has '1,234'.*thousands",
    "0.5;1.5;2.5\n1,234;0.5;0.5\n": "line 2 has '1,234'.*thousands",
    "x,y,intensity\n1,2,3\n": "line 1 .* no column for z",
    "x,y,z,X\n1,2,3,4\n": "line 1 has two columns for x",
    "t,u,v,w\n1,2,3,4\n": "line 1 .* no column for x",
    "lat,lon,alt\n48.1,11.5,520.0\n": "line 1 .* degrees",
    "1 0.5 0.5 0.5\n2 1.5 0.5 0.5\n3 2.5 0.5 0.5\n": "may number the rows",
    '"x" "y" "z"\n"1" 0.5 0.5 0.5\n"2" 1.5 0.5 0.5\n"3" 2.5 0.5 0.5\n': "names 3 columns, but line 2 has 4",
    "1\n3\n": "no line has the 3 numbers.*line 1",
    ("0.5 " * 100 + "\n") * 3: "line 1 has 100 columns",
    "1 2 3\n\0\0\0\0": "line 2 holds binary",
}


def saved(tmp_path, text, name="a.txt", encoding="utf-8"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return tmp_path / name


@pytest.mark.parametrize("style", SAVED)
def test_text_as_people_save_it(tmp_path, style):
    assert read_cloud(saved(tmp_path, SAVED[style])).tolist() == POINTS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    text = ("z;y;x;Höhe\n" + rows("{z};{y};{x};é", ",")).replace("\n", "\r\n")
    assert read_cloud(saved(tmp_path, text, "a.csv", encoding)).tolist() == POINTS


@pytest.mark.parametrize("text", DOUBTFUL, ids=DOUBTFUL.values())
def test_doubt_names_its_cause_and_line(tmp_path, text):
    with pytest.raises(InputError, match=f"a.txt: .*{DOUBTFUL[text]}"):
        read_cloud(saved(tmp_path, text))


def test_three_decimals_after_a_comma_are_decimals(tmp_path):
    assert read_cloud(saved(tmp_path, "1,234\t2,500\t7,000\n")).tolist() == [[1.234, 2.5, 7.0]]


def test_a_long_file_keeps_every_digit_and_its_line_numbers(tmp_path):
    points = np.random.default_rng(0).normal(size=(30_000, 3))
    lines = [" ".join(map(repr, row)) for row in points.tolist()]
    lines.insert(15_000, "# half way")
    assert np.array_equal(read_cloud(saved(tmp_path, "\n".join(lines))), points)
    lines[25_000] = "1 2 oops"
    with pytest.raises(InputError, match="line 25001 has 'oops'"):
        read_cloud(saved(tmp_path, "\n".join(lines)))


def test_pts_counts_are_checked_for_every_scan(tmp_path):
    scans = "300\n" + "1 2 3 0\n" * 300 + "2\n4 5 6 0\n"
    assert len(read_cloud(saved(tmp_path, scans + "4 5 6 0\n", "a.pts"))) == 302
    with pytest.raises(InputError, match="claims 302 points, and it holds 301"):
        read_cloud(saved(tmp_path, scans, "a.pts"))


def test_a_spreadsheet_s_error_keeps_its_row(tmp_path):
    points = read_cloud_file(saved(tmp_path, "x,y,z\n#REF!,2,3\n4,#DIV/0!,6\n")).points
    np.testing.assert_array_equal(points, [[np.nan, 2, 3], [4, np.nan, 6]])


def test_a_header_alone_is_an_empty_cloud(tmp_path):
    assert read_cloud_file(saved(tmp_path, "x,y,z\n")).points.shape == (0, 3)


@pytest.mark.parametrize(
    ("text", "bounds"),
    [
        ("1 2 3 4 5 6\n", None),
        ("1 2 3 4 5 6 0.9\n", None),
        ("x1,y1,z1,x2,y2,z2\n1,2,3,4,5,6\n", None),
        ("dst_x dst_y dst_z score SrcX SrcY SrcZ\n4 5 6 0.9 1 2 3\n", None),
        ("Noise bound;sx;tx;sy;ty;sz;tz\n0,5;1;4;2;5;3;6\n", [0.5]),
    ],
)
def test_correspondence_tables(tmp_path, text, bounds):
    table = read_correspondences(saved(tmp_path, text))
    assert (table.source.tolist(), table.target.tolist()) == ([[1, 2, 3]], [[4, 5, 6]])
    assert (table.noise_bounds if bounds is None else table.noise_bounds.tolist()) == bounds


@pytest.mark.parametrize("shape", [(5, 6), (5, 2, 3), (5, 7)])
def test_correspondence_arrays(tmp_path, shape):
    values = np.arange(np.prod(shape)).reshape(shape)
    np.save(tmp_path / "a.npy", values)
    table = read_correspondences(tmp_path / "a.npy")
    assert np.array_equal(table.target, values.reshape(5, -1)[:, 3:6])
    assert (table.noise_bounds is None) == (shape != (5, 7))


@pytest.mark.parametrize(
    "text",
    ["1.5 2\n3 4\n", "# T\r\n1,5;2\r\n3;4", "1.5,2\n3,4\n", "[[1.5 2. ]\n [3.  4. ]]", "[[1.5, 2], [3, 4]]"]
    + ['{"T": [[1.5, 2], [3, 4]]}'],
)
def test_matrices(tmp_path, text):
    assert read_matrix(saved(tmp_path, text), 2, "T").tolist() == [[1.5, 2], [3, 4]]
