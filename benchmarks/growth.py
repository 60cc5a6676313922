"""Time and peak memory against the size of the input. Each size runs in a new process."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import teaser_ros
from teaser_ros.geometry import apply, inverse, pose_error
from teaser_ros.simulation import planted_matches, pose

SIZES = {"matches": [100, 1000, 10_000, 30_000, 50_000], "points": [10_000, 100_000, 1_000_000, 5_000_000]}
PLOT = Path(__file__).resolve().parents[1] / ".work" / "growth.png"


def terrain(rng, count):
    """Rough ground at 40 points to the square metre, so a larger cloud is a larger place."""
    side = (count / 40) ** 0.5
    waves = np.random.default_rng(0).normal(0, 0.9, (30, 3))
    ground = rng.uniform(-side / 2, side / 2, (count, 2))
    heights = sum(0.12 * np.sin(ground @ wave[:2] + 9 * wave[2]) for wave in waves)
    return np.column_stack([ground, heights + rng.normal(0, 0.01, count)]) - [0, 0, 5]


def memory_mb(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(kind, size):
    """Seconds, megabytes beyond what the process held with its inputs, and whether the pose is right."""
    rng = np.random.default_rng(0)
    if kind == "matches":
        planted = planted_matches(rng, size, 0.9)
        call, inputs, truth = teaser_ros.register_correspondences, planted[:3], planted.T_target_source
    else:
        call, truth = teaser_ros.register_clouds, pose(2, -1, 0.5, 70)
        inputs = apply(inverse(truth), terrain(rng, size)), terrain(rng, size), 0.4
    teaser_ros.warm_up()
    call(inputs[0][:3000], inputs[1][:3000], inputs[2])
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from here
    before, start = memory_mb("VmRSS"), time.perf_counter()
    result = call(*inputs, timeout_s=600)
    seconds = time.perf_counter() - start
    right = np.all(np.less(pose_error(result.T_target_source, truth), (2, 0.1)))
    return seconds, memory_mb("VmHWM") - before, f"{'right' if right else 'wrong'}, {result.reason}"


def plot(figures):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="tight")
    for axes, (kind, rows) in zip(figure.subplots(1, 2), figures.items(), strict=True):
        axes.loglog(SIZES[kind], [1e3 * row[0] for row in rows], "o-", label="time (ms)")
        axes.loglog(SIZES[kind], [max(row[1], 0.1) for row in rows], "s--", label="peak memory (MB)")
        axes.set(xlabel="matches, 90% wrong" if kind == "matches" else "points in each cloud")
        axes.grid(alpha=0.3)
        axes.legend()
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=90)


def main():
    print("| Input | Time | Peak memory added | Pose |\n|---|---|---|---|")
    figures = {kind: [] for kind in SIZES}
    for kind, sizes in SIZES.items():
        for size in sizes:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, megabytes, verdict = row = pool.submit(measure, kind, size).result()
            figures[kind].append(row)
            print(
                f"| {size:,} {kind} | {1e3 * seconds:,.4g} ms | {megabytes:.0f} MB | {verdict} |", flush=True
            )
    plot(figures)
    print(f"Plotted in {PLOT}")


if __name__ == "__main__":
    main()
