"""The store and its file. Finding loops is in test_loops.py."""

import contextlib
import json
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.spatial import cKDTree

from teaser_ros import InputError, Keyframes, simulation
from teaser_ros.cli.main import main
from teaser_ros.geometry import apply, inverse
from teaser_ros.simulation import pose

STREET = simulation.street()


def scan_at(place, **sensor):
    return simulation.scan(STREET, place, **({"beams": 16, "columns": 300} | sensor))


POINTS = scan_at(pose(0, 0, 1.8))


def query(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement).fetchall()


def test_a_reopened_file_gives_back_what_was_added_with_the_runs_apart(tmp_path):
    big, odometry = 2**63 + 5, pose(4e5, 5e6, 2, 30)
    with Keyframes(tmp_path / "a site?.db") as store:
        assert not store.add(big, POINTS, T_odom_sensor=odometry, run="måndag'", frame="lidar").replaced
        assert not store.add(big, POINTS[::3]).replaced
        assert store.add(big, POINTS[::2, :2], replace=True).replaced
    with Keyframes(tmp_path / "a site?.db") as store:
        assert (len(store), store.runs(), store.ids()) == (2, ["", "måndag'"], [big])
        kept, flat = store.get(big, run="måndag'"), store.get(big)
    assert np.abs(kept.points - POINTS).max() < 0.002 and np.allclose(kept.T_odom_sensor, odometry, 0, 1e-9)
    assert kept.frame == "lidar" and not kept.planar
    assert flat.planar and flat.T_odom_sensor is None and len(flat.points) == len(POINTS[::2])


def test_a_64_beam_keyframe_is_small_and_its_inliers_are_rows_of_the_given_cloud(tmp_path):
    places = pose(0, 0, 1.8), pose(3, 1, 1.8, 40)
    scans = [np.vstack([np.full((9, 3), np.nan), scan_at(at, beams=64, columns=2048)]) for at in places]
    with Keyframes(tmp_path / "site.db") as store:
        for id, points in enumerate(scans):
            store.add(id, points)
        result, kept = store.register(1, 0), store.get(0).points
    assert (tmp_path / "site.db").stat().st_size < 2 * 400_000
    assert cKDTree(kept).query(scans[0][9::50])[0].max() < 0.2
    assert result.accepted and result.evidence.dropped_rows == 18
    offsets = (
        apply(inverse(places[0]) @ places[1], scans[1][result.inliers]) - scans[0][result.target_inliers]
    )
    assert np.median(np.linalg.norm(offsets, axis=1)) < 2 * result.settings.voxel_size


@pytest.mark.parametrize("odometry", [None, np.eye(4)])
def test_georeferenced_clouds_without_a_viewpoint_can_be_stored_and_registered(odometry):
    store, utm = Keyframes(voxel_size=0.4), np.array([4e5, 5e6, 100])
    for id, place in enumerate((pose(0, 0, 1.8), pose(3, 0, 1.8))):
        store.add(id, apply(place, scan_at(place, columns=600)) + utm, T_odom_sensor=odometry)
    assert np.linalg.norm(apply(store.register(1, 0).T_target_source, utm) - utm) < 0.1


def test_an_id_that_is_only_in_other_runs_is_pointed_to():
    store = Keyframes()
    for id, run in ((1, "monday"), (1, "tuesday"), (2, "")):
        store.add(id, POINTS[::8], run=run)
    for id, run, said in (
        (
            1,
            "",
            "no keyframe 1 in the default run, but there is in run 'monday', run 'tuesday'; name its run",
        ),
        (2, "monday", "no keyframe 2 in run 'monday', but there is in the default run;"),
        (3, "monday", "no keyframe 3 of run 'monday'; add it first"),
    ):
        with pytest.raises(InputError, match=said) as error:
            store.find_loops(id, run=run)
        assert error.value.reason == "unknown_keyframe"


def test_the_least_recently_used_is_evicted_and_says_so():
    store = Keyframes()
    for id in (1, 2):
        store.add(id, POINTS)
    one = store.nbytes // 2
    store.get(1)
    assert store.add(3, POINTS, max_bytes=2.5 * one).evicted == [("", 2)]
    assert store.add(3, POINTS, max_bytes=2.5 * one) == (True, []) and store.nbytes == 2 * one
    for id, reason in ((2, "evicted_keyframe"), (4, "unknown_keyframe")):
        with pytest.raises(InputError) as error:
            store.find_loops(id)
        assert error.value.reason == reason
    assert store.remove([3, 8]) == [3] and store.remove() == [1] and store.nbytes == 0 and not store.runs()


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"id": -1}, "whole number"),
        ({"id": "7"}, "whole number"),
        ({"run": 3}, "printable text"),
        ({"points": POINTS.T}, "transpose"),
        ({"points": np.zeros((100, 3))}, "too few usable points"),
        ({"points": []}, "too few usable points"),
        ({"T_odom_sensor": pose(1, 2, 3).T}, "transposed"),
        ({"T_odom_sensor": np.full((4, 4), np.nan)}, "finite"),
        ({"gravity": [0, 0, 0]}, "gravity"),
        ({"voxel_sise": 1}, "voxel_size"),
    ],
)
def test_a_bad_keyframe_is_refused_and_replaces_nothing(arguments, said):
    store = Keyframes()
    store.add(1, POINTS[::8])
    with pytest.raises(InputError, match=said):
        store.add(**({"id": 1, "points": POINTS, "replace": True} | arguments))
    assert len(store) == 1 and len(store.get(1).points) == len(POINTS[::8])


@pytest.mark.parametrize(
    "other",
    [
        {"points": POINTS[1::8]},
        {"points": POINTS[::8] + 0.01},
        {"T_odom_sensor": pose(1, 2, 0, 31)},
        {"T_odom_sensor": None},
        {"gravity": [0, 0.1, -1]},
        {"viewpoint": [0, 0, 1]},
        {"frame": "camera"},
    ],
)
def test_a_restart_with_the_same_ids_overwrites_nothing_unless_it_asks_to(tmp_path, other):
    path = tmp_path / "site.db"
    first = {"points": POINTS[::8], "T_odom_sensor": pose(1, 2, 0, 30), "gravity": [0, 0, -9], "stamp_ns": 7}
    with Keyframes(path) as store:
        store.add(0, **first)
    before = query(path, "SELECT * FROM keyframes")
    with (
        Keyframes(path) as store,
        pytest.raises(InputError, match=f"differs in {next(iter(other))}") as error,
    ):
        store.add(0, **(first | other))
    assert error.value.reason == "id_in_use" and query(path, "SELECT * FROM keyframes") == before
    with Keyframes(path) as store:
        assert store.add(0, **(first | other), replace=True).replaced and len(store) == 1
    assert query(path, "SELECT * FROM keyframes") != before


def test_the_same_keyframe_again_keeps_its_loops(tmp_path):
    path, points = tmp_path / "site.db", scan_at(pose(3, 1, 1.8, 170), columns=600)
    with Keyframes(path) as store:
        store.add(0, scan_at(pose(0, 0, 1.8), columns=600), run="first")
        store.add(0, points)
        assert len(store.find_loops(0)) == 1
        store.add(0, points, stamp_ns=5)
        assert store.get(0).stamp_ns == 0
    assert query(path, "SELECT run, candidate_run FROM loops WHERE accepted") == [("", "first")]


def test_threads_may_add_and_search_at_once(tmp_path):
    def work(id):
        store.add(id, POINTS[id::8], run=str(id % 2))
        return store.find_loops(id, run=str(id % 2), among=[str(id % 2)])

    with Keyframes(tmp_path / "site.db") as store, ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(8))) == [[]] * 8
    with Keyframes(tmp_path / "site.db") as store:
        assert (store.ids("0"), store.ids("1")) == ([0, 2, 4, 6], [1, 3, 5, 7])


ADDING = """
import itertools, sys
import numpy as np
from teaser_ros.mapping.keyframes import Keyframes
store = Keyframes(sys.argv[1])
for id in itertools.count(len(store)):
    store.add(id, np.random.default_rng(id).normal(size=(200, 3)))
    print(id, flush=True)
"""


def test_a_killed_writer_loses_no_acknowledged_keyframe_and_keeps_others_out_until_then(tmp_path):
    path = tmp_path / "site.db"
    for delay_s in (0.013, 0.071):
        with subprocess.Popen([sys.executable, "-c", ADDING, path], stdout=subprocess.PIPE) as writer:
            try:
                last = writer.stdout.readline()
                with pytest.raises(InputError, match="another writer"):
                    Keyframes(path)
                time.sleep(delay_s)
            finally:
                writer.kill()
            last = int((last + writer.stdout.read()).split()[-1])
        with Keyframes(path) as store:
            assert store.ids() in (list(range(last + 1)), list(range(last + 2)))
            assert np.allclose(
                store.get(last).points, np.random.default_rng(last).normal(size=(200, 3)), 0, 1e-3
            )


def test_a_full_disk_loses_nothing_and_the_store_goes_on_when_there_is_room(tmp_path):
    with Keyframes(tmp_path / "site.db") as store:
        store.add(1, POINTS[::8])
        store._file._run("PRAGMA max_page_count = 1")  # SQLite then answers as it does to a full disk
        for id in (1, 2):
            with pytest.raises(InputError, match="disk is full"):
                store.add(id, POINTS, replace=True)
        assert store.ids() == [1] and len(store.get(1).points) == len(POINTS[::8])
        store._file._run("PRAGMA max_page_count = 100000")
        store.add(2, POINTS)
    with Keyframes(tmp_path / "site.db") as store:
        assert store.ids() == [1, 2]


def test_a_file_that_is_no_store_or_too_new_is_refused_and_left_as_it_was(tmp_path):
    (tmp_path / "notes.txt").write_text("Monday: drove round the yard.\n" * 50)
    query(tmp_path / "bag.db3", "CREATE TABLE topics (name TEXT)")
    Keyframes(tmp_path / "newer.db").close()
    query(tmp_path / "newer.db", "PRAGMA user_version = 2")
    (tmp_path / "cut.db").write_bytes((tmp_path / "newer.db").read_bytes()[:5000])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name, said in {
        "notes.txt": "not a keyframe store",
        "bag.db3": "not a keyframe store",
        "newer.db": "format version 2.*upgrade",
        "cut.db": "damaged",
        "nowhere/site.db": "folder exists",
    }.items():
        with pytest.raises(InputError, match=said):
            Keyframes(tmp_path / name)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_info_describes_a_store_that_is_in_use(tmp_path, capsys):
    with Keyframes(tmp_path / "site.db") as store:
        store.add(1, POINTS[::8], T_odom_sensor=np.eye(4), run="monday")
        store.add(2, POINTS[::8, :2], run="monday")
        assert main(["info", str(store.path)]) == main(["info", "--json", str(store.path)]) == 0
    *lines, facts = capsys.readouterr().out.splitlines()
    assert "2 keyframes, in format 1" in lines[0]
    assert "'monday': 2 keyframes (1 with odometry, 1 in 2D)" in lines[1]
    assert json.loads(facts)["runs"][0]["bytes"] == store.nbytes
