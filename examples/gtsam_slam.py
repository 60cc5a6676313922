"""A small pose-graph SLAM: drive round a generated block on drifting odometry. Add, find, optimise.

It needs `pip install gtsam matplotlib`, and starts its own node.
"""

from __future__ import annotations

import argparse
from typing import Any

import gtsam
import numpy as np
from common import cloud_message, private_node, spin_until
from diagnostic_msgs.msg import KeyValue
from matplotlib.figure import Figure
from rclpy.node import Node
from teaser_ros_interfaces.srv import AddKeyframe, FindLoops

from teaser_ros import simulation
from teaser_ros.ros.geometry import from_pose

SIDE_M, STEP_M, KEYFRAMES = 80.0, 10.0, 40  # a lap is 32 keyframes
ODOMETRY_SIGMAS = np.array([0.001, 0.001, 0.01, 0.05, 0.05, 0.01])  # rotation, then translation
ODOMETRY_BIAS = np.array([0, 0, 0.01, 0, 0, 0])  # a gyroscope's
LOOP_KERNEL = gtsam.noiseModel.mEstimator.Cauchy.Create(3.0)  # so that a false loop cannot bend the map


def slam(node: Node, scans: list[np.ndarray], odometry: list[gtsam.Pose3]) -> list[gtsam.Pose3]:
    add = node.create_client(AddKeyframe, "teaser/add_keyframe")
    find = node.create_client(FindLoops, "teaser/find_loops")
    graph, guess = gtsam.NonlinearFactorGraph(), gtsam.Values()
    graph.add(gtsam.PriorFactorPose3(0, odometry[0], gtsam.noiseModel.Isotropic.Sigma(6, 1e-4)))
    for key, (points, pose) in enumerate(zip(scans, odometry, strict=True)):
        guess.insert(key, pose)
        if key:
            noise = gtsam.noiseModel.Diagonal.Sigmas(ODOMETRY_SIGMAS)
            graph.add(gtsam.BetweenFactorPose3(key - 1, key, odometry[key - 1].between(pose), noise))

        numbers = [*pose.translation(), *pose.rotation().toQuaternion().coeffs()]  # x y z qx qy qz qw
        options = [KeyValue(key="odometry", value=" ".join(map(str, numbers)))]
        call(node, add, AddKeyframe.Request(id=key, cloud=cloud_message(points, "lidar"), options=options))

        for loop in call(node, find, FindLoops.Request(query_id=key)).loops:
            noise = gtsam.noiseModel.Gaussian.Covariance(np.reshape(loop.result.covariance_gtsam, (6, 6)))
            noise = gtsam.noiseModel.Robust.Create(LOOP_KERNEL, noise)
            between = gtsam.Pose3(from_pose(loop.result.pose.pose))
            graph.add(gtsam.BetweenFactorPose3(loop.candidate_id, key, between, noise))
            print(f"Loop from {key} to {loop.candidate_id}, confirmed by {loop.confirmed_by} others")

    values = gtsam.LevenbergMarquardtOptimizer(graph, guess).optimize()
    return [values.atPose3(key) for key in range(len(scans))]


def call(node: Node, client: Any, request: Any) -> Any:
    spin_until(node, client.service_is_ready)
    future = client.call_async(request)
    spin_until(node, future.done)
    if not future.result().success:
        raise RuntimeError(future.result().message)
    return future.result()


def drive() -> tuple[list[gtsam.Pose3], list[gtsam.Pose3]]:
    """The true poses and the odometry. The second lap keeps a metre further out."""
    truth, rng = [], np.random.default_rng(0)
    for index in range(KEYFRAMES):
        side, along = divmod(index * STEP_M, SIDE_M)
        place = simulation.pose(along - SIDE_M / 2, -SIDE_M / 2 - side // 4, 1.8)
        truth.append(gtsam.Pose3(simulation.pose(0, 0, 0, yaw_deg=90 * side) @ place))
    odometry = truth[:1]
    for before, after in zip(truth, truth[1:], strict=False):
        drift = gtsam.Pose3.Expmap(ODOMETRY_BIAS + rng.normal(0, ODOMETRY_SIGMAS / 5))
        odometry.append(odometry[-1].compose(before.between(after).compose(drift)))
    return truth, odometry


def report(path: str, truth: list[gtsam.Pose3], estimates: dict[str, list[gtsam.Pose3]]) -> None:
    figure = Figure(figsize=(10, 5), layout="constrained")
    for axes, title in zip(figure.subplots(1, 2, sharex=True, sharey=True), estimates, strict=True):
        true, found = (
            np.array([pose.translation() for pose in poses]) for poses in (truth, estimates[title])
        )
        print(f"{title}: {np.sqrt(((found - true) ** 2).sum(axis=1).mean()):.2f} m RMS error")
        axes.plot(*true[:, :2].T, color="0.7", linewidth=4, label="truth")
        axes.plot(*found[:, :2].T, ".-", label="estimate")
        axes.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.legend(loc="center")
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="slam.png", help="where to write the picture")
    path, (truth, odometry), town = parser.parse_args().plot, drive(), simulation.town(side=SIDE_M)
    scans = [simulation.scan(town, pose.matrix(), seed=key) for key, pose in enumerate(truth)]
    with private_node(silent_after_s=0) as (node, _):
        optimised = slam(node, scans, odometry)
    report(path, truth, {"Odometry alone": odometry, "With loops closed": optimised})


if __name__ == "__main__":
    main()
