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
_WIDEST = 12
_SAMPLE_FLOATS, _FEWEST_FLOATS = 1 << 13, 120
# Another width wins if its columns are this much smoother. The second term allows for chance in a short file.
_SMOOTHER, _CHANCE = 0.05, 3.0
_PLAUSIBLE_SIZE, _ABSURD_SHARE = 1e12, 0.1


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
    fault = f"this is not KITTI's layout of {width} float32 for each point"
    if _holds_float64(values, width):
        raise InputError(f"{fault}: it seems to hold float64, or no coordinates at all; save it as .npy")
    if (other := _likelier_width(values, width, size)) is not None:
        labels = ",".join([*KITTI[:3], *"_" * (other - 3)])
        raise InputError(
            f"{fault}: it seems to have {other}. Name the floats of a point, such as --columns {labels}"
        )


def _holds_float64(values: Array, width: int) -> bool:
    """The low half of a float64 reads as an absurd float32, or is nearly all zeros if it was widened."""
    low_bits = values[: len(values) // 8 * 8].view("<u4").reshape(-1, 8)[:, :4] & (2**29 - 1)
    was_widened = not low_bits[:, 0::2].any() and low_bits[:, 1::2].any(axis=0).all()
    return bool(was_widened or np.mean(np.abs(values[:: 2 * width]) > _PLAUSIBLE_SIZE) > _ABSURD_SHARE)


def _likelier_width(values: Array, width: int, size: int) -> int | None:
    """The number of floats for each point, if it is plainly not `width`."""
    rows = values[: len(values) // width * width].reshape(-1, width)
    # At the true width each value follows one of its own kind, so successive values differ least in rank.
    ranks = np.sort(values).searchsorted(values)
    fitting = [other for other in range(3, _WIDEST + 1) if size % (4 * other) == 0 or other == width]
    roughness = {other: np.abs(ranks[other:] - ranks[:-other]).mean() for other in fitting}
    margin = _SMOOTHER + _CHANCE / np.sqrt(len(values))
    # A multiple of `width` proves nothing, since every second point of a sound scan may be alike.
    if any(roughness[other] < (1 - margin) * roughness[width] for other in fitting if other % width):
        best = min(fitting, key=roughness.__getitem__)
        nearly_as_smooth = 0.7 * roughness[best] + 0.3 * roughness[width]
        return next(other for other in fitting if best % other == 0 and roughness[other] < nearly_as_smooth)
    # At twice the width, every second row holds further fields, of which some are whole numbers or padding.
    even, odd = rows[0::2, :3], rows[1::2, :3]
    has_whole_column = ((odd % 1 == 0).all(axis=0) & ((even % 1 != 0).mean(axis=0) > 0.5)).any()
    if has_whole_column and odd.any() and roughness.get(2 * width, np.inf) < (1 - margin) * roughness[width]:
        return 2 * width
    # Bare x, y and z in no order are no smoother, but leave all columns alike, with negative intensities.
    quartiles = np.percentile(ranks[: rows.size].reshape(rows.shape), [25, 50, 75], axis=0) / len(values)
    are_alike = np.ptp(quartiles, axis=1).max() < margin
    return 3 if 3 in fitting and are_alike and np.mean(rows[:, 3] < 0) > 0.1 else None
