"""`teaser register`: one pair of clouds, or one set of correspondences."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import math
import textwrap
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..arrays import in_range
from ..errors import InputError
from ..io import CloudFile, read_cloud_file, read_correspondences
from ..io.crs import check_units
from ..io.files import replacing
from ..io.guard import check_outputs
from ..io.matrices import read_matrix
from ..io.writing import cloud_suffix, dump_cloud, dump_rows
from ..registration import register_clouds, register_correspondences
from ..registration.certificates import certifying_accepted_poses
from ..result import Result
from ..settings import Settings
from . import options, report, wording
from .console import ACCEPTED, NOT_ACCEPTED, json_line, note, print_facts
from .inputs import add_columns, note_dropped, read_input


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs = parser.add_argument_group("input")
    inputs.add_argument("source", nargs="?", metavar="SOURCE", help="the cloud to move")
    inputs.add_argument("target", nargs="?", metavar="TARGET", help="the cloud that stays")
    inputs.add_argument("--matched", action="store_true", help="row i of SOURCE matches row i of TARGET")
    inputs.add_argument(
        "--correspondences",
        metavar="TABLE",
        help="in place of clouds: a source and a target point on each row",
    )
    add_columns(inputs)
    for side in ("source", "target"):
        inputs.add_argument(f"--{side}-columns", metavar="LIST", help=f"the same for the {side} alone")
    outputs = parser.add_argument_group("output")
    outputs.add_argument("--json", action="store_true", help="print the whole result as JSON")
    outputs.add_argument(
        "--transform", metavar="FILE", help="write T_target_source: text, .csv, .npy or .json"
    )
    outputs.add_argument("--aligned", metavar="FILE", help="write the source, moved into the target's frame")
    report.add_arguments(outputs)
    _add_hints(parser.add_argument_group("what you already know"))
    options.add_settings(parser)


def _add_hints(group: Any) -> None:
    vector = {"nargs": 3, "type": options.finite, "metavar": ("X", "Y", "Z")}
    for side in ("source", "target"):
        group.add_argument(
            f"--{side}-viewpoint", help=f"the sensor's position in the {side}'s frame", **vector
        )
        group.add_argument(f"--{side}-gravity", help=f"down in the {side}'s frame; give both sides", **vector)
    group.add_argument("--prior", metavar="FILE", help="a guess of T_target_source, to choose among rivals")
    group.add_argument(
        "--prior-sigma",
        nargs=2,
        type=options.positive,
        metavar=("DEGREES", "DISTANCE"),
        help="the guess's standard deviations on each axis",
    )
    group.add_argument("--prior-covariance", metavar="FILE", help="or its 6×6 covariance, in ROS order")


def run(arguments: argparse.Namespace) -> int:
    _check_request(arguments)
    matched = arguments.matched or arguments.correspondences
    settings, _ = options.chosen_settings(arguments, clouds=not matched)
    settings, hints = certifying_accepted_poses(settings), _hints(arguments)
    source, target, result = (_solve_table if arguments.correspondences else _solve_files)(
        arguments, settings, hints
    )
    for warning in result.warnings:
        note(f"warning: {warning}")
    if arguments.json:
        print(json_line(result.to_dict()), end="", flush=True)
    else:
        _print_summary(result)
    _write_outputs(arguments, source, target, result)
    return ACCEPTED if result.accepted else NOT_ACCEPTED


def _check_request(arguments: argparse.Namespace) -> None:
    """Everything that can be refused before the work."""
    files = (arguments.source is not None) + (arguments.target is not None)
    if files != (0 if arguments.correspondences else 2):
        raise InputError("give either SOURCE and TARGET, or --correspondences TABLE")
    viewpoints = arguments.source_viewpoint or arguments.target_viewpoint
    if viewpoints and (arguments.matched or arguments.correspondences):
        raise InputError("viewpoints are for clouds; correspondences have no use for them")
    if bool(arguments.prior) != bool(arguments.prior_sigma) + bool(arguments.prior_covariance):
        raise InputError("--prior goes with one of --prior-sigma and --prior-covariance")
    check_outputs([arguments.transform, arguments.aligned, arguments.report, arguments.plot])
    if arguments.aligned:
        cloud_suffix(arguments.aligned)
    report.check_request(arguments)


def _hints(arguments: argparse.Namespace) -> dict[str, Any]:
    hints = {"source_gravity": arguments.source_gravity, "target_gravity": arguments.target_gravity}
    if arguments.prior:
        hints["prior"] = read_matrix(arguments.prior, 4, "T_target_source")
    if arguments.prior_covariance:
        hints["prior_covariance"] = read_matrix(arguments.prior_covariance, 6, "covariance")
    if arguments.prior_sigma:
        degrees, distance = arguments.prior_sigma
        hints["prior_covariance"] = np.diag(np.repeat([distance, math.radians(degrees)], 3) ** 2)
    return hints


def _solve_table(
    arguments: argparse.Namespace, settings: Settings, hints: dict[str, Any]
) -> tuple[CloudFile, CloudFile, Result]:
    table = read_correspondences(
        arguments.correspondences, max_correspondences=settings.max_correspondences, columns=arguments.columns
    )
    own = table.noise_bounds is not None and getattr(arguments, "noise_bound", None) is None
    bound = table.noise_bounds if own else _noise_bound(settings)
    result = register_correspondences(
        table.source, table.target, noise_bound=bound, settings=settings, **hints
    )
    return CloudFile(table.source), CloudFile(table.target), result


def _solve_files(
    arguments: argparse.Namespace, settings: Settings, hints: dict[str, Any]
) -> tuple[CloudFile, CloudFile, Result]:
    source, target = _read(arguments, "source", settings), _read(arguments, "target", settings)
    if not settings.estimate_scale:
        check_units([(arguments.source, source.crs), (arguments.target, target.crs)])
    if arguments.matched and len(source.points) != len(target.points):
        raise InputError(
            f"matched files must be equally long, not {source.points.shape} and {target.points.shape}; "
            "whole clouds are registered without --matched"
        )
    if arguments.matched:
        bound = _noise_bound(settings)
        result = register_correspondences(
            source.points, target.points, noise_bound=bound, settings=settings, **hints
        )
    else:
        hints = {**hints, "source_viewpoint": source.viewpoint, "target_viewpoint": target.viewpoint}
        result = register_clouds(source.points, target.points, settings=settings, **hints)
    return source, target, result


def _read(arguments: argparse.Namespace, side: str, settings: Settings) -> CloudFile:
    path, viewpoint = getattr(arguments, side), getattr(arguments, f"{side}_viewpoint")
    columns = getattr(arguments, f"{side}_columns") or arguments.columns
    attributes = side == "source" and bool(arguments.aligned)
    cloud = read_input(
        path, settings.max_points, columns, attributes=attributes, sample_mesh=not arguments.matched
    )
    return cloud if viewpoint is None else dataclasses.replace(cloud, viewpoint=np.array(viewpoint))


def _noise_bound(settings: Settings) -> float:
    if settings.noise_bound is None:
        raise InputError(
            "correspondences need --noise-bound, the largest error of a right match, or a table's column "
            "named noise_bound"
        )
    return settings.noise_bound


def _print_summary(result: Result) -> None:
    print(f"{wording.verdict(result)}. {result.advice}")
    print_facts([("Certificate", wording.certificate(result)), *wording.facts(result)])
    print_facts([("Time", f"{sum(result.timings.values()):.3f} s")])
    print("T_target_source" if result.accepted else "T_target_source (only the best guess)")
    print(textwrap.indent(wording.matrix(result), "  "), flush=True)


def _write_outputs(
    arguments: argparse.Namespace, source: CloudFile, target: CloudFile, result: Result
) -> None:
    """No file takes its place before all are complete."""
    with contextlib.ExitStack() as drafts:
        if arguments.transform:
            stream = drafts.enter_context(replacing(arguments.transform))
            _dump_transform(stream, Path(arguments.transform).suffix.lower(), result)
        if arguments.aligned:
            stream = drafts.enter_context(replacing(arguments.aligned))
            moved = _own_points(arguments, source, result).moved(result.T_target_source, target.crs)
            note_dropped(arguments.aligned, dump_cloud(stream, cloud_suffix(arguments.aligned), moved))
            stream.flush()
        if arguments.report or arguments.plot:
            names = [arguments.source, arguments.target, arguments.correspondences]
            labelled = zip(("Source", "Target", "Table"), names, strict=True)
            pair = report.PairView(
                source.points, target.points, result, [item for item in labelled if item[1]]
            )
            report.write(arguments, drafts, pair)
    if not result.accepted and (arguments.transform or arguments.aligned):
        note("warning: the pose was not accepted, so the files hold only the best guess")


def _own_points(arguments: argparse.Namespace, source: CloudFile, result: Result) -> CloudFile:
    """The source for `--aligned`: a mesh's vertices rather than samples, and no missing returns."""
    if source.is_sampled:
        source = read_cloud_file(arguments.source, max_points=result.settings.max_points, attributes=True)
    # A sensor's (0, 0, 0) would become a phantom point once it is moved.
    keep_zeros = bool(arguments.matched or arguments.correspondences or "faces" in source.unread)
    return source.select(in_range(source.points) & (source.points.any(axis=1) | keep_zeros))


def _dump_transform(stream: BinaryIO, suffix: str, result: Result) -> None:
    if suffix == ".npy":
        np.save(stream, result.T_target_source)
    elif suffix == ".json":
        stream.write(json_line(result.to_dict()).encode())
    else:
        dump_rows(stream, result.T_target_source, "," if suffix == ".csv" else " ")
    stream.flush()
