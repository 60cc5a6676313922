"""Fits the rule of the scan matching engine, and writes its numbers to teaser_ros/scan_matching/rule.py.

Each site is also judged by a rule that was fitted without it.
"""

import argparse
import pickle
import re
from pathlib import Path

import numpy as np

from benchmarks import accuracy
from benchmarks.calibrate.placements import SITES, STATES, recorded_at
from teaser_ros.scan_matching import rule as rule_file
from teaser_ros.scan_matching.evidence import ON, UNMAPPED
from teaser_ros.scan_matching.rule import Rule
from teaser_ros.scan_matching.verdict import REPEAT_RATIO, WHOLE_MAP_BITS, values_of

WRONG_COST = 30  # of an accepted wrong pose, in refused right ones
# With nothing to predict a step, no rule can tell one corridor or bay from the next, so these cost less.
UNPREDICTED, UNPREDICTED_COST = ("carried", "free step"), 10
SAFETY = 0.7  # a wrong pose counts from this share of the lead that is needed
START = Rule(0.1, 1.0, 2.0, 2.0, 0.5, 0.4, 1.5, 0.3)
CHOICES = Rule(
    unmapped=(0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4),
    missed=(0.45, 0.6, 0.8, 1.0, 1.5),
    in_free_space=(1.0, 1.5, 2.0, 3.0, 4.0),
    through=(1.5, 2.0, 3.0, 4.0, 6.0),
    one_sided=(0.0, 0.25, 0.5, 0.75, 1.0),
    repeat_share=(0.3, 0.4, 0.5, 0.6),
    margin=(0.5, 1.0, 1.5, 2.0),
    per_doubling=(0.2, 0.25, 0.3, 0.4, 0.5),
)
LEAST_GAIN = 1.0  # in refused right poses, for each step away from the start
POSES, OTHERS = 6, 18
_OFF_MAP = np.logical_or.outer(*[np.arange(STATES) == UNMAPPED] * 2).ravel()


class Trials:
    """As arrays, so that a rule judges all at once. It follows `scan_matching.verdict.judge`."""

    def __init__(self, trials):
        def padded(name, *shape):
            table = np.zeros((len(trials), *shape))
            for row, part in zip(table, (getattr(each, name) for each in trials), strict=True):
                part = part[tuple(map(slice, shape))]
                row[tuple(map(slice, part.shape))] = part
            return table

        self.sites, self.kinds, self.places = (
            np.array([getattr(each, name) for each in trials]) for name in ("site", "kind", "places")
        )
        self.right, self.wrong = padded("right", POSES) > 0, padded("wrong", POSES) > 0
        self.surprises, self.rivals = padded("surprises", OTHERS), padded("rivals", POSES, OTHERS) > 0
        self.tables = padded("tables", POSES, OTHERS, STATES**2)
        self.patches = self.tables[:, 0].reshape(-1, OTHERS, STATES, STATES).sum(axis=2)
        self.is_copy = np.arange(OTHERS) >= np.array([len(each.right) for each in trials])[:, None]

    def judged(self, rule):
        """For each trial: the confidence, and whether the winner is right, and wrong."""
        values, rows = values_of(rule), np.arange(len(self.places))
        best = np.where(self.is_copy, -np.inf, self.patches @ values - self.surprises)[:, :POSES].argmax(
            axis=1
        )
        own, differences = self.patches[rows, best], np.subtract.outer(values, values).ravel()
        one_sided = np.where(self.is_copy, 0.0, rule.one_sided)[..., None]
        weights = self.tables[rows, best] * np.where(_OFF_MAP, one_sided, 1.0)
        harsher = np.subtract.outer(np.where(values < 0, REPEAT_RATIO * values, values), values).ravel()
        differences = np.where(self.is_copy[..., None], harsher, differences)
        leads = _nats(differences, weights) + self.surprises - self.surprises[rows, best, None]
        repeats = self.patches[..., ON] > rule.repeat_share * own[:, ON, None]
        lead = np.where(self.rivals[rows, best] & (repeats | ~self.is_copy), leads, np.inf).min(axis=1)
        costs = np.tile(values, (len(rows), 1))
        costs[:, UNMAPPED] *= np.minimum(np.log2(self.places) / WHOLE_MAP_BITS, 1)
        elsewhere = _nats(costs, own)
        needed = rule.margin + rule.per_doubling * np.log2(self.places)
        return np.minimum(lead, elsewhere) / needed, self.right[rows, best], self.wrong[rows, best]

    def cost(self, rule, among):
        confidence, right, wrong = (part[among] for part in self.judged(rule))
        steps = sum(
            abs(each.index(a) - each.index(b)) for each, a, b in zip(CHOICES, rule, START, strict=True)
        )
        accepted = confidence >= 1
        return (
            np.where(np.isin(self.kinds[among], UNPREDICTED), UNPREDICTED_COST, WRONG_COST)
            @ (wrong & (confidence >= SAFETY))
            - np.sum(right & accepted)
            + LEAST_GAIN * steps
        )


def _nats(differences, weights):
    total = (weights * differences).sum(axis=-1)
    return total * np.abs(total) / (2 * ((weights * differences**2).sum(axis=-1) + 1))


def fit(trials, among, *more):
    """From the start, from the strictest margins with the mildest and the harshest costs, and from `more`."""
    starts = [START, *more, *(Rule(*(each[end] for each in CHOICES[:6]), 2.0, 0.5) for end in (0, -1))]
    return min((descend(trials, among, each) for each in starts), key=lambda each: trials.cost(each, among))


def descend(trials, among, rule):
    """One number at a time takes the value of least cost."""
    before = None
    while rule != before:
        before = rule
        for name, values in CHOICES._asdict().items():
            rule = min(
                (rule._replace(**{name: each}) for each in values), key=lambda each: trials.cost(each, among)
            )
    return rule


def counts(trials, rule, among):
    confidence, right, wrong = (part[among] for part in trials.judged(rule))
    accepted = confidence >= 1
    return np.array(
        [
            among.sum(),
            trials.right[among].any(axis=1).sum(),
            (accepted & right).sum(),
            (accepted & wrong).sum(),
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=Path, help="a folder that keeps each site's trials between runs")
    parser.add_argument("--sites", nargs="+", choices=SITES, default=SITES)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    files = {site: options.records and options.records / f"{site}.pkl" for site in options.sites}
    known = {site: pickle.loads(file.read_bytes()) for site, file in files.items() if file and file.exists()}
    if missing := [site for site in files if site not in known]:
        with accuracy.workers(options.jobs) as pool:
            for site, records in zip(missing, pool.map(recorded_at, missing), strict=True):
                known[site] = records
                if files[site]:
                    files[site].write_bytes(pickle.dumps(records))
    path = Path(rule_file.__file__)
    for planar in sorted({each.planar for records in known.values() for each in records}):
        trials = Trials([each for records in known.values() for each in records if each.planar == planar])
        families = np.array([site if "-" not in site else site[:-2] + "s" for site in trials.sites])
        rule, total = fit(trials, np.ones(len(families), bool), rule_file.RULES[planar]), 0
        print(f"{rule}\n| Site | Trials | Found | Fitted: accepted | Wrong | Held out: accepted | Wrong |")
        for site in dict.fromkeys(families):
            own = families == site
            row = np.append(counts(trials, rule, own), counts(trials, fit(trials, ~own), own)[2:])
            total += row
            print(f"| {site} | {' | '.join(map(str, row))} |", flush=True)
        print(f"| all | {' | '.join(map(str, total))} |")
        for kind in dict.fromkeys(trials.kinds):
            print(f"{kind}: {counts(trials, rule, trials.kinds == kind)}")
        path.write_text(re.sub(rf"{planar}: Rule\(.*\)", f"{planar}: Rule{tuple(rule)}", path.read_text()))


if __name__ == "__main__":
    main()
