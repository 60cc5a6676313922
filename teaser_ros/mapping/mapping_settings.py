"""The parameters of the mapping node."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InputError
from ..settings import setting
from .building.built import GRID_HEIGHTS
from .robot_settings import GROUPS as LOCALIZATION_GROUPS
from .robot_settings import RobotSettings, parameter_set, redefined


@dataclass(frozen=True)
class MappingSettings(RobotSettings):
    """Of the inherited settings, `GROUPS` lists those that apply."""

    keyframe_file: str = redefined(
        "keyframe_file", "", "The keyframe store to make or continue. Empty: a new one in ~/.ros/teaser_ros."
    )
    map_period_s: float = setting(2.0, "The least time between two drawings of the map.", at_least=0)
    grid_resolution: float | None = setting(None, "The grid's cell size. Unset: 0.05 m or more.", above=0)
    grid_low_m: float = setting(GRID_HEIGHTS[0], "The lowest obstacles in the grid, above a 3D sensor.")
    grid_high_m: float = setting(GRID_HEIGHTS[1], "The highest obstacles in the grid, above a 3D sensor.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.grid_low_m >= self.grid_high_m:
            raise InputError("grid_low_m must be below grid_high_m")


# By topic, as config/mapping.yaml lists them.
GROUPS = {
    "The map": ("keyframe_file", "map_frame", "motion", "voxel_size", "strictness"),
    "Drawing it": ("map_period_s", "grid_resolution", "grid_low_m", "grid_high_m"),
    **{title: LOCALIZATION_GROUPS[title] for title in ("The robot", "Scans", "TF")},
    "Inputs": ("source_qos", "lossless", "max_queue_mb"),
    **{title: LOCALIZATION_GROUPS[title] for title in ("Limits", "Diagnostics")},
}
MAPPING = parameter_set(MappingSettings(), GROUPS)
