"""`teaser info`: what was read, without registering it."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import CloudFile
from ..io.bags import is_bag, open_bag
from ..io.clouds import finite_rows
from ..io.drives import bag_scans
from ..io.files import blaming
from ..io.nav2 import is_map, read_map
from ..mapping.loops.file import describe_store, is_store
from ..result import plain
from ..settings import Settings, specs
from . import options
from .console import BAD_INPUT, json_line, note, printable
from .inputs import add_columns, read_input


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paths", nargs="+", metavar="FILE", help="a cloud file, a Nav2 map's YAML, a bag or a keyframe store"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object for each cloud")
    parser.add_argument("--topic", metavar="TOPIC", help="show only this topic of a bag")
    add_columns(parser)
    options.add_flags(parser, [specs(Settings)["max_points"]])


def run(arguments: argparse.Namespace) -> int:
    limit, status = getattr(arguments, "max_points", Settings.max_points), 0
    for path in arguments.paths:
        try:
            if is_store(path):
                store = {"path": path, **describe_store(path)}
                print(json_line(store) if arguments.json else _store_lines(store), end="")
                continue
            clouds = (
                _in_bag(path, limit, arguments.topic)
                if is_bag(path)
                else [_in_file(path, limit, arguments.columns)]
            )
            for cloud in clouds:
                print(json_line(plain(cloud)) if arguments.json else _sentence(cloud), end="")
        except InputError as error:
            note(f"error: {error}")
            status = BAD_INPUT
    return status


def _in_file(path: str, limit: int, columns: str | None) -> dict[str, Any]:
    """Of a Nav2 map, the occupied cells. Of a mesh, the vertices."""
    cloud = (
        CloudFile(read_map(path).points())
        if is_map(path)
        else read_input(path, limit, columns, sample_mesh=False)
    )
    unit = cloud.crs.unit.name if cloud.crs and cloud.crs.unit else None
    return {"path": path, **_measured(cloud.points), "viewpoint": cloud.viewpoint, "unit": unit}


def _in_bag(path: str, limit: int, topic: str | None) -> Iterator[dict[str, Any]]:
    with open_bag(path) as bag:
        bag.check_has_clouds()
        for warning in bag.warnings:
            note(f"warning: {warning}")
        for scan in bag_scans(bag, [bag.topic(topic)] if topic else list(bag.cloud_topics)):
            with blaming(path):
                sweep = scan.read(limit, keep_zero_stamp=True)
            origin = {
                "path": path,
                "topic": scan.message.topic,
                "frame": sweep.frame,
                "stamp_ns": sweep.stamp_ns,
            }
            times = None if sweep.times is None else [sweep.times.min(), sweep.times.max()]
            yield {**origin, **_measured(sweep.points), "point_times_s": times}


def _measured(points: Array) -> dict[str, Any]:
    finite = finite_rows(points).astype(float, copy=False)
    counts = {"points": len(points), "finite_points": len(finite), "zero_points": (~finite.any(axis=1)).sum()}
    measures: dict[str, Any] = {"centroid": np.mean, "min": np.min, "max": np.max}
    with np.errstate(over="ignore", invalid="ignore"):
        return counts | {key: how(finite, axis=0) if len(finite) else None for key, how in measures.items()}


def _store_lines(store: dict[str, Any]) -> str:
    lines = [f"{store['path']}: {store['keyframes']:,} keyframes, in format {store['format_version']}"]
    lines += [
        f"  run {run['run']!r}: {run['keyframes']:,} keyframes ({run['with_odometry']:,} with odometry, "
        f"{run['planar']:,} in 2D), {run['bytes'] / 1e6:.1f} MB of points, {run['loops']:,} accepted loops"
        for run in store["runs"]
    ]
    return "".join(printable(line) + "\n" for line in lines)


def _sentence(cloud: dict[str, Any]) -> str:
    origin = (
        f" {cloud['topic']} at {cloud['stamp_ns'] / 1e9:.3f} s in {cloud['frame']}"
        if "topic" in cloud
        else ""
    )
    parts = [f"{cloud['points']:,} points ({cloud['finite_points']:,} finite, {cloud['zero_points']:,} zero)"]
    for key in ("centroid", "min", "max", "viewpoint"):
        if cloud.get(key) is not None:
            parts.append(f"{key} {' '.join(f'{value:.3f}' for value in cloud[key])}")
    if cloud.get("unit"):
        parts.append(f"unit {cloud['unit']}")
    if cloud.get("point_times_s"):
        parts.append("point times {:.3f} to {:.3f} s".format(*cloud["point_times_s"]))
    return printable(f"{cloud['path']}{origin}: {', '.join(parts)}") + "\n"
