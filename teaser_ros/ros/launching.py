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
NAMESPACE_TF = Spec(
    "namespace_tf", bool, False, "Keep /tf and /tf_static inside the namespace, as Nav2 does."
)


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
            for spec in (_USE_SIM_TIME, NAMESPACE_TF, *(parameters.specs[name] for name in listed))
        ),
    ]


def node(
    executable: str,
    parameters: ParameterSet,
    given: Mapping[str, str],
    topics: Mapping[str, str],
    in_file: Mapping[str, str] | None = None,
    *,
    name: str = "teaser",
    **options: Any,
) -> list[Any]:
    """The actions that start the node. `given` are the launch arguments, and `topics` the remappings.

    `in_file` holds parameters that the caller has read itself, and `options` go to the `Node` action.
    """
    # launch_ros would only warn, and start the node with its defaults.
    files = [given["params_file"]] if in_file is None else []
    if not all(Path(file).is_file() for file in files):
        raise FileNotFoundError(f"params_file {given['params_file']!r} does not exist")
    known = {**parameters.specs, _USE_SIM_TIME.name: _USE_SIM_TIME}
    texts = {**(in_file or {}), **{key: given[key] for key in known if given.get(key)}}
    overrides = {key: value_of(known[key], text) if key in known else text for key, text in texts.items()}
    # The arguments of a parent launch file are in `given` too, so an unknown one is no error.
    notes = [
        LogInfo(msg=f"The argument {key} has no effect on {name}; did you mean {meant}?")
        for key in given
        if (meant := near_miss(key, [*known, *topics, "namespace", NAMESPACE_TF.name, "params_file"]))
    ]
    tf = {"/tf": "tf", "/tf_static": "tf_static"} if keeps_tf_inside(given) else {}
    return [
        *notes,
        Node(
            package="teaser_ros",
            executable=executable,
            name=name,
            namespace=given["namespace"] or None,
            parameters=[*files, *([overrides] if overrides else [])],
            remappings=[*topics.items(), *tf.items()],
            output="screen",
            **options,
        ),
    ]


def keeps_tf_inside(given: Mapping[str, str]) -> bool:
    return value_of(NAMESPACE_TF, given.get(NAMESPACE_TF.name) or "false")


def map_path(text: str) -> str:
    """The argument `map` as an absolute path, or empty."""
    path = Path(text).expanduser()  # a shell leaves the ~ of map:=~/site.pcd alone
    if not path.exists():
        raise FileNotFoundError(
            f"the map file {text!r} does not exist; for a map on a topic, leave it out or give target:=TOPIC"
        )
    return text and str(path.absolute())


def value_of(spec: Spec, text: str) -> Any:
    value = parse_value(spec, text)
    return 0.0 if spec.default is None and value in (None, 0) else spec.checked(value)
