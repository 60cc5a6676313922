"""The TF tree stays valid, and odometry is corrected as REP 105 asks."""

import numpy as np
import pytest
from ros.harness import LATCHED
from ros.samples import (
    PLACES,
    assert_near,
    between,
    cloud,
    edge,
    header,
    matches,
    matrix,
    moved,
    planted,
    point,
    scan,
    seconds,
)
from rosgraph_msgs.msg import Clock
from teaser_ros_interfaces.msg import Hints
from tf2_msgs.msg import TFMessage

from teaser_ros.simulation import pose

T_MAP_ODOM = pose(3, -2, 0.1, yaw_deg=25)
T_BASE_LIDAR = pose(0.5, 0, 1.2, yaw_deg=90)


def broadcast(teaser, *edges, static=False):
    """A static edge lasts as long as the node, so each test names frames of its own."""
    publisher = teaser.publisher("/tf_static", LATCHED, TFMessage) if static else teaser.tf_publisher()
    before = teaser.count("transforms_received")
    publisher.publish(TFMessage(transforms=list(edges)))
    assert teaser.counts("transforms_received", before + len(edges))


def odometry(teaser, name, at):
    """Only halfway between its two samples does the odometry agree with T_MAP_ODOM and the scan's place."""
    T_odom_base = np.linalg.inv(T_MAP_ODOM) @ between(0, 1) @ np.linalg.inv(T_BASE_LIDAR)
    broadcast(teaser, edge(f"{name}_base", f"{name}_lidar", T_BASE_LIDAR, 0), static=True)
    samples = [
        edge(f"{name}_odom", f"{name}_base", pose(5 * side, 0, 0) @ T_odom_base, at + side)
        for side in (-1, 1)
    ]
    broadcast(teaser, *samples)


class SimulatedClock:
    def __init__(self, teaser):
        teaser.set(use_sim_time=True)
        self.teaser, self.publisher = teaser, teaser.publisher("/clock", kind=Clock)

    def set(self, at):
        stamp = header("", at).stamp

        def arrived():  # the node listens with best effort
            self.publisher.publish(Clock(clock=stamp))
            return self.teaser.report()["stamp"] == stamp

        self.teaser.until(arrived)
        self.teaser.report()  # by then the timers that were due have run


@pytest.mark.parametrize(("source", "target"), [("lidar", "lidar"), ("/lidar", "/map")])
def test_equal_frames_and_leading_slashes_give_a_valid_edge(teaser, source, target):
    teaser.send("target", cloud(scan(0), target))
    assert teaser.attempt("source", cloud(scan(1), source)).source_header.frame_id == "lidar"
    (sent,) = teaser.until(teaser.edges)
    assert sent.header.frame_id == target.lstrip("/")
    assert len(teaser.transforms) == 1  # so the source's own frame keeps whatever parent it has


def test_the_child_can_be_named_and_tf_can_be_off(teaser):
    teaser.set(publish_tf=False, child_frame="/part")
    assert teaser.attempt("correspondences", matches(*planted(), at=1)).child_frame_id == "object"
    teaser.set(publish_tf=True)
    for at in (2, 3):  # the second time, the node has heard its own edge
        teaser.attempt("correspondences", matches(*planted(), at=at))
    teaser.until(lambda: len(teaser.poses) == 3 and len(teaser.transforms) >= 2)
    assert [(sent.child_frame_id, seconds(sent)) for sent in teaser.transforms] == [("part", 2), ("part", 3)]


@pytest.mark.parametrize(
    ("child", "parent", "objection"),
    [
        ("mounted", "world", "already gives it the parent 'mast'"),
        ("mast", "mounted", "close a loop"),
        ("world", "world", "its own parent"),
        ("free", "", "no frame_id"),
    ],
)
def test_an_edge_that_would_break_the_tree_is_withheld(teaser, child, parent, objection):
    teaser.set(child_frame=child)
    broadcast(teaser, edge("mast", "mounted", np.eye(4), 0), static=True)
    assert teaser.attempt("correspondences", matches(*planted(), frame=parent)).accepted
    assert teaser.warns(objection)
    assert teaser.until(lambda: teaser.poses) and not teaser.edges(child)


def test_a_parent_that_is_no_longer_published_does_not_count(teaser):
    teaser.set(child_frame="adopted")
    broadcast(teaser, edge("gone", "adopted", np.eye(4), 50))
    teaser.attempt("correspondences", matches(*planted(), at=51))
    assert teaser.warns("the parent 'gone'")
    teaser.attempt("correspondences", matches(*planted(), at=70))
    teaser.until(lambda: len(teaser.edges("adopted")) > 1)
    assert [seconds(sent) for sent in teaser.edges("adopted")] == [50, 70]


def test_the_correction_is_looked_up_at_the_stamp_republished_ahead_and_goes_stale(teaser):
    teaser.set(correct_odometry=True, odom_frame="a_odom", transform_tolerance_s=0.5, stale_after_s=5)
    clock = SimulatedClock(teaser)
    clock.set(201)
    odometry(teaser, "a", at=200)
    teaser.send("target", cloud(scan(0), "map"))
    assert not teaser.attempt("source", cloud(scan(1, street=5), "a_lidar", at=200)).accepted
    clock.set(202)
    assert teaser.warns("no correction of the odometry yet") and not teaser.edges("a_odom")

    assert teaser.attempt("source", cloud(scan(1), "a_lidar", at=200)).child_frame_id == "a_lidar"
    for at in (203, 204):
        clock.set(at)
    teaser.until(lambda: len(teaser.edges("a_odom")) >= 2)
    assert [seconds(sent) for sent in teaser.edges("a_odom")] == [203.5, 204.5]
    for sent in teaser.edges("a_odom"):
        assert sent.header.frame_id == "map"
        assert_near(sent, T_MAP_ODOM)
    assert not teaser.edges() and "correction" not in teaser.report()["message"]

    assert teaser.attempt("source", cloud(scan(2), "a_lidar", at=204)).accepted  # beyond the odometry
    assert teaser.warns("TF lookup of 'a_lidar' in 'a_odom' failed") and teaser.count("failed_lookups") == 1
    clock.set(210)
    assert teaser.fails("stale: 8 s old") and seconds(teaser.edges("a_odom")[-1]) == 204.5
    assert_near(teaser.edges("a_odom")[-1], T_MAP_ODOM)


def test_a_clock_that_goes_back_clears_the_correction_and_the_buffer_but_not_the_map(teaser):
    teaser.set(correct_odometry=True, odom_frame="b_odom")
    clock = SimulatedClock(teaser)
    clock.set(500)
    odometry(teaser, "b", at=500)
    teaser.send("target", cloud(scan(0), "map"))
    teaser.attempt("source", cloud(scan(1), "b_lidar", at=500))
    clock.set(501)
    teaser.until(lambda: teaser.edges("b_odom"))

    clock.set(100)
    clock.set(101)
    assert teaser.warns("no correction of the odometry yet")
    odometry(teaser, "b", at=100)  # an uncleared buffer would ignore this as too old
    teaser.attempt("source", cloud(scan(1), "b_lidar", at=100))
    clock.set(102)
    teaser.until(lambda: len(teaser.edges("b_odom")) >= 2)
    assert [seconds(sent) for sent in teaser.edges("b_odom")] == pytest.approx([501.2, 102.2])
    assert_near(teaser.edges("b_odom")[1], T_MAP_ODOM)
    assert teaser.count("time_jumps") == 1


def test_gravity_from_tf_confines_the_rotation_to_yaw(teaser):
    teaser.set(gravity_frame="level", refine=False)
    T_level_tilted = pose(0, 0, 0, pitch_deg=20)
    broadcast(teaser, edge("level", "tilted", T_level_tilted, 0), static=True)
    teaser.send("target", cloud(scan(0), "level"))
    result = teaser.attempt("source", cloud(moved(np.linalg.inv(T_level_tilted), scan(1)), "tilted"))
    assert_near(result, between(0, 1) @ T_level_tilted, degrees=2, distance=0.5)
    assert np.allclose((matrix(result) @ np.linalg.inv(T_level_tilted))[2, :3], [0, 0, 1], atol=1e-6)


def test_the_viewpoint_from_tf_is_the_one_that_a_caller_would_give(teaser):
    teaser.set(sensor_frame="eye")
    T_yard_eye = pose(300, -200, 0) @ PLACES[1]
    broadcast(teaser, edge("yard", "eye", T_yard_eye, 0), static=True)
    source, target = cloud(moved(T_yard_eye, scan(1)), "yard"), cloud(scan(0), "map")
    teaser.send("target", target)
    heard = teaser.attempt("source", source)

    hints = Hints(source_viewpoint=[point(T_yard_eye[:3, 3])])
    told = teaser.call("register_clouds", source=source, target=target, hints=hints).result
    blind = teaser.call("register_clouds", source=source, target=target).result
    assert heard.accepted and heard.inliers == told.inliers != blind.inliers
