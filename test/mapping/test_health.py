import pytest

from teaser_ros.mapping.parameters import NodeSettings
from teaser_ros.ros.health import Health

NAMES = {name: f"/{name}" for name in ("source", "target", "correspondences")}


@pytest.mark.parametrize(
    ("pairing", "heard", "silent"),
    [
        ("latest_target", [], ["source", "target"]),
        ("latest_target", ["target"], ["source"]),
        ("nearest_stamp", ["target"], ["source", "target"]),
        ("previous_scan", [], ["source"]),
        ("latest_target", ["correspondences"], ["correspondences"]),
    ],
)
def test_only_inputs_that_are_needed_are_missed(pairing, heard, silent):
    now = [0.0]
    health, options = Health(lambda: now[0]), NodeSettings(pairing=pairing, silent_after_s=5)
    now[0] = 4
    for topic in heard:
        health.heard(topic)
    assert health.warnings(options, NAMES) == []
    now[0] = 10
    expected = [f"nothing on /{topic} for {6 if topic in heard else 10} s" for topic in silent]
    assert health.warnings(options, NAMES) == expected


def test_rate_latency_and_troubles_are_of_the_last_ten_seconds():
    now = [0.0]
    health, options = Health(lambda: now[0]), NodeSettings(silent_after_s=0)
    assert health.trouble("kind", "text") and not health.trouble("kind", "newer text")
    assert health.warnings(options, NAMES) == ["newer text"]
    for step in range(1, 81):
        now[0] = step / 4
        health.attempt(True, "ok", 9.0 if step <= 40 else 0.25, "certified", 0.0)
    values = health.values()
    assert (values["rate_hz"], values["max_latency_s"], values["attempts"]) == ("4.00", "0.250", 80)
    assert health.warnings(options, NAMES) == []


def test_old_troubles_take_no_memory():
    now = [0.0]
    health = Health(lambda: now[0])
    for now[0] in range(100):
        health.trouble(f"lookup of frame {now[0]}", "text")
    assert len(health._troubles) == 10
