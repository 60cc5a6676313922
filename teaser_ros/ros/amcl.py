"""The localization node as Nav2 expects its localiser: a lifecycle node with AMCL's names and services."""

from __future__ import annotations

import importlib
import os
import re
import uuid
from typing import Any, cast

import numpy as np
from ament_index_python.packages import get_package_share_directory
from geometry_msgs.msg import PoseWithCovariance, PoseWithCovarianceStamped
from lifecycle_msgs.srv import ChangeState
from nav_msgs.msg import OccupancyGrid
from rclpy.lifecycle import LifecycleNodeMixin, TransitionCallbackReturn
from rclpy.parameter import Parameter
from std_srvs.srv import Empty

from ..errors import InputError
from ..geometry import rotation_from_vector, transform_from
from ..io import nav2
from ..io.pointcloud2 import stamp_ns
from ..mapping.amcl_settings import AMCL, AmclSettings
from ..mapping.localizer import Localizer
from ..mapping.parameters import NodeSettings
from .geometry import header
from .localization import LocalizationNode
from .maps import LoadedMap, grid_message
from .outputs import LATCHED

_BOND_TIMEOUT_S = 4.0  # only informs the other side


def _if_installed(module: str) -> Any:
    """Nav2's own types exist only where Nav2 does, and only Nav2 would use them."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        return None


class AmclNode(LifecycleNodeMixin, LocalizationNode):
    """Configured, it holds the map. Active, it also places scans and keeps a manager's bond."""

    pose_topic, pose_qos = "amcl_pose", LATCHED
    uses_frames_of_maps = False

    def __init__(self, **arguments: Any) -> None:
        self._is_configured = self._is_active = self._has_been_active = False
        self._map_topic: Any = None
        LocalizationNode.__init__(self, AMCL, name="amcl", **arguments)
        LifecycleNodeMixin.__init__(self)
        self._answer_impossible_transitions()
        self._bond = _Bond(self)
        self.create_service(Empty, "reinitialize_global_localization", self._on_global_localization)
        # Every scan is an update, whether or not the robot has moved.
        self.create_service(Empty, "request_nomotion_update", lambda _, response: response)
        if types := _if_installed("nav2_msgs.srv"):
            self.create_service(types.SetInitialPose, "set_initial_pose", self._on_set_initial_pose)
            if self.options.map:  # then this node is the map server
                self.create_service(types.LoadMap, "map_server/load_map", self._on_load_map)
        if self.options.autostart_node:
            self.trigger_configure()
            self.trigger_activate()

    @property
    def options(self) -> AmclSettings:
        return cast(AmclSettings, self.shared.options)

    # The lifecycle.

    def on_configure(self, _: Any) -> TransitionCallbackReturn:
        self._is_configured = True
        self.load_map_file()
        return TransitionCallbackReturn.SUCCESS

    def on_activate(self, _: Any) -> TransitionCallbackReturn:
        options = self.options
        if options.set_initial_pose and (options.always_reset_initial_pose or not self._has_been_active):
            turn = rotation_from_vector([0, 0, options.initial_yaw])
            place = [options.initial_x, options.initial_y, options.initial_z]
            self.robot.place(transform_from(turn, place), np.zeros((6, 6)))
        self._is_active = self._has_been_active = True
        self.restart()
        self._bond.make(options.bond_heartbeat_period)
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, _: Any) -> TransitionCallbackReturn:
        with self.lock:
            self._is_active = False
            if self.options.always_reset_initial_pose:
                self.robot.relocalize()
            else:
                self.robot.resume()
            self.restart()
            self.saved_pose.flush()
        self._bond.end()
        return TransitionCallbackReturn.SUCCESS

    def on_cleanup(self, _: Any) -> TransitionCallbackReturn:
        self._is_configured = False
        self.maps.drop()
        return TransitionCallbackReturn.SUCCESS

    def on_shutdown(self, state: Any) -> TransitionCallbackReturn:
        self.on_deactivate(state)
        return self.on_cleanup(state)

    on_error = on_shutdown

    def stop(self, timeout_s: float) -> bool:
        self._bond.end()
        return super().stop(timeout_s)

    def _answer_impossible_transitions(self) -> None:
        """rclpy raises on one, and its caller would wait for ever."""
        (service,) = (each for each in self.services if each.srv_type is ChangeState)
        change = service.callback

        def answer(request: Any, response: Any) -> Any:
            try:
                return change(request, response)
            except RuntimeError:
                hint = (
                    "; under a lifecycle manager, start this node with autostart:=false"
                    * self.options.autostart_node
                )
                self.get_logger().warning(f"That transition is not possible in the present state{hint}")
                return ChangeState.Response(success=False)

        service.callback = answer

    # What the lifecycle means to the localization node.

    @property
    def remembers_pose(self) -> bool:
        return super().remembers_pose and not self.options.always_reset_initial_pose

    @property
    def listens_for_maps(self) -> bool:
        """With a file it would hear its own map."""
        has_the_only_one = self.options.first_map_only and self.maps.current is not None
        return self._is_configured and not self.options.map and not has_the_only_one

    def engine(self) -> tuple[Localizer, str] | None:
        return super().engine() if self._is_active else None

    def idle_state(self) -> str:
        return super().idle_state() if self._is_active else "inactive"

    def on_parameters(self, before: NodeSettings) -> None:
        self.scans.move_to(self.options.scan_topic)
        self.maps.input.move_to(self.options.map_topic)
        super().on_parameters(before)

    def on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        """A commander that was given no pose sends a blank one, which must not displace a known one."""
        if self.knows_a_pose and message.pose == PoseWithCovariance() and not stamp_ns(message.header):
            self.get_logger().info("Ignoring a blank initial pose; to mean the origin, give it a stamp")
        else:
            super().on_initial_pose(message)

    def load_map_file(self) -> None:
        if self._is_configured and self.options.map:
            self._map_topic = self._map_topic or self.create_publisher(
                OccupancyGrid, self.options.map_topic, LATCHED
            )
            super().load_map_file()

    def on_new_map(self, old: LoadedMap | None, new: LoadedMap) -> None:
        if new.grid is not None and not isinstance(new.source.content, OccupancyGrid):
            self._map_topic.publish(new.grid)
        super().on_new_map(old, new)

    # Services.

    def _on_global_localization(self, _: Any, response: Any) -> Any:
        self.relocalize()
        return response

    def _on_set_initial_pose(self, request: Any, response: Any) -> Any:
        self.on_initial_pose(request.pose)
        return response

    def _on_load_map(self, request: Any, response: Any) -> Any:
        response.result = response.RESULT_MAP_DOES_NOT_EXIST
        try:
            path = _path_of(request.map_url)
            if os.path.isfile(path):
                response.result = response.RESULT_INVALID_MAP_DATA
            grid = nav2.read_map(path)
        except InputError as error:
            self.shared.refusal(error, "map_server/load_map")
            return response
        self.set_parameters([Parameter("map", value=path)])
        response.map = grid_message(grid, header(self.get_clock().now().nanoseconds, self.options.map_frame))
        response.result = response.RESULT_SUCCESS
        return response


def _path_of(url: str) -> str:
    if not (found := re.fullmatch("package://([^/]+)(/.*)", url)):
        return os.path.expanduser(url.removeprefix("file://"))
    try:
        return get_package_share_directory(found[1]) + found[2]
    except (KeyError, ValueError) as error:
        raise InputError(f"there is no package {found[1]!r}") from error


class _Bond:
    """Our side of bond_core's protocol. Like Nav2's own servers, it does not watch the manager in turn."""

    def __init__(self, node: AmclNode) -> None:
        types = _if_installed("bond.msg")
        self._node, self._status = node, types and types.Status(id=node.get_name())
        self._topic = types and node.create_publisher(types.Status, "bond", 10)
        self._timer: Any = None

    def make(self, period_s: float) -> None:
        if self._topic and period_s:
            self._status.instance_id = str(uuid.uuid4())
            self._status.heartbeat_period, self._status.heartbeat_timeout = period_s, _BOND_TIMEOUT_S
            self._timer = self._node.create_timer(period_s, lambda: self._send(True), clock=self._node.steady)

    def end(self) -> None:
        if self._timer is not None:
            self._node.destroy_timer(self._timer)
            self._timer = None
            self._send(False)

    def _send(self, active: bool) -> None:
        self._status.header.stamp, self._status.active = self._node.steady.now().to_msg(), active
        self._topic.publish(self._status)
