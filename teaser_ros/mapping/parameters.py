"""The node's parameters beside the `Settings` of a registration."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError
from ..io.pointcloud2 import frame_name
from ..settings import Settings, Spec, refuse_unknown, setting, specs, updated, validate

MEGABYTE = 1_000_000
MIN_LOOP_TRAVEL_M = 30.0
# Parameters that ROS gives every node.
_OF_ROS_ITSELF = ("use_sim_time", "start_type_description_service", "qos_overrides")
# How alike two names must be, by difflib's ratio, for one to be a misspelling. AMCL's odom_frame_id has 0.87.
_MISSPELT_FROM = 0.88
_NOT_MISSPELT = ("transform_tolerance", "max_angle", "min_angle")  # of Nav2 and of laser drivers
_QOS = ("auto", "reliable", "best_effort", "latched")


@dataclass(frozen=True)
class NodeSettings:
    """How clouds are paired and queued, and what is published."""

    # Pairing
    pairing: str = setting(
        "latest_target",
        "latest_target: each source against the last target, a map. nearest_stamp: against the target "
        "nearest in time. previous_scan: against the source before it, with the poses chained.",
        choices=("latest_target", "nearest_stamp", "previous_scan"),
    )
    max_stamp_gap_s: float = setting(
        0.05, "For nearest_stamp: the most by which a pair's stamps may differ.", at_least=0, at_most=86_400
    )
    time_jump_s: float = setting(
        0.05, "If stamps go back by more than this, the pairing starts afresh.", at_least=0, at_most=86_400
    )
    chain_patience: int = setting(
        3, "For previous_scan: refusals in a row after which the chain goes on from a new scan.", at_least=1
    )

    # Queues and memory
    lossless: bool = setting(False, "Queue every cloud, as for a bag. If false, only the newest is kept.")
    max_queue_mb: float = setting(
        1000.0, "Memory for queued clouds. Beyond it, the oldest are dropped.", above=0
    )
    max_waiting_calls: int = setting(8, "Calls that may wait. Any more are answered busy.", at_least=1)
    max_waiting_certificates: int = setting(
        4, "Certificates that may wait. Any more are skipped, and reported as inconclusive.", at_least=1
    )
    max_keyframe_mb: float = setting(
        2000.0, "Memory for keyframes without a file; beyond it the least recently used are evicted.", above=0
    )

    # Loop closure
    keyframe_file: str = setting(
        "", "The SQLite file that keeps the keyframes, set only at the start. Empty: they stay in memory."
    )
    min_loop_travel_m: float = setting(
        MIN_LOOP_TRAVEL_M, "find_loops leaves out keyframes within this much travel of the query.", at_least=0
    )

    # Subscriptions
    source_qos: str = setting("auto", "QoS of source. auto follows the publishers.", choices=_QOS)
    target_qos: str = setting("auto", "QoS of target. auto follows the publishers.", choices=_QOS)
    correspondences_qos: str = setting(
        "auto", "QoS of correspondences. auto follows the publishers.", choices=_QOS
    )

    # Frames
    publish_tf: bool = setting(True, "Publish accepted poses on /tf.")
    child_frame: str = setting("", "Child frame on /tf. Empty: the node's full name, then _source.")
    fixed_frame: str = setting(
        "", "For previous_scan: the frame of the first scan. Empty: the node's full name, then _origin."
    )
    sensor_frame: str = setting(
        "", "The sensor's frame, if the sources are in another. TF then gives their viewpoint."
    )
    gravity_frame: str = setting(
        "", "A frame whose z axis points up: TF then gives each cloud's gravity, and only yaw is searched."
    )
    tf_wait_s: float = setting(0.2, "How long a TF lookup waits for its transform.", at_least=0, at_most=10)

    # Correction of odometry
    correct_odometry: bool = setting(
        False, "Publish the target's frame -> odom_frame (REP 105) in place of the source's pose."
    )
    odom_frame: str = setting("odom", "The frame of the odometry.")
    correction_rate_hz: float = setting(
        20.0, "How often the correction of the odometry is republished.", at_least=0.01, at_most=1000
    )
    transform_tolerance_s: float = setting(
        0.2, "How far into the future the correction is stamped.", at_least=0, at_most=3600
    )

    # Diagnostics
    diagnostics_rate_hz: float = setting(
        1.0, "How often /diagnostics is published.", at_least=0.01, at_most=100
    )
    silent_after_s: float = setting(
        5.0,
        "Warn if an input topic is silent for this long. 0: never, as when only the services are used.",
        at_least=0,
    )
    stale_after_s: float = setting(10.0, "A correction older than this is no longer published.", above=0)

    def __post_init__(self) -> None:
        validate(self)
        for name in specs(type(self)):
            if name.endswith("_frame"):
                object.__setattr__(self, name, frame_name(getattr(self, name)))
        if self.correct_odometry and not self.odom_frame:
            raise InputError("correct_odometry needs an odom_frame")


def with_parameters(
    settings: Settings, node: NodeSettings, values: Mapping[str, Any]
) -> tuple[Settings, NodeSettings]:
    """Both groups after a change of ROS parameters, which share one namespace and write "unset" as 0."""
    own = specs(type(node))
    refuse_unknown(values, {**specs(Settings), **own})
    return (
        updated(settings, {key: value for key, value in values.items() if key not in own}, zero_unsets=True),
        updated(node, {key: value for key, value in values.items() if key in own}, zero_unsets=True),
    )


def all_specs() -> dict[str, Spec]:
    return {**specs(Settings), **specs(NodeSettings)}


@dataclass(frozen=True)
class ParameterSet:
    """The parameters of one kind of node, out of `Settings` and its own `options`."""

    options: NodeSettings  # at their defaults
    specs: dict[str, Spec]
    renamed: Mapping[str, str] = field(default_factory=dict)  # from a parameter's name to its setting's
    unneeded: frozenset[str] = frozenset()  # those of a node that this one replaces

    def as_settings(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters under their settings' names. A renamed one that is optional may be unset with -1."""
        known, found = all_specs(), {}
        for name, value in values.items():
            if name in self.renamed:
                name, value = self.renamed[name], self.specs[name].checked(value)
                value = max(value, 0) if name in known and known[name].default is None else value
            found[name] = value
        return found

    def strangers(self, names: Collection[str]) -> list[str]:
        """The names that are other nodes', as in a shared `/**` section. A near miss of ours is refused."""
        unknown = [name for name in names if name not in self.specs and not is_of_ros(name)]
        for name in unknown:
            own_name = next((outer for outer, inner in self.renamed.items() if inner == name), None)
            if name not in self.unneeded and (meant := own_name or near_miss(name, self.specs)):
                raise InputError(f"unknown setting {name!r}; did you mean {meant!r}?")
        return unknown


REGISTRATION = ParameterSet(NodeSettings(), all_specs())


def is_of_ros(name: str) -> bool:
    return name.split(".")[0] in _OF_ROS_ITSELF


def near_miss(name: str, known: Collection[str]) -> str | None:
    """The known name of which this one is a misspelling: a letter off, two swapped, or no unit."""
    if name in known or name in _NOT_MISSPELT:
        return None
    word = name.lower().replace("-", "_")
    swapped = [word[:at] + word[at + 1] + word[at] + word[at + 2 :] for at in range(len(word) - 1)]
    alike = difflib.get_close_matches(word, known, n=1, cutoff=_MISSPELT_FROM)
    return next((other for other in (*alike, *swapped, f"{word}_s") if other in known), None)


def parameter_default(spec: Spec) -> Any:
    return 0.0 if spec.default is None else spec.default


def for_clouds(settings: Settings) -> Settings:
    """The node's estimate_scale is meant for its correspondences, and must not make it refuse clouds."""
    return updated(settings, {"estimate_scale": False})
