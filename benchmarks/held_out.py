"""The verdict's weights and thresholds, set on half of the real scenes and judged on the other half.

`python -m benchmarks.held_out` records the poses that each pair's search compared, and judges those again.
"""

import os

import numpy as np
from scipy.optimize import minimize

import teaser_ros
from benchmarks import accuracy
from teaser_ros.registration.clouds import search_poses
from teaser_ros.registration.preparation import prepare_pair
from teaser_ros.verdict.clouds import Candidate, Selection, judge_selection
from teaser_ros.verdict.thresholds import THRESHOLDS

FIRST_HALF = ("redkitchen", "hotel1", "kitti")  # parts of the clouds' paths


def half_of(pair):
    """0 or 1, or None for two different places that lie one in each."""
    paths = (os.path.relpath(pair[side], accuracy.DATA) for side in ("source", "target"))
    halves = {int(not any(word in path for word in FIRST_HALF)) for path in paths}
    return halves.pop() if len(halves) == 1 else None


def recorded(pair):
    """The pair with its `poses`, each a candidate and whether it is right."""
    result = accuracy.run("ours", pair, 0)[2]
    given = [(accuracy.prepared(pair[side], pair["voxel"]), None) for side in ("source", "target")]
    clouds = prepare_pair(given, (None, None), None, result.settings, teaser_ros.Budget())
    _, selection = search_poses(clouds, result.settings, teaser_ros.Budget())
    poses = [
        (candidate, accuracy.against_truth(clouds.frames.transform(candidate.pose), pair)["right"])
        for candidate in (selection.winner, *selection.rivals)
    ]
    return pair | {"poses": poses, "degenerate": result.reason == "degenerate"}


def fitted_weights(pairs):
    """Logistic regression of being right. A right winner's near copies teach nothing, and are left out."""
    poses = [
        (candidate.measures + (1,), right)
        for pair in pairs
        for place, (candidate, right) in enumerate(pair["poses"])
        if not (place and right and pair["poses"][0][1])
    ]
    signed = np.array([np.multiply(measures, 1 if right else -1) for measures, right in poses])
    return minimize(lambda weights: np.logaddexp(0, -signed @ weights).sum(), np.zeros(6)).x


def judged(pairs, weights, strictness):
    """Records for `accuracy.table`. The score is the log of the odds, and even odds are enough."""

    class Refitted(Candidate):
        score = property(lambda self: weights @ (*self.measures, 1) + THRESHOLDS.min_evidence)

    settings = teaser_ros.Settings(strictness=strictness)
    for pair in pairs:
        poses = [(Refitted(*pose), right) for pose, right in pair["poses"]]
        poses.sort(key=lambda pose: -pose[0].score)
        (winner, right), rivals = poses[0], [rival for rival, _ in poses[1:]]
        accepted = (
            judge_selection(Selection(winner, rivals, rivals, winner), settings).reason == "ok"
            and not pair["degenerate"]
        )
        yield {"row": pair["row"], "method": "ours", "right": right, "accepted": accepted}


def fitted_strictness(pairs, weights):
    """It scales the thresholds together: a tenth above the most at which a different place is accepted."""
    strangers = [pair for pair in pairs if pair["T_target_source"] is None]
    for strictness in np.arange(2, 0.1, -0.05):
        if any(record["accepted"] for record in judged(strangers, weights, strictness)):
            break
    return strictness + 0.1


def main():
    pairs = [pair for name in accuracy.FILES for pair in accuracy.load_pairs(name)]
    pairs = [pair for pair in (*pairs, *accuracy.strangers(3000)) if half_of(pair) is not None]
    with accuracy.workers() as pool:
        pairs = list(pool.map(recorded, pairs, chunksize=8))
    halves = [[pair for pair in pairs if half_of(pair) == half] for half in (0, 1)]
    for seen, unseen in (halves, halves[::-1]):
        weights = fitted_weights(seen)
        for strictness in (fitted_strictness(seen, weights), 1.0):
            fit = f"weights {weights[:5].round(1).tolist()} from {len(seen):,} pairs"
            print(f"\nThe other scenes, with {fit} and strictness {strictness:.2f}:\n")
            accuracy.table(judged(unseen, weights, strictness), by_group=False)


if __name__ == "__main__":
    main()
