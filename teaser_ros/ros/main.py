"""The executables `registration_node`, `localization_node`, `amcl` and `mapping_node`."""

from __future__ import annotations

import importlib
import os
import signal
import sys
import time
from typing import TYPE_CHECKING

from ..errors import InputError

if TYPE_CHECKING:
    from rclpy.executors import Executor

    from .base import TeaserNode


def main(args: list[str] | None = None) -> int:
    return _run("registration_node", ".node", "RegistrationNode", args)


def localize(args: list[str] | None = None) -> int:
    return _run("localization_node", ".localization", "LocalizationNode", args)


def amcl(args: list[str] | None = None) -> int:
    return _run("amcl", ".amcl", "AmclNode", args)


def mapping(args: list[str] | None = None) -> int:
    return _run("mapping_node", ".mapping", "MappingNode", args)


def _run(program: str, module: str, node_class: str, args: list[str] | None) -> int:
    """The node's module is imported here, so that a missing ROS is one plain line."""
    # rclpy's own handlers shut its context down under the workers' feet, and can leave a busy spin hanging.
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: signals.append(received))
    # Callbacks take the GIL many times over, and by default would wait 5 ms for a worker each time.
    sys.setswitchinterval(0.0005)
    try:
        import rclpy
        from rclpy.executors import SingleThreadedExecutor
        from rclpy.signals import SignalHandlerOptions

        make_node = getattr(importlib.import_module(module, __package__), node_class)
    except ImportError as error:
        return _refuse(
            program, f"{error}; the node needs a sourced ROS 2 workspace in which colcon built teaser_ros"
        )
    try:
        rclpy.init(args=args, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:  # such as a parameter file that does not parse
        return _refuse(program, str(error))
    try:
        node = make_node()
    except InputError as error:
        rclpy.try_shutdown()
        return _refuse(program, str(error))
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    while not signals and rclpy.ok():
        _spin_once(executor, node, 0.1)
    if _wind_down(executor, node):
        executor.shutdown()
        node.destroy_node()
        rclpy.try_shutdown()
    # Python's own exit is slow with Numba loaded, and would wait for a thread that is inside the compiler.
    sys.stderr.flush()
    os._exit(0)


def _spin_once(executor: Executor, node: TeaserNode, timeout_s: float) -> None:
    try:
        executor.spin_once(timeout_s)
    except Exception as error:  # such as a reply to a client that has gone
        node.shared.fault(error)


def _wind_down(executor: Executor, node: TeaserNode) -> bool:
    """Cancel the work, and send the replies that callers still wait for."""
    finished = node.stop(timeout_s=0.8)
    deadline = time.monotonic() + 5  # every reply is ready by now; the limit only prevents a hang
    while node.calls_in_progress and time.monotonic() < deadline:
        _spin_once(executor, node, 0.02)
    return finished


def _refuse(program: str, message: str) -> int:
    sys.stderr.write(f"{program}: {message}\n")
    return 2


if __name__ == "__main__":
    sys.exit(main())
