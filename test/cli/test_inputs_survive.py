"""No output of any command replaces a file that the command reads, however it comes to read it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

POINTS = np.random.default_rng(0).uniform(-5, 5, (200, 3))


@pytest.fixture
def inputs(teaser, write_bag, tmp_path):
    pytest.importorskip("PIL.Image").new("L", (40, 40)).save("floor.png")
    Path("office.yaml").write_text("image: floor.png\nresolution: 0.05\norigin: [0, 0, 0]\n")
    write_bag(tmp_path / "drive", [("/scan", 1, POINTS)], "SQLITE3")
    shutil.copy("drive/drive.db3", "alone.db3")
    Path("alone.db3-wal").touch()
    Path("old.work").mkdir()
    Path("old.work/request").write_text("of an earlier run")
    for name in ("a.npy", "b.npy", "old.work/scan-0.npy"):
        np.save(name, POINTS)
    np.savetxt("prior.txt", np.eye(4))
    Path("link.npy").symlink_to("b.npy")
    Path("mine.yaml").write_text("voxel_size: 1.0\n")
    Path("pairs.json").write_text(json.dumps([{"source": "a.npy", "target": "link.npy"}]))
    Path("path.tum").write_text("1 0 0 0 0 0 0 1\n2 1 0 0 0 0 0 1\n")
    return lambda: {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        "localize office.yaml drive --plot floor.png",
        "localize office.yaml drive --output drive/metadata.yaml",
        "bag alone.db3 --source /scan --output alone.db3-wal",
        "bag drive --source /scan --target-file link.npy --trajectory b.npy",
        "register a.npy b.npy --aligned link.npy",
        "register a.npy b.npy --prior prior.txt --prior-sigma 1 1 --transform prior.txt",
        "batch pairs.json --g2o b.npy",
        "batch pairs.json --output pairs.json --restart",
        "map a.npy link.npy --output b.npy",
        "map a.npy b.npy --config mine.yaml --output mine.yaml",
        "map a.npy b.npy --odometry path.tum --output map.pcd --trajectory path.tum",
        "map a.npy old.work/scan-0.npy --output map.pcd --work old.work",
    ],
)
def test_the_command_is_refused_and_changes_nothing(refused, inputs, line):
    before = inputs()
    assert "would overwrite the input" in refused(*line.split())
    assert inputs() == before
