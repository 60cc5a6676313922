"""Scans with no header: rows of float32, as KITTI and nuScenes keep them."""

from __future__ import annotations

from typing import BinaryIO

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .cloud_file import CloudFile
from .columns import label_columns
from .files import bytes_left
from .records import Request, check_count, cloud_from_fields, map_records

KITTI, NUSCENES = ("x", "y", "z", "intensity"), ("x", "y", "z", "intensity", "ring")
_OTHER_WIDTHS = (3, 4, 5, 6, 7, 9, 10, 11)  # not 8 or 12: in a sound scan, every second point may be alike
_SAMPLE_FLOATS, _FEWEST_FLOATS = 1 << 13, 120
# Another width wins if its columns are this much smoother. The second term allows for chance in a short file.
_SMOOTHER, _CHANCE = 0.05, 3.0
_LARGEST_PLAUSIBLE = 1e12


def read(stream: BinaryIO, request: Request, layout: tuple[str, ...]) -> CloudFile:
    """`layout` names a point's floats, unless the request does."""
    labels, size = request.columns or layout, bytes_left(stream)
    if all(label.isdecimal() for label in labels):
        raise InputError(
            "for a .bin file, --columns must name every float of a point, such as x,y,z,intensity,_"
        )
    count, rest = divmod(size, 4 * len(labels))
    if not request.columns:
        _check_layout(
            np.frombuffer(stream.read(min(size // 4, _SAMPLE_FLOATS) * 4), "<f4"), len(labels), size
        )
        stream.seek(0)
    if rest:
        raise InputError(
            f"the file is truncated, or has another layout: its size is no multiple of {4 * len(labels)} "
            "bytes "
            f"({len(labels)} float32 for each point); --columns names the floats of a point"
        )
    check_count(count, request.limit)
    fields = {
        name: (np.dtype("<f4"), 4 * column) for name, column in label_columns(labels, len(labels)).items()
    }
    return cloud_from_fields(map_records(stream, count, 4 * len(labels), fields), request, flat=True)


def _check_layout(sample: Array, width: int, size: int) -> None:
    if len(sample) < _FEWEST_FLOATS:
        return
    values = np.nan_to_num(sample, posinf=0, neginf=0)
    rows = values[: len(values) // width * width].reshape(-1, width)
    if (other := _likelier_width(values, rows, size)) is not None:
        labels = ",".join([*KITTI[:3], *"_" * (other - 3)])
        raise InputError(
            f"this is not KITTI's layout of {width} float32 for each point: it seems to have {other}. "
            f"Name the floats of a point, such as --columns {labels}"
        )
    if np.mean(np.abs(rows[:, :3]) > _LARGEST_PLAUSIBLE) > 0.05:
        raise InputError(
            f"this is not KITTI's layout of {width} float32 for each point; if it holds float64, save it "
            "as .npy"
        )


def _likelier_width(values: Array, rows: Array, size: int) -> int | None:
    """At the true width each value follows one of its own kind, so successive values differ least in rank."""
    width, ranks = rows.shape[1], np.sort(values).searchsorted(values)
    widths = [other for other in _OTHER_WIDTHS if other % width and size % (4 * other) == 0]
    roughness = {other: np.abs(ranks[other:] - ranks[:-other]).mean() for other in [width, *widths]}
    margin = _SMOOTHER + _CHANCE / np.sqrt(len(values))
    smoothest = min(roughness.values())
    if smoothest < (1 - margin) * roughness[width]:
        return next(
            other for other in widths if roughness[other] <= (1 + margin) * smoothest
        )  # not its multiples
    # Bare x, y and z that spread alike are no smoother, but put negative numbers where intensities belong.
    if 3 in widths and roughness[3] < (1 + margin) * roughness[width] and np.mean(rows[:, 3] < 0) > 0.1:
        return 3
    # At twice the width, every second row holds further fields, of which some are whole numbers or padding.
    even, odd = rows[0::2, :3], rows[1::2, :3]
    if (
        size % (8 * width) == 0
        and odd.any()
        and ((odd % 1 == 0).all(axis=0) & ((even % 1 != 0).mean(axis=0) > 0.5)).any()
    ):
        return 2 * width
    return None
