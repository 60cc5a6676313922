"""Kernels that were compiled ahead, as in a Dockerfile, are used wherever they are still right."""

import os
import shutil

import pytest
from library.test_start_up import PACKAGE, run

pytest.importorskip("numba")

LOAD = "import teaser_ros.kernels.compiled.shifts"
# Permissions do not stop root, so this refuses every new file instead.
READ_ONLY = """
import os, sys
def refuse(event, details):
    if event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR):
        raise PermissionError(13, "read-only")
sys.addaudithook(refuse)
"""


def test_compiled_kernels_survive_an_image_but_not_a_change_or_a_power_cut(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "teaser_ros", ignore=shutil.ignore_patterns("__pycache__"))
    folder = copy / "kernels" / "compiled"

    def compiles(code=LOAD):
        return "Compiling" in run(code, tmp_path, XDG_CACHE_HOME=str(tmp_path), TMPDIR=str(tmp_path)).stderr

    assert compiles()
    for source in folder.glob("*.py"):
        os.utime(source, (1e9, 1e9))
    assert not compiles(READ_ONLY + LOAD)

    with open(folder / "simd.py", "a") as shared_source:
        shared_source.write("# changed\n")
    assert compiles()

    index = next(folder.glob("__pycache__/*.nbi"))
    index.write_bytes(b"")
    assert compiles() and index.stat().st_size > 0
