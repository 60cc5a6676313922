"""The searches that the fit learns from: in `datasets.TRAINING_SITES`, and in scenes of its own seeds."""

import collections

import numpy as np

import teaser_ros
from benchmarks import accuracy, hard_pairs
from benchmarks.datasets import TRAINING_SITES, is_training
from teaser_ros.clouds.icp import FINE, icp, icp_equations
from teaser_ros.geometry import inverse
from teaser_ros.registration.preparation import prepare_pair
from teaser_ros.registration.search import search_poses
from teaser_ros.verdict.observability import observability_of

# Every n-th pair of each set.
STEPS = {
    "3DMatch": 3,
    "3DLoMatch": 1,
    "LiDAR": 1,
    "Faults": 1,
    "Drives": 1,
    "Laser": 1,
    "Look-alikes": 1,
    "Mirrored": 1,
    "Carried": 1,
}
STEPS |= {"Generated": 1, "Generated 2D": 1, "Repeating": 1, "Terrain": 1, "Objects": 1}
STRANGERS, VARIED_STEP, VOXEL_FACTORS = 2000, 10, (0.7, 1.5)
SMALL_ROW = 150  # a row with fewer pairs counts as this many, so that rare kinds of scene have a say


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
    """The pair with its `selection`, the errors of its poses in tolerances, and what holds its winner."""
    given, (first, second) = (
        accuracy.moved(pair, pair["moved"]) if "moved" in pair else (pair, [np.eye(4)] * 2)
    )
    settings = teaser_ros.Settings(pair["voxel"], motion=pair.get("motion", "free"), threads=1)
    sides, budget = [(cloud, None) for cloud in accuracy.prepared_pair(given)], teaser_ros.Budget()
    found = search_poses(prepare_pair(sides, (None, None), None, settings, budget), settings, budget)
    if found is None:
        return None
    refined = icp(found.pair.icp, found.selection.winner.pose, FINE, budget)
    observability = observability_of(icp_equations(found.pair.icp, refined, FINE), found.pair.icp.motions)
    errors = []
    for local in (refined, *(rival.pose for rival in found.selection.rivals)):
        pose = inverse(second) @ found.pair.frames.transform(local) @ first
        error = accuracy.against_truth(pose, pair).get("error", np.inf)
        errors.append(np.max(np.divide(error, pair["right_within"])))
    return pair | {"selection": found.selection, "errors": np.array(errors), "observability": observability}


def row_weights(records):
    """What the right pose of each record counts for."""
    counts = collections.Counter(record["row"] for record in records)
    return [max(SMALL_ROW / counts[record["row"]], 1) for record in records]


def is_undecidable(record):
    """Whether a wrong pose can look as good as a right one here, so that only a rival can expose it."""
    return any(kind in record["row"].lower() for kind in ("repeating", "objects", "mirrored", "convoy"))


def is_another_place(record):
    """Generated different places are built to look alike, so they would overstate what chance gives."""
    generated = record["sites"][0].startswith("generated")
    return record["T_target_source"] is None and not generated and not is_undecidable(record)
