"""A map as a folder of tiles in one frame, as Autoware keeps it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .files import PathLike, blaming, bytes_left, parse_yaml, reading
from .guard import protect_inputs

TILE_SUFFIXES = (".pcd", ".ply", ".las", ".laz", ".npy")
_AUTOWARE_NAMES = ("pointcloud_map.pcd", "pointcloud_map")
_METADATA = "pointcloud_map_metadata.yaml"
_LARGEST_METADATA_BYTES = 1 << 24


class Tile(NamedTuple):
    path: Path  # for `read_cloud_file`
    bounds: Array | None  # [[least x, least y], [greatest x, greatest y]], if the metadata gives them


def list_tiles(folder: PathLike) -> list[Tile]:
    """The tiles by name, none of which is read. `folder` holds them, or is Autoware's folder above that one.

    The metadata file may lie among the tiles or beside their folder.
    """
    with blaming(folder):
        inner = [Path(folder, name) for name in _AUTOWARE_NAMES if Path(folder, name).is_dir()]
        home = inner[0] if inner else Path(folder)
        paths = sorted(
            path
            for path in home.iterdir()
            if path.suffix.lower() in TILE_SUFFIXES and not path.name.startswith(".") and not path.is_dir()
        )
        if not paths:
            raise InputError(f"this is a folder, and it holds no tiles that end in {' '.join(TILE_SUFFIXES)}")
    protect_inputs(paths)
    names, bounds = {path.name for path in paths}, {}
    for metadata in (home / _METADATA, home.resolve().parent / _METADATA):
        # Metadata that names none of these tiles is another folder's.
        if metadata.is_file() and names & (listed := _read_metadata(metadata)).keys():
            if lost := sorted(listed.keys() - names):
                raise InputError(f"{metadata} lists {len(lost):,} tiles that {home} lacks, such as {lost[0]}")
            bounds = listed
            break
    return [Tile(path, bounds.get(path.name)) for path in paths]


def check_side_by_side(boxes: Sequence[Array]) -> None:
    """Scans that are each in their own frame lie on top of each other, and would merge into a false map."""
    covered = [
        ((low <= box.mean(axis=0)) & (box.mean(axis=0) <= high)).all()
        for (low, high), box in itertools.pairwise(boxes)
    ]
    if 2 * sum(covered) > len(covered):
        raise InputError(
            "the clouds in this folder lie on top of each other, so they are no tiles of one map; "
            "teaser map makes a map of scans"
        )


def _read_metadata(path: Path) -> dict[str, Array]:
    """It gives `x_resolution`, `y_resolution`, and the least x and y under each tile's name."""
    with reading(path) as stream:
        if bytes_left(stream) > _LARGEST_METADATA_BYTES:
            raise InputError("this is too large for a list of tiles")
        document = parse_yaml(stream.read())
        pairs = document.value if document is not None and document.id == "mapping" else ()
        entries = {str(key.value): value for key, value in pairs}
        size = []
        for name in ("x_resolution", "y_resolution"):
            if name not in entries or (side := _number(entries.pop(name))) <= 0:
                raise InputError(f"it needs a positive {name}")
            size.append(side)
        tiles = {name: node for name, node in entries.items() if name.lower().endswith(TILE_SUFFIXES)}
        for name, node in tiles.items():
            if node.id != "sequence" or len(node.value) != 2:
                raise InputError(f"line {node.start_mark.line + 1}: {name[:60]} must be [x, y]")
        return {
            Path(name).name: np.array([[0, 0], size]) + [_number(item) for item in node.value]
            for name, node in tiles.items()
        }


def _number(node: Any) -> float:
    try:
        if math.isfinite(value := float(node.value)):
            return value
    except (TypeError, ValueError):
        pass
    raise InputError(f"line {node.start_mark.line + 1} needs a number with a decimal point")
