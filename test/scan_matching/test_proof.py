"""The certificate of a scan in a map, on scenes whose rivals are planted."""

import functools

import numpy as np
import pytest

from benchmarks.map_soundness import breaks
from teaser_ros import Budget, Keyframes, Localizer, register_clouds, simulation
from teaser_ros.geometry import apply, pose_error
from teaser_ros.simulation import pose

TRUTH = pose(1, 0.5, 1.0, 30)


def see(place, scene=None, **sensor):
    return simulation.scan(
        scene or simulation.street(), place, **{"beams": 16, "columns": 300, "reach": 25} | sensor
    )


@functools.cache
def site():
    return np.vstack(
        [apply(pose(x, 0, 1.8), see(pose(x, 0, 1.8), beams=32, reach=30)) for x in range(-30, 31, 6)]
    )


@functools.cache
def localizer():
    return Localizer(site())


def test_no_planted_rival_breaks_the_bound(backend):
    broken, tight = np.sum([breaks(seed) for seed in range(0, 400 if backend == "numba" else 80, 10)], axis=0)
    assert broken == 0 and tight > 0


def test_the_true_pose_is_certified_and_a_wrong_one_or_another_streets_scan_is_not():
    proof = localizer().certify(see(TRUTH), TRUTH)
    assert proof.status == "certified" and proof.translation <= 1.5 and proof.lower_bound > proof.cost
    assert "yaw in the map" in proof.covers
    for points, at in ((see(TRUTH), pose(2.5, 0, 0) @ TRUTH), (see(TRUTH, simulation.street(4)), TRUTH)):
        assert localizer().certify(points, at).status == "inconclusive"


@pytest.mark.parametrize("copy", [pose(130.37, 7.1, 0, 77), pose(0, 0, 31.36)], ids=["turned", "raised"])
def test_a_map_that_holds_the_place_twice_names_the_rival(copy):
    twice = Localizer(np.vstack([site(), apply(copy, site()[::3])]), voxel_size=localizer().voxel_size)
    proof = twice.certify(see(TRUTH), TRUTH)
    assert (
        proof.status == "inconclusive" and np.less(pose_error(proof.better_pose, copy @ TRUTH), (3, 1)).all()
    )


def test_a_proof_that_runs_out_of_work_or_time_is_not_certified():
    assert "ran out" in Localizer(site(), pose_certificate_work=1000).certify(see(TRUTH), TRUTH).detail
    assert localizer().certify(see(TRUTH), TRUTH, budget=Budget(1e-9)).status == "timed_out"


def test_a_fix_a_registration_and_a_loop_carry_their_proofs():
    localizer().reset()
    fixes = [localizer().update(see(TRUTH, seed=k), TRUTH, stamp_s=k / 2) for k in range(2)]
    assert [(fix.certificate.status, fix.certificate_age_s) for fix in fixes] == [
        ("certified", 0),
        ("certified", 0.5),
    ]
    assert register_clouds(see(TRUTH), site(), timeout_s=100).pose_certificate.status == "certified"
    store = Keyframes(timeout_s=100)
    for run, place in (("first", pose(0, 0, 1.8)), ("second", TRUTH)):
        store.add(0, see(place, beams=32, columns=600), T_odom_sensor=place, run=run)
    (loop,) = store.find_loops(0, run="second")
    assert (
        loop.result.pose_certificate.status == "certified" and "submap" in loop.result.pose_certificate.covers
    )
