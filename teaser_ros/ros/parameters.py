"""Every setting as a described, validated ROS parameter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from ..errors import InputError
from ..mapping.parameters import NodeSettings, all_specs, parameter_default, with_parameters
from ..settings import Settings

_OF_ROS_ITSELF = ("use_sim_time", "start_type_description_service", "qos_overrides.")


class Parameters:
    """`settings` and `options` are replaced whole, so a job keeps the ones that it began with."""

    def __init__(self, node: Node) -> None:
        self.on_change: Callable[[NodeSettings], None] = lambda before: None
        # rclpy ignores an override that nothing declares, and has no public list of them.
        given = _ours(list(node._parameter_overrides.values()))
        self.settings, self.options = with_parameters(Settings(), NodeSettings(), given)
        for name, spec in all_specs().items():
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
            self.settings, self.options = with_parameters(self.settings, before, _ours(parameters))
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self.on_change(before)
        return SetParametersResult(successful=True)


def _ours(parameters: list[Parameter]) -> dict[str, Any]:
    values = {item.name: item.value for item in parameters if not item.name.startswith(_OF_ROS_ITSELF)}
    for name, value in values.items():
        if value is None:
            raise InputError(f"{name} needs a value")
    return values
