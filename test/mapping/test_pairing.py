import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from teaser_ros.mapping.pairing import Pairer, StreamScan
from teaser_ros.mapping.parameters import NodeSettings

MS = 1_000_000


def feed(pairer, events):
    """Events such as "t100 s120" are topics and milliseconds; pairs come back as milliseconds."""
    pairs = []
    for event in events.split():
        add = pairer.add_source if event[0] == "s" else pairer.add_target
        pairs += add(StreamScan(np.arange(3000.0).reshape(-1, 3), int(event[1:]) * MS))
    return in_ms(pairs)


def in_ms(pairs):
    return [(pair.source.stamp_ns // MS, pair.target and pair.target.stamp_ns // MS) for pair in pairs]


def pairer(pairing, **options):
    return Pairer(NodeSettings(pairing=pairing, **options))


def test_each_source_meets_the_latest_target_whatever_its_stamp():
    assert feed(pairer("latest_target"), "t900 s1 s2 t5 s3") == [(1, 900), (2, 900), (3, 5)]


@pytest.mark.parametrize(
    ("options", "kept"),
    [({}, [3]), ({"lossless": True}, [1, 2, 3]), ({"lossless": True, "max_queue_mb": 0.05}, [2, 3])],
)
def test_sources_wait_for_the_first_target_within_the_limits(options, kept):
    pairs = pairer("latest_target", **options)
    assert feed(pairs, "s1 s2 s3 t9") == [(source, 9) for source in kept]
    assert pairs.unpaired == 3 - len(kept)


@given(st.sets(st.integers(1, 1000), max_size=20), st.sets(st.integers(1, 1000), max_size=20), st.randoms())
def test_nearest_stamp_equals_brute_force_however_the_topics_interleave(sources, targets, random):
    queues = {"s": sorted(sources), "t": sorted(targets)}
    order = random.sample("s" * len(sources) + "t" * len(targets), len(sources) + len(targets))
    pairs = pairer("nearest_stamp", max_stamp_gap_s=0.03)
    found = feed(pairs, " ".join(f"{topic}{queues[topic].pop(0)}" for topic in order)) + in_ms(pairs.flush())

    nearest = [(s, min(sorted(targets), key=lambda t, s=s: abs(t - s))) for s in sorted(sources) if targets]
    assert found == [(source, target) for source, target in nearest if abs(source - target) <= 30]
    assert len(found) + pairs.unpaired + pairs.waiting == len(sources)


@pytest.mark.parametrize("events", ["s0 t0 s0 t0", "t0 s0 s0 t0", "s7 t0 t0 s9000", "t7 s0 s0 t9000"])
def test_without_stamps_clouds_pair_by_arrival_and_each_once(events):
    pairs = pairer("nearest_stamp")
    assert [len(feed(pairs, event)) for event in events.split()] == [0, 1, 0, 1]


def test_a_looped_bag_is_one_jump_and_never_pairs_across_it():
    pairs = pairer("nearest_stamp")
    lap = "s100 t100 t990 s1000"
    assert feed(pairs, f"{lap} {lap}") + in_ms(pairs.flush()) == [(100, 100), (1000, 990)] * 2
    assert (pairs.time_jumps, pairs.unpaired) == (1, 0)


def test_a_straggler_from_before_the_jump_costs_one_counted_pair():
    pairs = pairer("nearest_stamp")
    assert feed(pairs, "s900 t900 s100 t1000 t100 s200 t200") == [(900, 900), (200, 200)]
    assert pairs.unpaired == 1


def test_a_jump_keeps_the_map_and_a_little_disorder_is_no_jump():
    pairs = pairer("latest_target")
    assert feed(pairs, "t5 s1000 s990") == [(1000, 5), (990, 5)] and pairs.epoch == 0
    assert feed(pairs, "s100") == [(100, 5)] and pairs.epoch == 1


@pytest.mark.parametrize("clock_first", [True, False])
def test_the_clock_and_the_stamps_report_one_jump_between_them(clock_first):
    pairs = pairer("previous_scan")
    feed(pairs, "s1000" if clock_first else "s1000 s100")
    pairs.follow_clock(100 * MS)
    assert feed(pairs, "s200") == [(200, None)] and pairs.time_jumps == 1
