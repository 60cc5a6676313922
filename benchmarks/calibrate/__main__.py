"""Fits the weights and limits of the verdict on two clouds, and writes teaser_ros/verdict/fitted.py."""

import argparse
import dataclasses
import os
import pickle
from pathlib import Path

from benchmarks import accuracy
from benchmarks.calibrate.limits import fit_limits
from benchmarks.calibrate.records import recorded, training_pairs
from benchmarks.calibrate.weights import examples, fit_lead_credit, fit_weights, needed_odds
from teaser_ros.verdict import fitted
from teaser_ros.verdict.score import MEASURES


def fit(records):
    kinds = examples(records)
    weights = {kind: fit_weights(pairs) for kind, pairs in kinds.items()}
    lead_credit = round(float(fit_lead_credit(kinds["3D", 2], weights["3D", 2])), 2)
    for kind, pairs in kinds.items():
        weights[kind] = weights[kind].round(2)
        needed = needed_odds(pairs, weights[kind], lead_credit)
        weights[kind][0] -= needed
        print(f"{kind[0]} clouds, {kind[1]} views known: {len(pairs):,} pairs, log odds {needed:.1f} needed")
    return weights, fit_limits(records, weights, lead_credit)


def write_table(weights, limits):
    lines = [
        '"""The fitted numbers of the verdict on two clouds. `make calibrate` writes this file."""\n',
        "# The weights of `score.MEASURES`, for each kind of pair: 2D or 3D, and the number of known views.",
        f"KINDS = {tuple(weights)}".replace("'", '"'),
        "WEIGHTS: dict[str, tuple[float, ...]] = {",
    ]
    for index, name in enumerate(["offset", *MEASURES]):
        row = [round(float(each[index]), 2) + 0.0 if index < len(each) else 0.0 for each in weights.values()]
        lines.append(f'    "{name}": {tuple(row)},')
    lines += ["}\n", "# The fields of `thresholds.PairThresholds`.", "LIMITS: dict[str, float] = {"]
    lines += [f'    "{name}": {value},' for name, value in dataclasses.asdict(limits).items()]
    Path(fitted.__file__).write_text("\n".join([*lines, "}\n"]))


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
    write_table(*fit(records))


if __name__ == "__main__":
    main()
