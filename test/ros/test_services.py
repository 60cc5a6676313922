"""Registration and loop closure on request."""

import numpy as np
import pytest
from diagnostic_msgs.msg import KeyValue
from geometry_msgs.msg import PoseWithCovariance, Vector3
from rcl_interfaces.msg import Parameter
from ros.harness import parameters
from ros.samples import assert_near, between, cloud, matches, matrix, planted, point, pose, scan
from teaser_ros_interfaces.msg import Hints

import teaser_ros

DOWN = Vector3(z=-9.8)


def prior(transform, sigma=0.05):
    return PoseWithCovariance(pose=pose(transform), covariance=(sigma**2 * np.eye(6)).ravel())


def add(teaser, key, points, **fields):
    return teaser.call("add_keyframe", id=key, cloud=cloud(points, f"key{key}"), **fields)


def verdicts(reply):
    return [(candidate.id, candidate.result.reason) for candidate in reply.results]


def test_a_request_with_only_its_clouds_gets_the_librarys_answer_and_nothing_is_published(teaser):
    teaser.set(voxel_size=0)
    result = teaser.call("register_clouds", source=cloud(scan(1), "b"), target=cloud(scan(0), "a")).result
    expected = teaser_ros.register_clouds(scan(1), scan(0), timeout_s=120)

    assert result.accepted and (result.header.frame_id, result.child_frame_id) == ("a", "b")
    assert_near(result, between(0, 1))
    assert np.allclose(matrix(result), expected.T_target_source, atol=1e-9)
    assert np.allclose(result.pose.covariance, np.ravel(teaser_ros.covariance_for_ros(expected)), atol=0)
    assert np.allclose(result.covariance_gtsam, teaser_ros.covariance_for_gtsam(expected).ravel(), atol=0)
    assert np.allclose(result.information_g2o, teaser_ros.information_for_g2o(expected).ravel(), atol=0)
    assert result.voxel_size == expected.settings.voxel_size
    assert (result.certificate.status, result.certificate.cost) == ("certified", expected.certificate.cost)
    teaser.report()
    assert not teaser.results and not teaser.poses and not teaser.transforms


def test_overrides_last_for_one_request(teaser):
    clouds = {"source": cloud(scan(1)), "target": cloud(scan(0))}
    hints = Hints(settings=parameters(voxel_size=0.4, certifier="none"))
    own, usual = (teaser.call("register_clouds", **clouds, hints=given).result for given in (hints, Hints()))
    assert (own.voxel_size, own.certificate.status) == (0.4, "not_requested")
    assert (usual.voxel_size, usual.certificate.status) == (0.5, "certified")


@pytest.mark.parametrize(
    ("hints", "named"),
    [
        (Hints(settings=parameters(voxelsize=0.4)), "did you mean 'voxel_size'"),
        (Hints(settings=parameters(voxel_size=-1)), "voxel_size must be"),
        (Hints(settings=[Parameter(name="voxel_size")]), "value.type"),
        (Hints(prior=[PoseWithCovariance()]), "covariance is all zero"),
        (Hints(source_gravity=[Vector3()], target_gravity=[DOWN]), "source_gravity"),
    ],
)
def test_a_bad_hint_is_named(teaser, hints, named):
    result = teaser.call("register_correspondences", correspondences=matches(*planted()), hints=hints).result
    assert result.reason == "invalid_input" and named in result.message
    assert not result.accepted and result.pose.covariance[0] > 1e6


def test_a_prior_chooses_between_two_poses_that_are_reported_as_rivals(teaser):
    one, other = planted(1, 40, 0), planted(2, 40, 0)
    both = matches(np.vstack([one.source, other.source]), np.vstack([one.target, other.target]))
    unsure = teaser.call("register_correspondences", correspondences=both).result
    assert unsure.reason == "ambiguous"
    found = [matrix(unsure), matrix(unsure.alternatives[0])]
    for problem in (one, other):
        assert min(np.abs(rival - problem.T_target_source).max() for rival in found) < 0.05
        hints = Hints(prior=[prior(problem.T_target_source)])
        result = teaser.call("register_correspondences", correspondences=both, hints=hints).result
        assert result.accepted
        assert_near(result, problem.T_target_source, degrees=2, distance=0.05)


def test_noise_bounds_come_for_each_row_or_from_the_setting(teaser):
    problem = planted(outliers=0)
    target = problem.target + np.where(np.arange(100) < 5, 0.5, 0)[:, None] * [1, 0, 0]

    def inliers(bounds, **settings):
        message, hints = matches(problem.source, target, bounds), Hints(settings=parameters(**settings))
        return len(
            teaser.call("register_correspondences", correspondences=message, hints=hints).result.inliers
        )

    assert inliers([], noise_bound=0.06) == 95
    assert inliers(np.where(np.arange(100) < 5, 0.6, 0.06)) == 100


def test_close_loop_ranks_the_candidates_and_explains_each_failure(teaser):
    big = 2**63 + 5  # GTSAM's symbols use the top byte
    for key, points in ((big, scan(0)), (7, scan(0, street=5)), (1, scan(1))):
        assert add(teaser, key, points).success
    reply = teaser.call("close_loop", query_id=1, candidate_ids=[99, 7, 1, big, big])

    assert reply.success and [candidate.id for candidate in reply.results] == [big, 7, 99, 1]
    assert [candidate.result.accepted for candidate in reply.results] == [True, False, False, False]
    assert verdicts(reply)[2:] == [(99, "unknown_keyframe"), (1, "invalid_input")]
    best = reply.results[0].result
    assert (best.header.frame_id, best.child_frame_id) == (f"key{big}", "key1")
    assert best.certificate.status == "certified"
    assert_near(best, between(0, 1))
    assert teaser.counts("keyframes_described", 3) and not teaser.results and not teaser.transforms

    lost = teaser.call("close_loop", query_id=42, candidate_ids=[1])
    assert not lost.success and "42" in lost.message and verdicts(lost) == [(1, "unknown_keyframe")]


def test_keyframes_follow_the_voxel_size_and_share_one_when_it_is_unset(teaser):
    teaser.set(voxel_size=0)
    calls = [teaser.ask("add_keyframe", id=key, cloud=cloud(scan(key)[:: key + 1])) for key in (0, 1)]
    assert all(teaser.answer(call).success for call in calls)
    assert teaser.call("close_loop", query_id=1, candidate_ids=[0]).results[0].result.accepted

    described = int(teaser.report()["keyframes_described"])
    teaser.set(voxel_size=0.45)
    result = teaser.call("close_loop", query_id=1, candidate_ids=[0]).results[0].result
    assert result.accepted and result.voxel_size == 0.45
    assert int(teaser.report()["keyframes_described"]) == described + 2
    reply = teaser.call("close_loop", query_id=1, candidate_ids=[0], settings=parameters(voxel_size=0.6))
    assert reply.results[0].result.voxel_size == 0.6


def test_close_loop_uses_gravity_and_priors(teaser):
    for key in (0, 1):
        add(teaser, key, scan(key), gravity=[DOWN], viewpoint=[point([0, 0, 0])])

    def close(*priors):
        coarse = parameters(refine=False)
        return teaser.call("close_loop", query_id=1, candidate_ids=[0], priors=list(priors), settings=coarse)

    result = close(prior(between(0, 1))).results[0].result
    assert result.accepted and np.allclose(matrix(result)[2, :3], [0, 0, 1], atol=1e-9)
    assert not close(prior(between(3, 0))).results[0].result.accepted
    assert "2 priors for 1 candidates" in close(prior(np.eye(4)), prior(np.eye(4))).message


def test_the_store_evicts_within_its_limit_and_says_so(teaser):
    one = add(teaser, 1, scan(0)).stored_bytes
    teaser.set(max_keyframe_mb=2.5 * one / 1e6)
    assert not add(teaser, 2, scan(0)).evicted_ids
    reply = add(teaser, 3, scan(0))
    assert (list(reply.evicted_ids), reply.stored_keyframes, reply.stored_bytes) == ([1], 2, 2 * one)
    assert verdicts(teaser.call("close_loop", query_id=3, candidate_ids=[1])) == [(1, "evicted_keyframe")]

    teaser.set(max_keyframe_mb=0.001)
    too_big = add(teaser, 3, scan(1))
    assert not too_big.success and "max_keyframe_mb" in too_big.message and too_big.stored_keyframes == 2
    removal = teaser.call("remove_keyframes", ids=[2, 8])
    assert (list(removal.removed_ids), list(removal.unknown_ids)) == ([2], [8])
    assert list(teaser.call("remove_keyframes", all=True).removed_ids) == [3]


def test_a_keyframe_that_could_never_be_used_is_refused_when_it_is_added(teaser):
    assert "gravity" in add(teaser, 1, scan(0), gravity=[Vector3()]).message
    assert "viewpoint" in add(teaser, 1, scan(0), viewpoint=[point([np.nan, 0, 0])]).message
    reply = add(teaser, 1, scan(0), options=[KeyValue(key="pinned")])
    assert (reply.reason, reply.stored_keyframes) == ("invalid_input", 0) and "pinned" in reply.message
