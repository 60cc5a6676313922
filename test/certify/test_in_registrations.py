"""Certificates and error bounds as a registration reports them."""

import numpy as np
import pytest

from teaser_ros import certify_result, register_correspondences
from teaser_ros.geometry import angle_between, apply
from teaser_ros.simulation import planted_matches


@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize("method", ["scatter", "plain", "tighter"])
@pytest.mark.parametrize("far", [0.0, 1e6])
def test_error_bounds_hold_against_the_planted_transform(method, estimated, far):
    runs, judged = 40 if method == "scatter" else 10, 0
    for seed in range(runs):
        scale = 2.5 if estimated else 1.0
        source, target, bound, truth, inliers = planted_matches(
            np.random.default_rng(seed), 30, 0.7, scale=scale
        )
        options = {"estimate_scale": estimated, "error_bounds": method, "certifier": "none"}
        result = register_correspondences(source + far, target - far, bound, **options)
        if np.isin(result.inliers, inliers).all():
            judged += 1
            found = result.error_bounds
            slip = apply(result.T_target_source, found.anchor) - (apply(truth, found.anchor - far) - far)
            assert found.method == method
            assert abs(result.scale - scale) <= found.scale < np.inf
            assert angle_between(result.rotation, truth[:3, :3] / scale) <= found.rotation_rad <= np.pi
            assert np.linalg.norm(slip) <= found.translation < np.inf
    assert judged >= 0.9 * runs


@pytest.mark.parametrize("certifier", ["branch_and_bound", "douglas_rachford", "sdp"])
def test_each_certifier_serves_a_registration(certifier):
    if certifier == "sdp":
        pytest.importorskip("scs")
    source, target, bound, _, _ = planted_matches(np.random.default_rng(0), 20, 0.7)
    found = register_correspondences(source, target, bound, certifier=certifier, timeout_s=600).certificate
    assert (found.status, found.method) == ("certified", certifier)
    assert found.angle_to_result_rad < 0.01


def test_a_refused_certificate_leaves_the_pose_accepted():
    source, target, bound, _, _ = planted_matches(np.random.default_rng(0), 400, 0.0)
    result = register_correspondences(source, target, bound, certifier="sdp")
    assert result.accepted
    assert result.certificate.status == "inconclusive"
    assert "branch_and_bound" in result.certificate.detail


def test_a_refused_registration_reads_certified_only_if_every_pose_is_to_be_proved():
    """Two rigid motions each explain half of the matches, so either rotation is optimal for its own."""
    source = np.random.default_rng(0).uniform(-5, 5, (40, 3))
    target = np.vstack([source[:20], source[20:] * [-1, -1, 1] + 3])
    result = register_correspondences(source, target, 0.05)
    assert result.reason == "ambiguous" and "refused as ambiguous" in result.certificate.detail
    assert result.certificate.status == certify_result(result).certificate.status == "inconclusive"
    asked = register_correspondences(source, target, 0.05, pose_certificate="always")
    assert asked.certificate.status == "certified" and asked.certificate.gap == result.certificate.gap
