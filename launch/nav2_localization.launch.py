"""In place of nav2_bringup's localization_launch.py, with its arguments and its parameter file."""

from ament_index_python.packages import get_packages_with_prefixes
from launch.actions import DeclareLaunchArgument, GroupAction, OpaqueFunction
from launch.frontend.parse_substitution import parse_substitution
from launch.utilities import perform_substitutions
from launch_ros.actions import Node

from launch import Action, LaunchContext, LaunchDescription
from teaser_ros.mapping.amcl_settings import AMCL
from teaser_ros.ros import launching
from teaser_ros.ros.parameter_files import read_sections
from teaser_ros.settings import Spec

MANAGER = "nav2_lifecycle_manager"
# A node that is started again must be up before the manager gives up its bond. The manager then calls it
# with no time limit, and would wait for ever on the dead one.
BOND_TIMEOUT_S = 10.0
ARGUMENTS = {
    "namespace": ("", "The robot's namespace, which also holds its /tf."),
    "map": (
        "",
        "The map's file. Empty: map_server's yaml_filename, or else the map of a running map server.",
    ),
    "use_sim_time": ("false", "Take the time from /clock."),
    "params_file": ("", "Nav2's parameter file, of which the section amcl is read."),
    "autostart": ("true", "Become active at the start, and do not wait to be told."),
    "use_respawn": ("false", "Start the node again if it ends."),
    "log_level": ("info", "The least level that is logged."),
    "use_composition": ("false", "Has no effect: a Python node runs in a process of its own."),
    "container_name": ("nav2_container", "Has no effect."),
}


def generate_launch_description() -> LaunchDescription:
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    # The group keeps our defaults from the rest of a parent launch file.
    return LaunchDescription([GroupAction([*declared, OpaqueFunction(function=nodes)])])


def nodes(context: LaunchContext) -> list[Action]:
    given = dict(context.launch_configurations)
    # nav2_bringup pushes the namespace and passes it on as well.
    pushed, wanted = given.get("ros_namespace", "").strip("/"), given["namespace"].strip("/")
    namespace = "" if f"/{pushed}".endswith(f"/{wanted}") else wanted

    def section(node: str) -> dict[str, str]:
        found = read_sections(given["params_file"], "/".join(filter(None, (pushed, namespace))), node)
        return {
            name: perform_substitutions(context, parse_substitution(text)) if "$(" in text else text
            for name, text in found.items()
        }

    in_file = section("amcl")
    path = given["map"] or in_file.get("map") or section("map_server").get("yaml_filename", "")
    autostart, respawn, use_sim_time = (
        launching.value_of(Spec(name, bool, False, ""), given[name])
        for name in ("autostart", "use_respawn", "use_sim_time")
    )
    # Where Nav2 is installed, its manager starts the node, since RViz and the commander talk to that.
    is_managed = MANAGER in get_packages_with_prefixes()
    given |= {
        "namespace": namespace,
        "namespace_tf": "true",
        "params_file": "",
        "map": launching.map_path(path),
        "autostart_node": str(autostart and not is_managed),
    }
    common = {"arguments": ["--ros-args", "--log-level", given["log_level"]]}
    amcl = launching.node(
        "amcl", AMCL, given, {}, in_file, name="amcl", respawn=respawn, respawn_delay=0.5, **common
    )
    if not is_managed:
        return amcl
    manager = Node(
        package=MANAGER,
        executable="lifecycle_manager",
        name="lifecycle_manager_localization",
        namespace=namespace or None,
        parameters=[
            {"autostart": autostart, "node_names": ["amcl"], "use_sim_time": use_sim_time},
            {"bond_timeout": BOND_TIMEOUT_S},
        ],
        output="screen",
        **common,
    )
    return [*amcl, manager]
