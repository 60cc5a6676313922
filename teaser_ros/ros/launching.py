"""What the launch files share: a node that takes any of its parameters as a launch argument."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, LogInfo
from launch_ros.actions import Node

from ..mapping.parameters import ParameterSet, near_miss
from ..settings import Spec, parse_value

_USE_SIM_TIME = Spec("use_sim_time", bool, False, "Take the time from /clock.")


def arguments(config: str, parameters: ParameterSet, listed: tuple[str, ...]) -> list[Any]:
    """Any parameter is taken, but only the `listed` are declared: a declaration leaks to a parent launch."""
    defaults = Path(get_package_share_directory("teaser_ros"), "config", config)
    return [
        DeclareLaunchArgument("namespace", default_value="", description="The node's namespace."),
        DeclareLaunchArgument(
            "params_file",
            default_value=str(defaults),
            description="Its parameters. Any of them can also be given as an argument, which outranks this.",
        ),
        *(
            DeclareLaunchArgument(spec.name, default_value="", description=spec.help)
            for spec in (_USE_SIM_TIME, *(parameters.specs[name] for name in listed))
        ),
    ]


def node(
    executable: str, parameters: ParameterSet, given: Mapping[str, str], topics: Mapping[str, str]
) -> list[Any]:
    """The actions that start the node. `given` are the launch arguments, and `topics` the remappings."""
    # launch_ros would only warn, and start the node with its defaults.
    if not Path(given["params_file"]).is_file():
        raise FileNotFoundError(f"params_file {given['params_file']!r} does not exist")
    known = {**parameters.specs, _USE_SIM_TIME.name: _USE_SIM_TIME}
    overrides = {name: _value(spec, given[name]) for name, spec in known.items() if given.get(name)}
    # The arguments of a parent launch file are in `given` too, so an unknown one is no error.
    notes = [
        LogInfo(msg=f"The argument {name} has no effect on teaser; did you mean {meant}?")
        for name in given
        if (meant := near_miss(name, [*known, *topics, "namespace", "params_file"]))
    ]
    return [
        *notes,
        Node(
            package="teaser_ros",
            executable=executable,
            name="teaser",
            namespace=given["namespace"] or None,
            parameters=[given["params_file"], *([overrides] if overrides else [])],
            remappings=list(topics.items()),
            output="screen",
        ),
    ]


def _value(spec: Spec, text: str) -> Any:
    value = parse_value(spec, text)
    return 0.0 if spec.default is None and value in (None, 0) else spec.checked(value)
