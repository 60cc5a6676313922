"""Nav2 maps and TUM trajectories."""

from types import SimpleNamespace as Fields

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from teaser_ros import InputError
from teaser_ros.io.nav2 import OccupancyGrid, read_map, write_map
from teaser_ros.io.tum import read_tum, write_tum

Image = pytest.importorskip("PIL.Image")
GREYS = np.uint8([[0, 205, 254], [254, 128, 254]])  # the wall is at the top left
CELLS = [[0, -1, 0], [100, -1, 0]]
YAML = "image: map.png\nresolution: 5e-1\norigin: [10, 20, 0]\nnegate: 0\n"
YAML += "occupied_thresh: 0.65\nfree_thresh: 0.25\n"


def saved(tmp_path, text=YAML, pixels=GREYS):
    Image.fromarray(pixels).save(tmp_path / "map.png")
    (tmp_path / "map.yaml").write_text(text)
    return tmp_path / "map.yaml"


@pytest.mark.parametrize(
    ("text", "pixels"),
    [
        (YAML, GREYS),
        (YAML, np.dstack([GREYS] * 3)),
        (YAML, GREYS.astype("u2") * 257),
        (YAML.replace("negate: 0", "negate: true"), np.uint8([[255, 128, 0], [0, 128, 0]])),
        (YAML + "mode: raw\t\n", np.uint8([[100, 255, 0], [0, 50, 10]])),
        (
            YAML + "mode: Scale\n",
            np.uint8([[[0, 255], [0, 0], [205, 255]], [[255, 255], [128, 255], [255, 255]]]),
        ),
    ],
    ids=["trinary", "colour", "16 bits", "negate", "raw", "scale"],
)
def test_modes_and_images(tmp_path, text, pixels):
    grid = read_map(saved(tmp_path, text, pixels))
    assert grid.values().tolist() == CELLS
    assert grid.points().tolist() == [[10.25, 20.75, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "P2\n# by hand\n3 2\n255\n0 205 254\r\n254 128\n254\n",
        "P2 3 2 1000 0 804 996 996 500 996",
        "P3 3 2 255 " + "".join(f"{grey} " * 3 for grey in GREYS.flat),
    ],
)
def test_an_image_in_ascii(tmp_path, text):
    (tmp_path / "map.pgm").write_text(text)
    path = saved(tmp_path, YAML.replace("png", "pgm"))
    assert read_map(path).values().tolist() == CELLS
    (tmp_path / "map.pgm").write_text(text[:-5])
    with pytest.raises(InputError, match="damaged"):
        read_map(path)


def test_the_origin_s_yaw_turns_the_map(tmp_path):
    grid = read_map(saved(tmp_path, YAML.replace("20, 0]", f"20, {np.pi / 2}]")))
    np.testing.assert_allclose(grid.points(), [[9.25, 20.25, 0]])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("5e-1", "0,5", "line 2: resolution must be a number with a decimal point, not '0,5'"),
        ("5e-1", "0", "resolution must be positive"),
        ("10, 20, 0", "10,5, 20,5, 0", r"line 3: origin must be \[x, y, yaw\]"),
        ("10, 20", "nan, 20", "origin must be finite"),
        ("map.png", "gone.pgm", "gone.pgm: No such file"),
        ("map.png", "/home/author/maps/map.png", "map.png does; write image: map.png"),
        ("map.png", "C:\\maps\\map.png", "map.png does; write image: map.png"),
        ("map.png", "map.yaml", "image is damaged, or of an unknown format"),
        ("image", "picture", "no key image"),
        ("negate: 0", "mode: binary", "mode must be one of trinary, scale, raw"),
        ("negate: 0", "resolution: 1", "line 4 sets resolution a second time"),
        ("0.65", "65", "occupied_thresh"),
    ],
)
def test_a_malformed_map_names_the_cause(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=f"map.yaml: .*{cause}"):
        read_map(saved(tmp_path, YAML.replace(old, new)))


def test_a_huge_map_is_refused_from_its_header(tmp_path):
    for side in (13_000, 1_000_000):
        (tmp_path / "map.pgm").write_bytes(b"P5\n%d %d\n255\n" % (side, side))
        with pytest.raises(InputError, match="limit of 150,000,000"):
            read_map(saved(tmp_path, YAML.replace("png", "pgm")))


def message(data, width=3, turn=(0, 0, 0.5**0.5, 0.5**0.5)):
    origin = Fields(position=Fields(x=10, y=20), orientation=Fields(**dict(zip("xyzw", turn, strict=True))))
    return Fields(info=Fields(width=width, height=2, resolution=0.5, origin=origin), data=data)


def test_a_message_is_written_as_nav2_reads_it(tmp_path):
    grid = OccupancyGrid.from_message(message([0, 50, 10, 90, -1, 0]))
    np.testing.assert_allclose(grid.points(), [[9.25, 20.25, 0]])
    write_map(tmp_path / "a: #1.yaml", grid)
    keys = yaml.safe_load((tmp_path / "a: #1.yaml").read_text())
    assert (keys["resolution"], keys["origin"]) == (0.5, pytest.approx([10, 20, np.pi / 2]))
    with Image.open(tmp_path / keys["image"]) as image:
        assert np.asarray(image).tolist() == [[0, 205, 254], [254, 205, 254]]
    assert read_map(tmp_path / "a: #1.yaml").values().tolist() == CELLS


def test_malformed_messages():
    assert OccupancyGrid.from_message(message([0] * 6, turn=[0] * 4)).origin == (10, 20, 0)
    for broken, cause in (
        (message([0] * 5), "5 cells"),
        (message([], 0), "one cell"),
        (message([0] * 6, turn=[1, 0, 0, 0]), "tilted"),
    ):
        with pytest.raises(InputError, match=cause):
            OccupancyGrid.from_message(broken)


def test_a_map_whose_image_cannot_be_written_leaves_no_file(tmp_path):
    (tmp_path / "a.pgm").mkdir()
    with pytest.raises(InputError, match="cannot write"):
        write_map(tmp_path / "a.yaml", OccupancyGrid.from_message(message([0] * 6)))
    assert [path.name for path in tmp_path.iterdir()] == ["a.pgm"]


def test_a_trajectory_keeps_its_nanoseconds(tmp_path):
    poses, stamps = np.tile(np.eye(4), (3, 1, 1)), [1_700_000_000_123_456_789, 0, -1]
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.random(3, 0).as_matrix(), [5e6, 0.1, -2]
    write_tum(tmp_path / "a.tum", stamps, poses)
    quaternions = np.loadtxt(tmp_path / "a.tum")[:, 4:]
    np.testing.assert_allclose(Rotation.from_quat(quaternions).as_matrix(), poses[:, :3, :3], atol=1e-12)
    trajectory = read_tum(tmp_path / "a.tum")
    assert trajectory.stamps_ns.tolist() == stamps
    np.testing.assert_allclose(trajectory.poses, poses, 0, 1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "# truth\n\n1.5 1 2 3 0 0 1 0 \r\n",
        "t,x,y,z,qx,qy,qz,qw\n1.5, 1, 2, 3, 0, 0, 1, 0",
        "# t x y z qw qx qy qz\n1.5 1 2 3 0 0 0 1\n",
        "rot_w;rot_z;rot_y;rot_x;Time (s);pos y;pos x;pos z\n0;1;0;0;1,5;2;1;3\n",
        "%time,pose.position.x,pose.position.y,pose.position.z,w,x,y,z\n1.5,1,2,3,0,0,0,1\n",
        "# Format: stamp north east up qx qy qz qw\n# seen by robot 2\n1.5 2 1 3 0 0 1 0\n",
        "# time, position (x y z), rotation (x y z w)\n1.5 1 2 3 0 0 1 0\n",
        "# t x y z qw qx qy qz by Zoë\n1.5 1 2 3 0 0 0 1\n",
        "id,time,x,y,z,qx,qy,qz,qw,remark,speed\n7,1.5,1,2,3,0,0,1,0,,4\n",
        "Run 2\n1,5;1;2;3;0;0;1;0;\n;;\n",
    ],
)
def test_trajectories_as_people_save_them(tmp_path, text):
    (tmp_path / "a.tum").write_text(text)
    stamps, poses = read_tum(tmp_path / "a.tum")
    assert stamps.tolist() == [1_500_000_000]
    assert poses[0, :3].tolist() == [[-1, 0, 0, 1], [0, -1, 0, 2], [0, 0, 1, 3]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 0 0 0 0 1 0 0 0 0 1 0\n", "line 1 is not the 8 numbers"),
        ("1 0 0 0 0 0 0 1\n2 0 0 0 0", "line 2 is not the 8 numbers"),
        ("1 0 0 0 0 0 0 2\n", "no unit quaternion"),
        ("1700000000000000000 0 0 0 0 0 0 1\n", "must be in seconds"),
        ("# t x y z q0 q1 q2 q3\n1 0 0 0 1 0 0 0\n", "line 1 seems to put the columns in another order"),
        ("# position (x y z), rotation (w x y z)\n1 0 0 0 1 0 0 0\n", "another order"),
        ("t,y,x,z,a,b,c,d\n1,0,0,0,1,0,0,0\n", "another order"),
        ("sec,nsec,x,y,z,qx,qy,qz,qw\n1,5,0,0,0,0,0,0,1\n", "line 2 is not the 8 numbers"),
        ("id t x y z qx qy qz qw\n1 1 0 0 0 0 0 0 1\n2 0 0 0 0 0 0 1\n", "line 3 is not the 8 numbers"),
        ("# nothing\n", "no poses"),
    ],
)
def test_other_trajectories_are_refused(tmp_path, text, cause):
    (tmp_path / "a.tum").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_tum(tmp_path / "a.tum")


def test_a_stamp_with_grouped_digits_keeps_its_nanoseconds(tmp_path):
    (tmp_path / "a.csv").write_text("1.700.000.000,250000001;0;0;0;0;0;0;1\n")
    assert read_tum(tmp_path / "a.csv").stamps_ns.tolist() == [1_700_000_000_250_000_001]
