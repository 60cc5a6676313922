"""The localization node's parameters under the names that Nav2's AMCL gives them."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from ..settings import Spec, setting, specs
from .parameters import ParameterSet
from .robot_settings import LOCALIZATION, RobotSettings, redefined

_RENAMED = {
    "global_frame_id": "map_frame",
    "odom_frame_id": "odom_frame",
    "base_frame_id": "base_frame",
    "tf_broadcast": "publish_tf",
    "transform_tolerance": "transform_tolerance_s",
    "laser_min_range": "min_range",
    "laser_max_range": "max_range",
    **{f"initial_pose.{axis}": f"initial_{axis}" for axis in ("x", "y", "z", "yaw")},
}
_OF_THE_PARTICLE_FILTER = """
    alpha1 alpha2 alpha3 alpha4 alpha5 beam_skip_distance beam_skip_error_threshold beam_skip_threshold
    do_beamskip freespace_downsampling lambda_short laser_likelihood_max_dist laser_model_type max_beams
    max_particles min_particles pf_err pf_z recovery_alpha_fast recovery_alpha_slow resample_interval
    robot_model_type save_pose_rate service_introspection_mode sigma_hit update_min_a update_min_d z_hit z_max
    z_rand z_short
"""


@dataclass(frozen=True)
class AmclSettings(RobotSettings):
    transform_tolerance_s: float = redefined("transform_tolerance_s", 1.0)
    scan_topic: str = setting("scan", "The scans: LaserScan or PointCloud2.")
    map_topic: str = setting(
        "map", "Where a map file is published. Without a file, where the map comes from."
    )
    first_map_only: bool = setting(False, "Ignore all maps on map_topic after the first.")
    set_initial_pose: bool = setting(False, "Try initial_pose first, in place of the saved pose.")
    always_reset_initial_pose: bool = setting(False, "Forget the pose on each deactivation and restart.")
    initial_x: float = setting(0.0, "Of the base in the map, in metres.")
    initial_y: float = setting(0.0, "Of the base in the map, in metres.")
    initial_z: float = setting(0.0, "Of the base in the map, in metres.")
    initial_yaw: float = setting(0.0, "Of the base in the map, in radians.")
    autostart_node: bool = setting(True, "Become active at the start. False: a lifecycle manager does that.")
    bond_heartbeat_period: float = setting(
        0.1, "Seconds between a bond's heartbeats. 0: no bond.", at_least=0
    )


def _specs() -> dict[str, Spec]:
    own = specs(AmclSettings)
    found = LOCALIZATION.specs | {
        name: spec for name, spec in own.items() if spec != specs(RobotSettings).get(name)
    }
    for outer, inner in _RENAMED.items():
        spec = dataclasses.replace(found.pop(inner), name=outer)
        # AMCL leaves a range unset with -1.
        found[outer] = spec if spec.default is not None else Spec(outer, float, -1.0, spec.help)
    return found


AMCL = ParameterSet(AmclSettings(), _specs(), _RENAMED, frozenset(_OF_THE_PARTICLE_FILTER.split()))
