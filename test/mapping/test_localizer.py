"""A generated robot in generated maps, where the truth is exact."""

import functools
import json
import time

import numpy as np
import pytest

from teaser_ros import InputError, Localizer, prepare_cloud, register_clouds, simulation
from teaser_ros.geometry import apply, inverse, pose_error
from teaser_ros.mapping.occupancy import draw_grid
from teaser_ros.simulation import pose

STREET, OFFICE = simulation.street(length=120), simulation.office()
T_ODOM_WORLD = pose(40, -7, 2, 130)
LASER = {"beams": 1, "elevation_deg": (0, 0), "columns": 360, "sigma": 0.01}


def see(scene, T_world_sensor, **sensor):
    return simulation.scan(scene, T_world_sensor, **{"beams": 16, "columns": 300, "reach": 35} | sensor)


def mapped(scene, xs, **sensor):
    return np.vstack(
        [apply(pose(x, 0, 1.8), see(scene, pose(x, 0, 1.8), **{"beams": 32} | sensor)) for x in xs]
    )


@functools.cache
def street_map():
    return mapped(STREET, range(-56, 57, 4))


@functools.cache
def street_localizer():
    return Localizer(street_map())


@pytest.fixture
def localizer():
    street_localizer().reset()
    return street_localizer()


def hall_of_bays():
    hall = simulation.room(120, 8, 4)
    for x in range(-57, 58, 6):
        hall.add_box(x, 3.5, 0, [1, 1, 4])
        hall.add_box(x + 2, -3.5, 0, [1.5, 1, 1.5])
    return hall


def assert_at(fix, truth, distance=0.1):
    degrees, metres = pose_error(fix.T_map_sensor, truth)
    assert fix.accepted and fix.state == "tracking", fix.message
    assert degrees < 1 and metres < distance


def test_it_finds_itself_and_then_tracks_on_drifting_odometry(backend):
    localizer = Localizer(mapped(STREET, range(-16, 17, 4)))
    for step in range(4):
        truth = pose(step, 1, 1.5, 100 + 10 * step, 4)
        odometry = T_ODOM_WORLD @ pose(0.1 * step, 0, 0, step) @ truth
        assert_at(fix := localizer.update(see(STREET, truth), odometry), truth)
    assert 0 < np.sqrt(fix.covariance.diagonal()).max() < 0.05
    assert json.loads(json.dumps(fix.to_dict(), allow_nan=False))["reason"] == "ok"


def test_without_odometry_it_finds_gravity_and_keeps_up_with_a_fast_car(localizer):
    for x in (-20, -17, -13.5, -10):
        truth = pose(x, 0.5, 1.5, 5, 15)
        assert_at(localizer.update(see(STREET, truth)), truth)


def test_the_map_and_the_odometry_may_both_be_in_the_frame_of_a_pitched_sensor():
    truth, T_map_world = pose(2, 1, 1.5, 30, 42), inverse(pose(-9, 0, 1.5, 0, 42))
    localizer = Localizer(apply(T_map_world, mapped(STREET, range(-16, 17, 4))))
    assert_at(
        localizer.update(see(STREET, truth, beams=48, elevation_deg=(-10, 55)), np.eye(4)),
        T_map_world @ truth,
    )


def test_a_map_may_be_upside_down():
    hung, truth = np.diag([1.0, -1, -1, 1]), pose(2, 1, 1.5, 30)
    localizer = Localizer(apply(hung, mapped(STREET, range(-16, 17, 4))))
    assert_at(localizer.update(see(STREET, truth), truth), hung @ truth)


def test_a_kidnap_is_never_answered_with_the_old_pose(localizer):
    for step in range(2):
        assert_at(localizer.update(see(STREET, pose(step, 0, 1.5)), pose(step, 0, 0)), pose(step, 0, 1.5))
    truths = [pose(30 - step, 1, 1.5, 180) for step in range(4)]
    fixes = [localizer.update(see(STREET, truth), pose(2 + step, 0, 0)) for step, truth in enumerate(truths)]
    for fix, truth in zip(fixes, truths, strict=True):
        if fix.accepted or fix is fixes[-1]:
            assert_at(fix, truth)


def test_a_kidnap_along_a_street_of_long_walls_is_noticed():
    street = simulation.street(3, 80)
    for side in (-1, 1):
        street.add_box(0, 9 * side, 0, [80, 0.3, 2.2])
    localizer = Localizer(mapped(street, range(-24, 25, 4)))
    assert_at(localizer.update(see(street, pose(0, 0, 1.5)), np.eye(4)), pose(0, 0, 1.5))
    for x in range(5):
        fix = localizer.update(see(street, pose(9 + x, 0, 1.5)), pose(x, 0, 0))
        assert fix.state == "lost" or fix.T_map_sensor[0, 3] == pytest.approx(9 + x, abs=0.1)
    assert fix.accepted


def test_scans_of_another_street_are_refused_with_the_test_that_failed(localizer):
    for x in range(2):
        fix = localizer.update(see(simulation.street(5), pose(x, 0, 1.5)), pose(x, 0, 0))
        assert (fix.accepted, fix.state) == (False, "searching") and "are needed" in fix.message


def test_an_empty_scan_is_refused_and_loses_nothing(localizer):
    localizer.reset(pose(0.4, 0.3, 0, 10))
    assert_at(localizer.update(see(STREET, pose(0, 0, 1.5)), pose(0, 0, 0)), pose(0, 0, 1.5))
    for empty in (np.zeros((0, 3)), np.full((50, 3), np.nan)):
        assert localizer.update(empty, pose(1, 0, 0)).reason == "too_few_points"
    assert_at(localizer.update(see(STREET, pose(2, 0, 1.5)), pose(2, 0, 0)), pose(2, 0, 1.5))


def test_a_sensor_that_was_blocked_for_a_while_resumes_among_equal_bays():
    localizer = Localizer(mapped(hall_of_bays(), range(-30, 1, 2), reach=12))
    localizer.reset(pose(-15, 0, 1.2))
    clear, blocked = (
        see(scene, pose(-15, 0, 1.2), reach=8) for scene in (hall_of_bays(), simulation.room(33, 2, 2))
    )
    fixes = [localizer.update(scan, np.eye(4)) for scan in (clear, *[blocked] * 4, clear)]
    assert [fix.accepted for fix in fixes[1:-1]] == [False] * 4 and fixes[-2].state == "lost"
    assert_at(fixes[-1], pose(-15, 0, 1.2))


def test_a_wrong_initial_pose_gives_way_to_the_search(localizer):
    localizer.reset(pose(-40, 0, 1.5))
    fixes = [localizer.update(see(STREET, pose(20 + x, 0, 1.5)), pose(x, 0, 0)) for x in range(3)]
    for x, fix in enumerate(fixes):
        assert_at(fix, pose(20 + x, 0, 1.5))


def test_a_search_in_the_background_is_brought_forward_by_the_motion_since():
    localizer = Localizer(mapped(STREET, range(-16, 17, 4)), background=True)
    assert not localizer.update(see(STREET, pose(0, 0, 1.5)), pose(0, 0, 0)).accepted
    scan, deadline = see(STREET, pose(2, 0, 1.5, 20)), time.monotonic() + 120
    while not (fix := localizer.update(scan, pose(2, 0, 0, 20))).accepted and time.monotonic() < deadline:
        time.sleep(0.1)
    localizer.close()
    assert_at(fix, pose(2, 0, 1.5, 20))


def test_in_a_corridor_it_corrects_what_the_walls_hold_and_doubts_the_rest():
    corridor = simulation.corridor()
    localizer = Localizer(mapped(corridor, range(-10, 31, 2), reach=10, elevation_deg=(-60, 60)))
    localizer.reset(pose(0, 0, 1.2), 0.01 * np.eye(6))
    scan = functools.partial(see, corridor, reach=8, elevation_deg=(-30, 30))
    fixes = [localizer.update(scan(pose(x, 0, 1.2), seed=x), pose(1.02 * x, 0.05 * x, 0)) for x in range(10)]
    assert all(fix.accepted and len(fix.free_directions) == 1 for fix in fixes)
    assert fixes[-1].T_map_sensor[:3, 3] == pytest.approx([1.02 * 9, 0, 1.2], abs=0.05)
    along, across = np.sqrt([fix.covariance.diagonal()[:2] for fix in fixes]).T
    assert (np.diff(along) > 0).all() and along[-1] > 0.18 and across.max() < 0.02
    assert localizer.update(scan(pose(10, 0, 1.2))).reason == "degenerate"  # with no odometry


def test_equal_bays_give_rivals_and_no_fix_until_the_view_tells_them_apart():
    hall = hall_of_bays()
    hall.add_box(22, -2, 0, [3, 2, 3], 30)
    hall.add_box(20, 2.4, 0, [2, 1.5, 2.5], -20)
    localizer = Localizer(mapped(hall, range(-30, 41, 2), reach=12))
    fixes = {x: localizer.update(see(hall, pose(x, 0, 1.2), reach=8), pose(x, 0, 0)) for x in range(6, 22, 3)}
    assert all(fixes[x].reason == "ambiguous" and fixes[x].alternatives for x in (6, 9))
    assert_at(fixes[21], pose(21, 0, 1.2))


@pytest.mark.parametrize("kind", ["grid", "points"])
def test_a_flat_map_means_planar_motion(kind):
    poses = [pose(x, 0, 0.4) for x in np.arange(-3, 3.1, 0.5)]
    grid = draw_grid([see(OFFICE, each, **LASER) for each in poses], poses)
    localizer = Localizer(grid if kind == "grid" else grid.points()[:, :2])
    for step in range(3):
        truth = pose(0.4 * step, 0.3, 0.4, 40 * step)
        fix = localizer.update(see(OFFICE, truth, **LASER)[:, :2], pose(0.45 * step, 0, 0, 45 * step))
    assert_at(fix, pose(0, 0, -0.4) @ truth, 0.05)


def test_a_low_3d_sensor_in_a_flat_map_ignores_the_floor():
    poses, truth = [pose(x, 0, 0.2) for x in range(-3, 4)], pose(-2, 0.2, 0.2, 40)
    localizer = Localizer(draw_grid([see(OFFICE, each, **LASER) for each in poses], poses))
    localizer.reset(truth)
    assert_at(localizer.update(see(OFFICE, truth, elevation_deg=(-15, 15)), truth), truth, 0.05)


def test_a_sweep_in_motion_is_placed_at_its_stamp(localizer):
    def moving(time_s):
        return pose(0, -30, 0) @ pose(0, 0, 0, -30 * time_s) @ pose(0, 30, 1.5)  # 16 m/s on an arc

    times = np.linspace(0, 0.1, 12, endpoint=False)
    for stamp_s in (0.0, 0.1, 0.2):
        whole = [see(STREET, moving(stamp_s + time_s)) for time_s in times]
        parts = [
            part[np.floor(np.arctan2(*part.T[:2]) % (2 * np.pi) * 6 / np.pi) == k]
            for k, part in enumerate(whole)
        ]
        offsets = np.repeat(times, list(map(len, parts)))
        fix = localizer.update(np.vstack(parts), moving(stamp_s), times=offsets, stamp_s=stamp_s)
    assert_at(fix, moving(0.2), 0.05)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"points": np.zeros((5, 4))}, "must have shape"),
        ({"T_odom_sensor": pose(1, 2, 3).T}, "transposed"),
        ({"times": [0.0]}, "one number for each"),
    ],
)
def test_malformed_input_names_its_cause(localizer, arguments, cause):
    with pytest.raises(InputError, match=cause):
        localizer.update(**{"points": np.ones((50, 3))} | arguments)


def test_unusable_maps_and_scans_name_their_cause(localizer, tmp_path):
    for bad, cause in (
        (np.zeros((100, 3)), "too few"),
        (tmp_path / "no.pcd", "no.pcd"),
        (1e3 * street_map()[::50], "metres"),
    ):
        with pytest.raises(InputError, match=cause):
            Localizer(bad)
    assert "2D" in localizer.update(see(OFFICE, pose(0, 0, 1), **LASER)).message


def test_register_clouds_finds_a_sparse_scan_in_a_map_either_way_round():
    truth, far = pose(12, 1, 1.5, 70, 10), pose(5e5, 4e6, 100, 30)
    scan, whole = see(STREET, truth, columns=200), apply(far, street_map())
    register = functools.partial(register_clouds, timeout_s=100)
    forward = register(scan, whole)
    backward = register(
        prepare_cloud(whole, 0.4), scan, source_gravity=[0, 0, -1], target_gravity=-truth[2, :3]
    )
    assert "search" in forward.timings and "search" in backward.timings
    for result, found in ((forward, forward.T_target_source), (backward, inverse(backward.T_target_source))):
        assert result.accepted and np.less(pose_error(found, far @ truth), (0.5, 0.15)).all()
    assert (
        np.linalg.norm(
            apply(far @ truth, scan[forward.inliers]) - whole[forward.target_inliers], axis=1
        ).max()
        < 2
    )
    elsewhere = {"prior": far @ pose(-40, 0, 1.5), "prior_covariance": 0.01 * np.eye(6)}
    assert not register(scan, whole, **elsewhere).accepted
