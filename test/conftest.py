import importlib.util
import os
from pathlib import Path

import pytest
from hypothesis import settings

from teaser_ros import kernels

# No test waits for NumPy to be relieved, or leaves a process compiling.
if importlib.util.find_spec("numba") and "TEASER_BACKEND" not in os.environ:
    os.environ["TEASER_BACKEND"] = "numba"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def _unavailable(what):
    """CI sets TEASER_REQUIRE_ALL, so that nothing is skipped there for want of data or ROS."""
    if os.environ.get("TEASER_REQUIRE_ALL"):
        pytest.fail(f"{what} is missing, and TEASER_REQUIRE_ALL is set")
    pytest.skip(f"{what} is missing")


@pytest.fixture(scope="session")
def unavailable():
    return _unavailable


@pytest.fixture(scope="session")
def data():
    """The folder of real data, which is not part of the repository."""
    folder = Path(os.environ.get("TEASER_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if not folder.is_dir():
        _unavailable(f"the data folder {folder}")
    return folder


@pytest.fixture(params=["numba", "numpy"])
def backend(request):
    """Runs the test once on each back end."""
    if request.param == "numba" and importlib.util.find_spec("numba") is None:
        pytest.skip("Numba is not installed")
    with kernels.using(request.param):
        yield request.param
