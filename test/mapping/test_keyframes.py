import gc
import weakref

import numpy as np
import pytest

from teaser_ros import Settings, simulation
from teaser_ros.mapping.keyframes import Keyframes
from teaser_ros.mapping.pairing import Scan
from teaser_ros.mapping.parameters import NodeSettings
from teaser_ros.mapping.refusals import Refusal

POINTS = simulation.scan(simulation.street(), simulation.pose(0, 0, 1.8), beams=16, columns=300)
SETTINGS, ROOMY = Settings(voxel_size=0.5), NodeSettings()


def test_the_least_recently_used_goes_first_and_its_memory_with_it():
    store = Keyframes()
    store.add(1, Scan(POINTS), SETTINGS, ROOMY)
    one = store.nbytes
    tight = NodeSettings(max_keyframe_mb=2.5 * one / 1e6)
    store.add(2, Scan(POINTS), SETTINGS, tight)
    second = weakref.ref(store.scan(2))
    store.described(1, SETTINGS, tight)

    assert store.add(3, Scan(POINTS), SETTINGS, tight) == [2]
    assert store.add(3, Scan(POINTS), SETTINGS, tight) == [] and store.nbytes == 2 * one > 2 * POINTS.nbytes
    gc.collect()
    assert second() is None
    for key, reason in ((2, "evicted_keyframe"), (4, "unknown_keyframe")):
        with pytest.raises(Refusal) as refusal:
            store.scan(key)
        assert refusal.value.reason == reason


def test_describing_at_a_finer_size_stays_within_the_limit():
    store = Keyframes()
    for key in (1, 2):
        store.add(key, Scan(POINTS), Settings(voxel_size=2), ROOMY)
    store.described(1, SETTINGS, NodeSettings(max_keyframe_mb=store.nbytes / 1e6))
    assert store.remove(None) == [1] and store.nbytes == 0


def test_an_almost_empty_first_keyframe_does_not_choose_the_voxel_size():
    store, alone = Keyframes(), Keyframes()
    store.add(0, Scan(np.eye(3) / 1000), Settings(), ROOMY)
    for keyframes in (store, alone):
        keyframes.add(1, Scan(POINTS), Settings(), ROOMY)
    chosen = alone.described(1, Settings(), ROOMY).voxel_size
    assert [store.described(key, Settings(), ROOMY).voxel_size for key in (0, 1)] == [chosen, chosen]
