"""The verdict on a loop that other loops confirm."""

import pytest

from teaser_ros import Settings
from teaser_ros.verdict.loops import Expectation, LoopSupport, SubmapAgreement, judge_loop


@pytest.mark.parametrize(
    ("repeats", "nearby", "reason"), [(True, 8, "ok"), (True, 7, "no_consensus"), (False, 0, "ok")]
)
def test_in_a_repeating_scene_only_nearby_loops_confirm(repeats, nearby, reason):
    """A half turn of a symmetric garage maps a whole drive onto another aisle, so its false loops agree."""
    agreement, support = SubmapAgreement(0.9, 0.004, 150, 0.3, 0.2), LoopSupport(12, 230.0, 0, False, nearby)
    verdict = judge_loop(agreement, [], support, Expectation.NONE, lambda: repeats, lambda: False, Settings())
    assert verdict.reason == reason
