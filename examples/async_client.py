"""Call a running node without blocking: ask for three registrations, and go on while they are solved.

ros2 launch teaser_ros registration.launch.py
python3 examples/async_client.py
"""

from __future__ import annotations

import functools
import sys

import rclpy
from common import cloud_message
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.task import Future
from teaser_ros_interfaces.msg import Registration
from teaser_ros_interfaces.srv import RegisterClouds

from teaser_ros import simulation


class Client(Node):
    def __init__(self) -> None:
        super().__init__("async_client")
        self.service = self.create_client(RegisterClouds, "teaser/register_clouds")
        self.unanswered: set[str] = set()

    def ask(self, label: str, request: RegisterClouds.Request) -> None:
        """Returns at once, so it is safe inside any callback."""
        self.unanswered.add(label)
        self.service.call_async(request).add_done_callback(functools.partial(self.on_reply, label, request))

    def on_reply(self, label: str, request: RegisterClouds.Request, future: Future) -> None:
        result = future.result().result
        if result.reason == Registration.BUSY:
            self.ask_later(label, request)
            return
        self.unanswered.remove(label)
        if result.accepted:
            place = result.pose.pose.position
            print(f"{label}: accepted at x {place.x:.2f} m, y {place.y:.2f} m; {result.certificate.status}")
        else:
            print(f"{label}: refused ({result.reason}). {result.message}")

    def ask_later(self, label: str, request: RegisterClouds.Request) -> None:
        def again() -> None:
            self.destroy_timer(timer)
            self.ask(label, request)

        timer = self.create_timer(0.5, again)


def main() -> int:
    rclpy.init()
    client = Client()
    if not client.service.wait_for_service(timeout_sec=120):
        print("No node answers; run: ros2 launch teaser_ros registration.launch.py", file=sys.stderr)
        return 1
    street = simulation.street(seed=0)
    target = cloud_message(simulation.scan(street, simulation.pose(0, 0, 1.8)), "first")
    scans = {
        "further on": simulation.scan(street, simulation.pose(5, 0, 1.8), seed=1),
        "turned round": simulation.scan(street, simulation.pose(2, 1, 1.8, yaw_deg=180), seed=2),
        "another street": simulation.scan(simulation.street(seed=7), simulation.pose(0, 0, 1.8), seed=3),
    }
    for label, points in scans.items():
        request = RegisterClouds.Request(source=cloud_message(points, "second"), target=target)
        request.hints.settings = [Parameter("voxel_size", value=0.3).to_parameter_msg()]
        client.ask(label, request)
    while client.unanswered and client.service.service_is_ready():
        rclpy.spin_once(client, timeout_sec=1)
    client.destroy_node()
    rclpy.shutdown()
    return 1 if client.unanswered else 0


if __name__ == "__main__":
    raise SystemExit(main())
