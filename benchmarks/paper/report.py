"""The table and the plots."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .experiments import EXPERIMENTS, median, right
from .trials import Outcomes

Levels = dict[int, list[Outcomes]]


def table(results: dict[str, Levels]) -> str:
    lines = [
        "| Experiment | At | The paper | Here: runs right (medians) | Beside it |",
        "|---|---|---|---|---|",
    ]
    for name, levels in results.items():
        experiment = EXPERIMENTS[name]
        for level, finding in experiment.paper.items():
            runs = levels[level]
            ours, *others = runs[0]
            medians = ", ".join(
                _stated(figure, median(runs, ours, figure)) for figure in runs[0][ours].figures
            )
            beside = ", ".join(f"{method} {right(runs, method)}" for method in others)
            lines.append(
                f"| {experiment.title} | {level:,}{experiment.axis} | {finding} "
                f"| {right(runs)} of {len(runs)} ({medians}) | {beside} |"
            )
    return "\n".join(lines)


def _stated(figure: str, value: float) -> str:
    number = f"{value:.0f}" if value >= 10 else f"{value:.2g}"
    units = {
        "rotation error (°)": "°",
        "time (ms)": " ms",
        "outliers left (%)": "%",
        "iterations": " iterations",
    }
    return number + units.get(figure, "")


def plot(results: dict[str, Levels], folder: Path) -> None:
    """An overview of the runs that were right, and for each experiment the spread of all that it measured."""
    columns = min(len(results), 5)
    rows = -(-len(results) // columns)
    overview = Figure(figsize=(3.1 * columns, 2.5 * rows), layout="constrained")
    for place, (name, levels) in enumerate(results.items(), 1):
        axes = overview.add_subplot(rows, columns, place)
        _successes(axes, name, levels)
        axes.set_title(EXPERIMENTS[name].title, fontsize=10)
        _details(name, levels).savefig(folder / f"{name}.png", dpi=75)
    overview.savefig(folder / "overview.png", dpi=75)


def _first(levels: Levels) -> Outcomes:
    return next(iter(levels.values()))[0]


def _details(name: str, levels: Levels) -> Figure:
    figures = list(next(iter(_first(levels).values())).figures)
    page = Figure(figsize=(3.6 * (len(figures) + 1), 3), layout="constrained")
    page.suptitle(EXPERIMENTS[name].title)
    first, *panels = page.subplots(1, len(figures) + 1)
    _successes(first, name, levels)
    for axes, figure in zip(panels, figures, strict=True):
        for index, method in enumerate(_first(levels)):
            samples = [[outcomes[method].figures[figure] for outcomes in runs] for runs in levels.values()]
            ink = {"color": f"C{index}"}
            style = dict.fromkeys(("boxprops", "whiskerprops", "capprops", "medianprops"), ink)
            fliers = {"marker": ".", "markeredgecolor": f"C{index}"}
            places = np.arange(len(levels)) + 0.28 * (index - (len(_first(levels)) - 1) / 2)
            axes.boxplot(samples, positions=places, widths=0.22, flierprops=fliers, **style)
        axes.set_yscale("log" if "error" in figure or "time" in figure else "linear")
        _label(axes, name, levels, figure)
    return page


def _successes(axes: Any, name: str, levels: Levels) -> None:
    for method, marker in zip(_first(levels), "ox+", strict=False):
        axes.plot(
            [100 * right(runs, method) / len(runs) for runs in levels.values()], marker=marker, label=method
        )
    axes.set_ylim(-5, 105)
    axes.legend(fontsize=8, frameon=False)
    _label(axes, name, levels, "runs right (%)")


def _label(axes: Any, name: str, levels: Levels, figure: str) -> None:
    axes.set_xticks(range(len(levels)), [f"{level:,}" for level in levels])
    axes.set(xlabel=EXPERIMENTS[name].axis.strip(), ylabel=figure)
