"""Every setting as a described, validated ROS parameter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from ..errors import InputError
from ..mapping.parameters import NodeSettings, ParameterSet, is_of_ros, parameter_default, with_parameters
from ..settings import Settings


class Parameters:
    """`settings` and `options` are replaced whole, so a job keeps the ones that it began with."""

    def __init__(self, node: Node, own: ParameterSet) -> None:
        self.on_change: Callable[[NodeSettings], None] = lambda before: None
        self.check: Callable[[dict[str, Any]], None] = lambda values: None  # may refuse with `InputError`
        self.just_set: set[str] = set()  # the names in the latest request, changed or not
        # rclpy ignores an override that nothing declares, and has no public list of them.
        overrides = node._parameter_overrides
        strangers = own.strangers(overrides)
        given = _values([item for name, item in overrides.items() if name not in strangers])
        self._own = own
        self.settings, self.options = with_parameters(Settings(), own.options, own.as_settings(given))
        if unneeded := own.unneeded.intersection(strangers):
            node.get_logger().info(
                f"This node has no particle filter, so {len(unneeded)} parameters are not needed"
            )
        if unknown := [name for name in strangers if name not in unneeded]:
            node.get_logger().warning(f"Ignoring parameters that this node lacks: {', '.join(unknown)}")
        for name, spec in own.specs.items():
            descriptor = ParameterDescriptor(
                description=spec.help,
                additional_constraints=spec.expected + ("; 0 is unset" if spec.default is None else ""),
                dynamic_typing=True,  # or rclpy would refuse `voxel_size: 1` for not being 1.0
            )
            node.declare_parameter(name, parameter_default(spec), descriptor)
        node.add_on_set_parameters_callback(self._set)

    def _set(self, parameters: list[Parameter]) -> SetParametersResult:
        before = self.options
        try:
            settings, options = with_parameters(
                self.settings, before, self._own.as_settings(_values(parameters))
            )
            for name in ("keyframe_file", "pose_file"):
                if getattr(options, name, "") != getattr(before, name, ""):
                    raise InputError(
                        f"{name} cannot change while the node runs; restart it with the new file"
                    )
            self.check(_values(parameters))
            self.settings, self.options = settings, options
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self.just_set = {item.name for item in parameters}
        self.on_change(before)
        return SetParametersResult(successful=True)


def _values(parameters: list[Parameter]) -> dict[str, Any]:
    values = {item.name: item.value for item in parameters if not is_of_ros(item.name)}
    for name, value in values.items():
        if value is None:
            raise InputError(f"{name} needs a value")
    return values
