"""Play a bag into the node, in simulated time and without dropping a cloud.

Every argument of registration.launch.py applies here too, or with map:=FILE, of localization.launch.py.
"""

import tempfile
from pathlib import Path

import yaml
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    OpaqueFunction,
    RegisterEventHandler,
)
from launch.event_handlers import OnProcessIO, OnShutdown
from launch.events.process import ProcessIO
from launch.launch_description_sources import PythonLaunchDescriptionSource

from launch import Action, LaunchContext, LaunchDescription
from teaser_ros.ros import launching, player

TOPICS = ("source", "target", "correspondences")


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag's folder or file."),
            *(
                DeclareLaunchArgument(topic, default_value=topic, description=f"The topic to use as {topic}.")
                for topic in TOPICS
            ),
            DeclareLaunchArgument("map", default_value="", description="A map's file, to localize in it."),
            DeclareLaunchArgument("rate", default_value="1.0", description="Speed of the replay."),
            DeclareLaunchArgument(
                "loop",
                default_value="false",
                choices=["true", "false"],
                description="Play it again and again.",
            ),
            DeclareLaunchArgument(
                "clock",
                default_value="auto",
                choices=["auto", "recorded", "player"],
                description="Whose /clock to use. auto: the recorded one, if metadata.yaml lists it.",
            ),
            DeclareLaunchArgument("lossless", default_value="true", description="Queue every cloud."),
            OpaqueFunction(function=play_when_ready),
            OpaqueFunction(function=node),
        ]
    )


def node(context: LaunchContext) -> list[Action]:
    name = "localization.launch.py" if context.launch_configurations["map"] else "registration.launch.py"
    source = PythonLaunchDescriptionSource(str(Path(__file__).with_name(name)))
    return [IncludeLaunchDescription(source, launch_arguments={"use_sim_time": "true"}.items())]


def play_when_ready(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    if not Path(given["bag"]).exists():
        raise FileNotFoundError(f"bag {given['bag']!r} does not exist")
    overrides = player.qos_overrides({topic: given[topic] for topic in TOPICS}, given.get("namespace", ""))
    folder = tempfile.TemporaryDirectory(prefix="teaser_replay_")
    qos_file = Path(folder.name, "qos.yaml")
    qos_file.write_text(yaml.safe_dump(overrides))
    command = player.command(
        Path(given["bag"]), str(qos_file), given["rate"], given["loop"] == "true", given["clock"]
    )
    if launching.keeps_tf_inside(given):
        command += player.tf_remappings(given.get("namespace", ""))
    unstarted = [ExecuteProcess(cmd=command, output="screen")]

    def on_output(event: ProcessIO) -> Action | None:
        return unstarted.pop() if unstarted and b"Ready, on the" in event.text else None

    return [
        RegisterEventHandler(OnProcessIO(on_stdout=on_output, on_stderr=on_output)),
        RegisterEventHandler(OnShutdown(on_shutdown=lambda event, context: folder.cleanup())),
    ]
