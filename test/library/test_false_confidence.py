"""Ways in which a wrong pose could look well supported."""

import numpy as np
import pytest

from teaser_ros import InputError, certify_result, register_clouds, register_correspondences
from teaser_ros.geometry import apply, pose_error
from teaser_ros.registration import cloud_results
from teaser_ros.simulation import planted_matches, pose, random_transform
from teaser_ros.solver.estimate import estimate_pose


def test_a_prior_does_not_make_noise_convincing():
    prior = {"prior": np.eye(4), "prior_covariance": 1e-4 * np.eye(6), "certifier": "none"}
    for seed in range(40):
        assert not register_correspondences(
            *np.random.default_rng(seed).random((2, 1000, 3)), 0.1, **prior
        ).accepted


@pytest.mark.parametrize("motion", ["free", "yaw"])
def test_a_lucky_outlier_does_not_hold_a_line(backend, motion):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        source, target = rng.random((2, 600, 3))
        source[:30, :2] = 0.5
        target[:30] = source[:30] + rng.normal(0, 0.001, (30, 3))
        assert (
            register_correspondences(source, target, 0.01, motion=motion, certifier="none").reason
            == "degenerate"
        )


def test_one_to_one_does_not_make_clusters_convincing():
    rng = np.random.default_rng(0)
    source, target = rng.random((2, 6, 3))[[[0], [1]], rng.integers(6, size=(2, 300))] + rng.normal(
        0, 1e-3, (2, 300, 3)
    )
    assert not register_correspondences(source, source[rng.permutation(300)], 0.02, one_to_one=True).accepted
    assert not register_correspondences(source, target, 0.02, one_to_one=True).accepted


@pytest.mark.parametrize(
    "options", [{"inlier_selection": "none"}, {"tim_graph": [(i, i + 1) for i in range(299)]}]
)
def test_a_mirror_image_is_refused_without_a_clique(options):
    for seed in range(5):
        source = np.random.default_rng(seed).random((300, 3))
        assert not register_correspondences(source, source * [1, 1, -1], 0.02, **options).accepted


def test_a_rival_at_another_scale_is_seen(backend):
    source = np.random.default_rng(0).random((100, 3))
    result = register_correspondences(
        source, np.vstack([source[:50], 2 * source[50:] + 3]), 0.01, estimate_scale=True
    )
    assert (result.reason, result.evidence.rival_support) == ("ambiguous", 50)


def test_strictness_reaches_weaker_rivals():
    source = np.random.default_rng(0).random((145, 3))
    target = np.vstack([source[:100], apply(pose(3, 0, 0, 90), source[100:])])
    reasons = [register_correspondences(source, target, 0.01, strictness=level).reason for level in (1, 3)]
    assert reasons == ["ok", "ambiguous"]


@pytest.mark.parametrize(("off", "reason"), [(0.1, "ok"), (5, "outside_prior"), (50, "outside_prior")])
def test_a_prior_gates_in_map_coordinates_too(street_pair, off, reason):
    far, back = pose(5e5, 5e6, 0), pose(-5e5, -5e6, 0)
    source, target = (apply(far, cloud) for cloud in street_pair[:2])
    prior = pose(off, 0, 0) @ far @ street_pair[2] @ back
    spread = np.diag([0.01] * 3 + [0.0] * 3)
    assert register_clouds(source, target, 0.4, prior=prior, prior_covariance=spread).reason == reason


def test_an_unrefined_pose_is_accepted_when_right_and_refused_when_it_strays(
    street_pair, backend, monkeypatch
):
    result = register_clouds(*street_pair[:2], 0.4, refine=False)
    assert result.accepted and pose_error(result.T_target_source, street_pair[2])[1] < 0.8

    def strayed(*arguments):
        estimate = estimate_pose(*arguments)
        return estimate._replace(fit=estimate.fit._replace(pose=pose(3, 0, 0) @ estimate.fit.pose))

    monkeypatch.setattr(cloud_results, "estimate_pose", strayed)
    assert register_clouds(*street_pair[:2], 0.4, refine=False).reason == "no_consensus"


def test_a_refusal_falls_back_on_the_prior():
    prior = random_transform(np.random.default_rng(0))
    result = register_correspondences(
        np.eye(3)[:2], np.eye(3)[:2], 0.1, prior=prior, prior_covariance=np.eye(6)
    )
    assert result.T_target_source == pytest.approx(prior)


def test_certifying_cannot_rewrite_the_solves_settings():
    result = register_correspondences(
        *planted_matches(np.random.default_rng(0), 30, 0.3)[:3], certifier="none"
    )
    with pytest.raises(InputError, match="noise_bound belongs to the solve"):
        certify_result(result, noise_bound=5.0)
