"""Our time against the peers' and SciPy's pdist, in turn on the same inputs in one run: `make bench`.

Each peer runs in processes of its own, on 1, 2, 4 and so on up to all cores, and its best time counts. Its
allocator keeps freed memory, which spares it page faults. We run with the defaults, as a user would.
On a busy machine, give --one-core: every side then has one thread, and is timed by its CPU time.
"""

import argparse
import dataclasses
import multiprocessing
import os
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.spatial.distance import pdist

import teaser_ros
from benchmarks import accuracy, certifiers, growth, limits, peers
from teaser_ros import kernels
from teaser_ros.geometry import pose_error
from teaser_ros.simulation import planted_matches


class MatchRow(NamedTuple):
    count: int
    outliers: float  # as a share of the matches
    most_pdists: float  # our time over that of scipy.spatial.distance.pdist on both sides
    least_speedup: float | None = None  # TEASER++'s time over ours
    least_numpy_speedup: float | None = None  # the same without Numba
    most_certificate_share: float | None = 3  # what the certificate may add, over the time without it


MATCH_ROWS = [
    MatchRow(100, 0.9, 1.5, least_speedup=1.5, most_certificate_share=None),
    MatchRow(1000, 0.95, 0.35, least_speedup=20, least_numpy_speedup=2),
    MatchRow(1000, 0.5, 0.5, least_speedup=40),
    MatchRow(1000, 0.0, 0.7),
    MatchRow(10_000, 0.95, 0.12),
]
WARM_ALLOCATOR = "glibc.malloc.mmap_max=0:glibc.malloc.trim_threshold=4000000000"


def timed(call, *inputs):
    """After one call that warms up: the median of the calls in a tenth of a second, or of three within a
    second. And the last output."""
    clock = time.process_time if len(os.sched_getaffinity(0)) == 1 else time.perf_counter
    seconds, output = [], call(*inputs)
    while sum(seconds) < 0.1 or (len(seconds) < 3 and sum(seconds) < 1):
        start = clock()
        output = call(*inputs)
        seconds.append(clock() - start)
    return statistics.median(seconds), output


def confine(cores):
    os.environ["OMP_NUM_THREADS"] = str(len(cores))
    os.sched_setaffinity(0, cores)


def quietly_timed(call, *inputs):
    with peers.silenced():
        return timed(call, *inputs)


class Peers:
    def __init__(self):
        cores, context = sorted(os.sched_getaffinity(0)), multiprocessing.get_context("spawn")
        counts = sorted({min(2**power, len(cores)) for power in range(len(cores).bit_length() + 1)})
        self._pools = [ProcessPoolExecutor(1, context, confine, (cores[:count],)) for count in counts]
        with mock.patch.dict(os.environ, GLIBC_TUNABLES=WARM_ALLOCATOR):  # read when a process starts
            for pool in self._pools:
                pool.submit(os.getpid).result()

    def timed(self, call, *inputs):
        runs = [pool.submit(quietly_timed, call, *inputs).result() for pool in self._pools]
        return min(runs, key=lambda run: run[0])


class Tally:
    """Times and right poses for each side, over the problems of one row."""

    def __init__(self, name):
        self.name, self.seconds, self.right = name, {}, {}

    def add(self, side, run, truth=None, within=(5, 0.1)):
        seconds, output = run
        self.seconds.setdefault(side, []).append(seconds)
        if truth is not None:
            pose = output[0] if isinstance(output, tuple) else getattr(output, "T_target_source", output)
            self.right.setdefault(side, []).append(np.all(np.less(pose_error(pose, truth), within)))

    def ratio(self, above, below, least=None, most=None, minus=0):
        if above not in self.seconds or below not in self.seconds:
            return
        ratios = np.divide(self.seconds[above], self.seconds[below]) - minus
        middle = np.median(ratios)
        target = f"≥ {least}" if least else f"≤ {most}" if most else ""
        missed = " **missed**" if (least and middle < least) or (most and middle > most) else ""
        what = f"({above} − {below}) / {below}" if minus else f"{above} / {below}"
        sides = "; ".join(self._side(side) for side in (above, below))
        spread = f"{middle:.3g} ({ratios.min():.3g} to {ratios.max():.3g})"
        print(f"| {self.name} | {what} | {spread} | {target}{missed} | {sides} |", flush=True)

    def _side(self, side):
        right = f", {sum(self.right[side])}/{len(self.right[side])} right" if side in self.right else ""
        return f"{1e3 * statistics.median(self.seconds[side]):,.4g} ms{right}"


def on_numpy(call, *inputs):
    with kernels.using("numpy"):
        return timed(call, *inputs)


def pdist_of_both(source, target):
    return [pdist(side).size for side in (source, target)]


def compare_matches(others, problems):
    solve = partial(teaser_ros.register_correspondences, certifier="none")

    def solve_and_read(*inputs):
        """Some fields of a result are worked out when they are first read. This pays for all of them."""
        result = solve(*inputs)
        for field in dataclasses.fields(result):
            getattr(result, field.name)
        return result

    for row in MATCH_ROWS:
        tally = Tally(f"{row.count:,} matches, {row.outliers:.0%} wrong")
        for seed in range(problems if row.count < 5000 else min(problems, 3)):
            planted = planted_matches(np.random.default_rng(seed), row.count, row.outliers)
            inputs, truth = planted[:3], planted.T_target_source
            tally.add("ours", timed(solve, *inputs), truth)
            tally.add("pdist", timed(pdist_of_both, *inputs[:2]))
            tally.add("every field read", timed(solve_and_read, *inputs), truth)
            tally.add("certified", timed(teaser_ros.register_correspondences, *inputs), truth)
            if row.outliers == 0.95:
                tally.add("NumPy", on_numpy(solve, *inputs), truth)
            if peers.installed("teaserpp_python"):
                tally.add("TEASER++", others.timed(peers.teaser_plus_plus, *inputs), truth)
        tally.ratio("ours", "pdist", most=row.most_pdists)
        tally.ratio("TEASER++", "ours", least=row.least_speedup)
        tally.ratio("every field read", "ours", minus=1)
        tally.ratio("certified", "ours", most=row.most_certificate_share, minus=1)
        tally.ratio("TEASER++", "NumPy", least=row.least_numpy_speedup)


class CloudRow(NamedTuple):
    name: str
    pairs: list
    strangers: list  # for each pair, a cloud of another place from the same sensor
    least_speedup: float  # kiss-matcher's time over ours
    least_numpy_speedup: float  # the same without Numba
    least_gain: float | None  # our time on one core over that on all


def cloud_rows(problems):
    def full(path):
        return len(np.load(path, mmap_mode="r")) > 100_000

    def elsewhere(pair, pairs):
        return next(
            other["target"] for other in pairs if Path(other["target"]).parent != Path(pair["target"]).parent
        )

    lidar = [
        pair for pair in accuracy.load_pairs("LiDAR") if pair["T_target_source"] and "kitti0" in pair["group"]
    ]
    lidar = [pair for pair in lidar if full(pair["source"]) and full(pair["target"])]
    yield CloudRow("Two 64-beam scans", lidar, [elsewhere(pair, lidar) for pair in lidar], 22, 4, 1.7)
    indoor = [pair for pair in accuracy.load_pairs("3DMatch") if pair["T_target_source"]]
    indoor = indoor[:: len(indoor) // (2 * problems) + 1]
    strangers = [elsewhere(pair, indoor[index:] + indoor) for index, pair in enumerate(indoor)]
    yield CloudRow("A 3DMatch pair", indoor, strangers, 6, 1.2, None)


def compare_clouds(others, problems):
    register = teaser_ros.register_clouds
    for row in cloud_rows(problems):
        tally = Tally(row.name)
        for pair, stranger in zip(row.pairs, row.strangers, strict=True):
            source, target, size = inputs = np.load(pair["source"]), np.load(pair["target"]), pair["voxel"]
            truth = np.reshape(pair["T_target_source"], (4, 4)), pair["right_within"]
            tally.add("ours", timed(register, *inputs), *truth)
            if len(os.sched_getaffinity(0)) > 1:
                tally.add("one core", timed(partial(register, threads=1), *inputs), *truth)
            tally.add("different places", timed(register, source, np.load(stranger), size))
            tally.add("no voxel size", timed(register, source, target), *truth)
            tally.add("choosing it", timed(teaser_ros.choose_voxel_size, source, target))
            if row.least_gain:
                tally.add(
                    "prepared target", timed(register, source, teaser_ros.prepare_cloud(target, size)), *truth
                )
            tally.add("NumPy", on_numpy(register, *inputs), *truth)
            for peer, (module, call) in peers.CLOUD_PEERS.items():
                if peers.installed(module):
                    tally.add(peer, others.timed(call, *inputs), *truth)
        tally.ratio("kiss-matcher", "ours", least=row.least_speedup)
        tally.ratio("kiss-matcher", "prepared target", least=10)
        tally.ratio("kiss-matcher", "NumPy", least=row.least_numpy_speedup)
        tally.ratio("Open3D RANSAC", "ours")
        tally.ratio("choosing it", "no voxel size", most=0.1)
        tally.ratio("different places", "ours", most=1)
        tally.ratio("one core", "ours", least=row.least_gain)


def compare_certifiers(_, problems):
    tally = Tally("Certifying 100 vectors, 50% wrong")
    with peers.silenced():
        timings = certifiers.compare_certifiers(problems=min(problems, 3))
    tally.seconds = {name: timing.seconds for name, timing in timings.items()}
    tally.right = {
        name: np.arange(len(timing.seconds)) < timing.certified for name, timing in timings.items()
    }
    for rival, least in certifiers.TARGETS.items():
        tally.ratio(rival, "branch_and_bound", least=least)


COMPARISONS = {"matches": compare_matches, "clouds": compare_clouds, "certifiers": compare_certifiers}
MEASUREMENTS = {"growth": growth.main, "start-up": limits.start_up, "deadlines": limits.deadlines}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=[*COMPARISONS, *MEASUREMENTS], default=[*COMPARISONS, *MEASUREMENTS]
    )
    parser.add_argument("--problems", type=int, default=5)
    parser.add_argument("--one-core", action="store_true")
    options = parser.parse_args()
    if options.one_core:
        confine(sorted(os.sched_getaffinity(0))[:1])
    teaser_ros.warm_up()
    if set(options.only) & set(COMPARISONS):
        others = Peers()
        print("| Work | Ratio of times | Median (range) | Target | The two sides |\n|---|---|---|---|---|")
        for name in filter(COMPARISONS.get, options.only):
            COMPARISONS[name](others, options.problems)
    for name in filter(MEASUREMENTS.get, options.only):
        print()
        MEASUREMENTS[name]()


if __name__ == "__main__":
    main()
