"""The node's certifying thread, which needs no ROS: when it proves a pose, and when it gives way."""

import queue
import threading

import numpy as np
import pytest

from teaser_ros import Settings, register_correspondences
from teaser_ros.geometry import apply
from teaser_ros.ros.certifying import Certifier, solve
from teaser_ros.ros.queues import Job, Worker, one_step
from teaser_ros.simulation import planted_matches, pose


@pytest.fixture
def node():
    faults, cancel = [], threading.Event()
    solver = Worker("solver", faults.append)
    certifier = Certifier(solver, cancel, faults.append)

    def answer(source, target, in_order=False, **settings):
        settings = Settings(noise_bound=0.1, timeout_s=300, **settings)
        solved, answers = (
            solve(register_correspondences, settings, cancel, source=source, target=target),
            queue.Queue(),
        )
        certifier.submit([solved], answers.put, 4, in_order=in_order)
        return answers.get(timeout=300)[0]

    yield answer, solver, certifier
    assert solver.close(60) and certifier.close(60) and faults == []


def test_accepted_poses_are_proved_unless_the_settings_say_otherwise(node):
    answer, _, certifier = node
    good, bad = (planted_matches(np.random.default_rng(0), 60, ratio)[:2] for ratio in (0.5, 1.0))
    assert answer(*good).pose_certificate.status == "certified"
    for result in (answer(*bad), answer(*good, certifier="none"), answer(*good, pose_certificate="never")):
        assert result.pose_certificate.status == "not_requested"
    alone = answer(*good, certifier="none", pose_certificate="accepted")
    assert (alone.pose_certificate.status, alone.certificate.status) == ("certified", "not_requested")
    counts = [certifier.values()[f"pose_certificates_{what}"] for what in ("made", "certified", "skipped")]
    assert counts == [2, 2, 0]


def test_the_pose_certificate_gives_way_to_a_backlog_and_the_rotations_does_not(node):
    answer, solver, certifier = node
    release = threading.Event()
    for _ in range(2):
        solver.offer("clouds", Job(one_step(release.wait), print))
    result = answer(*planted_matches(np.random.default_rng(0), 60, 0.5)[:2])
    release.set()
    assert result.accepted and result.certificate.status == "certified" and result.cut_short == ()
    assert result.pose_certificate.status == "inconclusive" and "skipped" in result.pose_certificate.detail
    assert (
        certifier.values()["pose_certificates_skipped"] == 1
        and certifier.values()["certificates_skipped"] == certifier.values()["pose_certificates_made"] == 0
    )


def test_a_late_rival_changes_a_reply_but_not_a_pose_that_is_already_out(node):
    rng = np.random.default_rng(0)
    source, errors = rng.uniform(-5, 5, (44, 3)), rng.normal(size=(44, 3))
    target = source + 0.085 * errors / np.linalg.norm(errors, axis=1, keepdims=True)
    target[30:] = apply(pose(1, 2, 3, yaw_deg=90), source[30:])
    reply = node[0](source, target)
    assert (reply.reason, reply.certificate.status) == ("ambiguous", "inconclusive")
    published = node[0](source, target, in_order=True)
    assert published.accepted and "a different one was found" in published.warnings[0]
