"""Places that are nearly or wholly alike, and a mapper that is disturbed. A 2D laser sees them."""

import numpy as np
import pytest

from teaser_ros import Keyframes, Localizer, Mapper, simulation
from teaser_ros.geometry import apply, inverse
from teaser_ros.simulation import pose


def laser(scene, place, seed=0, **sensor):
    flat = {"beams": 1, "elevation_deg": (0, 0), "columns": 360, "sigma": 0.01, "seed": seed}
    return simulation.scan(scene, place, **flat | sensor)


def room(cabinets):
    scene = simulation.room(12, 8)
    for x, y, length, width in ((5, 3, 2, 2), (-3, -3.5, 3, 1), (-5, 2.5, 0.6, 0.6)):
        scene.add_box(x, y, 0, [length, width, 2])
    for x, y in cabinets:
        scene.add_box(x, y, 0, [1.2, 0.6, 2])
    return scene


@pytest.mark.parametrize("cabinets", [[(0, -3.7), (2.5, -3.7)], []], ids=["other cabinets", "none"])
def test_a_standing_robot_that_is_carried_to_a_room_with_the_same_walls_is_never_placed_in_the_old_one(
    cabinets,
):
    rooms = room([(0, 3.7), (2.5, 3.7), (-2.2, 3.7)]), room(cabinets)
    views = [pose(x, y, 0.4) for x in (-4, 0, 3) for y in (-2, 1)]
    site = [apply(pose(0, 20 * k, 0) @ T, laser(rooms[k], T, columns=1500)) for k in range(2) for T in views]
    localizer, place = Localizer(np.vstack(site)[:, :2]), pose(3, 0, 0.4)
    fixes = [localizer.update(laser(rooms[k >= 20], place, k), place) for k in range(25)]
    assert fixes[19].accepted and fixes[19].certificate.status == "certified"
    assert not any(fix.accepted and fix.T_map_sensor[1, 3] < 10 for fix in fixes[20:])
    assert fixes[-1].accepted or not cabinets


def test_a_kidnap_is_noticed_at_once_where_one_cabinet_tells_two_rooms_apart():
    rooms, views = (room([(0, 3.7)]), room([])), [pose(x, y, 0.4) for x in (-4, 0, 3) for y in (-2, 1)]
    site = [apply(pose(0, 20 * k, 0) @ T, laser(rooms[k], T, columns=1500)) for k in range(2) for T in views]
    localizer, places = (
        Localizer(np.vstack(site)[:, :2]),
        [pose(3 * np.sin(k / 20), 0, 0.4) for k in range(35)],
    )
    localizer.reset(places[0])
    fixes = [localizer.update(laser(rooms[k >= 30], place, k), place) for k, place in enumerate(places)]
    assert all(fix.accepted for fix in fixes[:30])
    assert not any(fix.accepted and fix.T_map_sensor[1, 3] < 10 for fix in fixes[30:])


def test_twin_places_rival_each_other_though_they_are_stored_in_two_runs():
    scene, store = simulation.Scene(), Keyframes(pose_certificate="never")
    for centre, seed in ((0, 1), (26, 2), (52, 1)):
        rng = np.random.default_rng(seed)
        for _ in range(30):
            x, y = centre + rng.uniform(-12, 12), rng.choice([-1, 1]) * rng.uniform(2, 6)
            scene.add_box(x, y, 0, [*rng.uniform(0.5, 2, 2), 2], rng.uniform(0, 90))
    for run, xs in (("a", range(0, 33, 2)), ("b", range(20, 58, 2))):
        for x in xs:
            store.add(
                x, laser(scene, pose(x, 0, 1), x, columns=720, reach=12), T_odom_sensor=pose(x, 0, 1), run=run
            )
    assert store.find_loops(26, run="b")
    store.add(0, laser(scene, pose(2.3, 0.2, 1), columns=720, reach=12), run="query")
    loops = store.find_loops(0, run="query", include_refused=True)
    assert {(loop.candidate_run, loop.result.reason.value) for loop in loops} == {
        ("a", "ambiguous"),
        ("b", "ambiguous"),
    }


@pytest.mark.parametrize("bad", [0, 3], ids=["the first scan", "a later scan"])
def test_one_blocked_scan_before_the_robot_moves_does_not_become_the_map(bad):
    pytest.importorskip("gtsam")
    office, angles = simulation.office(), np.linspace(0, 6.28, 360)
    ring = (0.6 + 0.1 * np.sin(5 * angles))[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    places = [pose(x, 0, 0.4) for x in [-3] * 8 + list(np.arange(-3, 0, 0.2))]
    with Mapper() as mapper:
        fixes = [mapper.update(ring if k == bad else laser(office, T, k), T) for k, T in enumerate(places)]
        built = mapper.map()
    assert all(fix.accepted for fix in fixes[6:]) and list(built.skipped) == [bad]
    assert not np.delete(built.groups, bad).any()


def test_a_store_in_two_parts_is_continued_in_the_part_that_was_the_map(tmp_path):
    pytest.importorskip("gtsam")
    first, second = [pose(x / 2, 0, 0.4) for x in range(-6, 2)], [pose(x / 2, 0, 0.4) for x in range(-6, 6)]
    with Mapper(tmp_path / "site.db") as mapper:
        for scene, places in ((simulation.office(), first), (room([]), second)):
            fixes = [mapper.update(laser(scene, place), place) for place in places]
            mapper.reset()
    assert not fixes[-1].accepted
    with Mapper(tmp_path / "site.db") as mapper:
        fixes = [
            mapper.update(laser(simulation.office(), place, 1), pose(9, 9, 0) @ place) for place in first
        ]
    assert fixes[-1].accepted and abs(fixes[-1].T_map_sensor[0, 3] - first[-1][0, 3]) < 0.1


def test_the_mappers_uncertainty_grows_along_a_bare_corridor():
    pytest.importorskip("gtsam")
    corridor = simulation.room(200, 3, 3)
    with Mapper() as mapper:
        for k in range(60):
            fix = mapper.update(laser(corridor, pose(k / 2, 0, 0.4), k, reach=8), pose(1.05 * k / 2, 0, 0))
    error = (inverse(pose(k / 2, 0, 0)) @ fix.T_map_sensor)[0, 3]
    assert fix.accepted and fix.free_directions and 1 < error < 2.5 * np.sqrt(fix.covariance[0, 0])
