from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from teaser_ros.mapping.chain import Chain
from teaser_ros.simulation import pose


def step(transform, covariance=None, accepted=True):
    return SimpleNamespace(
        T_target_source=transform,
        translation=transform[:3, 3],
        covariance=np.eye(6) if covariance is None else covariance,
        accepted=accepted,
    )


def test_the_anchor_outlasts_refusals_until_patience_ends():
    chain, anchors = Chain(), []
    for scan, accepted in enumerate([True, False, True, False, False, True]):
        T_fixed_source, _ = chain.extend(scan, step(pose(1, 0, 0), accepted=accepted), patience=2)
        anchors.append(chain.anchor)
    assert anchors == [0, 0, 2, 2, 4, 5]
    assert T_fixed_source[0, 3] == 3


def test_the_covariance_is_that_of_sampled_chains():
    rng, chain = np.random.default_rng(0), Chain()
    sigmas, count = np.array([0.01, 0.03, 0.02, 0.002, 0.001, 0.004]), 20_000
    turns, places = Rotation.identity(count), np.zeros((count, 3))
    for move in (pose(8, 1, 0, 70), pose(5, -3, 1, 40, 30), pose(9, 0, 2, -20)):
        mean, covariance = chain.extend(None, step(move, np.diag(sigmas**2)), 1)
        noise = rng.normal(0, sigmas, (count, 6))
        places += turns.apply(move[:3, 3] + noise[:, :3])
        turns = turns * Rotation.from_rotvec(noise[:, 3:]) * Rotation.from_matrix(move[:3, :3])
    errors = np.hstack([places - mean[:3, 3], (turns * Rotation.from_matrix(mean[:3, :3]).inv()).as_rotvec()])
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert np.abs((np.cov(errors.T) - covariance) / scale).max() < 0.04


def test_after_a_break_the_covariance_says_that_the_motion_is_unknown():
    chain, tight = Chain(), 1e-6 * np.eye(6)
    for scan, accepted in enumerate([True, False, False, True]):
        _, covariance = chain.extend(scan, step(pose(2, 0, 0), tight, accepted), patience=2)
    assert np.sqrt(covariance.diagonal()[:3]).min() > 1000 and np.sqrt(covariance.diagonal()[3:]).min() > 3
