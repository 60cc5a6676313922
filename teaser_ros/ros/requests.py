"""What callers send, as the library's arguments. Anything malformed raises `InputError`."""

from __future__ import annotations

from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovariance
from rcl_interfaces.msg import Parameter as ParameterMessage
from rclpy.parameter import Parameter
from std_msgs.msg import Header
from teaser_ros_interfaces.msg import Correspondences, Hints

from ..arrays import Array
from ..errors import InputError
from ..io.pointcloud2 import frame_name, stamp_ns
from ..settings import Settings, updated
from . import geometry


def overridden(settings: Settings, overrides: list[ParameterMessage]) -> Settings:
    return updated(settings, {item.name: _value(item) for item in overrides}, zero_unsets=True)


def _value(override: ParameterMessage) -> Any:
    if not Parameter.Type.BOOL.value <= override.value.type <= Parameter.Type.STRING.value:
        raise InputError(
            f"the setting {override.name!r} needs a value.type of bool, integer, double or string"
        )
    return Parameter.from_parameter_msg(override).value


def optional_vector(items: Any) -> Array | None:
    return geometry.from_points(items)[0] if items else None


def prior_of(prior: PoseWithCovariance) -> dict[str, Any]:
    covariance = np.array(prior.covariance, dtype=np.float64).reshape(6, 6)
    if not covariance.any():
        raise InputError("the prior's covariance is all zero; fill in how far off the prior may be")
    return {"prior": geometry.from_pose(prior.pose), "prior_covariance": covariance}


def knowledge_in(hints: Hints) -> dict[str, Any]:
    """The keywords that both kinds of registration take."""
    return {
        "source_gravity": optional_vector(hints.source_gravity),
        "target_gravity": optional_vector(hints.target_gravity),
        **(prior_of(hints.prior[0]) if hints.prior else {}),
    }


def refuse_options(options: Any) -> None:
    if options:
        raise InputError(f"unknown option {options[0].key!r}; this release has none")


def matches_in(message: Correspondences, settings: Settings) -> dict[str, Any]:
    refuse_options(message.options)
    bounds = np.array(message.noise_bounds, dtype=np.float64)
    return {
        "source": geometry.from_points(message.source),
        "target": geometry.from_points(message.target),
        "noise_bound": bounds
        if len(bounds) > 1
        else float(bounds[0])
        if len(bounds)
        else settings.noise_bound,
    }


def tidy(header: Header) -> Header:
    return geometry.header(stamp_ns(header), frame_name(header.frame_id))


def headers_of(message: Correspondences) -> tuple[Header, Header]:
    """The source's and the target's."""
    return geometry.header(stamp_ns(message.header), frame_name(message.source_frame_id)), tidy(
        message.header
    )
