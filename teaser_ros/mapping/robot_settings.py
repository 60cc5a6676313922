"""The parameters of the localization node, which `teaser localize` reads too."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..settings import Settings, setting, specs
from .parameters import NodeSettings, ParameterSet


def redefined(name: str, default: Any, help: str = "") -> Any:
    """A setting of the registration node, with another default."""
    spec = specs(NodeSettings)[name]
    return setting(
        default, help or spec.help, choices=spec.choices, at_least=spec.at_least, at_most=spec.at_most
    )


@dataclass(frozen=True)
class RobotSettings(NodeSettings):
    """The map and the frames of a robot. Of the inherited settings, `LOCALIZATION` lists those that apply."""

    map: str = setting(
        "", "A cloud file, or a Nav2 map's YAML. Setting it loads the file. Empty: wait for a map on target."
    )
    map_frame: str = setting("map", "The map's frame, unless a published map has a frame_id.")
    base_frame: str = setting(
        "",
        "The frame whose pose is published, and which an initial pose places. Empty: base_link or "
        "base_footprint if TF has it, and otherwise the sensor's frame.",
    )
    correct_odometry: bool = redefined(
        "correct_odometry",
        True,
        "Follow the odometry, and publish map -> odom_frame (REP 105). If false, or if TF has no odometry, "
        "the map becomes the parent of the robot's topmost frame.",
    )
    sensor_frame: str = redefined(
        "sensor_frame", "", "The sensor's frame, if the scans are in another. They are moved into it first."
    )
    remember_pose: bool = setting(
        True, "Save the pose, and try it first after a restart in the same map. Not in lossless mode."
    )
    pose_file: str = setting(
        "", "Where the pose is saved, set only at the start. Empty: in ~/.ros/teaser_ros."
    )
    lost_after_s: float = setting(
        1.5,
        "The robot is lost when no scan has confirmed its pose for this long. A slow sensor gets 2.5 of its "
        "periods, up to stale_after_s.",
        above=0,
    )
    lossless: bool = redefined(
        "lossless",
        False,
        "Queue every scan, and finish each search before the next scan, as for a bag. If false, only the "
        "newest scan is kept.",
    )
    time_jump_s: float = redefined(
        "time_jump_s", 1.0, "Stamps that go back by more than this start the search afresh."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.map_frame:
            raise InputError("map_frame must not be empty")


# By topic, as config/localization.yaml lists them.
GROUPS = {
    "The map": ("map", "map_frame", "motion", "voxel_size", "strictness", "pose_certificate"),
    "The robot": ("base_frame", "odom_frame", "correct_odometry", "sensor_frame", "lost_after_s"),
    "Restarts": ("remember_pose", "pose_file"),
    "Scans": ("min_range", "max_range", "body_box", "deskew"),
    "TF": ("publish_tf", "correction_rate_hz", "transform_tolerance_s", "tf_wait_s", "time_jump_s"),
    "Inputs": ("source_qos", "target_qos", "lossless", "max_queue_mb"),
    "Limits": ("threads", "max_points"),
    "Diagnostics": ("diagnostics_rate_hz", "silent_after_s", "stale_after_s"),
}


def parameter_set(options: RobotSettings, groups: Mapping[str, Sequence[str]]) -> ParameterSet:
    known = {**specs(Settings), **specs(type(options))}
    return ParameterSet(options, {name: known[name] for names in groups.values() for name in names})


LOCALIZATION = parameter_set(RobotSettings(), GROUPS)
