"""Which experiments there are, what the paper found in each, and what we hold ourselves to."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from teaser_ros.arrays import Array

from . import trials
from .trials import Outcomes


class Experiment(NamedTuple):
    title: str
    trial: Callable[[np.random.Generator, Array, float], Outcomes]
    levels: tuple[int, ...]
    paper: dict[int, str]  # the paper's finding, at the levels that the table shows
    needed: float = 0.0  # the share of runs that the first method must get right, at every level
    axis: str = "% outliers"


_TO_90 = (0, 20, 40, 60, 70, 80, 90)
_EXTREME = (95, 96, 97, 98, 99)
_UNTRIED = "not tried"

EXPERIMENTS = {
    "scale": Experiment(
        "Scale by voting, 40 matches", trials.scale, _TO_90, {80: "TLS holds; consensus fails twice"}
    ),
    "clique": Experiment(
        "Pruning 1,000 matches", trials.clique, (50, 80, 90, 95, 99), {95: "under 10% left"}
    ),
    "translation": Experiment("Translation, 40 matches", trials.translation, _TO_90, {80: "both votes hold"}),
    "rotation": Experiment(
        "Rotation, 100 vectors",
        trials.rotation,
        (*_TO_90, 95),
        {70: "GNC holds", 95: "GNC fails above 80%"},
        0.95,
    ),
    "rotation_same_length": Experiment(
        "Rotation, outliers of the right length",
        partial(trials.rotation, same_length=True),
        (*_TO_90, 95),
        {95: _UNTRIED},
    ),
    "relaxation": Experiment(
        "Relaxation tight, 30 vectors", trials.relaxation, (0, 30, 60, 80, 90), {90: "always tight"}, 1.0
    ),
    "certification": Experiment(
        "Certifying GNC, 100 vectors",
        trials.certification,
        (10, 50, 70, 80, 90),
        {50: "always right; 24 iterations on average", 90: "always right"},
    ),
    "known_scale": Experiment(
        "Known scale, 100 matches",
        partial(trials.registration, count=100, scaled=False),
        _TO_90,
        {90: "holds; RANSAC starts to fail"},
        1.0,
    ),
    "known_scale_extreme": Experiment(
        "Known scale, 1,000 matches",
        partial(trials.registration, count=1000, scaled=False),
        _EXTREME,
        {99: "holds; RANSAC fails"},
        1.0,
    ),
    "unknown_scale": Experiment(
        "Unknown scale, 100 matches",
        partial(trials.registration, count=100, scaled=True),
        _TO_90,
        {80: "holds", 90: "fails"},
        0.95,
    ),
    "unknown_scale_extreme": Experiment(
        "Unknown scale, 1,000 matches",
        partial(trials.registration, count=1000, scaled=True),
        (95, 97, 99),
        {99: _UNTRIED},
        0.95,
    ),
    "all_to_all": Experiment(
        "No matches, 100 points", trials.all_to_all, (10, 20, 50, 100), {10: "holds"}, 0.95, "% overlap"
    ),
    "high_noise": Experiment(
        "σ = 0.1, 50% outliers",
        trials.high_noise,
        (100, 300, 1000),
        {100: "3.4° and 0.098 in one run of unstated size", 1000: "the same"},
        0.95,
        " matches",
    ),
    "many_matches": Experiment(
        "95% outliers", trials.many_matches, (1000, 3000, 10_000), {10_000: "holds, in 2 s"}, 1.0, " matches"
    ),
    "exact_recovery": Experiment(
        "Three noiseless inliers",
        trials.exact_recovery,
        (10, 100),
        {100: "exact, by a theorem"},
        1.0,
        " outliers",
    ),
}


def run(name: str, bunny: Array, level: int, runs: int) -> list[Outcomes]:
    """Run i is the same problem however many there are."""
    trial = EXPERIMENTS[name].trial
    return [trial(np.random.default_rng([level, index]), bunny, level) for index in range(runs)]


def right(runs: list[Outcomes], method: str | None = None) -> int:
    """How many runs a method got right; by default the first, which is ours."""
    return sum(outcomes[method or next(iter(outcomes))].right for outcomes in runs)


def median(runs: list[Outcomes], method: str, figure: str) -> float:
    return float(np.median([outcomes[method].figures[figure] for outcomes in runs]))
