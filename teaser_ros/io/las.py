"""LAS and LAZ, through laspy."""

from __future__ import annotations

import struct
from typing import Any, BinaryIO

import numpy as np

from ..arrays import Array
from ..errors import InputError, require
from .files import bytes_left, damaged
from .records import CloudFile, check_claim, read_records, truncated

_CHUNK_BYTES = 1 << 23
_RECORD_HEADER_BYTES = 54


def read(stream: BinaryIO, limit: int) -> CloudFile:
    laspy = require("laspy", "las", "reading LAS")
    size = bytes_left(stream)
    _check_preamble(stream, size)
    with damaged("the LAS header is damaged or truncated"):
        header = laspy.LasHeader.read_from(stream)
    check_claim(header.point_count, limit)
    if not (np.isfinite([header.scales, header.offsets]).all() and header.scales.all()):
        raise InputError("the header's scales and offsets are damaged")
    stream.seek(header.offset_to_point_data)
    if header.are_points_compressed and header.point_count:
        _check_chunk_table(stream, size, header.point_count)
        points = _decompress(laspy, stream, header)
    else:
        # Every point format starts with three int32, and laspy would copy the other fields too.
        axes = [(np.dtype("<i4"), 4 * i) for i in range(3)]
        points = read_records(stream, header.point_count, header.point_format.size, axes)
    _rescale(points, header.scales, header.offsets)
    return CloudFile(points)


def _rescale(points: Array, scales: Array, offsets: Array) -> None:
    """In long rows, since NumPy is several times slower along an axis of length three."""
    rows = 1 << 13
    scales, offsets = np.tile(scales, (rows, 1)), np.tile(offsets, (rows, 1))
    for start in range(0, len(points), rows):
        block = points[start : start + rows]
        block *= scales[: len(block)]
        block += offsets[: len(block)]


def _check_preamble(stream: BinaryIO, size: int) -> None:
    """laspy trusts these two numbers, and would allocate or loop as far as they say."""
    start = stream.read(104)
    stream.seek(0)
    if not start.startswith(b"LASF"):
        raise InputError("this is no LAS file: it does not start with LASF")
    offset, records = struct.unpack_from("<II", start, 96) if len(start) == 104 else (size + 1, 0)
    if offset > size or records * _RECORD_HEADER_BYTES > offset:
        raise InputError("the LAS header is damaged or truncated: it claims more than the file holds")


def _check_chunk_table(stream: BinaryIO, size: int, count: int) -> None:
    """lazrs allocates for the table that ends a LAZ file, and aborts the process if it cannot."""
    start = stream.tell()
    place = int.from_bytes(stream.read(8), "little", signed=True)
    if place == -1:  # a writer that could not seek puts the place last
        stream.seek(size - 8)
        place = int.from_bytes(stream.read(8), "little", signed=True)
    if not start <= place <= size - 8:
        raise InputError("the file is truncated or damaged: the table of compressed chunks is missing")
    stream.seek(place + 4)
    if int.from_bytes(stream.read(4), "little") > min(count + 1, size):
        raise InputError("the table of compressed chunks is damaged")


def _decompress(laspy: Any, stream: BinaryIO, header: Any) -> Array:
    lazrs = require("lazrs", "las", "reading LAZ")
    with damaged("the description of the compression is damaged"):
        scheme = lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data)
    if scheme.item_size() != header.point_format.size or not scheme.chunk_size():  # lazrs would panic
        raise InputError("the description of the compression does not fit the points")
    stream.seek(0)
    blocks = []
    with damaged("the compressed points are damaged or truncated"):
        reader = laspy.open(stream, closefd=False, laz_backend=laspy.LazBackend.Lazrs, read_evlrs=False)
        for chunk in reader.chunk_iterator(_CHUNK_BYTES // header.point_format.size):
            blocks.append(np.column_stack([chunk.X, chunk.Y, chunk.Z]))
    if (held := sum(map(len, blocks))) < header.point_count:
        raise truncated(header.point_count, held)
    return np.concatenate(blocks, dtype=float)


def write(stream: BinaryIO, points: Array, compress: bool) -> None:
    laspy = require("laspy", "las", "writing LAS")
    if compress:
        require("lazrs", "las", "writing LAZ")
    header = laspy.LasHeader(point_format=0, version="1.2")
    if len(points):
        header.offsets = np.round((points.min(axis=0) + points.max(axis=0)) / 2)
        reach = max(float(np.abs(points - header.offsets).max()), 1.0)
        header.scales = np.full(3, 10.0 ** np.ceil(np.log10(reach / 2e9)))  # the finest that int32 holds
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = points.T
    cloud.write(stream, do_compress=compress)
