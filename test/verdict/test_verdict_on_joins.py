"""The rules for joining groups that no generated scene puts to the test."""

from teaser_ros import Reason, Settings
from teaser_ros.verdict.joins import (
    JoinEvidence,
    JoinSupport,
    Standing,
    judge_finished_join,
    judge_join,
    judge_rivals,
)

GOOD = JoinEvidence(0.5, 3000, 300, 0.8, 0.002, 0.2, (1.6, 2.0, 0.2), scans=1, tilt=0.1)


def refused(*confidences):
    return JoinSupport(len(confidences), 0, confidences)


def test_refused_pairs_count_by_how_near_they_came():
    assert judge_join(GOOD, refused(0.4, 0.3, 0.0, 0.0, 0.0), Settings()) is Reason.NO_CONSENSUS
    assert judge_join(GOOD, refused(0.9), Settings()) is Reason.OK
    assert judge_join(GOOD._replace(conflict=0.05), refused(0.9), Settings()) is Reason.NO_CONSENSUS
    assert judge_join(GOOD._replace(conflict=0.08), refused(1.2, 0.9), Settings()) is Reason.OK


def test_a_floor_with_a_plain_box_needs_a_strong_pair():
    box = GOOD._replace(variety=(0.7, 1.1, 0.1), tilt=None)
    assert judge_join(box, JoinSupport(3, 2, (1.2, 1.1, 0.9)), Settings()) is Reason.AMBIGUOUS
    assert judge_join(box, JoinSupport(1, 1, (2.0,)), Settings()) is Reason.OK


def test_only_several_views_rule_out_another_bay_by_a_little_conflict():
    bay = GOOD._replace(conflict=0.03)
    assert judge_rivals(GOOD, [bay]) is Reason.AMBIGUOUS
    assert judge_rivals(GOOD._replace(scans=4), [bay]) is Reason.OK


def test_later_scans_can_contradict_a_join():
    assert judge_finished_join(Standing(refused(0.9), 0.2), 1.0) is Reason.INCONSISTENT
    assert judge_finished_join(Standing(refused(0.9), 0.02), 1.0) is Reason.OK
