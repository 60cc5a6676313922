"""Fits the weights of the clouds' score, and the odds that acceptance needs: `make calibrate`.

It sees only `datasets.TRAINING_SITES` and scenes generated from seeds of its own. Each pair is searched once,
and every pose that the search compared is an example. The result is teaser_ros/verdict/fitted.py.
"""

import argparse
import collections
import os
import pickle
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, ndtri

import teaser_ros
from benchmarks import accuracy, hard_pairs
from benchmarks.datasets import TRAINING_SITES, is_training
from teaser_ros.geometry import inverse
from teaser_ros.registration.preparation import prepare_pair
from teaser_ros.registration.refinement import refine_pose
from teaser_ros.registration.search import search_poses
from teaser_ros.verdict import fitted
from teaser_ros.verdict.clouds import evidence_of
from teaser_ros.verdict.score import MEASURES, kind_of, measures
from teaser_ros.verdict.thresholds import THRESHOLDS

# Every n-th pair of each set.
STEPS = {
    "3DMatch": 3,
    "3DLoMatch": 1,
    "LiDAR": 1,
    "Faults": 1,
    "Drives": 1,
    "Laser": 1,
    "Mirrored": 1,
    "Carried": 1,
}
STEPS |= {"Generated": 1, "Generated 2D": 1, "Repeating": 1, "Terrain": 2, "Objects": 2}
STRANGERS, VARIED_STEP, VOXEL_FACTORS = 2000, 10, (0.7, 1.5)
SIGNS = [(None, 0) if name in ("hovering", "missing", "conflict") else (0, None) for name in MEASURES]
SHRINKAGE = 0.5  # of the weights, towards zero
FINALISTS, ROUGH_WEIGHT = 3, 0.05  # the other poses are measured only roughly, and count for less
NEAR_MISS = 2.0  # a wrong pose within this many times the tolerance teaches nothing
FALSE_LOOP_RATE = 1e-4
TAIL = 0.03  # the share of the different places from which that rate is extrapolated
MARGIN = 1.2  # in log odds, above the highest different place, since a thousand show little of the tail


def training_pairs():
    """Some are given again with both clouds moved, which hides the viewpoints, or at another voxel size."""
    pairs = list(hard_pairs.strangers(STRANGERS, seed=2, sites=TRAINING_SITES))
    for name, step in STEPS.items():
        pairs += accuracy.every_nth(filter(is_training, accuracy.pairs_of(name, training=True)), step)
    solid = [pair for pair in pairs if pair.get("motion") != "planar"]
    pairs += [pair | {"moved": seed} for seed, pair in enumerate(solid[::VARIED_STEP])]
    for first, factor in enumerate(VOXEL_FACTORS, 1):
        pairs += [pair | {"voxel": factor * pair["voxel"]} for pair in solid[first :: 2 * VARIED_STEP]]
    return pairs


def recorded(pair):
    """The pair with its `selection`, the errors of its poses in tolerances, and how its winner refines."""
    given, (first, second) = (
        accuracy.moved(pair, pair["moved"]) if "moved" in pair else (pair, [np.eye(4)] * 2)
    )
    settings = teaser_ros.Settings(pair["voxel"], motion=pair.get("motion", "free"), threads=1)
    sides, budget = [(cloud, None) for cloud in accuracy.prepared_pair(given)], teaser_ros.Budget()
    found = search_poses(prepare_pair(sides, (None, None), None, settings, budget), settings, budget)
    if found is None:
        return None
    refined, observability, deviation = refine_pose(found.pair.icp, found.selection.winner.pose, budget)
    errors = []
    for local in (refined, *(rival.pose for rival in found.selection.rivals)):
        pose = inverse(second) @ found.pair.frames.transform(local) @ first
        error = accuracy.against_truth(pose, pair).get("error", np.inf)
        errors.append(np.max(np.divide(error, pair["right_within"])))
    held = observability is not None and not observability.free_directions
    return pair | {
        "selection": found.selection,
        "errors": np.array(errors),
        "held": held,
        "deviation": deviation,
    }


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


def fit_weights(pairs):
    """Logistic regression of a pose's being right."""
    table = np.vstack([table for _, table in pairs])
    errors = np.concatenate([record["errors"] for record, _ in pairs])
    fair = np.concatenate([[not _is_undecidable(record)] * len(table) for record, table in pairs])
    kept = fair & ((errors < 1) | (errors > NEAR_MISS))
    ranks = np.concatenate([np.arange(len(table)) for _, table in pairs])
    counts = np.where(ranks < FINALISTS, 1, ROUGH_WEIGHT)[kept]
    mean = np.r_[0, table[kept, 1:].mean(axis=0)]
    signed = (table[kept] - mean) * np.where(errors[kept] < 1, 1, -1)[:, None]
    shrinkage = np.r_[0, np.full(len(mean) - 1, SHRINKAGE)]

    def loss(weights):
        margins = signed @ weights
        cost = counts @ np.logaddexp(0, -margins) + shrinkage @ weights**2 / 2
        return cost, shrinkage * weights - (counts * expit(-margins)) @ signed

    weights = minimize(loss, np.zeros(len(mean)), jac=True, bounds=[(None, None), *SIGNS[: len(mean) - 1]]).x
    weights[0] -= weights @ mean
    return weights


def _is_undecidable(record):
    """Poses between repeating scenes, or of a round object, are right or wrong by what their rivals show."""
    return record["row"].lower().endswith(("repeating", "objects"))


def _is_another_place(record):
    """Generated different places are built to look alike, so they would overstate what chance gives."""
    return record["T_target_source"] is None and not record["sites"][0].startswith("generated")


def best_evidence(table, weights):
    *_, second, first = np.sort(np.r_[-np.inf, table @ weights])
    return evidence_of(first, first - second) - THRESHOLDS.min_evidence


def needed_odds(pairs, weights):
    """What different places reach at `FALSE_LOOP_RATE`, from a Gaussian tail fitted to the highest."""
    different = [table for record, table in pairs if _is_another_place(record)]
    evidence = np.sort([best_evidence(table, weights) for table in different])[::-1]
    count = max(round(TAIL * len(evidence)), 10)
    slope, offset = np.polyfit(-ndtri((np.arange(count) + 0.5) / len(evidence)), evidence[:count], 1)
    return max(offset - slope * ndtri(FALSE_LOOP_RATE), evidence[0] + MARGIN)


def write_table(weights):
    lines = [
        '"""The weights of the clouds\' score. `make calibrate` writes this file."""\n',
        "# For 2D or 3D clouds, and the number of known views: an offset, then the weights of",
        f"# {', '.join(MEASURES)}.",
        "WEIGHTS: dict[tuple[str, int], tuple[float, ...]] = {",
        *(
            f'    ("{space}", {views}): {tuple(row.round(2).tolist())},'
            for (space, views), row in weights.items()
        ),
        "}\n",
    ]
    Path(fitted.__file__).write_text("\n".join(lines))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=Path, help="keep the searches here, and use them if they are there")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if options.records and options.records.exists():
        records = pickle.loads(options.records.read_bytes())
    else:
        with accuracy.workers(options.jobs) as pool:
            records = list(filter(None, pool.map(recorded, training_pairs(), chunksize=8)))
        if options.records:
            options.records.write_bytes(pickle.dumps(records))
    table = {}
    for kind, pairs in examples(records).items():
        table[kind] = fit_weights(pairs)
        needed = needed_odds(pairs, table[kind])
        table[kind][0] -= needed
        print(
            f"{kind[0]} clouds with {kind[1]} views known: {len(pairs):,} pairs, log odds {needed:.1f} needed"
        )
    write_table(table)


if __name__ == "__main__":
    main()
