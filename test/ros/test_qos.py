"""Whatever QoS a publisher has, its clouds arrive."""

from pathlib import Path
from xml.etree import ElementTree

from ament_index_python.packages import get_package_share_directory
from ros.harness import BEST_EFFORT, LATCHED, RELIABLE
from ros.samples import assert_near, between, cloud, scan
from sensor_msgs.msg import LaserScan

from examples.common import node_command

PROFILE = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")


def adopts(teaser, topic, qos):
    return teaser.until(lambda: teaser.reports[-1][f"{topic}_qos"] == qos)


def test_a_latched_map_and_a_best_effort_driver_are_received(teaser):
    teaser.publisher("target", LATCHED, matched=False).publish(cloud(scan(2), "latched"))
    assert adopts(teaser, "target", "reliable, latched") and teaser.counts("target_received", 1)
    driver = teaser.publisher("source", BEST_EFFORT)

    def arrived():  # best effort may lose one
        driver.publish(cloud(scan(1)))
        teaser.report()
        return teaser.count("source_received")

    teaser.until(arrived)
    assert teaser.result().header.frame_id == "latched"
    assert_near(teaser.result(), between(2, 1))
    teaser.until(
        lambda: teaser.count("attempts") + teaser.count("dropped") == teaser.count("source_received")
    )


def test_a_map_published_before_the_node_starts_is_received(start):
    teaser = start()
    teaser.publisher("target", LATCHED, matched=False).publish(cloud(scan(0), "map"))
    assert_near(teaser.ready().attempt("source", cloud(scan(1))), between(0, 1))


def test_the_qos_follows_publishers_as_they_come_and_go(teaser):
    latched = teaser.publisher("target", LATCHED)
    assert adopts(teaser, "target", "reliable, latched")
    plain = teaser.publisher("target", RELIABLE)
    assert adopts(teaser, "target", "reliable")
    lossy = teaser.publisher("target", BEST_EFFORT)
    assert adopts(teaser, "target", "best_effort")
    teaser.until(lambda: all(item.get_subscription_count() for item in (latched, plain, lossy)))
    teaser.drop(lossy)
    assert adopts(teaser, "target", "reliable")
    teaser.drop(plain)
    assert adopts(teaser, "target", "reliable, latched")


def test_a_latched_cloud_is_not_taken_twice_when_the_qos_changes(teaser):
    teaser.set(target_qos="reliable")
    publisher = teaser.publisher("target", LATCHED)
    publisher.publish(cloud(scan(0)[:10]))
    assert teaser.counts("target_received", 1)
    teaser.set(target_qos="auto")
    assert adopts(teaser, "target", "reliable, latched")
    publisher.publish(cloud(scan(0), "second"))
    teaser.until(lambda: teaser.count("target_received") >= 2)
    assert teaser.attempt("source", cloud(scan(1))).header.frame_id == "second"
    assert teaser.count("target_received") == 2


def test_a_latched_cloud_counts_again_when_a_new_publisher_sends_it(teaser):
    same = cloud(scan(0)[:10])
    for times in (1, 2):
        publisher = teaser.publisher("target", LATCHED, matched=False)
        publisher.publish(same)
        assert adopts(teaser, "target", "reliable, latched") and teaser.counts("target_received", times)
        teaser.drop(publisher)
        assert adopts(teaser, "target", "reliable")


def test_an_override_is_obeyed_and_a_publisher_that_it_shuts_out_is_diagnosed(teaser):
    teaser.set(source_qos="reliable", target_qos="best_effort")
    teaser.publisher("target", RELIABLE)
    driver = teaser.publisher("source", BEST_EFFORT, matched=False)
    assert teaser.warns("source_qos is reliable, which a publisher")
    assert adopts(teaser, "target", "best_effort")
    teaser.drop(driver)
    teaser.until(lambda: "which a publisher" not in teaser.reports[-1]["message"])


def test_a_silent_topic_is_diagnosed_by_its_full_name_until_it_speaks(teaser):
    teaser.set(silent_after_s=0.01, pairing="nearest_stamp")
    teaser.send("source", cloud(scan(0)[:10]))
    assert teaser.warns(f"nothing on /{teaser.namespace}/source")
    assert teaser.warns(f"nothing on /{teaser.namespace}/target")
    teaser.set(silent_after_s=0)
    assert "nothing on" not in teaser.report()["message"]


def test_a_topic_of_another_type_is_named_with_its_type(teaser):
    laser = teaser.publisher("source", kind=LaserScan, matched=False)
    assert teaser.warns("/source carries sensor_msgs/msg/LaserScan, not sensor_msgs/msg/PointCloud2")
    assert teaser.warns("localization.launch.py")
    teaser.drop(laser)
    teaser.until(lambda: "carries" not in teaser.reports[-1]["message"])


def test_swapped_topics_keep_their_own_qos(start):
    remaps = ["-r", "source:=target", "-r", "target:=source", "-r", "__ns:=/swapped"]
    command = [*node_command(diagnostics_rate_hz=20.0), *remaps]
    teaser = start(command=command, namespace="swapped")
    teaser.ready().publisher("target", BEST_EFFORT)
    assert adopts(teaser, "source", "best_effort") and teaser.report()["target_qos"] == "reliable"


def largest_segment(teaser):
    mapped = [line.split() for line in Path(f"/proc/{teaser.process.pid}/maps").read_text().splitlines()]
    segments = [Path(line[5]) for line in mapped if line[-1].startswith("/dev/shm/fast")]
    return max(segment.stat().st_size for segment in segments if segment.exists())


def test_the_profile_for_large_clouds_loads_and_leaves_the_network_to_ros(start):
    profile = Path(get_package_share_directory("teaser_ros"), "config", "fastdds_large_clouds.xml")
    for each in profile.parent.glob("fastdds_*.xml"):
        assert [item.text for item in ElementTree.parse(each).findall(".//{*}type")] == ["SHM"]
    assert not ElementTree.parse(profile).findall(".//{*}useBuiltinTransports")

    teaser = start(environment=dict.fromkeys(PROFILE, str(profile))).ready()
    assert teaser.call("register_clouds", source=cloud(scan(1)), target=cloud(scan(0))).result.accepted
    assert largest_segment(teaser) >= 32 * 2**20
