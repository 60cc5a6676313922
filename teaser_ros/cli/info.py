"""`teaser info`: what was read, without registering it."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import read_cloud_file
from ..io.bags import is_bag, open_bag
from ..io.clouds import finite_rows
from ..io.files import blaming
from ..mapping.pairing import Scan
from ..result import plain
from ..settings import Settings, specs
from . import options
from .console import BAD_INPUT, json_line, note, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", metavar="FILE", help="a cloud file or a bag")
    parser.add_argument("--json", action="store_true", help="print one JSON object for each cloud")
    options.add_flags(parser, [specs(Settings)["max_points"]])


def run(arguments: argparse.Namespace) -> int:
    limit, status = getattr(arguments, "max_points", Settings.max_points), 0
    for path in arguments.paths:
        try:
            for cloud in _in_bag(path, limit) if is_bag(path) else [_in_file(path, limit)]:
                print(json_line(plain(cloud)) if arguments.json else _sentence(cloud), end="")
        except InputError as error:
            note(f"error: {error}")
            status = BAD_INPUT
    return status


def _in_file(path: str, limit: int) -> dict[str, Any]:
    cloud = read_cloud_file(path, max_points=limit)
    return {"path": path, **_measured(cloud.points), "viewpoint": cloud.viewpoint}


def _in_bag(path: str, limit: int) -> Iterator[dict[str, Any]]:
    with open_bag(path) as bag:
        if not any(bag.cloud_topics.values()):
            raise InputError(f"{path} holds no PointCloud2 messages")
        for message in bag.messages(bag.cloud_topics):
            with blaming(path):
                scan = Scan.from_message(message.decode(), limit)
            place = {"path": path, "topic": message.topic, "frame": scan.frame, "stamp_ns": scan.stamp_ns}
            yield {**place, **_measured(scan.points)}


def _measured(points: Array) -> dict[str, Any]:
    finite = finite_rows(points).astype(float, copy=False)
    counts = {"points": len(points), "finite_points": len(finite), "zero_points": (~finite.any(axis=1)).sum()}
    measures: dict[str, Any] = {"centroid": np.mean, "min": np.min, "max": np.max}
    with np.errstate(over="ignore", invalid="ignore"):
        return counts | {key: how(finite, axis=0) if len(finite) else None for key, how in measures.items()}


def _sentence(cloud: dict[str, Any]) -> str:
    place = (
        f" {cloud['topic']} at {cloud['stamp_ns'] / 1e9:.3f} s in {cloud['frame']}"
        if "topic" in cloud
        else ""
    )
    parts = [f"{cloud['points']:,} points ({cloud['finite_points']:,} finite, {cloud['zero_points']:,} zero)"]
    for key in ("centroid", "min", "max", "viewpoint"):
        if cloud.get(key) is not None:
            parts.append(f"{key} {' '.join(f'{value:.3f}' for value in cloud[key])}")
    return printable(f"{cloud['path']}{place}: {', '.join(parts)}") + "\n"
