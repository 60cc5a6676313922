import gc
import weakref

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
    store.scan(1)

    assert store.add(3, Scan(POINTS), SETTINGS, tight) == [2]
    assert store.add(3, Scan(POINTS), SETTINGS, tight) == [] and store.nbytes == 2 * one > 2 * POINTS.nbytes
    gc.collect()
    assert second() is None
    for key, reason in ((2, "evicted_keyframe"), (4, "unknown_keyframe")):
        with pytest.raises(Refusal) as refusal:
            store.scan(key)
        assert refusal.value.reason == reason
