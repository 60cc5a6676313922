"""Start the registration node."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

from launch import Action, LaunchContext, LaunchDescription

TOPICS = ("source", "target", "correspondences")
SWITCHES = {"true": True, "false": False}
# The parameters that are changed most often, and how to read each from the command line.
SHORTCUTS = {
    "use_sim_time": lambda text: SWITCHES[text.lower()],
    "lossless": lambda text: SWITCHES[text.lower()],
    "pairing": str,
    "voxel_size": float,
}


def generate_launch_description() -> LaunchDescription:
    defaults = Path(get_package_share_directory("teaser_ros"), "config", "registration.yaml")
    return LaunchDescription(
        [
            DeclareLaunchArgument("namespace", default_value="", description="The node's namespace."),
            DeclareLaunchArgument("params_file", default_value=str(defaults), description="Its parameters."),
            *(
                DeclareLaunchArgument(topic, default_value=topic, description=f"The topic to use as {topic}.")
                for topic in TOPICS
            ),
            *(
                DeclareLaunchArgument(name, default_value="", description="If given, overrides params_file.")
                for name in SHORTCUTS
            ),
            OpaqueFunction(function=node),
        ]
    )


def node(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    # launch_ros would only warn, and start the node with its defaults.
    if not Path(given["params_file"]).is_file():
        raise FileNotFoundError(f"params_file {given['params_file']!r} does not exist")
    overrides = {name: shortcut(name, given[name]) for name in SHORTCUTS if given[name]}
    return [
        Node(
            package="teaser_ros",
            executable="registration_node",
            name="teaser",
            namespace=given["namespace"] or None,
            parameters=[given["params_file"], *([overrides] if overrides else [])],
            remappings=[(topic, given[topic]) for topic in TOPICS],
            output="screen",
        )
    ]


def shortcut(name: str, text: str) -> object:
    try:
        return SHORTCUTS[name](text)
    except (KeyError, ValueError):
        expected = "a number" if SHORTCUTS[name] is float else "true or false"
        raise ValueError(f"{name} must be {expected}, not {text!r}") from None
