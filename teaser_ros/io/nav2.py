"""2D occupancy maps: Nav2's YAML file with its image, and the `nav_msgs/OccupancyGrid` message."""

from __future__ import annotations

import json
import math
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any, BinaryIO

import numpy as np

from ..arrays import LARGEST_COORDINATE, Array
from ..errors import InputError, require
from ..geometry import apply, rotation_from_quaternion, rotation_from_vector, transform_from
from .files import PathLike, bytes_left, damaged, parse_yaml, reading, replacing

MAX_CELLS = 150_000_000
# The thresholds and grey levels with which ROS saves a map.
_OCCUPIED_THRESHOLD, _FREE_THRESHOLD = 0.65, 0.196
_OCCUPIED_GREY, _UNKNOWN_GREY, _FREE_GREY = 0, 205, 254
_FREE_PERCENT = 25  # in a message, as Nav2's map saver reads it
_LARGEST_YAML_BYTES = 1 << 20
_TRUTHS = {
    "0": False,
    "false": False,
    "no": False,
    "off": False,
    "1": True,
    "true": True,
    "yes": True,
    "on": True,
}


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    """Cell [row, column] lies at x = column and y = row, and is unknown if it is in neither mask."""

    occupied: Array  # (rows, columns) bool
    free: Array
    resolution: float  # the side of a cell
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)  # x, y and yaw of the outer corner of cell [0, 0]

    def __post_init__(self) -> None:
        if self.occupied.ndim != 2 or self.occupied.shape != self.free.shape or not self.occupied.size:
            raise InputError(
                f"a map needs two masks of one shape with at least one cell, not {self.occupied.shape} "
                f"and {self.free.shape}"
            )
        if not 0 < self.resolution < LARGEST_COORDINATE:
            raise InputError(f"the map's resolution must be positive, not {self.resolution}")
        if not all(abs(value) < LARGEST_COORDINATE for value in self.origin):
            raise InputError(f"the map's origin must be finite, not {self.origin}")

    @classmethod
    def from_message(cls, message: Any) -> OccupancyGrid:
        """From a `nav_msgs/OccupancyGrid` of rclpy or of a bag reader."""
        info, values = message.info, np.asarray(message.data).astype(np.int8, copy=False)
        _check_size(info.width, info.height)
        if values.size != info.width * info.height:
            raise InputError(f"the map has {values.size:,} cells, but says {info.width:,} by {info.height:,}")
        position, turn = info.origin.position, info.origin.orientation
        quaternion = [turn.x, turn.y, turn.z, turn.w]
        # A quaternion of all zeros was never set by its publisher.
        rotation = rotation_from_quaternion(quaternion) if any(quaternion) else np.eye(3)
        if rotation[2, 2] < math.cos(math.radians(1)):
            raise InputError("the map's origin is tilted, but a 2D map must be level")
        values = values.reshape(info.height, info.width)
        origin = (float(position.x), float(position.y), math.atan2(rotation[1, 0], rotation[0, 0]))
        free = (values >= 0) & (values <= _FREE_PERCENT)
        return cls(values >= round(100 * _OCCUPIED_THRESHOLD), free, float(info.resolution), origin)

    @property
    def T_map_grid(self) -> Array:
        x, y, yaw = self.origin
        return transform_from(rotation_from_vector([0, 0, yaw]), [x, y, 0])

    def points(self) -> Array:
        """The centres of the occupied cells in the map's frame, as (N, 3) with z = 0."""
        rows, columns = np.nonzero(self.occupied)
        cells = np.column_stack([columns + 0.5, rows + 0.5, np.zeros(len(rows))])
        return apply(self.T_map_grid, cells * self.resolution)

    def values(self) -> Array:
        """The cells as the message holds them: 100 if occupied, 0 if free and -1 if unknown."""
        return np.where(self.occupied, np.int8(100), np.where(self.free, np.int8(0), np.int8(-1)))


def is_map(path: PathLike) -> bool:
    return Path(path).suffix.lower() in (".yaml", ".yml")


def map_image_path(path: PathLike) -> Path:
    """Where `write_map` puts the image that belongs to the YAML file at `path`."""
    return Path(path).with_suffix(".pgm")


def read_map(path: PathLike) -> OccupancyGrid:
    """A map in Nav2's trinary, scale or raw mode, from its YAML file."""
    with reading(path) as stream:
        if bytes_left(stream) > _LARGEST_YAML_BYTES:
            raise InputError("this is too large for a map's YAML file")
        keys = _top_level(parse_yaml(stream.read()))
        resolution = _number(keys["resolution"], "resolution")
        if keys["origin"].id != "sequence" or len(keys["origin"].value) != 3:
            raise _wrong_value(keys["origin"], "origin", "[x, y, yaw], with decimal points")
        x, y, yaw = (_number(item, "origin") for item in keys["origin"].value)
        if keys["image"].id != "scalar" or not keys["image"].value:
            raise _wrong_value(keys["image"], "image", "the name of a file")
        grey, opaque = _read_image(_find_image(Path(path).parent, keys["image"].value))
        occupied, free = _classify_grey_levels(keys)
        # An image's first row is the top of the map.
        return OccupancyGrid(
            (occupied[grey] & opaque)[::-1], (free[grey] & opaque)[::-1], resolution, (x, y, yaw)
        )


def write_map(path: PathLike, grid: OccupancyGrid) -> None:
    """Write the YAML file, and a PGM image beside it. Neither takes its place before both are complete."""
    if not is_map(path):
        raise InputError(f"cannot write {path}: a map's name must end in .yaml")
    image_path = map_image_path(path)
    grey: Array = np.full(grid.free.shape, _UNKNOWN_GREY, np.uint8)
    grey[grid.free], grey[grid.occupied] = _FREE_GREY, _OCCUPIED_GREY
    # Without an exponent, since a YAML 1.1 parser takes 1e-05 for a word.
    resolution, *origin = (
        np.format_float_positional(float(value), trim="0") for value in (grid.resolution, *grid.origin)
    )
    description = (
        f"image: {json.dumps(image_path.name, ensure_ascii=False)}\nmode: trinary\nresolution: {resolution}\n"
        f"origin: [{', '.join(origin)}]\nnegate: 0\n"
        f"occupied_thresh: {_OCCUPIED_THRESHOLD}\nfree_thresh: {_FREE_THRESHOLD}\n"
    )
    with replacing(path) as text, replacing(image_path) as image:
        text.write(description.encode())
        text.flush()
        image.write(f"P5\n{len(grey.T)} {len(grey)}\n255\n".encode() + grey[::-1].tobytes())


def _check_size(width: int, height: int) -> None:
    if width * height > MAX_CELLS:
        raise InputError(f"the map has {width:,} by {height:,} cells, more than the limit of {MAX_CELLS:,}")


def _top_level(document: Any) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for key, value in document.value if document is not None and document.id == "mapping" else ():
        if (name := str(key.value).lower()) in keys:
            raise InputError(f"line {key.start_mark.line + 1} sets {name[:40]} a second time")
        keys[name] = value
    if "x_resolution" in keys and "image" not in keys:
        raise InputError("this lists the tiles of a map; give their folder instead")
    for name in ("image", "resolution", "origin"):
        if name not in keys:
            raise InputError(f"this is no Nav2 map: it has no key {name}")
    return keys


def _wrong_value(node: Any, name: str, expected: str) -> InputError:
    found = f", not {node.value[:40]!r}" if node.id == "scalar" else ""
    return InputError(f"line {node.start_mark.line + 1}: {name} must be {expected}{found}")


def _number(node: Any, name: str) -> float:
    try:
        return float(node.value)
    except (TypeError, ValueError):
        raise _wrong_value(node, name, "a number with a decimal point") from None


def _choice(keys: dict[str, Any], name: str, choices: list[str]) -> str:
    """One of `choices`, of which the first is the default."""
    word = str(keys[name].value).lower() if name in keys else choices[0]
    if word not in choices:
        raise _wrong_value(keys[name], name, f"one of {', '.join(choices)}")
    return word


def _classify_grey_levels(keys: dict[str, Any]) -> tuple[Array, Array]:
    """For each of the 256 grey levels, whether it is occupied and whether it is free."""
    mode = _choice(keys, "mode", ["trinary", "scale", "raw"])
    negate = _TRUTHS[_choice(keys, "negate", list(_TRUTHS))]
    defaults = {"occupied_thresh": _OCCUPIED_THRESHOLD, "free_thresh": _FREE_THRESHOLD}
    high, low = (_number(keys[name], name) if name in keys else value for name, value in defaults.items())
    if not 0 <= low <= high <= 1:
        raise InputError(f"free_thresh ({low}) and occupied_thresh ({high}) must rise from 0 to 1")
    grey = np.arange(256)
    if mode == "raw":  # the level is the percentage itself
        return (grey >= round(100 * _OCCUPIED_THRESHOLD)) & (grey <= 100), grey <= _FREE_PERCENT
    occupancy = grey / 255 if negate else 1 - grey / 255
    # Nav2's map saver writes a free_thresh of 0.25, which would make its own grey for unknown cells free.
    unknown = (grey == _UNKNOWN_GREY) & (mode == "trinary" and not negate)
    return occupancy > high, (occupancy < low) & ~unknown


def _find_image(folder: Path, name: str) -> Path:
    path, beside = folder / os.path.expanduser(name), folder / PureWindowsPath(name).name
    if not os.path.exists(path) and os.path.isfile(beside):  # a map saver may write its own machine's path
        raise InputError(f"its image {name} does not exist, but {beside} does; write image: {beside.name}")
    return path


def _read_text_image(stream: BinaryIO) -> Array:
    """A PGM or PPM in ASCII, which the Pillow of Ubuntu 22.04 does not read."""
    kind, *sizes, body = re.sub(rb"#[^\r\n]*", b" ", stream.read()).split(None, 4)
    width, height, white = map(int, sizes)
    _check_size(width, height)
    shape = height, width, 3 if kind == b"P3" else 1
    levels = np.fromstring(body, np.uint16, sep=" ")
    if levels.size != math.prod(shape) or not 0 < white >= levels.max():
        raise ValueError(f"its pixels do not fit its header of {width:,} by {height:,}")
    return (levels.reshape(shape).mean(axis=2, dtype=np.float32) * (255 / white)).round().astype(np.uint8)


def _read_image(path: Path) -> tuple[Array, Array]:
    """Each pixel's mean colour from 0 to 255, and whether it is opaque. Transparent cells are unknown."""
    pillow = require("PIL.Image", "maps", "reading a map's image")
    with (
        reading(path) as stream,
        damaged("the image is damaged, or of an unknown format"),
        warnings.catch_warnings(),
    ):
        is_text = stream.read(2) in (b"P2", b"P3")
        stream.seek(0)
        if is_text:
            return _read_text_image(stream), np.array(True)
        warnings.simplefilter("ignore", pillow.DecompressionBombWarning)  # we have our own limit
        try:
            image = pillow.open(stream)
        except pillow.DecompressionBombError:
            raise InputError(f"the map has more cells than the limit of {MAX_CELLS:,}") from None
        _check_size(*image.size)
        if image.mode.startswith("I"):  # 16 bits
            return (np.asarray(image) >> 8).astype(np.uint8), np.array(True)
        if image.mode in ("1", "L") and "transparency" not in image.info:
            return np.asarray(image.convert("L")), np.array(True)
        pixels = np.asarray(image.convert("RGBA"))
        return ((pixels[..., :3].sum(axis=2, dtype=np.uint16) + 1) // 3).astype(np.uint8), pixels[
            ..., 3
        ] == 255
