"""Start the registration node. Any of its parameters can be given as an argument, as in motion:=planar."""

from launch.actions import DeclareLaunchArgument, OpaqueFunction

from launch import Action, LaunchContext, LaunchDescription
from teaser_ros.mapping.parameters import REGISTRATION
from teaser_ros.ros import launching

TOPICS = ("source", "target", "correspondences")


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(topic, default_value=topic, description=f"The topic to use as {topic}.")
                for topic in TOPICS
            ),
            *launching.arguments("registration.yaml", REGISTRATION, ("lossless", "pairing", "voxel_size")),
            OpaqueFunction(function=node),
        ]
    )


def node(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    return launching.node("registration_node", REGISTRATION, given, {topic: given[topic] for topic in TOPICS})
