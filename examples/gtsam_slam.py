"""A small pose-graph SLAM: drive round a generated block on drifting odometry, and let the node close loops.

Each query is offered its nearest old keyframe and, as place recognition would now and then, two false ones.
It needs `pip install gtsam matplotlib`, and starts its own node.
"""

from __future__ import annotations

import argparse
from typing import Any

import gtsam
import numpy as np
from common import cloud_message, private_node, spin_until
from matplotlib.figure import Figure
from rclpy.node import Node
from teaser_ros_interfaces.srv import AddKeyframe, CloseLoop

from teaser_ros import simulation
from teaser_ros.ros.geometry import from_pose

SIDE_M, STEP_M, KEYFRAMES = 80.0, 10.0, 40  # a lap is 32 keyframes
RECENT = 20  # keyframes too new to close a loop with
ODOMETRY_SIGMAS = np.array([0.001, 0.001, 0.01, 0.05, 0.05, 0.01])  # rotation, then translation
ODOMETRY_BIAS = np.array([0, 0, 0.01, 0, 0, 0])  # a gyroscope's


def route() -> list[gtsam.Pose3]:
    """Anticlockwise round the block; the second lap keeps a metre further out."""
    poses = []
    for index in range(KEYFRAMES):
        side, along = divmod(index * STEP_M, SIDE_M)
        place = simulation.pose(along - SIDE_M / 2, -SIDE_M / 2 - side // 4, 1.8)
        poses.append(gtsam.Pose3(simulation.pose(0, 0, 0, yaw_deg=90 * side) @ place))
    return poses


class Slam:
    def __init__(self, node: Node, start: gtsam.Pose3) -> None:
        self.node = node
        self.add_keyframe = node.create_client(AddKeyframe, "teaser/add_keyframe")
        self.close_loop = node.create_client(CloseLoop, "teaser/close_loop")
        self.odometry = [start]
        self.graph = gtsam.NonlinearFactorGraph()
        self.graph.add(gtsam.PriorFactorPose3(0, start, gtsam.noiseModel.Isotropic.Sigma(6, 1e-4)))
        self.loops: list[tuple[int, int]] = []

    def call(self, client: Any, request: Any) -> Any:
        spin_until(self.node, client.service_is_ready)
        future = client.call_async(request)
        spin_until(self.node, future.done)
        if not future.result().success:
            raise RuntimeError(future.result().message)
        return future.result()

    def move(self, step: gtsam.Pose3) -> None:
        key, noise = len(self.odometry), gtsam.noiseModel.Diagonal.Sigmas(ODOMETRY_SIGMAS)
        self.graph.add(gtsam.BetweenFactorPose3(key - 1, key, step, noise))
        self.odometry.append(self.odometry[-1].compose(step))

    def remember(self, key: int, points: np.ndarray) -> None:
        self.call(self.add_keyframe, AddKeyframe.Request(id=key, cloud=cloud_message(points, "lidar")))

    def close(self, key: int, candidates: list[int]) -> None:
        reply = self.call(self.close_loop, CloseLoop.Request(query_id=key, candidate_ids=candidates))
        for candidate in reply.results:
            result = candidate.result
            if result.accepted:
                noise = gtsam.noiseModel.Gaussian.Covariance(np.reshape(result.covariance_gtsam, (6, 6)))
                between = gtsam.Pose3(from_pose(result.pose.pose))
                self.graph.add(gtsam.BetweenFactorPose3(candidate.id, key, between, noise))
                self.loops.append((candidate.id, key))

    def optimised(self) -> list[gtsam.Pose3]:
        guess = gtsam.Values()
        for key, pose in enumerate(self.odometry):
            guess.insert(key, pose)
        values = gtsam.LevenbergMarquardtOptimizer(self.graph, guess).optimize()
        return [values.atPose3(key) for key in range(len(self.odometry))]


def positions(poses: list[gtsam.Pose3]) -> np.ndarray:
    return np.array([pose.translation() for pose in poses])


def drive(slam: Slam, truth: list[gtsam.Pose3]) -> set[tuple[int, int]]:
    """Returns the false candidates that were offered."""
    town, rng, places = simulation.town(side=SIDE_M), np.random.default_rng(0), positions(truth)
    false = set()
    for key, pose in enumerate(truth):
        if key:
            drift = gtsam.Pose3.Expmap(ODOMETRY_BIAS + rng.normal(0, ODOMETRY_SIGMAS / 5))
            slam.move(truth[key - 1].between(pose).compose(drift))
        slam.remember(key, simulation.scan(town, pose.matrix(), seed=key))
        believed = positions(slam.optimised() if slam.loops else slam.odometry)
        distances = np.linalg.norm(believed[: max(key - RECENT, 0)] - believed[key], axis=1)
        if len(distances) and distances.min() < 20:
            far = np.flatnonzero(np.linalg.norm(places[:key] - places[key], axis=1) > 80)
            wrong = rng.choice(far, 2, replace=False).tolist()
            false.update((candidate, key) for candidate in wrong)
            slam.close(key, [*wrong, int(distances.argmin())])
    return false


def plot(path: str, truth: np.ndarray, estimates: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(10, 5), layout="constrained")
    for axes, (title, places) in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), estimates.items(), strict=True
    ):
        axes.plot(*truth[:, :2].T, color="0.7", linewidth=4, label="truth")
        axes.plot(*places[:, :2].T, ".-", label="estimate")
        axes.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.legend(loc="center")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="slam.png", help="where to write the picture")
    path, truth = parser.parse_args().plot, route()
    with private_node(voxel_size=0.3, silent_after_s=0) as (node, _):
        slam = Slam(node, truth[0])
        false = drive(slam, truth)
    estimates = {"Odometry alone": positions(slam.odometry), "With loops closed": positions(slam.optimised())}
    for title, places in estimates.items():
        print(f"{title}: {np.sqrt(((places - positions(truth)) ** 2).sum(axis=1).mean()):.2f} m RMS error")
    print(f"Loops closed: {len(slam.loops)}")
    print(f"False candidates accepted: {len(false.intersection(slam.loops))} of {len(false)}")
    plot(path, positions(truth), estimates)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
