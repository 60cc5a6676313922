"""Seeded mutations of every format end in a cloud or in an `InputError` of one line."""

import re
import struct

import numpy as np
import pytest

from teaser_ros import InputError
from teaser_ros.io import read_cloud, read_correspondences, write_cloud
from teaser_ros.io.matrices import read_matrix

POINTS = np.random.default_rng(0).uniform(-50, 50, (12, 3)).round(2)
ROWS = "".join(f"{x} {y} {z}\n" for x, y, z in POINTS.tolist())
PCD = "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\n"
PCD += "WIDTH 12\nHEIGHT 1\nVIEWPOINT 1 2 3 1 0 0 0\nPOINTS 12\n"
XYZ = "element vertex 12\nproperty float x\nproperty float y\nproperty float z\n"
LIST = "property list uchar int seen\n"
WORDS = [
    b"",
    b"0",
    b"-1",
    b"1000000000",
    b"9" * 30,
    b"nan",
    b"1e999",
    b"x",
    b"list",
    b'"',
    b"\n",
    b",",
    b"\t",
    b"\xff",
]


def compressed_pcd():
    raw = POINTS.T.astype("<f4").tobytes()
    packed = pytest.importorskip("lzf").compress(raw, 2 * len(raw))
    return f"{PCD}DATA binary_compressed\n".encode() + struct.pack("<II", len(packed), len(raw)) + packed


def listed_ply():
    header = f"ply\nformat binary_big_endian 1.0\nelement face 1\n{LIST}{XYZ}{LIST}end_header\n"
    return header.encode() + b"\1\0\0\0\0" + b"".join(row.astype(">f4").tobytes() + b"\0" for row in POINTS)


SAMPLES = {
    **dict.fromkeys(["a.pcd", "a.ply", "a.npy", "a.bin", "a.las", "a.laz", "a.pts", "a.csv", "a.xyz"]),
    "ascii.pcd": lambda: f"{PCD}DATA ascii\n{ROWS}".encode(),
    "compressed.pcd": compressed_pcd,
    "ascii.ply": lambda: (
        f"ply\nformat ascii 1.0\nelement face 1\n{LIST}{XYZ}end_header\n1 0\n{ROWS}".encode()
    ),
    "lists.ply": lambda: (
        f"ply\nformat ascii 1.0\n{XYZ}{LIST}end_header\n".encode() + ROWS.encode().replace(b"\n", b" 1 5\n")
    ),
    "binary_lists.ply": listed_ply,
    "german.txt": lambda: f"Titel\nX\tY\tZ\n{ROWS}".replace(" ", "\t").replace(".", ",").encode(),
    "wide.txt": lambda: f"# x y z\n{ROWS}".encode("utf-16"),
}


def mutated(rng, original):
    raw = bytearray(original)
    for _ in range(rng.integers(1, 4)):
        place, kind = int(rng.integers(len(raw) + 1)), rng.integers(6)
        words = list(re.finditer(rb"[\w.-]+", bytes(raw[:400])))
        if kind == 0:
            del raw[place:]
        elif kind == 1:
            raw[place : place + 1] = rng.bytes(1)
        elif kind == 2:
            del raw[place : place + rng.integers(1, 30)]
        elif kind == 3:
            raw[place:place] = WORDS[rng.integers(len(WORDS))]
        elif words:
            raw[slice(*words[rng.integers(len(words))].span())] = WORDS[rng.integers(len(WORDS))]
    return bytes(raw)


def survives(path, read, rounds=300):
    """How many mutations were refused."""
    rng, original, refused = np.random.default_rng(1), path.read_bytes(), 0
    for _ in range(rounds):
        path.write_bytes(mutated(rng, original))
        try:
            read(path)
        except InputError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
            refused += 1
    return refused


def read_checked(path):
    points = read_cloud(path)
    assert points.dtype == np.float64 and points.shape[1:] == (3,) and np.isfinite(points).all()


@pytest.mark.parametrize("name", SAMPLES)
def test_mutated_clouds(tmp_path, name):
    path = tmp_path / name
    if SAMPLES[name]:
        path.write_bytes(SAMPLES[name]())
    else:
        write_cloud(path, POINTS)
    np.testing.assert_allclose(read_cloud(path), POINTS, atol=1e-5)
    assert survives(path, read_checked) > 30


def test_mutated_tables_and_matrices(tmp_path):
    np.savetxt(tmp_path / "a.csv", POINTS.reshape(6, 6), "%.2f", ",", header="sx,sy,sz,tx,ty,tz", comments="")
    np.savetxt(tmp_path / "a.txt", np.eye(4), "%.1f")
    assert survives(tmp_path / "a.csv", read_correspondences) > 30
    assert survives(tmp_path / "a.txt", lambda path: read_matrix(path, 4, "T")) > 30


@pytest.mark.parametrize("suffix", [".pcd", ".ply", ".npy", ".las", ".laz"])
def test_no_truncation_goes_unnoticed(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write_cloud(path, POINTS)
    whole = path.read_bytes()
    for size in range(0, len(whole) - 8 * (suffix == ".laz"), 3):  # a LAZ file ends in an optional index
        path.write_bytes(whole[:size])
        with pytest.raises(InputError):
            read_cloud(path)


@pytest.mark.parametrize(
    ("encoding", "vertex", "face"),
    [("ascii", b"1 2 3\n", b"3 0 1 2\n"), ("binary_little_endian", bytes(12), b"\3" + bytes(12))],
    ids=["ascii", "binary"],
)
def test_a_mesh_that_is_cut_among_its_faces(tmp_path, encoding, vertex, face):
    header = f"ply\nformat {encoding} 1.0\n{XYZ}element face 9\n{LIST}end_header\n".encode()
    (tmp_path / "a.ply").write_bytes(header + vertex * 12 + face * 9)
    assert len(read_cloud(tmp_path / "a.ply")) == 12
    (tmp_path / "a.ply").write_bytes(header + vertex * 12 + face * 8)
    with pytest.raises(InputError, match="truncated after its vertices"):
        read_cloud(tmp_path / "a.ply")


@pytest.mark.parametrize("suffix", [".pcd", ".ply", ".npy", ".las", ".bin", ".xyz", ".pts"])
def test_the_limit_on_points_is_named(tmp_path, suffix):
    write_cloud(tmp_path / f"a{suffix}", POINTS)
    assert len(read_cloud(tmp_path / f"a{suffix}", max_points=12)) == 12
    with pytest.raises(InputError, match="max_points = 11"):
        read_cloud(tmp_path / f"a{suffix}", max_points=11)
