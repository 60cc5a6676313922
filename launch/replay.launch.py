"""Play a bag into the node, in simulated time and without dropping a cloud.

Every argument of registration.launch.py applies here too.
"""

from pathlib import Path

from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    OpaqueFunction,
    RegisterEventHandler,
)
from launch.event_handlers import OnProcessIO
from launch.events.process import ProcessIO
from launch.launch_description_sources import PythonLaunchDescriptionSource

from launch import Action, LaunchContext, LaunchDescription


def generate_launch_description() -> LaunchDescription:
    registration = PythonLaunchDescriptionSource(str(Path(__file__).with_name("registration.launch.py")))
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag's folder or file."),
            DeclareLaunchArgument("rate", default_value="1.0", description="Speed of the replay."),
            DeclareLaunchArgument(
                "loop",
                default_value="false",
                choices=["true", "false"],
                description="Play it again and again.",
            ),
            DeclareLaunchArgument("lossless", default_value="true", description="Queue every cloud."),
            OpaqueFunction(function=play_when_ready),
            IncludeLaunchDescription(registration, launch_arguments={"use_sim_time": "true"}.items()),
        ]
    )


def play_when_ready(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    if not Path(given["bag"]).exists():
        raise FileNotFoundError(f"bag {given['bag']!r} does not exist")
    # The delay lets the node find the player's publishers and adopt their QoS before the first cloud.
    command = [
        "ros2",
        "bag",
        "play",
        str(Path(given["bag"]).resolve()),
        "--delay",
        "2",
        "--rate",
        given["rate"],
    ]
    command += ["--loop", "--clock"] if given["loop"] == "true" else ["--clock"]
    unstarted = [ExecuteProcess(cmd=command, output="screen")]

    def on_output(event: ProcessIO) -> Action | None:
        return unstarted.pop() if unstarted and b"Ready, on the" in event.text else None

    return [RegisterEventHandler(OnProcessIO(on_stdout=on_output, on_stderr=on_output))]
