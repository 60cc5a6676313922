import numpy as np
import pytest

from benchmarks.covariance import LIMIT, squared_error, squared_errors
from teaser_ros import covariance_for_gtsam, covariance_for_ros, information_for_g2o, register_correspondences
from teaser_ros.geometry import apply, inverse, quaternion_from_rotation, rotation_from_vector, transform_from
from teaser_ros.simulation import planted_matches, pose


def test_the_ellipsoid_of_scans_holds_the_truth_about_as_often_as_it_says():
    cases = "street, 32 beams", "office, depth camera", "street, origins 1 km off"
    errors = np.concatenate([squared_errors(case, 20, seed=7) for case in cases])
    assert len(errors) > 40
    assert np.mean(errors < LIMIT) >= 0.88
    assert np.median(errors) > 1.5  # nor is it wider than it needs to be


@pytest.mark.parametrize(("inliers", "distance"), [(6, 0), (50, 0), (50, 30), (50, 1e5)])
def test_the_ellipsoid_of_matches_holds_the_truth_in_90_to_99_percent(inliers, distance):
    rng, far, errors = np.random.default_rng(0), pose(distance, distance / 2, 0), []
    for _ in range(400):
        planted = planted_matches(rng, 2 * inliers, 0.5)
        result = register_correspondences(apply(far, planted.source), *planted[1:3], certifier="none")
        errors.append(squared_error(result, planted.T_target_source @ inverse(far)))
    assert 0.9 <= np.mean(np.less(errors, LIMIT)) <= 0.99


@pytest.fixture(scope="module")
def drawn():
    """A result with an uneven covariance, and a true pose at a known Mahalanobis distance from it."""
    rng = np.random.default_rng(0)
    source = rng.random((40, 3)) * [6, 1, 0.3] + [2, -3, 1]
    target = apply(pose(4, 5, 6, 70, 30), source) + rng.normal(0, 1e-3, source.shape)
    result = register_correspondences(source, target, 1e-2)
    unit = rng.normal(size=6)
    error = np.linalg.cholesky(np.reshape(covariance_for_ros(result), (6, 6))) @ unit
    truth = transform_from(rotation_from_vector(error[3:]) @ result.rotation, result.translation + error[:3])
    return result, truth, unit @ unit


def gtsam_or_skip(unavailable):
    try:
        import gtsam
    except ImportError:
        unavailable("GTSAM")
    return gtsam


def test_gtsam_measures_the_same_distance(drawn, unavailable):
    gtsam = gtsam_or_skip(unavailable)
    result, truth, wanted = drawn
    noise = gtsam.noiseModel.Gaussian.Covariance(covariance_for_gtsam(result))
    factor = gtsam.BetweenFactorPose3(0, 1, gtsam.Pose3(result.T_target_source), noise)
    values, T_world_target = gtsam.Values(), pose(9, -2, 3, 200, 10)
    values.insert(0, gtsam.Pose3(T_world_target))
    values.insert(1, gtsam.Pose3(T_world_target @ truth))
    assert 2 * factor.error(values) == pytest.approx(wanted, rel=1e-2)


def test_g2os_error_vector_measures_the_same_distance(drawn):
    result, truth, wanted = drawn
    between = inverse(result.T_target_source) @ truth
    error = np.r_[between[:3, 3], quaternion_from_rotation(between[:3, :3])[:3]]
    assert error @ information_for_g2o(result) @ error == pytest.approx(wanted, rel=1e-2)
