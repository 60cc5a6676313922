import pytest

from teaser_ros.mapping.robot_settings import RobotSettings
from teaser_ros.ros.watchdog import Watchdog


@pytest.mark.parametrize(
    ("arrivals", "still_fine_s", "lost_s"),
    [
        ([("a", step / 10) for step in range(30)], 1.0, 1.9),
        ([("a", 2.0 * step) for step in range(5)], 4.1, 5.9),
        (
            [(frame, 2.0 * step + late) for step in range(5) for frame, late in (("a", 0), ("b", 0.01))],
            4.1,
            5.9,
        ),
        ([("a", at) for at in (0, 0.1, 0.2, 60, 60.1, 120)], 1.0, 1.9),
    ],
    ids=["10 Hz", "a slow sensor", "two slow lasers together", "outages are not a period"],
)
def test_silence_is_noticed_within_two_seconds_or_three_periods(arrivals, still_fine_s, lost_s):
    watchdog, options = Watchdog(), RobotSettings()
    assert watchdog.alarm(1000, options) is None
    for frame, now_s in arrivals:
        watchdog.heard(frame, now_s)
        watchdog.feed(now_s)
    assert watchdog.alarm(now_s + still_fine_s, options) is None
    assert "No scan has arrived" in watchdog.alarm(now_s + lost_s, options)
