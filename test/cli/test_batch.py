"""`teaser batch`: scoring, resuming, and workers that die, locally and on a real Dask cluster."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from teaser_ros import information_for_g2o, register_clouds
from teaser_ros.cli.batching import cluster
from teaser_ros.cli.batching.pairs import read_pairs

RESULTS = "pairs.results.jsonl"


@pytest.fixture
def listed(drive, tmp_path, monkeypatch):
    """Writes pairs.json beside copies of the scans. A pair of numbers becomes an entry with its truth."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(drive.folder, tmp_path / "scans")

    def entry(source, target, **more):
        truth = None if source == "elsewhere" else drive.truth(source, target).tolist()
        names = {"source": f"{source}.npy", "target": f"{target}.npy"}
        return {**names, "voxel": 0.4, "T_target_source": truth, **more}

    def write(*pairs):
        entries = [entry(*pair) if isinstance(pair, tuple) else pair for pair in pairs]
        (tmp_path / "scans" / "pairs.json").write_text(json.dumps(entries))
        return "scans/pairs.json"

    write.entry = entry
    return write


def lines(path):
    return Path(path).read_text().split("\n")[:-1] if os.path.exists(path) else []


def records(path=RESULTS):
    return sorted(map(json.loads, lines(path)), key=lambda record: record["index"])


def test_scores_edges_and_bad_pairs(teaser, listed, drive, tmp_path):
    misled = listed.entry(2, 1, T_target_source=np.eye(4).tolist(), group="b")
    bad = [{"source": "gone.npy", "target": "0.npy"}, "nonsense", listed.entry(1, 0, voxel=-1)]
    pairs = listed(listed.entry(1, 0, group="a", source_id=70), *bad, misled, ("elsewhere", 0), (2, 0))
    ran = teaser("batch", pairs, "--json", "--g2o", "loops.g2o")
    counts = {"pairs": 7, "accepted": 3, "failed": 3, "true_pairs": 3, "right": 2, "accepted_right": 2}
    counts |= {"accepted_wrong": 1, "different_places": 1, "false_loops": 0}
    assert ran.status == 1 and counts.items() <= ran.json.items() and ran.json["groups"]["b"]["right"] == 0
    stored = records()
    assert [record["index"] for record in stored] == list(range(7)) and "gone.npy" in stored[1]["error"]
    assert sum(record.get("described", 0) for record in stored) == 4

    alone = register_clouds(drive.scans[1], drive.scans[0], voxel_size=0.4)
    assert stored[0]["T_target_source"] == alone.T_target_source.tolist()
    edges = [line.split() for line in lines("loops.g2o") if line.startswith("EDGE_SE3:QUAT")]
    assert [edge[1:3] for edge in edges] == [["71", "70"], ["70", "73"], ["71", "73"]]  # 72 is gone.npy
    numbers = np.array(edges[0][3:], float)
    np.testing.assert_allclose(numbers[:3], drive.truth(1, 0)[:3, 3], atol=0.2)
    np.testing.assert_allclose(Rotation.from_quat(numbers[3:7]).as_matrix(), alone.rotation, atol=1e-12)
    assert numbers[7:].tolist() == [x for i, row in enumerate(information_for_g2o(alone)) for x in row[i:]]
    graph, _ = pytest.importorskip("gtsam").readG2o("loops.g2o", True)
    assert graph.size() == 3 and graph.at(0).keys() == [71, 70]
    np.testing.assert_allclose(graph.at(0).measured().matrix(), alone.T_target_source, atol=1e-9)


def test_resuming_does_only_what_is_missing_or_stale(teaser, refused, listed, tmp_path):
    assert teaser("batch", listed((1, 0), (2, 1), (3, 2), (2, 0))).status == 0
    before, whole = records(), (tmp_path / RESULTS).read_bytes()
    assert "strictness = the default, not 2.0" in refused("batch", "scans/pairs.json", "--strictness", 2)
    assert (tmp_path / RESULTS).read_bytes() == whole

    (tmp_path / RESULTS).write_bytes(whole + b'{"format_version": 1, "ind')
    shutil.copy("scans/elsewhere.npy", "scans/3.npy")
    ran = teaser("batch", listed((0, 1), (3, 2), (2, 1), (1, 0)))
    assert "2 of 4 pairs are done" in ran.err and ran.out.startswith("4 pairs: 3 accepted")
    after = {(record["source"], record["target"]): record for record in map(json.loads, lines(RESULTS))}
    assert len(lines(RESULTS)) == 5 and not after["3.npy", "2.npy"]["accepted"]
    assert after["1.npy", "0.npy"] == before[0] | {"index": 3}
    assert after["2.npy", "0.npy"] == before[3] | {"index": None}

    assert teaser("batch", listed(), "--strictness", 2, "--restart").status == 0 and lines(RESULTS) == []


def test_without_a_voxel_size_clouds_are_still_described_once(teaser, listed, is_near, drive):
    steps = [(source, target) for source in range(4) for target in range(source)]
    teaser("batch", listed(*(listed.entry(*pair, voxel=None) for pair in steps)))
    needed = {
        (record[side], record["settings"]["voxel_size"])
        for record in records()
        for side in ("source", "target")
    }
    assert sum(record["described"] for record in records()) == len(needed) < 12
    assert is_near(records()[0]["T_target_source"], drive.truth(1, 0))


@pytest.mark.parametrize(
    ("content", "cause"),
    [("my notes", "left alone"), ('{"a": 1}\n', "left alone"), ('{"format_version": 2}\n', "later")],
)
def test_a_file_that_is_not_ours_is_left_alone(refused, listed, tmp_path, content, cause):
    (tmp_path / RESULTS).write_text(content)
    assert cause in refused("batch", listed((1, 0)))
    assert (tmp_path / RESULTS).read_text() == content


def test_wrong_requests(refused, listed, tmp_path):
    pairs = listed((1, 0), listed.entry(2, 0, source_id=1, target_id=1))
    assert "overwrite the input" in refused("batch", pairs, "--output", "scans/0.npy", "--restart")
    assert "overwrite the input" in refused("batch", pairs, "--g2o", pairs)
    assert "the id 1" in refused("batch", pairs, "--g2o", "a.g2o")
    assert "at least 1" in refused("batch", pairs, "--jobs", 0)
    (tmp_path / pairs).write_text('[\n{"source": }]')
    assert "line 2" in refused("batch", pairs)


def test_a_scheduler_that_does_not_answer(refused, listed, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "no Dask scheduler answers" in refused("batch", listed((1, 0)), "--scheduler", address)


def test_poses_are_certified_on_request(teaser, listed, tmp_path):
    output = tmp_path / "certified.jsonl"
    teaser("batch", listed((1, 0), ("elsewhere", 0)), "--output", output, "--pose-certificate", "accepted")
    stored = sorted(map(json.loads, output.read_text().splitlines()), key=lambda record: record["index"])
    assert [record["pose_certificate"]["status"] for record in stored] == ["certified", "not_requested"]


# Python runs this at the start of each child process. The first worker to open FILE renames FILE.hold, and
# waits until the test deletes that.
HOLDING = """
import os, sys, time

def wait_if_held(event, arguments):
    if event == "open":
        marker = f"{arguments[0]}.held_by.{os.getpid()}"
        try:
            os.rename(f"{arguments[0]}.hold", marker)
        except (OSError, ValueError):
            return
        while os.path.exists(marker):
            time.sleep(0.02)

sys.addaudithook(wait_if_held)
"""


@pytest.fixture
def gate(listed, environment, until, tmp_path, monkeypatch):
    """Stops a worker in the middle of a pair, so that a batch cannot end before the test has acted."""
    hook, scans = tmp_path / "hook", tmp_path / "scans"
    hook.mkdir()
    (hook / "sitecustomize.py").write_text(HOLDING)
    monkeypatch.setitem(environment, "PYTHONPATH", f"{hook}{os.pathsep}{environment['PYTHONPATH']}")

    def hold(name):
        (scans / f"{name}.hold").touch()

    def waiting_pid(name):
        return int(until(lambda: next(scans.glob(f"{name}.held_by.*"), None)).suffix[1:])

    def release():
        for marker in scans.glob("*.held_by.*"):
            marker.unlink()

    yield SimpleNamespace(hold=hold, waiting_pid=waiting_pid, release=release)
    release()


@pytest.fixture
def many(listed):
    return listed(*[(1, 0), (2, 1), (3, 2), ("elsewhere", 0)] * 10)


def assert_complete_and_equal_to_the_library(drive, stored):
    assert [record["index"] for record in stored] == list(range(40))
    for step in range(3):
        expected = register_clouds(drive.scans[step + 1], drive.scans[step], voxel_size=0.4).to_dict()
        for record in stored[step::4]:
            assert all(record[key] == expected[key] for key in ("T_target_source", "reason", "certificate"))
    assert not any(record["accepted"] or record["error"] for record in stored[3::4])


def worker_pid(record):
    return int(record["worker"].rpartition(":")[2])


def test_a_killed_worker_and_then_a_killed_batch(start, teaser, refused, many, gate, until, drive):
    gate.hold("elsewhere.npy")
    gate.hold("3.npy")
    batch = start("teaser", "batch", many, "--jobs", 2)
    survivor, victim = gate.waiting_pid("3.npy"), gate.waiting_pid("elsewhere.npy")
    assert victim != survivor
    os.kill(victim, signal.SIGKILL)
    assert "another batch" in refused("batch", many)
    until(lambda: len(lines(RESULTS)) == 39)  # all but the pair that the survivor holds
    batch.kill()
    batch.wait()
    gate.release()
    batch.communicate(timeout=120)  # the workers hold these pipes, so this also shows that they end
    kept = records()
    assert len(kept) == 39 and teaser("batch", many).status == 0
    assert all(record in records() for record in kept)
    assert_complete_and_equal_to_the_library(drive, records())


def test_a_worker_killed_on_a_dask_cluster(start, many, gate, until, drive, tmp_path):
    pytest.importorskip("distributed")
    dask, quiet = [sys.executable, "-m", "dask"], {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", "scheduler.json"]
    start(*dask, "scheduler", "--port", 0, *local, **quiet)
    workers = [
        start(*dask, "worker", "--no-nanny", "--nthreads", 2, "--local-directory", ".", *local, **quiet)
        for _ in range(2)
    ]
    until(
        lambda: "".join(Path("scheduler.json").read_text() for _ in tmp_path.glob("scheduler.json")).endswith(
            "}"
        )
    )
    address = json.loads((tmp_path / "scheduler.json").read_text())["address"]
    gate.hold("3.npy")
    batch = start("teaser", "batch", many, "--scheduler", address)
    until(lambda: len(lines(RESULTS)) == 39)  # the last pair can be done only by another worker
    pid = gate.waiting_pid("3.npy")
    next(worker for worker in workers if worker.pid == pid).kill()
    _, err = batch.communicate(timeout=300)
    assert batch.returncode == 0, err
    assert_complete_and_equal_to_the_library(drive, records())
    for worker in workers:
        assert sum(record["described"] for record in records() if worker_pid(record) == worker.pid) <= 5


def test_a_lost_scheduler_gets_one_line(start, listed, until, tmp_path):
    pytest.importorskip("distributed")
    local = ["--host", "127.0.0.1", "--port", 0, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = start(sys.executable, "-m", "dask", "scheduler", *local, "--scheduler-file", "s.json")
    until(lambda: "".join(path.read_text() for path in tmp_path.glob("s.json")).endswith("}"))
    address = json.loads(Path("s.json").read_text())["address"]
    batch = start("teaser", "batch", listed((1, 0)), "--scheduler", address)
    assert "waiting for a worker" in batch.stderr.readline()
    scheduler.kill()
    assert (
        batch.stderr.read()
        == "teaser: error: the scheduler went away; run the same command again to resume\n"
    )
    assert batch.wait() == 2


@pytest.mark.parametrize("text", ["my thesis\n", '{"format_version": 1, "source": {"topic": "/of_a_bag"}}\n'])
def test_restart_leaves_another_kind_of_file_alone(refused, listed, text):
    Path("notes.txt").write_text(text)
    assert "left alone" in refused("batch", listed((1, 0)), "--output", "notes.txt", "--restart")
    assert Path("notes.txt").read_text() == text


def test_columns_come_from_the_entry_or_the_flag(teaser, listed, drive):
    for name, scan in enumerate(drive.scans[:2]):
        np.save(f"scans/{name}.npy", np.column_stack([np.ones((len(scan), name + 1)), scan]))
    ran = teaser("batch", listed(listed.entry(1, 0, source_columns=[3, 4, 5])), "--columns", "t,x,y,z")
    assert ran.status == 0 and records()[0]["score"]["translation_error"] < 0.1
    assert "resuming" not in teaser("batch", listed((1, 0)), "--columns", "t,x,y,z").err


def test_a_lists_numbers_may_be_text(tmp_path):
    entry = {"source": "a.pcd", "target": "b.pcd", "voxel": "0.3", "source_id": "1120"}
    (tmp_path / "pairs.json").write_text(json.dumps([entry, entry | {"voxel": "fine"}]))
    right, wrong = read_pairs(str(tmp_path / "pairs.json"), None)
    assert (right.voxel_size, right.source.vertex, right.fault) == (0.3, 1120, None)
    assert "voxel must be" in wrong.fault
