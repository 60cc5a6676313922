"""The limits of the verdict's other tests, by judging the recorded searches again under each value."""

import dataclasses

import numpy as np

import teaser_ros
from benchmarks.calibrate.records import row_weights
from teaser_ros.verdict.clouds import evidence_of, judge_pose
from teaser_ros.verdict.score import kind_of, measures
from teaser_ros.verdict.thresholds import THRESHOLDS, PairThresholds

WRONG_COST = 50  # of an accepted wrong pose, in refused right ones
REPEATING_WORTH = 0.2  # of a right pose in a scene that repeats, where refusing is often the honest answer
STEPS = 3  # to each side of a limit's starting value
LEAST_GAIN = 2  # in refused right poses, for each step away from that value
PASSES = 2


def rescored(record, weights):
    """The record under new weights, or None if they would have had another winner refined."""

    def scored(pose):
        offset, *row = weights[kind_of(pose.agreement)]
        return pose._replace(score=offset + np.dot(row, measures(pose.patches, pose.agreement)))

    old = record["selection"]
    winner, rivals = scored(old.winner), sorted(map(scored, old.rivals), key=lambda rival: -rival.score)
    if rivals and rivals[0].score > winner.score:
        return None
    new = old._replace(winner=winner, rivals=rivals, others=rivals, leader=winner)
    return record | {"selection": new._replace(mirror=old.mirror and scored(old.mirror))}


def accepted(records, limits):
    settings = teaser_ros.Settings()
    verdicts = (
        judge_pose(each["selection"], each["observability"], tuple, 0.0, settings, limits) for each in records
    )
    return np.array([verdict.reason == "ok" for verdict in verdicts])


def fit_limits(records, weights, lead_credit):
    """One limit at a time takes the value of least cost.

    A value is charged for the wrong poses of its neighbouring values too. That keeps a step of margin
    between each limit and the wrong poses that it has been seen to stop.
    """
    limits = PairThresholds(lead_credit=lead_credit)
    records = [
        record | {"weight": weight}
        for old, weight in zip(records, row_weights(records), strict=True)
        if (record := rescored(old, weights))
        and evidence_of(record["selection"].winner.score, np.inf, limits) >= THRESHOLDS.min_evidence
    ]
    right = np.array([record["errors"][0] < 1 for record in records])
    worth = right * np.array([record["weight"] for record in records], float)
    worth *= [REPEATING_WORTH if record["row"] == "Repeating" else 1 for record in records]
    steps = np.arange(-STEPS - 1, STEPS + 2)
    for item in PASSES * [item for item in dataclasses.fields(limits) if item.metadata]:
        values = (item.default + item.metadata["step"] * steps).round(4).tolist()
        tried = np.array(
            [accepted(records, dataclasses.replace(limits, **{item.name: value})) for value in values]
        )
        wrong = (tried & ~right).sum(axis=1)
        costs = (
            WRONG_COST * np.maximum(wrong[:-2], wrong[2:])
            + (~tried @ worth + LEAST_GAIN * np.abs(steps))[1:-1]
        )
        limits = dataclasses.replace(limits, **{item.name: values[1 + costs.argmin()]})
    passed = accepted(records, limits)
    print(
        f"Accepted in training: {(passed & right).sum():,} right poses, and {(passed & ~right).sum()} wrong"
    )
    return limits
