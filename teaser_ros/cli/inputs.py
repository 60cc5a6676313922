"""Cloud files as the commands read them."""

from __future__ import annotations

import argparse
from typing import Any

from ..io import CloudFile, read_cloud_file
from ..io.bags import Bag
from ..io.drives import Recording, only_topic
from .console import note


def add_columns(group: Any) -> None:
    group.add_argument(
        "--columns",
        metavar="LIST",
        help="a text, .bin or .npy file's columns: labels (id,x,y,z), numbers (2,3,4) or header names",
    )


def add_tf_topic(group: Any) -> None:
    group.add_argument(
        "--tf-topic", metavar="TOPIC", help="the robot's TF, if the bag has several [the scans' own]"
    )


def open_recording(
    bag: Bag, arguments: argparse.Namespace, sensor_frame: str | None, *, prefer_laser: bool = False
) -> Recording:
    return Recording(
        bag,
        arguments.source or only_topic(bag, prefer_laser=prefer_laser),
        tf_topic=arguments.tf_topic,
        odometry_topic=arguments.odom_topic,
        sensor_frame=sensor_frame,
    )


def read_input(
    path: str,
    max_points: int,
    columns: str | None = None,
    *,
    attributes: bool = False,
    sample_mesh: bool = True,
) -> CloudFile:
    """Read a cloud to register, and show the reader's notes."""
    cloud = read_cloud_file(
        path, max_points=max_points, columns=columns, attributes=attributes, sample_mesh=sample_mesh
    )
    for text in cloud.notes:
        note(f"{path}: {text}")
    return cloud


def note_dropped(path: str, names: tuple[str, ...]) -> None:
    """`names` is what `write_cloud` returned."""
    if names:
        note(f"warning: {path} is written without: {', '.join(names)}")
