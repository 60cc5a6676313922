"""The certifiers' speed, against each other and TEASER++'s: `python -m benchmarks.certifiers`."""

from __future__ import annotations

import importlib
import importlib.util
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import teaser_ros
from teaser_ros.arrays import Array
from teaser_ros.simulation import random_rotation

SIGMA, BOUND = 0.01, 0.0554
# How many times faster than each rival branch and bound must be.
TARGETS = {"TEASER++": 200.0, "douglas_rachford": 30.0}


class Timing(NamedTuple):
    seconds: list[float]  # one for each problem
    certified: int


def problem(seed: int, count: int, outlier_ratio: float) -> tuple[Array, Array, Array]:
    """Source, target and the optimal rotation. Outliers are unit vectors too, so no length gives one away."""
    rng = np.random.default_rng(seed)
    source, wrong = (each / np.linalg.norm(each, axis=1)[:, None] for each in rng.normal(size=(2, count, 3)))
    target = source @ random_rotation(rng).T + rng.normal(scale=SIGMA, size=(count, 3))
    outliers = round(outlier_ratio * count)
    target[:outliers] = wrong[:outliers]
    return source, target, teaser_ros.estimate_rotation(source, target, noise_bound=BOUND).rotation


def _ours(name: str, source: Array, target: Array, rotation: Array) -> bool:
    options = {"noise_bound": BOUND, "certifier": name, "timeout_s": 600}
    return teaser_ros.certify_rotation(source, target, rotation, **options).status == "certified"


def _teaserpp(source: Array, target: Array, rotation: Array) -> bool:
    certifier = importlib.import_module("teaserpp_python").DRSCertifier
    params = certifier.Params()
    params.noise_bound = BOUND
    inliers = np.linalg.norm(target - source @ rotation.T, axis=1) <= BOUND
    return certifier(params).certify(rotation, source.T, target.T, np.where(inliers, 1.0, -1.0)).is_optimal


def _timed(call: Callable[[], bool]) -> tuple[float, bool]:
    """The median over the calls that fit in 50 ms, and at least one."""
    seconds: list[float] = []
    while sum(seconds) < 0.05:
        start = time.perf_counter()
        certified = call()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), certified


def compare_certifiers(
    count: int = 100, outlier_ratio: float = 0.5, problems: int = 5, rivals: bool = True
) -> dict[str, Timing]:
    """Each certifier in turn on the same problems, by its public call. TEASER++ runs where it imports."""
    certifiers: dict[str, Callable[..., bool]] = {"branch_and_bound": partial(_ours, "branch_and_bound")}
    if rivals:
        certifiers["douglas_rachford"] = partial(_ours, "douglas_rachford")
        if importlib.util.find_spec("teaserpp_python"):
            certifiers["TEASER++"] = _teaserpp
    runs: dict[str, list[tuple[float, bool]]] = {name: [] for name in certifiers}
    for seed in range(problems):
        inputs = problem(seed, count, outlier_ratio)
        for name, certify in certifiers.items():
            runs[name].append(_timed(partial(certify, *inputs)))
    return {name: Timing([s for s, _ in each], sum(ok for _, ok in each)) for name, each in runs.items()}


def speedups(timings: dict[str, Timing], rival: str) -> list[float]:
    """For each problem, the rival's time over that of branch and bound."""
    pairs = zip(timings[rival].seconds, timings["branch_and_bound"].seconds, strict=True)
    return [theirs / ours for theirs, ours in pairs]


def _line(timing: Timing) -> str:
    milliseconds = 1e3 * statistics.median(timing.seconds)
    return f"{milliseconds:10.2f} ms, {timing.certified} of {len(timing.seconds)} certified"


def main() -> int:
    timings = compare_certifiers()
    met = timings["branch_and_bound"].certified == len(timings["branch_and_bound"].seconds)
    print("100 vectors, 50% outliers")
    for name, timing in timings.items():
        line = f"  {name:24}{_line(timing)}"
        if name in TARGETS:
            ratios = speedups(timings, name)
            met &= statistics.median(ratios) >= TARGETS[name]
            line += f"; {statistics.median(ratios):.0f}× ({min(ratios):.0f} to {max(ratios):.0f})"
            line += f", target {TARGETS[name]:.0f}×"
        print(line)
    print("Branch and bound alone")
    for count, ratio in [(150, 0.0), (1000, 0.1), (50_000, 0.1), (100, 0.95), (1000, 0.99)]:
        timing = compare_certifiers(count, ratio, rivals=False)["branch_and_bound"]
        print(f"  {f'{count:,} at {ratio:.0%}':24}{_line(timing)}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
