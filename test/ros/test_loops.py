"""find_loops, runs and the keyframe file, through the node's services."""

import subprocess

import numpy as np
from diagnostic_msgs.msg import KeyValue
from ros.harness import parameters
from ros.samples import PLACES, assert_near, between, cloud, scan
from scipy.spatial.transform import Rotation

from examples.common import node_command


def add(teaser, key, place, street=0, **options):
    listed = [KeyValue(key=name, value=value) for name, value in options.items()]
    return teaser.call("add_keyframe", id=key, cloud=cloud(scan(place, street), f"key{key}"), options=listed)


def odometry(place):
    return " ".join(map(str, [*PLACES[place][:3, 3], *Rotation.from_matrix(PLACES[place][:3, :3]).as_quat()]))


def test_two_robots_keep_their_ids_apart_and_find_each_other(teaser):
    assert add(teaser, 1, 0, run="alpha", odometry=odometry(0)).success
    assert add(teaser, 1, 0, street=5, run="beta").success
    assert add(teaser, 1, 1).stored_keyframes == 3
    assert add(teaser, 2**40, 3, street=5, run="beta").success
    listed = [(run.name, list(run.ids)) for run in teaser.call("list_keyframes").runs]
    assert listed == [("", [1]), ("alpha", [1]), ("beta", [1, 2**40])]
    assert teaser.call("remove_from_run", run="beta", ids=[2**40]).success

    (loop,) = teaser.call("find_loops", query_id=1).loops
    assert (loop.candidate_id, loop.candidate_run, loop.result.accepted) == (1, "alpha", True)
    assert_near(loop.result, between(0, 1))
    assert np.linalg.eigvalsh(np.reshape(loop.result.information_g2o, (6, 6))).min() > 1
    assert 0 < np.diag(np.reshape(loop.result.covariance_gtsam, (6, 6))).max() < 0.1
    refused = teaser.call("find_loops", query_id=1, among=["beta"], include_refused=True)
    assert refused.success and [loop.result.accepted for loop in refused.loops] == [False]

    named = teaser.call(
        "close_loop", query_id=1, candidate_ids=[1], settings=parameters(candidate_run="alpha")
    )
    assert_near(named.results[0].result, between(0, 1))
    assert list(teaser.call("remove_from_run", run="alpha", all=True).removed_ids) == [1]
    assert not teaser.call("find_loops", query_id=1).loops


def test_each_mistake_gets_its_own_answer(teaser):
    first, second = add(teaser, 1, 0), add(teaser, 1, 1, replace="true")
    restarted = add(teaser, 1, 0)
    assert (restarted.success, restarted.reason, restarted.stored_keyframes) == (False, "id_in_use", 1)
    assert add(teaser, 1, 1).success
    assert "true or false" in add(teaser, 1, 0, replace="yes").message
    assert [[(item.key, item.value) for item in reply.details] for reply in (first, second)] == [
        [("replaced", "false")],
        [("replaced", "true")],
    ]
    assert "x y z qx qy qz qw" in add(teaser, 2, 0, odometry="1 2 3").message
    assert "unit quaternion" in add(teaser, 2, 0, odometry="1 2 3 0 0 0 0").message
    assert teaser.call("find_loops", query_id=2).reason == "unknown_keyframe"
    assert "no run 'alhpa'" in teaser.call("find_loops", query_id=1, among=["alhpa"]).message
    add(teaser, 1, 0, run="alpha")
    assert teaser.call("find_loops", query_id=1, settings=parameters(timeout_s=1e-9)).reason == "timeout"

    assert teaser.call("close_loop", query_id=1).reason == "no_candidates"
    too_many = teaser.call("close_loop", query_id=1, candidate_ids=list(range(50_000)))
    assert not too_many.success and "1,000" in too_many.message and not too_many.results
    moved = teaser.call("set_parameters_atomically", parameters=parameters(keyframe_file="other.db")).result
    assert not moved.successful and "restart" in moved.reason


def test_keyframes_in_a_file_outlive_a_killed_node_and_keep_a_second_node_out(start, tmp_path):
    path = str(tmp_path / "site.db")
    first = start(keyframe_file=path, max_keyframe_mb=0.001).ready()
    assert add(first, 7, 0, run="monday").success
    second = subprocess.run(node_command(keyframe_file=path), capture_output=True, text=True, timeout=300)
    assert second.returncode == 2 and "another writer" in second.stderr
    first.process.kill()
    first.process.wait()

    restarted = start(keyframe_file=path).ready()
    assert add(restarted, 7, 1, run="tuesday").stored_keyframes == 2
    (loop,) = restarted.call("find_loops", query_id=7, run="tuesday").loops
    assert (loop.candidate_run, loop.result.header.frame_id) == ("monday", "key7")
    assert_near(loop.result, between(0, 1))
