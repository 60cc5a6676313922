"""Drive, and get a map: source:=TOPIC, and keyframe_file:=FILE to name the store or to continue one.

Any parameter of config/mapping.yaml can be given as an argument, as in base_frame:=base_footprint.
"""

from launch.actions import DeclareLaunchArgument, OpaqueFunction

from launch import Action, LaunchContext, LaunchDescription
from teaser_ros.mapping.mapping_settings import MAPPING
from teaser_ros.ros import launching


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "source", default_value="source", description="The scans: PointCloud2 or LaserScan."
            ),
            *launching.arguments(
                "mapping.yaml", MAPPING, ("keyframe_file", "base_frame", "odom_frame", "lossless")
            ),
            OpaqueFunction(function=node),
        ]
    )


def node(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    return launching.node("mapping_node", MAPPING, given, {"source": given["source"]})
