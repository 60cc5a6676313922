"""Clouds and correspondences in; TF, poses and reports out."""

import json

import numpy as np
import pytest
from ros.harness import LATCHED
from ros.samples import PLACES, assert_near, between, cloud, matches, matrix, moved, planted, scan, seconds
from sensor_msgs.msg import PointCloud2
from teaser_ros_interfaces.msg import Registration
from visualization_msgs.msg import Marker, MarkerArray

from teaser_ros import kernels


def test_a_real_revisit_reaches_tf_certified_and_another_place_does_not(data, teaser):
    pairs = json.loads((data / "lidar/pairs.json").read_text())
    pair = next(pair for pair in pairs if pair["group"] == "kitti08_0720")
    teaser.set(voxel_size=pair["voxel"])
    teaser.send("target", cloud(np.load(data / "lidar" / pair["target"]), "map"))

    elsewhere = teaser.attempt("source", cloud(np.load(data / "lidar/kitti00/000000.npy"), at=10))
    revisit = teaser.attempt("source", cloud(np.load(data / "lidar" / pair["source"]), at=11.5))

    assert not elsewhere.accepted
    assert revisit.accepted and revisit.certificate.status == "certified"
    (edge,) = teaser.until(teaser.edges)
    assert (edge.header.frame_id, seconds(edge)) == ("map", 11.5)
    assert_near(edge, np.array(pair["T_target_source"]), degrees=2, distance=0.5)
    assert teaser.report()["backend"] == kernels.backend()


def test_a_map_is_described_once_and_again_for_a_new_voxel_size(teaser):
    teaser.send("target", cloud(scan(0), "map"))
    for place in (1, 2):
        assert_near(teaser.attempt("source", cloud(scan(place))), between(0, place))
    assert teaser.counts("attempts", 2) and teaser.count("targets_described") == 1

    teaser.set(voxel_size=0.4)
    result = teaser.attempt("source", cloud(scan(1)))
    assert result.accepted and result.voxel_size == 0.4
    assert teaser.counts("attempts", 3) and teaser.count("targets_described") == 2


def test_tf_the_pose_and_the_report_agree(teaser):
    teaser.send("target", cloud(scan(0), "map", at=3))
    result = teaser.attempt("source", cloud(scan(1), at=7.25))
    assert teaser.counts("attempts", 1)
    report = next(each for each in teaser.reports if each["attempts"] == teaser.reports[-1]["attempts"])
    (edge,), (pose,) = teaser.until(teaser.edges), teaser.until(lambda: teaser.poses)

    for message in (result, edge, pose):
        assert (message.header.frame_id, seconds(message)) == ("map", 7.25)
        assert_near(message, between(0, 1))
    assert result.child_frame_id == edge.child_frame_id == f"{teaser.namespace}/teaser_source"
    assert (result.source_header.frame_id, result.target_header.stamp.sec) == ("lidar", 3)
    assert np.array_equal(pose.pose.covariance, result.pose.covariance)
    assert np.linalg.eigvalsh(pose.pose.covariance.reshape(6, 6)).min() > 0
    gaps = moved(between(0, 1), scan(1)[result.inliers]) - scan(0)[result.target_inliers]
    assert len(gaps) > 10 and np.median(np.linalg.norm(gaps, axis=1)) < 1.5

    late = teaser.listen("teaser/registration", Registration, LATCHED)
    assert seconds(teaser.until(lambda: late)[0]) == 7.25
    assert (report["last_verdict"], report["certificate_status"]) == ("ok", "certified")
    proof = {item.key: item.value for item in result.details}
    assert proof["pose_certificate.status"] == report["pose_certificate_status"] == "certified"
    assert 0 < float(proof["pose_certificate.rotation_rad"]) <= np.radians(15)
    assert len(proof["pose_certificate.anchor"].split()) == 3
    assert float(report["certificate_gap"]) == pytest.approx(result.certificate.gap, rel=0.01)
    assert float(report["rate_hz"]) > 0 and 0 < float(report["latency_s"]) <= float(report["max_latency_s"])


def test_nearest_stamp_pairs_by_time_and_does_not_wait_for_ever(teaser):
    teaser.set(pairing="nearest_stamp", max_stamp_gap_s=0.2)
    teaser.send("target", cloud(scan(0), "a", at=100.0))
    teaser.send("target", cloud(scan(2), "b", at=100.1))
    assert_near(teaser.attempt("source", cloud(scan(1), at=100.03)), between(0, 1))
    assert_near(teaser.attempt("source", cloud(scan(1), at=100.12)), between(2, 1))  # no later target comes

    teaser.send("source", cloud(scan(1), at=101))
    teaser.send("target", cloud(scan(0), at=102))
    assert teaser.counts("unpaired", 1) and teaser.warns("for want of a target")
    assert teaser.counts("attempts", 2) and len(teaser.results) == 2


def test_zero_stamps_are_paired_and_go_on_tf_at_the_present_time(teaser):
    teaser.set(pairing="nearest_stamp")
    before = teaser.node.get_clock().now().nanoseconds / 1e9
    teaser.send("target", cloud(scan(0), "map", at=0))
    result = teaser.attempt("source", cloud(scan(1), at=0))
    assert result.target_header.frame_id == "map"
    assert_near(result, between(0, 1))
    assert seconds(teaser.until(teaser.edges)[0]) >= before


def test_previous_scan_chains_poses_over_a_bad_scan(teaser):
    teaser.set(pairing="previous_scan")
    teaser.send("source", cloud(scan(0)))
    teaser.begun()
    first = teaser.attempt("source", cloud(scan(1)))
    assert not teaser.attempt("source", cloud(scan(1, street=5))).accepted
    second = teaser.attempt("source", cloud(scan(2)))

    teaser.until(lambda: len(teaser.edges()) == 2)
    for place, result, edge in zip((1, 2), (first, second), teaser.edges(), strict=True):
        assert edge.header.frame_id == result.header.frame_id == f"{teaser.namespace}/teaser_origin"
        assert_near(edge, between(0, place))
        assert_near(result.pose, between(0, place))
        assert_near(result.source_in_target, between(place - 1, place))
    assert second.pose.covariance[0] > first.pose.covariance[0]


def test_a_broken_chain_is_diagnosed(teaser):
    teaser.set(pairing="previous_scan", chain_patience=1)
    teaser.send("source", cloud(scan(0, street=5)))
    teaser.begun()
    assert not teaser.attempt("source", cloud(scan(0))).accepted
    assert teaser.warns("chain of scans broke") and teaser.counts("chain_breaks", 1)
    assert_near(teaser.attempt("source", cloud(scan(1))), between(0, 1))


def test_correspondences_give_a_pose_and_their_inliers(teaser):
    problem = planted()
    result = teaser.attempt("correspondences", matches(*problem))
    assert result.accepted and result.certificate.status == "certified"
    assert list(result.inliers) == problem.inliers.tolist()
    assert result.certificate.clique_bound[0].max_inliers >= len(problem.inliers)
    assert np.isnan(result.evidence.overlap)
    (edge,) = teaser.until(teaser.edges)
    assert edge.header.frame_id == "world"
    assert_near(edge, problem.T_target_source, degrees=2, distance=0.03)


def test_a_scaled_result_is_reported_but_never_on_tf(teaser):
    teaser.set(estimate_scale=True)
    scaled = teaser.attempt("correspondences", matches(*planted(scale=2.0)))
    assert scaled.accepted and scaled.scale == pytest.approx(2, rel=0.02)
    assert teaser.warns("the scale is")

    teaser.send("target", cloud(scan(0), "map"))
    assert teaser.attempt("source", cloud(scan(1))).scale == 1
    teaser.until(lambda: teaser.edges() and teaser.poses)
    assert [message.header.frame_id for message in teaser.edges() + teaser.poses] == ["map", "map"]


def test_the_aligned_cloud_and_the_markers_lie_on_the_target(teaser):
    aligned = teaser.listen("teaser/aligned", PointCloud2)
    markers = teaser.listen("teaser/markers", MarkerArray)
    teaser.send("target", cloud(moved(PLACES[0], scan(0)), "map"))
    source = cloud(np.vstack([scan(1), [[np.nan, 0, 0], [0, 0, 0]]]), at=7)
    teaser.until(lambda: teaser.attempt("source", source) and aligned and markers)  # once we are discovered
    result = teaser.results[-1]

    points = np.frombuffer(aligned[0].data, np.float32).reshape(-1, 3)
    assert aligned[0].header == result.header
    assert np.allclose(points, moved(matrix(result), scan(1)), atol=1e-4)
    assert_near(result, PLACES[1])
    lines = markers[0].markers[0]
    ends = np.array([(end.x, end.y, end.z) for end in lines.points]).reshape(-1, 2, 3)
    assert lines.type == Marker.LINE_LIST and lines.header.frame_id == "map"
    assert len(ends) > 10 and np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).max() < 3


def test_two_namespaces_do_not_disturb_each_other(teaser, start):
    other = start(voxel_size=0.4).ready()
    for node, place in ((teaser, 0), (other, 2)):
        node.send("target", cloud(scan(place), "map"))
    ours, theirs = (node.attempt("source", cloud(scan(1))) for node in (teaser, other))

    assert (ours.voxel_size, theirs.voxel_size) == (0.5, 0.4)
    teaser.until(lambda: teaser.edges() and teaser.edges(other.child))
    assert_near(teaser.edges()[0], between(0, 1))
    assert_near(teaser.edges(other.child)[0], between(2, 1))
    assert len(teaser.results) == len(other.results) == len(teaser.edges()) == 1
    assert teaser.call("add_keyframe", id=1, cloud=cloud(scan(0))).success
    assert other.call("close_loop", query_id=1).reason == "unknown_keyframe"


def test_each_attempt_has_its_pose_certificate_and_a_refused_one_never_reads_certified(teaser):
    source, target, *_ = planted(count=60)
    result = teaser.attempt("correspondences", matches(source, target))
    (proof,) = teaser.until(lambda: teaser.proofs)
    assert (proof.status, proof.header, proof.child_frame_id) == ("certified", result.header, "object")
    assert proof.matches == 60 and proof.lower_bound <= proof.cost and 0 < proof.rotation_rad < 0.3
    assert np.allclose([proof.anchor[0].x], source[list(result.inliers), 0].mean(), atol=0.05)
    report = teaser.report()
    assert report["pose_certified"] == "true" and float(report["pose_certificate_age_s"]) >= 0

    halves = np.vstack([source[:30], source[30:] * [-1, -1, 1] + 3])
    result = teaser.attempt("correspondences", matches(source, halves))
    assert (result.reason, result.certificate.status) == ("ambiguous", "inconclusive")
    assert teaser.until(lambda: teaser.proofs[1:])[0].status == "not_requested"
    assert teaser.report()["pose_certified"] == "false"
