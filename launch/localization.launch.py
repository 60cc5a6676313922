"""Put a robot in its map and keep it there: map:=FILE source:=TOPIC, or target:=TOPIC for a published map.

Any parameter of config/localization.yaml can be given as an argument, as in base_frame:=base_footprint.
"""

from launch.actions import DeclareLaunchArgument, OpaqueFunction

from launch import Action, LaunchContext, LaunchDescription
from teaser_ros.mapping.robot_settings import LOCALIZATION
from teaser_ros.ros import launching

TOPICS = {
    "source": "The scans: PointCloud2 or LaserScan.",
    "target": "The map, if it is published: PointCloud2 or OccupancyGrid.",
    "initialpose": "Where a pose can be given, as RViz does. None is needed.",
}


def generate_launch_description() -> LaunchDescription:
    listed = ("map", "base_frame", "odom_frame", "lossless")
    return LaunchDescription(
        [
            *(DeclareLaunchArgument(name, default_value=name, description=TOPICS[name]) for name in TOPICS),
            *launching.arguments("localization.yaml", LOCALIZATION, listed),
            OpaqueFunction(function=node),
        ]
    )


def node(context: LaunchContext) -> list[Action]:
    given = dict(context.launch_configurations)
    given["map"] = launching.map_path(given["map"])
    return launching.node("localization_node", LOCALIZATION, given, {name: given[name] for name in TOPICS})
