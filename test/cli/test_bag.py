"""`teaser bag` and `teaser info` on real and generated bags."""

import dataclasses
import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

VOXEL = ("--voxel-size", 0.4)


def tum_poses(path):
    rows = np.loadtxt(path, ndmin=2)
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_quat(rows[:, 4:]).as_matrix(), rows[:, 1:4]
    return rows[:, 0].tolist(), poses


def indices(ran):
    return [(record["source"]["index"], record["target"]["index"]) for record in ran.records]


def test_real_bags_give_their_counts_and_centroids(teaser, data):
    expected = json.loads((data / "bags" / "expected.json").read_text())
    assert len(expected) == 8
    for name, bag in expected.items():
        path = data / "bags" / name
        for given in [path, *path.glob("*.mcap"), *path.glob("*.db3")]:
            listed = teaser("bag", given, "--json").records
            assert listed == [{"topic": bag["clouds"][0]["topic"], "clouds": len(bag["clouds"])}]
            for ours, theirs in zip(teaser("info", given, "--json").records, bag["clouds"], strict=True):
                assert all(ours[key] == theirs[key] for key in ("topic", "finite_points", "zero_points"))
                assert ours["frame"] == theirs["frame_id"].lstrip("/")
                np.testing.assert_allclose(ours["centroid"], theirs["centroid_of_finite"], 0, 1e-6)


@pytest.mark.parametrize(("name", "storage"), [("a.bag", "MCAP"), ("a", "MCAP"), ("a", "SQLITE3")])
def test_a_chain_gives_the_true_trajectory(teaser, write_bag, drive, tmp_path, is_near, name, storage):
    bag = write_bag(
        tmp_path / name, [("/scan", 7.5 + i, scan) for i, scan in enumerate(drive.scans[:3])], storage
    )
    assert teaser("bag", bag).out == "/scan  3 clouds\n"
    ran = teaser("bag", bag, "--topic", "scan", *VOXEL, "--trajectory", "path.tum")
    assert ran.status == 0 and indices(ran) == [(1, 0), (2, 1)]
    assert is_near(ran.records[1]["T_target_source"], drive.truth(2, 1))
    times, poses = tum_poses("path.tum")
    assert times == [7.5, 8.5, 9.5] and all(is_near(poses[i], drive.truth(i, 0)) for i in range(3))
    np.testing.assert_allclose(ran.records[1]["T_fixed_source"], poses[2], atol=1e-9)


def test_pairing_by_stamp_and_by_latest_target(teaser, write_bag, drive, tmp_path, is_near):
    first, second, third, fourth = drive.scans
    clouds = [
        ("/a", 1.01, second),
        ("/b", 1.0, first),
        ("/a", 2.0, fourth),
        ("/b", 2.01, third),
        ("/a", 9, first),
    ]
    words = ["bag", write_bag(tmp_path / "a", clouds), "--source", "/a", "--target", "/b", *VOXEL]
    assert indices(teaser(*words)) == [(0, 0), (1, 0), (2, 1)]
    (tmp_path / "node.yaml").write_text("/**:\n  ros__parameters:\n    pairing: nearest_stamp\n")
    ran = teaser(*words, "--config", "node.yaml")
    assert indices(ran) == [(0, 0), (1, 1)] and "found no target: 1" in ran.err
    assert is_near(ran.records[1]["T_target_source"], drive.truth(3, 2))


def test_a_map_from_a_file_with_every_and_limit(teaser, write_bag, drive, tmp_path, is_near):
    bag = write_bag(tmp_path / "a", [("/scan", 1 + i, drive.scans[1 + i % 3]) for i in range(6)])
    options = ["--source", "/scan", "--every", "2", "--limit", "2", "--output", "out.jsonl"]
    ran = teaser("bag", bag, "--target-file", drive.folder / "0.npy", *options, *VOXEL)
    records = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert ran.out == "" and [record["source"]["index"] for record in records] == [0, 2]
    assert is_near(records[1]["T_target_source"], drive.truth(3, 0))


def test_bad_messages_and_other_places_do_not_stop_a_chain(teaser, write_bag, drive, tmp_path, is_near):
    def spoil(index, message):
        if index == 1:
            message.fields[2].name = "height"
        if index == 2:
            message.data = message.data[:-5]

    scans = [drive.scans[0]] * 3 + [drive.elsewhere, drive.scans[1]]
    bag = write_bag(tmp_path / "a", [("/scan", 1 + i, scan) for i, scan in enumerate(scans)], change=spoil)
    ran = teaser("bag", bag, "--source", "/scan", *VOXEL, "--trajectory", "path.tum")
    assert [record["accepted"] for record in ran.records] == [False, False, False, True]
    assert "no field 'z'" in ran.records[0]["error"] and "its header describes" in ran.records[1]["error"]
    times, poses = tum_poses("path.tum")
    assert times == [1, 5] and is_near(poses[1], drive.truth(1, 0))


def test_odd_layouts_are_decoded(teaser, write_bag, tmp_path):
    points = np.arange(12.0).reshape(4, 3)

    def repack(_, message):
        rows = np.zeros(
            2, [("points", [("z", ">f8"), ("pad", "V3"), ("y", ">f8"), ("x", ">f8")], 2), ("pad", "V5")]
        )
        for field, offset, column in zip(message.fields, (19, 11, 0), points.T, strict=True):
            field.datatype, field.offset = 8, offset
            rows["points"][field.name] = column.reshape(2, 2)
        message.fields.append(dataclasses.replace(message.fields[0], name="odd", datatype=99))
        message.height, message.width, message.point_step, message.row_step = 2, 2, 27, 59
        message.is_bigendian, message.data = True, np.frombuffer(rows.tobytes(), np.uint8)

    bag = write_bag(tmp_path / "a", [("/scan", 1, points)], change=repack)
    assert teaser("info", bag, "--json").json["centroid"] == [4.5, 5.5, 6.5]


@pytest.mark.parametrize(
    ("stamps", "pairs", "times"),
    [([5, 6, 1, 2], [(1, 0), (3, 2)], [5, 6, 1, 2]), ([0, 0], [(1, 0)], [100, 101])],
    ids=["time jumps back", "zero stamps"],
)
def test_odd_stamps(teaser, write_bag, drive, tmp_path, stamps, pairs, times):
    bag = write_bag(tmp_path / "a", [("/scan", *cloud) for cloud in zip(stamps, drive.scans, strict=False)])
    ran = teaser("bag", bag, "--source", "/scan", *VOXEL, "--trajectory", "path.tum")
    assert indices(ran) == pairs and tum_poses("path.tum")[0] == times
    assert ("went back" in ran.err) == (stamps[0] > 0)


def test_one_cloud_is_no_pair(teaser, write_bag, drive, tmp_path):
    ran = teaser("bag", write_bag(tmp_path / "a", [("/scan", 1, drive.scans[0])]), "--source", "/scan")
    assert (ran.status, ran.out) == (1, "") and "no pair" in ran.err


def test_an_mcap_without_any_index_is_streamed(teaser, write_bag, tmp_path):
    reader, writer = pytest.importorskip("mcap.reader"), pytest.importorskip("mcap.writer")
    bag = write_bag(tmp_path / "a", [("/scan", 1, np.ones((4, 3)))] * 2)
    with next(bag.glob("*.mcap")).open("rb") as old, open("bare.mcap", "wb") as new:
        bare = writer.Writer(
            new, use_chunking=False, use_statistics=False, repeat_channels=False, repeat_schemas=False
        )
        bare.start()
        channel = bare.register_channel(
            "/scan", "cdr", bare.register_schema("sensor_msgs/msg/PointCloud2", "", b"")
        )
        for _, _, message in reader.make_reader(old).iter_messages():
            bare.add_message(channel, message.log_time, message.data, message.log_time)
        bare.finish()
    assert [cloud["points"] for cloud in teaser("info", "bare.mcap", "--json").records] == [4, 4]


@pytest.mark.parametrize(("name", "storage"), [("a.bag", "MCAP"), ("a", "SQLITE3")])
def test_a_truncated_bag_gets_one_line(refused, write_bag, drive, tmp_path, name, storage):
    bag = write_bag(tmp_path / name, [("/scan", 1, drive.scans[0])] * 3, storage)
    file = bag if bag.is_file() else next(bag.glob("a*"))
    file.write_bytes(file.read_bytes()[:300_000])
    for path in (bag, file):
        assert "truncated" in refused("bag", path, "--source", "/scan", "--output", "out.jsonl")
    assert list(tmp_path.iterdir()) == [bag]


def test_a_truncated_mcap_is_registered_up_to_the_cut(teaser, write_bag, drive, tmp_path):
    bag = write_bag(tmp_path / "a", [("/scan", second, drive.scans[0]) for second in (1, 2, 3)])
    (bag / "a.mcap").write_bytes((bag / "a.mcap").read_bytes()[: 30 * len(drive.scans[0])])  # 2.5 clouds
    ran = teaser("bag", bag, "--source", "/scan")
    assert (ran.status, len(ran.records)) == (0, 1) and "a.mcap is truncated" in ran.err


def test_wrong_requests(refused, write_bag, tmp_path):
    bag = write_bag(tmp_path / "a", [("/scan", 1, np.ones((4, 3)))])
    assert "its cloud topics are: /scan" in refused("bag", bag, "--source", "/scam")
    assert "--target TOPIC" in refused("bag", bag, "--source", "/scan", "--pairing", "nearest_stamp")
    assert "overwrite the input" in refused(
        "bag", bag, "--source", "/scan", "--output", bag / "metadata.yaml"
    )
    assert "no .mcap or .db3 file" in refused("bag", tmp_path)
    assert "No such file" in refused("bag", "gone.mcap")
    assert "teaser bag" in refused("register", next(bag.glob("*.mcap")), "b.pcd")
