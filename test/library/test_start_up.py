"""What a new process loads, says and caches."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import teaser_ros

PACKAGE = Path(teaser_ros.__file__).parent


def run(code, folder=PACKAGE.parent, **variables):
    kept = {
        name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "TEASER_BACKEND")
    }
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, cwd=folder, env=kept | variables, capture_output=True, text=True, check=True
    )


def test_importing_loads_nothing_heavy():
    code = "import sys, teaser_ros; print(sorted({'numba', 'scipy', 'networkx'} & set(sys.modules)))"
    assert run(code).stdout.strip() == "[]"


def test_without_numba_there_is_one_line_and_the_same_answer():
    said = run(
        "import sys; sys.modules['numba'] = None\n"
        "import numpy, teaser_ros\n"
        "points = numpy.random.default_rng(0).random((20, 3))\n"
        "for _ in range(2):\n"
        "    print(teaser_ros.register_correspondences(points, points + 2, 0.01).translation.round(9))"
    )
    assert said.stdout.splitlines() == 2 * ["[2. 2. 2.]"]
    assert len(said.stderr.splitlines()) == 1
    assert "Numba is not available" in said.stderr


@pytest.mark.parametrize("has_home", [True, False])
def test_an_install_that_cannot_be_written_still_caches(tmp_path, has_home):
    pytest.importorskip("numba")
    shutil.copytree(PACKAGE, tmp_path / "teaser_ros", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a folder's place stops root too, which permissions would not.
    blocked = tmp_path / "teaser_ros" / "kernels" / "compiled" / "__pycache__"
    blocked.touch()
    places = {"XDG_CACHE_HOME": str(tmp_path / "cache" if has_home else blocked), "TMPDIR": str(tmp_path)}
    code = "import teaser_ros.kernels.compiled.shifts"
    assert ["Compiling" in run(code, tmp_path, **places).stderr for _ in range(2)] == [True, False]
    assert list(tmp_path.glob(f"{'cache' if has_home else 'teaser_ros-cache-*'}/**/*.nbi"))
