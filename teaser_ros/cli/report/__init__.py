"""`--report` and `--plot`. Their plotting libraries are imported only when one is asked for."""

from __future__ import annotations

import argparse
import contextlib
from pathlib import Path
from typing import Any

from ...errors import InputError, require
from ...io.files import replacing
from . import page, plot
from .views import DriveView, PairView, usable

__all__ = ["DriveView", "PairView", "add_arguments", "check_plot", "check_request", "usable", "write"]

_PLOT_SUFFIXES = (".png", ".svg", ".pdf", ".jpg")


def add_arguments(group: Any) -> None:
    group.add_argument(
        "--report", metavar="FILE.html", help="write a report with 3D views, as one offline file"
    )
    group.add_argument(
        "--plot", metavar="FILE.png", help="write a picture, before and after; also .svg, .pdf"
    )


def check_request(arguments: argparse.Namespace) -> None:
    """Refuse before the work, rather than after it."""
    if arguments.report:
        require("plotly", "report", "--report")
    check_plot(arguments.plot)


def check_plot(path: str | None) -> None:
    if path:
        if Path(path).suffix.lower() not in _PLOT_SUFFIXES:
            raise InputError(f"cannot write {path}: a plot's name must end in {', '.join(_PLOT_SUFFIXES)}")
        require("matplotlib", "report", "--plot")


def write(
    arguments: argparse.Namespace,
    drafts: contextlib.ExitStack,
    pair: PairView,
    drive: DriveView | None = None,
) -> None:
    """The files take their places when `drafts` closes."""
    if arguments.report:
        stream = drafts.enter_context(replacing(arguments.report))
        stream.write(page.render(pair, drive).encode())
        stream.flush()
    if arguments.plot:
        stream = drafts.enter_context(replacing(arguments.plot))
        plot.save(stream, Path(arguments.plot).suffix[1:].lower(), pair, drive)
        stream.flush()
