"""A store whose keyframes come and go holds nothing of those that have gone, and redoes no work for them."""

import numpy as np
import pytest

from teaser_ros import Keyframes, simulation
from teaser_ros.geometry.priors import Prior
from teaser_ros.mapping.loops import path as paths
from teaser_ros.mapping.loops.consistency import Ledger, Record
from teaser_ros.mapping.loops.keyframe import Key
from teaser_ros.mapping.loops.path import Path, Station


def test_what_was_cached_of_a_keyframe_goes_when_it_is_replaced_evicted_or_removed():
    store, office = Keyframes(voxel_size=0.1), simulation.office()
    place = simulation.pose(0, 0, 0.25)
    points = simulation.scan(office, place, beams=1, elevation_deg=(0, 0), columns=180)

    def held_after_adding(id, **limit):
        store.add(id, points, T_odom_sensor=place, replace=True, **limit)
        store.prepare_pair(*store.ids()[-2:])
        return store.cache.nbytes, store._site.cache.nbytes

    store.add(0, points, T_odom_sensor=place)
    first = held_after_adding(1)
    assert min(first) > 0
    assert [held_after_adding(1) for _ in range(3)] == [first] * 3
    assert store.cache.prepared == 2 + 3, "the keyframe that did not change stays cached"
    limit = store.nbytes
    for id in range(2, 6):
        assert all(np.less_equal(held_after_adding(id, max_bytes=limit), first))
    store.remove()
    assert store.cache.nbytes == store._site.cache.nbytes == 0


def test_the_ledger_keeps_no_trace_of_forgotten_loops():
    ledger = Ledger()
    for id in range(1, 4):
        ledger.add(Record(Key("", id), Key("", 0), Prior(np.eye(4), np.eye(6)), True))
    ledger.forget(Key("", 1))
    assert [len(ledger.found_by(Key("", id))) for id in range(1, 4)] == [0, 1, 1]
    ledger.forget(Key("", 0))
    assert not ledger._by_end


def path_of(ids, stations):
    path = Path()
    for id, station in zip(ids, stations, strict=True):
        path.put(id, station)
    return path


def between_all(path):
    """For every two keyframes: the travel, and within a segment the pose and the drift."""
    found = []
    for first, second in np.ndindex(len(path), len(path)):
        found.append(path.travel[second] - path.travel[first])
        if path.segments[first] == path.segments[second]:
            found += (np.linalg.inv(path.poses[first]) @ path.poses[second]).ravel().tolist()
            found.append(np.trace(path.drift(first, second, path.poses[second][:3, 3])))
    return found


@pytest.mark.parametrize("seed", range(4))
def test_removing_an_old_keyframe_gives_the_same_path_without_chaining_it_again(seed, monkeypatch):
    rng, stations = np.random.default_rng(seed), []
    for id in range(14):
        step = Prior(simulation.pose(*rng.uniform(-2, 2, 3), rng.uniform(-90, 90)), np.diag(rng.random(6)))
        stations.append(
            Station(None if id in (0, 5, 6) else step, 2.0, True, 0.1, np.ones(3), True, False, np.ones(3), 0)
        )
    path, steps, added_by = path_of(range(14), stations), [], paths._added_by
    monkeypatch.setattr(paths, "_added_by", lambda *step: steps.append(step) or added_by(*step))
    for number, id in enumerate(rng.permutation(10).tolist()):
        path.put(14 + number, stations[-1])
        between_all(path)
        steps.clear()
        path.remove(id)
        found = between_all(path)
        assert len(steps) <= 1
        assert found == pytest.approx(between_all(path_of(path.ids, path.stations)), abs=1e-8)
