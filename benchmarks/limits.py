"""Start-up times, and how closely deadlines hold."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import teaser_ros
from benchmarks.growth import terrain
from teaser_ros.simulation import planted_matches, pose, scan, street

WARM_UP = "import teaser_ros; teaser_ros.warm_up()"


def start_up():
    """`teaser register` in a new process. While nothing is compiled, a second process is at that work."""
    print("| teaser register on two scans | Time | CPU time |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "source.npy"), scan(street(), pose(0, 0, 1.8)))
        np.save(Path(folder, "target.npy"), scan(street(), pose(5, 1, 1.8, 90)))
        # Compiled code is found by the package's place, so a copy in a new place has none.
        shutil.copytree(
            Path(teaser_ros.__file__).parent,
            Path(folder, "teaser_ros"),
            ignore=shutil.ignore_patterns("__pycache__"),
        )
        compileall.compile_dir(folder, quiet=2)  # as an installation does
        command = [sys.executable, "-m", "teaser_ros", "register", "source.npy", "target.npy"]
        for name in ("Nothing compiled", "Compiled before", "Compiled before, again"):
            start, before = time.perf_counter(), sum(os.times()[2:4])
            subprocess.run(command, cwd=folder, capture_output=True, check=True)
            seconds, cpu = time.perf_counter() - start, sum(os.times()[2:4]) - before
            print(f"| {name} | {seconds:.2f} s | {cpu:.2f} s |", flush=True)
            subprocess.run([sys.executable, "-c", WARM_UP], cwd=folder, capture_output=True, check=True)


def slow_calls():
    rng, matches = np.random.default_rng(0), teaser_ros.register_correspondences
    noise, planted = rng.random((2, 50_000, 3)), planted_matches(rng, 50_000, 0.0)
    yield "50,000 matches, none wrong", partial(matches, *planted[:3])
    yield "20,000 matches, bound too tight", partial(matches, *(side[:20_000] for side in planted[:2]), 0.02)
    yield (
        "3,000 matches of noise, 80% of pairs joined",
        partial(matches, *noise[:, :3000], 0.23, clique_work=10**13),
    )
    yield (
        "2,000 matches of noise, unknown scale",
        partial(matches, *noise[:, :2000], 0.02, estimate_scale=True),
    )
    yield (
        "Two clouds of 3 million points",
        partial(teaser_ros.register_clouds, terrain(rng, 3_000_000), terrain(rng, 3_000_000), 0.4),
    )


def deadlines():
    limits = (0.1, 0.2, 0.4, 0.8, 1.6)
    print(f"| Work | Worst overrun, {limits[0]} to {limits[-1]} s | Stages cut short |\n|---|---|---|")
    for name, call in slow_calls():
        overruns, stages = [], []
        for timeout_s in limits:
            start = time.perf_counter()
            stages += call(timeout_s=timeout_s).cut_short[:1]
            overruns.append((time.perf_counter() - start) / timeout_s - 1)
        worst = f"{max(*overruns, 0):.0%} (at {limits[np.argmax(overruns)]} s)"
        print(f"| {name} | {worst} | {', '.join(dict.fromkeys(stages))} |", flush=True)
