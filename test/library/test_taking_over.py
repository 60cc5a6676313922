"""NumPy answers while the kernels compile, and Numba may take over between any two calls."""

import importlib
import pickle
import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from library.test_start_up import PACKAGE, run

import teaser_ros
from teaser_ros import kernels
from teaser_ros.geometry import pose_error
from teaser_ros.simulation import planted_matches

pytest.importorskip("numba")

# One small family stands for all, whose compiling takes a minute.
START = """
import threading
from teaser_ros import kernels
kernels.__all__[:] = ["shifts"]
kernels.ready("shifts")
print(kernels.backend())
for thread in threading.enumerate():
    if thread.daemon:
        thread.join()
print(kernels.backend(), kernels.shifts.__name__.split(".")[2])
"""


@pytest.mark.parametrize("damage", ["", "import numba.core.caching as c; del c.CompileResultCacheImpl"])
def test_a_new_machine_answers_at_once_and_reaches_full_speed_by_itself(tmp_path, damage):
    copy = shutil.copytree(PACKAGE, tmp_path / "teaser_ros", ignore=shutil.ignore_patterns("__pycache__"))
    cache = copy / "kernels" / "compiled" / "cache.py"  # so that the process that compiles lacks the name too
    cache.write_text(cache.read_text().replace("import contextlib", f"{damage}\nimport contextlib"))
    first, second = (run(START, tmp_path) for _ in range(2))
    assert first.stdout.split() == ["numpy", "numba", "compiled"]
    assert not Path("/proc", re.search(r"in process (\d+)", first.stderr)[1]).exists()
    assert (second.stdout.split(), second.stderr) == (["numba", "numba", "compiled"], "")


def test_a_numba_that_cannot_build_the_kernels_leaves_numpy():
    said = run("import numba.extending; del numba.extending.intrinsic" + START)
    assert said.stdout.split() == ["numpy", "numpy", "vectorised"]
    assert len(said.stderr.splitlines()) == 1


@pytest.fixture
def changing(monkeypatch):
    """Each use of a family gets either form."""
    choose = random.Random(0).choice

    def either(family):
        if family not in kernels.__all__:
            raise AttributeError(family)
        return importlib.import_module(f"teaser_ros.kernels.{choose(['compiled', 'vectorised'])}.{family}")

    with kernels.using("numpy"):
        monkeypatch.setattr(kernels, "__getattr__", either)
        monkeypatch.setattr(kernels, "ready", lambda *families: None)
        yield


@pytest.mark.usefixtures("changing")
def test_the_back_end_may_change_at_any_call(street_pair):
    source, target, truth = street_pair
    result = teaser_ros.register_clouds(source, target, 0.5, timeout_s=600)
    assert result.accepted and np.all(np.less(pose_error(result.T_target_source, truth), (0.5, 0.1)))
    for count in (60, 200, 900, 1000):
        planted = planted_matches(np.random.default_rng(count), count, 0.8)
        found = teaser_ros.register_correspondences(*planted[:3], pose_certificate="always", timeout_s=600)
        assert found.accepted and found.inliers.tolist() == planted.inliers.tolist()
        assert found.pose_certificate.status == "certified"


def test_a_prepared_cloud_follows_the_back_end_and_pickles_without_one(street_pair):
    with kernels.using("numpy"):
        cloud = teaser_ros.prepare_cloud(street_pair[0], 0.5)
    with kernels.using("numba"):
        found = np.full(len(cloud.local), -1)
        cloud.tree.nearest(cloud.local, np.eye(4), 1.0, found)
        assert found.tolist() == list(range(len(found)))
        assert "compiled" in type(cloud.tree._index).__module__
        assert b"compiled" not in pickle.dumps(cloud)
