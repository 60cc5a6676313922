"""Bags as recorders leave them, and their transforms."""

import contextlib
import sqlite3

import numpy as np
import pytest
from bag_messages import CLOUD, CLOUDS, ROS1, ROS2
from scipy.spatial.transform import Rotation

from teaser_ros import InputError
from teaser_ros.io.bags import is_bag, open_bag
from teaser_ros.io.sweeps import decode_sweep
from teaser_ros.io.tf import read_transforms
from teaser_ros.io.tf_tree import TransformError, TransformTree

mcap = pytest.importorskip("mcap.writer")

SCANS = [("/points", ROS2.cloud(points)) for points in CLOUDS]


def clouds_in(path, warning=None):
    assert is_bag(path)
    with open_bag(path) as bag:
        clouds = [decode_sweep(message.decode()).points for message in bag.messages(bag.cloud_topics)]
        assert sum(bag.cloud_topics.values()) == len(clouds)
        assert any(warning in text for text in bag.warnings) if warning else not bag.warnings
    return clouds


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_metadata_cannot_hide_the_clouds(tmp_path, storage):
    (tmp_path / "run #1 %20?").mkdir()
    bag = ROS2.write(tmp_path / "a", SCANS, storage).rename(tmp_path / "run #1 %20?" / "a")
    metadata, text = bag / "metadata.yaml", (bag / "metadata.yaml").read_text()
    for old, new in (
        (f"storage_identifier: {storage.lower()}", 'storage_identifier: ""'),
        ("offered_qos_profiles: ''", 'offered_qos_profiles: "- reliability: 2"'),
        ("- a.", "- renamed."),
        (text, ""),
    ):
        assert old in text
        metadata.write_text(text.replace(old, new))
        assert np.array_equal(clouds_in(bag), CLOUDS)
    metadata.unlink()
    assert np.array_equal(clouds_in(bag), CLOUDS)


def test_the_files_of_a_split_bag_come_in_the_order_of_their_numbers(tmp_path):
    (tmp_path / "bag").mkdir()
    for number, scan in zip((2, 9, 10), SCANS, strict=True):
        (ROS2.write(tmp_path / f"{number}", [scan]) / f"{number}.mcap").rename(
            tmp_path / f"bag/a_{number}.mcap"
        )
    (tmp_path / "bag/a_11.mcap").touch()
    assert np.array_equal(clouds_in(tmp_path / "bag", "a_11.mcap is missing or empty"), CLOUDS)


def test_an_unrelated_topic_of_unknown_encoding(tmp_path):
    bag = ROS2.write(tmp_path / "a", [*SCANS, ("/feedback", ROS2.odometry(1, 0))], "SQLITE3")
    with contextlib.closing(sqlite3.connect(bag / "a.db3")) as database, database:
        database.execute("UPDATE message_definitions SET encoding = 'unknown' WHERE topic_type LIKE 'nav%'")
    assert np.array_equal(clouds_in(bag), CLOUDS)


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("compression", ["FILE", "MESSAGE"])
def test_a_compressed_bag_and_its_lone_file(tmp_path, storage, compression):
    bag = ROS2.write(tmp_path / "a", SCANS, storage, compression)
    for path in (bag, next(bag.glob("a.*"))):
        assert np.array_equal(clouds_in(path), CLOUDS)


@pytest.mark.parametrize("style", ["NONE", "ZSTD", "LZ4", "unchunked"])
def test_a_truncated_mcap_gives_the_clouds_before_the_cut(tmp_path, style):
    with open(tmp_path / "a.mcap", "wb") as stream:
        options = (
            {"use_chunking": False} if style == "unchunked" else {"compression": mcap.CompressionType[style]}
        )
        writer = mcap.Writer(stream, **options)
        writer.start()
        channel = writer.register_channel("/points", "cdr", writer.register_schema(CLOUD, "ros2msg", b""))
        writer.register_channel(
            "/feedback", "cdr", writer.register_schema("a/action/B_Feedback", "unknown", b"")
        )
        for time, (_, message) in enumerate(SCANS):
            writer.add_message(channel, time, bytes(ROS2.store.serialize_cdr(message, CLOUD)), time)
        writer.finish()
    assert np.array_equal(clouds_in(tmp_path / "a.mcap"), CLOUDS)
    whole = (tmp_path / "a.mcap").read_bytes()
    for size, count in (
        (len(whole) - 9, 3),
        (len(whole) * 9 // 10, 2),
        (len(whole) * 6 // 10, 1),
        (70, 0),
        (8, 0),
    ):
        (tmp_path / "a.mcap").write_bytes(whole[:size])
        clouds = clouds_in(tmp_path / "a.mcap", "a.mcap is truncated")
        assert len(clouds) == count and all(map(np.array_equal, clouds, CLOUDS))


def test_a_bag_without_clouds_lists_what_it_has(tmp_path):
    with open_bag(ROS2.write(tmp_path / "a", [("/odom", ROS2.odometry(1, 0))])) as bag:
        with pytest.raises(InputError, match=r"its topics are: /odom \(1 of nav_msgs/msg/Odometry\)"):
            bag.check_has_clouds()
        with pytest.raises(InputError, match="it is a nav_msgs/msg/Odometry"):
            bag.topic("odom")


@pytest.mark.parametrize("ros", [ROS1, ROS2], ids=["ROS 1", "ROS 2"])
def test_livox_and_laser_topics(tmp_path, ros):
    points = [ros.new(f"{ros.livox}/CustomPoint", i * 10**7, i, 2, 3, 9, 0, 0) for i in range(3)]
    livox = ros.new(f"{ros.livox}/CustomMsg", ros.header(5), 4_900_000_000, 3, 0, np.zeros(3, "u1"), points)
    laser = ros.new(
        "sensor_msgs/LaserScan", ros.header(5), 0, 1, 1, 0.25, 1, 0, 9, np.float32([4, 9]), np.float32([])
    )
    with open_bag(ros.write(tmp_path / "a.bag", [("/livox", livox), ("/scan", laser)])) as bag:
        assert (bag.cloud_topics, bag.topic("scan")) == ({"/livox": 1}, "/scan")
        first, second = (
            decode_sweep(item.decode(), attributes=True) for item in bag.messages(bag.sweep_topics)
        )
    assert first.points.tolist() == [[0, 2, 3], [1, 2, 3], [2, 2, 3]]
    assert first.attributes["intensity"].tolist() == [9] * 3
    np.testing.assert_allclose(first.times, [-0.1, -0.09, -0.08])
    assert (second.points[0].tolist(), second.times.tolist()) == ([4, 0, 0], [0, 0.25])


@pytest.mark.parametrize("ros", [ROS1, ROS2], ids=["ROS 1", "ROS 2"])
def test_a_laser_with_several_echoes_gives_the_first(tmp_path, ros):
    beams = [ros.new("sensor_msgs/LaserEcho", np.float32(echoes)) for echoes in ([4, 6], [], [2])]
    laser = ros.new(
        "sensor_msgs/MultiEchoLaserScan", ros.header(5), 0, 3, np.pi / 2, 0, 1, 0, 9, beams, beams
    )
    with open_bag(ros.write(tmp_path / "a.bag", [("/echoes", laser)])) as bag:
        (sweep,) = (decode_sweep(item.decode(), attributes=True) for item in bag.messages(bag.cloud_topics))
    np.testing.assert_allclose(sweep.points, [[4, 0, 0], [np.nan] * 3, [-2, 0, 0]], atol=1e-6)
    np.testing.assert_equal(sweep.attributes["intensity"], [4, np.nan, 2])


@pytest.mark.parametrize("ros", [ROS1, ROS2], ids=["ROS 1", "ROS 2"])
def test_transforms_are_chained_and_interpolated(tmp_path, ros):
    messages = [
        ("/tf", ros.transform(12, "/odom", "/base_link", 4, np.radians(-170))),  # out of order
        ("/tf", ros.transform(10, "odom", "base_link", 0, np.radians(170))),
        ("/tf", ros.transform(11, "odom", "base_link", np.nan)),
        *[("/tf", ros.transform(second, "map", "odom", second)) for second in (10, 12)],
        *[("/wheels", ros.odometry(second, 10 * second)) for second in (10, 12)],
        ("/tf_static", ros.transform(99, "base_link", "lidar", 0.5)),
    ]
    with open_bag(ros.write(tmp_path / "a.bag", messages)) as bag:
        tree, wheels = read_transforms(bag), read_transforms(bag, "wheels")
        with pytest.raises(InputError, match="its odometry topics are: /wheels"):
            read_transforms(bag, "/odom")
    assert tree.odometry_frame("/lidar") == "odom" and "not finite" in tree.warnings[0]
    expected = [[-1, 0, 0, 1.5], [0, -1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(tree.lookup("odom", "lidar", 11 * 10**9), expected, atol=1e-12)
    np.testing.assert_allclose(tree.lookup("lidar", "map", 11 * 10**9)[:3, 3], [12.5, 0, 0], atol=1e-12)
    assert wheels.lookup("odom", "lidar", 11 * 10**9)[0, 3] == 110.5
    with pytest.raises(TransformError, match="known from 10.000 to 12.000 s, not at 13.000"):
        tree.lookup("odom", "lidar", 13 * 10**9)
    with pytest.raises(TransformError, match="frames are: base_link, lidar, map, odom"):
        tree.lookup("odom", "camera", 11 * 10**9)


def test_odometry_fills_in_where_tf_has_none(tmp_path):
    fixed = [("/tf", ROS2.transform(second, "base_link", "lidar", 0.5)) for second in (1, 2)]
    with open_bag(ROS2.write(tmp_path / "a", fixed)) as bag:
        assert read_transforms(bag).odometry_frame("lidar") is None
    moving = [("/odom", ROS2.odometry(second, second)) for second in (10, 12)]
    with open_bag(ROS2.write(tmp_path / "b", fixed + moving)) as bag:
        tree = read_transforms(bag)
    assert tree.lookup(tree.odometry_frame("lidar"), "lidar", 11 * 10**9)[0, 3] == 11.5


def test_gaps_and_repeated_times_are_not_interpolated():
    tree = TransformTree()
    for second in (100, 101, 130, 131, 140, 132):
        tree.add("odom", "base", second * 10**9, [second, 0, 0, *Rotation.identity().as_quat()])
    assert tree.lookup("odom", "base", 100_500_000_000)[0, 3] == 100.5
    for second, cause in ((120, "a gap of 29.0 s"), (135, "time goes back")):
        with pytest.raises(TransformError, match=cause):
            tree.lookup("odom", "base", second * 10**9)


def test_a_real_robot_s_tf_agrees_with_its_odometry_topic(data):
    with open_bag(data / "laser" / "pioneer.bag") as bag:
        assert bag.cloud_topics == {"/base_scan": 958}
        sweep = decode_sweep(list(bag.messages(["/base_scan"]))[500].decode())
        trees = read_transforms(bag), read_transforms(bag, "/odom")
    poses = [tree.lookup(tree.odometry_frame(sweep.frame), sweep.frame, sweep.stamp_ns) for tree in trees]
    np.testing.assert_allclose(*poses, atol=0.02)
    assert np.linalg.norm(poses[0][:2, 3]) > 1
