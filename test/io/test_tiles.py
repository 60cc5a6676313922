"""A map as a folder of tiles."""

import numpy as np
import pytest

from teaser_ros import InputError
from teaser_ros.io import list_tiles, read_cloud, read_tiles, write_cloud
from teaser_ros.mapping.map_tiles import thin_tiles

POINTS = np.random.default_rng(0).integers(0, 160, (400, 3)) / 4 - [20, 0, 0]
CORNERS = {"a.pcd": (-20, 0), "b.pcd": (0, 0)}
METADATA = "x_resolution: 20.0\ny_resolution: 40\na.pcd: [-20, 0]\nb.pcd: [0, 0]\n"


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "pointcloud_map.pcd").mkdir()
    for name, (x, _) in CORNERS.items():
        write_cloud(folder / name, POINTS[(POINTS[:, 0] >= x) & (POINTS[:, 0] < x + 20)])
    (folder / "notes.txt").write_text("1 2 3\n")
    return folder


@pytest.mark.parametrize("place", ["..", ".", None])
def test_tiles_are_listed_with_their_bounds_and_read_as_one_cloud(folder, place):
    if place:
        (folder / place / "pointcloud_map_metadata.yaml").write_text(METADATA)
    for given in (folder, folder.parent):
        tiles = list_tiles(given)
        assert [tile.path for tile in tiles] == [folder / name for name in CORNERS]
        bounds = [tile.bounds if tile.bounds is None else tile.bounds.tolist() for tile in tiles]
        assert bounds == ([[[-20, 0], [0, 40]], [[0, 0], [20, 40]]] if place else [None, None])
        assert sorted(read_cloud(given).tolist()) == sorted(POINTS.tolist())
    with pytest.raises(InputError, match="max_points"):
        read_cloud(folder, max_points=399)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("b.pcd", "c.pcd", "lacks, such as c.pcd"),
        ("20.0", "20,0", "line 1 needs a number"),
        ("y_resolution", "y", "positive y_resolution"),
        ("[0, 0]", "0", r"line 4: b.pcd must be \[x, y\]"),
    ],
)
def test_wrong_metadata_names_the_cause(folder, old, new, cause):
    (folder.parent / "pointcloud_map_metadata.yaml").write_text(METADATA.replace(old, new))
    with pytest.raises(InputError, match=cause):
        list_tiles(folder)


def test_a_folder_of_scans_is_not_merged_into_a_false_map(tmp_path):
    with pytest.raises(InputError, match="holds no tiles"):
        read_cloud(tmp_path)
    for number in range(3):
        write_cloud(tmp_path / f"{number}.pcd", POINTS + number)
    with pytest.raises(InputError, match="on top of each other"):
        read_cloud(tmp_path)


def test_a_tile_is_read_only_when_its_turn_comes(folder):
    tiles = read_tiles(folder)
    assert np.array_equal(next(tiles).points, POINTS[POINTS[:, 0] < 0])
    (folder / "b.pcd").write_text("VERSION 0.7\n")
    with pytest.raises(InputError, match="b.pcd"):
        next(tiles)


def test_thinning_tile_by_tile_keeps_one_point_in_each_voxel_of_the_whole(folder):
    for name, tile in zip(CORNERS, np.split(POINTS[POINTS[:, 0].argsort()], [150]), strict=True):
        write_cloud(folder / name, tile)  # so that their border runs through voxels
    points, keys, origin = thin_tiles(folder, 400, np.zeros(3), 7.0, False)
    assert (np.diff(keys) > 0).all()
    voxels = {tuple(row) for row in np.floor(POINTS / 7)}
    assert sorted(map(tuple, np.floor(points + origin / 7))) == sorted(voxels)
    with pytest.raises(InputError, match="tiles fill more than max_points = 300 voxels"):
        thin_tiles(folder, 300, np.zeros(3), 0.1, False)
