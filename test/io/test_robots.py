"""Which tree of frames belongs to a bag's scans, and where that tree must agree with tf2."""

import numpy as np
import pytest
from bag_messages import CLOUDS, ROS2

from teaser_ros import InputError
from teaser_ros.io.bags import open_bag
from teaser_ros.io.drives import Recording, bag_scans
from teaser_ros.io.sweeps import decode_sweep
from teaser_ros.io.tf_tree import TransformError, TransformTree

SECOND = 10**9


def scan(topic, frame="lidar"):
    cloud = ROS2.cloud(CLOUDS[0, :5])
    cloud.header = ROS2.header(11, frame)
    return topic, cloud


def driving(topic, start, parent="odom", child="base_link"):
    """At second 11 the robot is at x = start + 1."""
    if "odom" in topic:
        return [(topic, ROS2.odometry(10 + step, start + step)) for step in (0, 2)]
    return [(topic, ROS2.transform(10 + step, parent, child, start + step)) for step in (0, 2)]


def fixed(topic="/tf_static", parent="base_link", child="lidar", x=0.5):
    return topic, ROS2.transform(0, parent, child, x)


@pytest.fixture
def record(tmp_path_factory):
    def read(messages, topic="/scan", **options):
        with open_bag(ROS2.write(tmp_path_factory.mktemp("robots") / "bag", messages)) as bag:
            return Recording(bag, topic, **options)

    return read


def lidar_x(recording):
    frame = recording.odometry_frame("lidar")
    return frame and recording.tree.lookup(frame, "lidar", 11 * SECOND)[0, 3]


@pytest.mark.parametrize("name", ["tf", "odom"])
def test_each_of_two_robots_keeps_its_own_odometry(record, name):
    messages = [scan("/r1/front/scan"), scan("/r10/front/scan"), fixed(), fixed("/r10/tf_static", x=0.25)]
    messages += driving(f"/r1/{name}", 0) + driving(f"/r10/{name}", 30)
    assert lidar_x(record(messages, "/r1/front/scan")) == 1.5
    assert lidar_x(record(messages, "/r10/front/scan")) == 31.25
    assert lidar_x(record([*messages[:3], *messages[-2:]], "/r1/front/scan")) is None


def test_scans_outside_every_namespace_take_the_only_tree_or_ask(record):
    messages = [scan("/scan"), fixed(), *driving("/a/tf", 0)]
    assert lidar_x(record(messages)) == 1.5
    messages += driving("/b/tf", 30)
    with pytest.raises(InputError, match="--tf-topic: /a/tf, /b/tf"):
        record(messages)
    assert lidar_x(record(messages, tf_topic="b/tf")) == 31.5
    with pytest.raises(InputError, match="no TF topic /c/tf"):
        record(messages, tf_topic="/c/tf")


@pytest.mark.parametrize("topic", ["/tf", "/odom"])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_static_placeholder_does_not_freeze_the_odometry(record, topic, place):
    messages, placeholder = driving(topic, 7), fixed(parent="odom", child="base_link", x=0)
    messages.insert(place, placeholder)
    assert lidar_x(record([scan("/scan"), fixed(), *messages])) == 8.5
    assert lidar_x(record([scan("/scan"), fixed(), placeholder])) is None


def add(tree, parent, child, seconds, x, yaw=0.0, **options):
    tree.add(
        parent, child, round(seconds * SECOND), [x, 0, 0, 0, 0, np.sin(yaw / 2), np.cos(yaw / 2)], **options
    )


def test_a_frame_hangs_from_the_parent_that_it_was_given_last():
    tree = TransformTree()
    add(tree, "base", "arm", 0, 10, static=True)
    add(tree, "arm", "camera", 0, 5, static=True)
    add(tree, "base", "camera", 0, 2, static=True)
    assert tree.lookup("arm", "camera", 0)[0, 3] == -8
    add(tree, "base", "tool", 0, 3, static=True)
    for second in np.arange(10, 19, 0.5):
        add(tree, "arm" if 13 <= second < 16 else "base", "lidar", second, 1)
        add(tree, "odom" if second < 13 else "other_odom", "base", second, 4)
        add(tree, "arm", "tool", second, 1)
    assert [tree.lookup("base", "lidar", second * SECOND)[0, 3] for second in (11, 14, 17)] == [1, 11, 1]
    assert [tree.lookup("base", "tool", second * SECOND)[0, 3] for second in (5, 14)] == [3, 11]
    with pytest.raises(TransformError, match="joins 'odom' and 'base' at 14.000 s"):
        tree.lookup("odom", "base", 14 * SECOND)


def test_a_base_with_two_parents_at_once_stays_joined_to_both():
    tree = TransformTree()
    add(tree, "base_footprint", "base_link", 0, 1, static=True)
    for second in np.arange(10, 12, 0.1):
        add(tree, "odom", "base_link", second, second)
        add(tree, "map", "base_link", second + 0.01, 50)
    assert tree.lookup("odom", "base_footprint", 11_050_000_000)[0, 3] == pytest.approx(10.05)


@pytest.mark.parametrize(
    ("rate", "shift", "turn", "noise", "found"),
    [
        (30, 1.0, 0, 0, True),
        (2, 0.2, 0, 0.005, True),
        (47, 0, 0.2, 0, True),
        (30, 0, 0, 0, False),
        (30, 0, 0, 0.1, False),
    ],
)
def test_two_publishers_are_told_from_noise(rate, shift, turn, noise, found):
    tree, random = TransformTree(), np.random.default_rng(0)
    for seconds, x, yaw in ((np.arange(0, 20, 1 / 30), 0, 0), (np.arange(0.01, 20, 1 / rate), shift, turn)):
        for second, errors in zip(seconds[::-1], random.normal(0, noise, (len(seconds), 2)), strict=True):
            add(tree, "odom", "base", second / 5 + 100, second / 5 + x + errors[0], yaw + errors[1])
    assert tree.links[0].has_two_publishers() == found


def test_odometry_with_two_publishers_gives_way_to_an_odometry_topic(record):
    messages = [scan("/scan"), fixed()]
    for step in range(60):
        message = ROS2.transform(10 + step // 30, "odom", "base_link", step / 30 + step % 2)
        message.transforms[0].header.stamp.nanosec = step % 30 * SECOND // 30
        messages.append(("/tf", message))
    alone = record(messages)
    assert lidar_x(alone) is None and "two publishers" in alone.warnings[0]
    assert lidar_x(record(messages + driving("/odom", 7))) == 8.5


def test_clouds_in_the_odometrys_frame_are_moved_back_to_the_sensor(record):
    messages = [scan("/scan", "camera_init"), *driving("/tf", 7, "camera_init", "body")]
    recording = record(messages)
    sweep = recording.in_sensor_frame(decode_sweep(messages[0][1]))
    assert sweep.frame == "body" and np.allclose(sweep.points, CLOUDS[0, :5] - [8, 0, 0])
    messages += [fixed(parent="body"), fixed(parent="body", child="imu")]
    with pytest.raises(InputError, match="--sensor-frame: body, imu, lidar"):
        record(messages)
    assert record(messages, sensor_frame="lidar").sensor_frame == "lidar"
    assert not record([scan("/scan"), *driving("/tf", 7, "lidar", "person")]).sensor_frame


def test_every_nth_scan_keeps_its_index_and_no_target_is_skipped(tmp_path):
    with open_bag(ROS2.write(tmp_path / "bag", [scan("/a"), scan("/b")] * 3)) as bag:
        found = [(each.message.topic, each.index) for each in bag_scans(bag, ["/a", "/b"], 2)]
    assert found == [("/a", 0), ("/b", 0), ("/b", 1), ("/a", 2), ("/b", 2)]
