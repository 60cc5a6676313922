"""The weights of the score, the credit for a lead, and the evidence that acceptance needs."""

import collections

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, ndtri

from benchmarks.calibrate.records import is_another_place, is_undecidable, row_weights
from teaser_ros.verdict.score import MEASURES, kind_of, measures
from teaser_ros.verdict.thresholds import THRESHOLDS

SHRINKAGE = 1.0  # of the weights towards zero, for measures of unit variance
RIVAL_WEIGHT = 0.05  # of a pose that lost, since only a pair's best pose can become a false loop
NEAR_MISS = 2.0  # a wrong pose within this many times the tolerance teaches nothing about chance
FALSE_LOOP_RATE = 1e-4
TAIL = 0.03  # the share of the different places from which that rate is extrapolated
MARGIN = 0.7  # in log odds, above the highest different place, since a few thousand show little of the tail


def examples(records):
    """For each kind of weights: the records, each with its poses' measures.

    A pair whose sensors' views are known is also an example of one with fewer views known.
    """
    kinds = collections.defaultdict(list)
    for index, record in enumerate(records):
        poses = [record["selection"].winner, *record["selection"].rivals]
        views = kind_of(poses[0].agreement)[1]
        for hidden in [(), (index % 2,), (0, 1)] if views == 2 else [(), (0, 1)][: 1 + views]:
            seen = [_without_views(pose.agreement, hidden) for pose in poses]
            table = [
                (1, *measures(pose.patches, agreement)) for pose, agreement in zip(poses, seen, strict=True)
            ]
            kinds[kind_of(seen[0])].append((record, np.array(table)))
    return dict(sorted(kinds.items()))


def _without_views(agreement, hidden):
    sides = enumerate(agreement.contacts)
    return agreement._replace(
        contacts=[side._replace(sightings=None) if i in hidden else side for i, side in sides]
    )


def regression(table, right, counts, signs):
    """Logistic regression: an offset, and a weight for each column, of the sign given or of either for 0."""
    mean, scale = table.mean(axis=0), table.std(axis=0) + 1e-9
    signed = np.column_stack([np.ones(len(table)), (table - mean) / scale]) * np.where(right, 1, -1)[:, None]
    shrinkage = np.r_[0, np.full(len(mean), SHRINKAGE)]

    def loss(weights):
        margins = signed @ weights
        cost = counts @ np.logaddexp(0, -margins) + shrinkage @ weights**2 / 2
        return cost, shrinkage * weights - (counts * expit(-margins)) @ signed

    bounds = [(0 if sign > 0 else None, 0 if sign < 0 else None) for sign in [0, *signs][: len(shrinkage)]]
    weights = minimize(loss, np.zeros(len(shrinkage)), jac=True, bounds=bounds).x
    return np.r_[weights[0] - weights[1:] @ (mean / scale), weights[1:] / scale]


def _teaches(record, errors):
    return (errors < 1) | ((errors > NEAR_MISS) & (not is_undecidable(record)))


def fit_weights(pairs):
    """From every pose that was compared."""
    records, tables = zip(*pairs, strict=True)
    right = np.concatenate([record["errors"] < 1 for record in records])
    kept = np.concatenate([_teaches(record, record["errors"]) for record in records])
    counts = np.concatenate([np.where(np.arange(len(table)) == 0, 1, RIVAL_WEIGHT) for table in tables])
    counts *= np.where(right, np.repeat(row_weights(records), [len(table) for table in tables]), 1)
    return regression(np.vstack(tables)[kept, 1:], right[kept], counts[kept], MEASURES.values())


def _score_and_lead(table, weights):
    """Of the best pose. The lead is counted from a full one."""
    *_, second, first = np.sort(np.r_[-np.inf, table @ weights])
    return first, min(first - second - THRESHOLDS.full_lead, 0)


def fit_lead_credit(pairs, weights):
    """From the best pose of each pair."""
    errors = np.array([record["errors"][(table @ weights).argmax()] for record, table in pairs])
    kept = np.array([_teaches(record, error) for (record, _), error in zip(pairs, errors, strict=True)])
    table = np.array([_score_and_lead(table, weights) for _, table in pairs])
    _, score, lead = regression(table[kept], errors[kept] < 1, np.ones(kept.sum()), (1, 1))
    return lead / score


def needed_odds(pairs, weights, lead_credit):
    """What different places drawn at random reach at `FALSE_LOOP_RATE`, by a Gaussian tail fitted to the
    highest of them; or if that is more, a margin above all different places, the chosen look-alikes too."""
    different = [(record, table) for record, table in pairs if is_another_place(record)]
    evidence = np.array([np.dot(_score_and_lead(table, weights), [1, lead_credit]) for _, table in different])
    drawn = np.sort(evidence[["look-alikes" not in record["row"] for record, _ in different]])[::-1]
    count = max(round(TAIL * len(drawn)), 10)
    slope, offset = np.polyfit(-ndtri((np.arange(count) + 0.5) / len(drawn)), drawn[:count], 1)
    return max(offset - slope * ndtri(FALSE_LOOP_RATE), evidence.max() + MARGIN)
