"""Inputs that break registration software, sent to the node, which must live on."""

import array
import json

import numpy as np
import pytest
from mapping.layouts import FAULTS, LAYOUTS, packed
from rclpy.serialization import deserialize_message
from ros.samples import assert_near, between, cloud, header, matches, matrix, moved, planted, scan
from sensor_msgs.msg import PointCloud2, PointField

from teaser_ros.io.bags import open_bag
from teaser_ros.io.pointcloud2 import decode_xyz
from teaser_ros.simulation import pose

PROBLEM = planted()
CLEAN = planted(3, outliers=0)
NOISE = np.random.default_rng(0).random((2, 100, 3))


def as_message(layout):
    fields = [PointField(**vars(field)) for field in layout.fields]
    values = {**vars(layout), "fields": fields, "data": array.array("B", bytes(layout.data))}
    return PointCloud2(**{**values, "header": header("lidar")})


def register(teaser, source, target):
    return teaser.call("register_clouds", source=source, target=target).result


def test_every_layout_gives_the_same_pose(teaser):
    points = scan(1)[: len(scan(1)) // 4 * 4]
    teaser.send("target", cloud(scan(0), "map"))
    expected = matrix(teaser.attempt("source", cloud(points)))
    assert np.abs(expected - between(0, 1)).max() < 0.15
    for name, layout in LAYOUTS.items():
        result = teaser.attempt("source", as_message(packed(points.tolist(), **layout)))
        assert np.allclose(matrix(result), expected, atol=1e-3), name


def test_a_malformed_cloud_is_named_wherever_it_is_sent_and_the_map_stays(teaser):
    teaser.send("target", cloud(scan(0), "map"))
    for named, fault in FAULTS.items():
        bad = as_message(packed(scan(1)[:12].tolist(), **fault))
        replies = [teaser.attempt(topic, bad) for topic in ("source", "target")]
        replies += [register(teaser, cloud(scan(1)), bad), teaser.call("add_keyframe", cloud=bad)]
        assert all(reply.reason == "invalid_input" and named in reply.message for reply in replies)
        assert [reply.message[:7] for reply in replies[:3]] == ["source:", "target:", "target:"]
    assert teaser.warns("invalid input on source") and not teaser.transforms
    assert_near(teaser.attempt("source", cloud(scan(1))), between(0, 1))


def test_real_drivers_messages_decode_and_register(teaser, data):
    expected = json.loads((data / "bags/expected.json").read_text())
    teaser.set(voxel_size=0, certifier="none")
    for name in ("luminar_mcap", "ouster_os1_mcap", "lidar_26byte_db3"):
        with open_bag(data / "bags/converted_ros2" / name) as bag:
            message = deserialize_message(bytes(next(bag.messages(bag.cloud_topics)).data), PointCloud2)
        known, points = expected[f"converted_ros2/{name}"]["clouds"][0], decode_xyz(message).astype(float)
        finite = points[np.isfinite(points).all(axis=1)]
        assert finite.mean(axis=0) == pytest.approx(known["centroid_of_finite"], abs=1e-6)

        truth = pose(1, 0.5, 0, yaw_deg=30)
        result = register(teaser, message, cloud(moved(truth, finite[finite.any(axis=1)])))
        assert_near(result, truth)
        assert result.evidence.dropped_rows == len(points) - known["finite_points"] + known["zero_points"]


@pytest.mark.parametrize(
    ("message", "named"),
    [
        (matches(PROBLEM.source, PROBLEM.target[:-1]), "(100, 3) and target (99, 3)"),
        (matches(*PROBLEM[:2], [0.1, 0.1]), "one per row"),
        *((matches(*PROBLEM[:2], bound), "noise_bound must be") for bound in (0, -1, np.nan)),
    ],
)
def test_malformed_correspondences_are_named(teaser, message, named):
    result = teaser.attempt("correspondences", message)
    assert result.reason == "invalid_input" and named in result.message
    assert teaser.attempt("correspondences", matches(*PROBLEM)).accepted


def test_limits_are_named(teaser):
    teaser.set(max_correspondences=99, max_points=1000)
    assert "max_correspondences = 99" in teaser.attempt("correspondences", matches(*PROBLEM)).message
    assert "max_points = 1,000" in teaser.attempt("source", cloud(scan(0))).message


def test_correspondences_without_an_answer_are_refused_and_stay_off_tf(teaser):
    line = np.outer(np.linspace(0, 1, 30), [1, 2, 3])
    spread = np.eye(3).repeat(2, axis=0) * np.arange(1, 7)[:, None]
    hopeless = {
        "none": matches([], []),
        "no two agree": matches(spread, 50 * spread),
        "only two agree": matches(spread, np.vstack([spread[:2], 50 * spread[2:]])),
        "noise": matches(*NOISE),
        "a line": matches(line, line + 1),
        "a mirror image": matches(NOISE[0], NOISE[0] * [1, 1, -1], 0.01),
        "a bound as large as the scene": matches(*CLEAN[:2], 5.0),
        "many on one": matches(NOISE[0], np.ones((100, 3))),
    }
    for name, message in hopeless.items():
        result = teaser.attempt("correspondences", message)
        assert not result.accepted and result.reason not in ("internal_error", "invalid_input"), name
        assert np.isfinite(matrix(result)).all() and result.scale > 0, name
    assert teaser.warns("the last registration was refused") and not teaser.transforms and not teaser.poses


def test_awkward_correspondences_are_solved(teaser):
    truth, flat = CLEAN.T_target_source, NOISE[0] * [1, 1, 0]
    for source in (NOISE[0][:3], NOISE[0][:8], flat):
        assert_near(
            teaser.attempt("correspondences", matches(source, moved(truth, source), 0.001)), truth, 1e-3, 1e-5
        )

    source, target = (np.vstack([[[np.nan, 0, np.inf]], rows, rows[:10]]) for rows in CLEAN[:2])
    result, again = (teaser.attempt("correspondences", matches(source, target)) for _ in range(2))
    assert result.accepted and (result.evidence.dropped_rows, result.evidence.repeated_rows) == (1, 10)
    assert 0 not in result.inliers and result.pose == again.pose
    assert_near(result, truth, distance=0.02)


def test_thirty_thousand_correspondences_are_solved(teaser):
    problem = planted(4, 30_000, 0.98)
    result = teaser.call("register_correspondences", correspondences=matches(*problem)).result
    assert result.accepted
    assert_near(result, problem.T_target_source, distance=0.02)


def test_units_distant_origins_and_stray_points_change_nothing(teaser):
    far, junk = pose(500_000, 5_400_000, 0), [[np.nan] * 3, [0, 0, 0], [1e7, 0, 0]]
    assert_near(register(teaser, cloud(np.vstack([junk, scan(1)])), cloud(scan(0))), between(0, 1))
    distant = moved(far, scan(0).astype(float))
    assert_near(register(teaser, cloud(scan(1)), cloud(distant, dtype="<f8")), far @ between(0, 1))
    assert any("float32" in text for text in register(teaser, cloud(scan(1)), cloud(distant)).warnings)

    teaser.set(voxel_size=500)
    in_millimetres = between(0, 1)
    in_millimetres[:3, 3] *= 1000
    assert_near(register(teaser, cloud(1000 * scan(1)), cloud(1000 * scan(0))), in_millimetres, distance=150)


@pytest.mark.parametrize(
    ("rows", "voxel_size", "reason"),
    [
        (0, 0.5, "too_few_points"),
        (0, 0, "too_few_points"),
        (4, 0.5, "too_few_points"),
        (None, 1e-4, "voxel_too_small"),
        (None, 200, "voxel_too_large"),
    ],
)
def test_a_hopeless_cloud_is_refused_with_its_reason_as_source_target_or_keyframe(
    teaser, rows, voxel_size, reason
):
    teaser.set(voxel_size=voxel_size)
    clouds, added = [cloud(scan(1)[:rows]), cloud(scan(0))], []
    for key, (source, target) in enumerate((clouds, clouds[::-1])):
        if key and reason == "too_few_points":
            assert teaser.attempt("target", target).reason == "invalid_input"
        else:
            teaser.send("target", target)
            assert teaser.attempt("source", source).reason == reason
        added.append(teaser.call("add_keyframe", id=key, cloud=source))
    if reason == "too_few_points":  # no other setting would make such a cloud of use, so it is not stored
        assert [(reply.success, reply.reason) for reply in added] == [(False, reason), (True, "ok")]
    else:
        assert all(reply.success for reply in added)
        assert teaser.call("close_loop", query_id=0, candidate_ids=[1]).results[0].result.reason == reason
    assert not teaser.transforms


def test_a_sparse_scan_against_a_dense_map_is_right_or_refused(teaser):
    teaser.send(
        "target", cloud(np.vstack([moved(between(0, place), scan(place)) for place in (0, 2, 3)]), "map")
    )
    results = [teaser.attempt("source", cloud(scan(1)[::step])) for step in (1, 7, 45)]
    assert results[0].accepted
    for result in filter(lambda result: result.accepted, results):
        assert_near(result, between(0, 1), degrees=2, distance=0.5)
