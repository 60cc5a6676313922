"""The commands in docs/align.md and docs/command-line.md work, in their order, on generated files."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np

from teaser_ros import simulation
from teaser_ros.io import write_cloud

ROOT = Path(__file__).resolve().parents[2]


def examples(language):
    text = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("align.md", "command-line.md"))
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


def test_the_commands(teaser, start, drive, write_bag, tmp_path):
    exec(examples("python")[0], {})  # it writes source.pcd and target.pcd
    write_cloud("scan.pcd", drive.scans[1])
    write_cloud("map.laz", drive.scans[0])
    planted = simulation.planted_matches(np.random.default_rng(0), 100, 0.7)
    np.savetxt("matches.csv", np.hstack([planted.source, planted.target]), delimiter=",")
    np.savetxt("from.xyz", planted.source)
    np.savetxt("to.xyz", planted.target)
    clouds = [("/scan", 1, drive.scans[1]), ("/rear/scan", 1, drive.scans[0]), ("/scan", 2, drive.scans[2])]
    write_bag(tmp_path / "drive", clouds)
    (tmp_path / "pairs.json").write_text(json.dumps([{"source": "scan.pcd", "target": "map.laz"}]))

    lines = "".join(examples("sh")).splitlines()
    assert len(lines) > 10
    for line in lines:
        program, *words = shlex.split(line)
        status = teaser(*words).status if program == "teaser" else start("sh", "-c", line).wait()
        assert status == 0, line
    written = re.findall(r"--(?:transform|aligned|report|plot|output|trajectory|g2o) (\S+)", " ".join(lines))
    assert written and all((tmp_path / name).stat().st_size for name in written)


def test_the_matlab_example(start, unavailable, drive):
    octave = shutil.which("octave-cli") or unavailable("Octave")
    (example,) = examples("matlab")
    process = start(
        octave, "--norc", "--no-history", "--path", ROOT / "matlab", "--eval", f"rand('seed', 0);\n{example}"
    )
    _, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
