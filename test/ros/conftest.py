import importlib.util
import os
from pathlib import Path

import pytest

HAVE_ROS = all(map(importlib.util.find_spec, ("rclpy", "teaser_ros_interfaces")))
if not HAVE_ROS:  # the one that remains says so
    collect_ignore = [path.name for path in Path(__file__).parent.glob("test_*.py")]
    collect_ignore.remove("test_environment.py")

# Humble always checks the type of each field that is set; this makes Jazzy do so too.
os.environ["ROS_PYTHON_CHECK_FIELDS"] = "1"


@pytest.fixture(scope="session")
def ros(unavailable):
    """A context on this machine alone, in a domain of this process's own."""
    if not HAVE_ROS:
        unavailable("ROS 2 with this package built (tools/with_ros provides it)")
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    from examples.common import keep_private

    keep_private()
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    yield
    rclpy.shutdown()


@pytest.fixture
def start(ros, tmp_path):
    """Starts nodes that end with the test: on NumPy unless asked, since loading kernels takes seconds."""
    from ros.harness import Teaser

    started = []

    def start(backend="numpy", environment=(), **arguments):
        environment = {"TEASER_BACKEND": backend, **dict(environment)}
        started.append(Teaser(tmp_path, environment=environment, **arguments))
        return started[-1]

    yield start
    for node in started:
        node.close()


@pytest.fixture(scope="session")
def long_lived(ros, tmp_path_factory):
    from ros.harness import Teaser

    node = Teaser(tmp_path_factory.mktemp("node"), gated=True).ready()
    yield node
    node.close()


@pytest.fixture
def teaser(long_lived):
    """One node for most tests, since starting one takes seconds. Its parameters are reset for each."""
    long_lived.reset()
    yield long_lived
    long_lived.settle()
