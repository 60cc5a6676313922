"""Run the experiments, draw them, and print the table. The exit status is 1 if a needed figure is missed."""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

import teaser_ros

from .experiments import EXPERIMENTS, right, run
from .report import Levels, plot, table

_ROOT = Path(__file__).resolve().parents[2]
_DATA = Path(os.environ.get("TEASER_DATA", _ROOT.parent / "shared" / "data"))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=EXPERIMENTS,
        default=list(EXPERIMENTS),
        metavar="NAME",
        help="some of: " + ", ".join(EXPERIMENTS),
    )
    parser.add_argument("--runs", type=int, default=40, help="Monte Carlo runs at each level")
    parser.add_argument("--bunny", type=Path, default=_DATA / "teaser" / "bun_zipper_res3.ply")
    parser.add_argument("--out", type=Path, default=_ROOT / ".work" / "paper", help="where the plots go")
    options = parser.parse_args()
    if options.runs < 1:
        parser.error("--runs must be at least 1")
    if not options.bunny.is_file():
        parser.error(f"{options.bunny} is missing; give the Stanford Bunny, or any other cloud, with --bunny")
    bunny = teaser_ros.read_cloud(options.bunny)
    teaser_ros.warm_up()

    results: dict[str, Levels] = {name: {} for name in options.only}
    missed = []
    for name, levels in results.items():
        experiment = EXPERIMENTS[name]
        for level in experiment.levels:
            runs = levels[level] = run(name, bunny, level, options.runs)
            line = f"{name} at {level:,}{experiment.axis}: {right(runs)} of {len(runs)}"
            print(line, file=sys.stderr, flush=True)
            if right(runs) < experiment.needed * len(runs):
                missed.append(f"Missed: {line}, where {experiment.needed:.0%} are needed")

    options.out.mkdir(parents=True, exist_ok=True)
    plot(results, options.out)
    (options.out / "table.md").write_text(table(results) + "\n", encoding="utf-8")
    print(table(results), *missed, f"Plots are in {options.out}", sep="\n\n")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
