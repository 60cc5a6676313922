"""More work than the node can do, work that fails, and being stopped in the middle of it."""

import signal

import pytest
from ros.harness import PATIENCE_S
from ros.samples import cloud, matches, planted, scan, seconds

PROBLEM = planted()


def test_the_newest_cloud_wins_and_drops_are_counted_while_callbacks_go_on(teaser):
    teaser.send("target", cloud(scan(0), "map"))
    with teaser.gate("solve") as reached:
        teaser.send("source", cloud(scan(1), at=1))
        reached()
        for at in (2, 3, 4):
            teaser.send("source", cloud(scan(1), at=at))
        teaser.set(strictness=1.1)  # answered in the middle of a solve
        assert teaser.counts("dropped", 2) and not teaser.results
    assert [seconds(teaser.result(index)) for index in (0, 1)] == [1, 4]


def test_lossless_queues_up_to_its_memory_and_reports_the_overflow(teaser):
    teaser.set(lossless=True, max_queue_mb=2.5 * scan(1).nbytes / 1e6)
    teaser.send("target", cloud(scan(0), "map"))
    with teaser.gate("solve") as reached:
        teaser.send("source", cloud(scan(1), at=1))
        reached()
        for at in (2, 3):
            teaser.send("source", cloud(scan(1), at=at))
        assert teaser.report()["waiting"] == "2" and teaser.count("dropped") == 0
        teaser.send("source", cloud(scan(1), at=4))
        assert teaser.counts("overflowed", 1) and teaser.warns("overflowed max_queue_mb")
    assert [seconds(teaser.result(index)) for index in range(3)] == [1, 3, 4]


@pytest.mark.parametrize(("lossless", "reported"), [(False, [50, 10]), (True, [50, 51, 10])])
def test_poses_from_before_a_jump_in_time_stay_off_tf(teaser, lossless, reported):
    teaser.set(lossless=lossless)
    teaser.send("target", cloud(scan(0), "map"))
    with teaser.gate("solve") as reached:
        teaser.send("source", cloud(scan(1), at=50))
        reached()
        for at in (51, 10):
            teaser.send("source", cloud(scan(1), at=at))
    assert [seconds(teaser.result(index)) for index in range(len(reported))] == reported
    assert [seconds(edge) for edge in teaser.until(teaser.edges)] == [10]


def test_every_call_of_a_burst_is_answered_and_those_beyond_the_queue_at_once(teaser):
    teaser.set(max_waiting_calls=3)
    request = {"correspondences": matches(*PROBLEM)}
    with teaser.gate("solve") as reached:
        calls = [teaser.ask("register_correspondences", **request)]
        reached()
        calls += [teaser.ask("register_correspondences", **request) for _ in range(30)]
        assert {teaser.answer(call).result.reason for call in calls[4:]} == {"busy"}
        turned_away = teaser.call("close_loop", query_id=1, candidate_ids=[2])
        assert turned_away.reason == turned_away.results[0].result.reason == "busy"
        assert teaser.call("add_keyframe", id=1).reason == teaser.call("remove_keyframes").reason == "busy"
        assert not any(call.done() for call in calls[:4])
    assert all(teaser.answer(call).result.accepted for call in calls[:4])
    assert teaser.counts("busy_calls", 30)


def test_inputs_and_calls_take_turns_even_between_the_candidates_of_one_call(teaser):
    teaser.set(lossless=True)
    for key in range(4):
        teaser.call("add_keyframe", id=key, cloud=cloud(scan(key)))
    with teaser.gate("solve") as reached:
        teaser.send("correspondences", matches(*PROBLEM))
        reached()
        for _ in range(3):
            teaser.send("correspondences", matches(*PROBLEM))
        call = teaser.ask("close_loop", query_id=0, candidate_ids=[1, 2, 3])
        assert teaser.counts("calls", 5)
    assert teaser.result(3).accepted and teaser.answer(call).success
    solved = (teaser.folder / "solve.log").read_text().split()[-7:]
    assert solved == ["register_correspondences", "register_clouds"] * 3 + ["register_correspondences"]


def test_a_slow_certificate_delays_neither_the_pose_nor_the_next_input(teaser):
    teaser.set(max_waiting_certificates=1, lossless=True)
    with teaser.gate("certify"):
        for at in (1, 2, 3):
            teaser.send("correspondences", matches(*PROBLEM, at=at))
        teaser.until(lambda: len(teaser.edges()) == len(teaser.poses) == 3)
        reply = teaser.call("register_correspondences", correspondences=matches(*PROBLEM)).result
        assert reply.accepted and reply.certificate.status == "inconclusive"
        assert "max_waiting_certificates" in reply.certificate.detail and not teaser.results
    teaser.result(2)
    reports = [(seconds(result), result.certificate.status) for result in teaser.results]
    assert reports == [(1, "certified"), (2, "certified"), (3, "inconclusive")]


def test_no_exception_ends_a_worker(teaser):
    with teaser.gate("solve", "raise"):
        assert teaser.attempt("correspondences", matches(*PROBLEM)).reason == "internal_error"
        reply = teaser.call("register_correspondences", correspondences=matches(*PROBLEM)).result
        assert (reply.reason, reply.message) == ("internal_error", "ZeroDivisionError: planted")
    with teaser.gate("certify", "raise"):
        result = teaser.attempt("correspondences", matches(*PROBLEM))
        assert result.accepted and result.certificate.status == "inconclusive"
    assert teaser.attempt("correspondences", matches(*PROBLEM)).certificate.status == "certified"
    assert teaser.counts("faults", 3)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_a_solve_ends_the_node_quietly_and_callers_are_told(start, number):
    teaser = start(gated=True).ready()
    with teaser.gate("solve") as reached:
        calls = [
            teaser.ask("register_clouds", source=cloud(scan(1)), target=cloud(scan(0))) for _ in range(2)
        ]
        reached()
        teaser.counts("calls", 2)
        said = teaser.log
        teaser.process.send_signal(number)
        assert teaser.process.wait(PATIENCE_S) == 0
    assert teaser.log == said
    teaser.until(lambda: all(call.done() for call in calls), while_alive=False)
    assert [call.result().result.reason for call in calls] == ["cancelled"] * 2


def test_a_solve_that_ignores_the_signal_holds_neither_the_node_nor_its_caller(start):
    teaser = start(gated=True).ready()
    with teaser.gate("solve", "deaf") as reached:
        call = teaser.ask("register_correspondences", correspondences=matches(*PROBLEM))
        reached()
        teaser.process.terminate()
        assert teaser.process.wait(PATIENCE_S) == 0
    teaser.until(call.done, while_alive=False)
    assert call.result().result.reason == "cancelled" and "Traceback" not in teaser.log
