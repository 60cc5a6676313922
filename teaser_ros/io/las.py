"""LAS and LAZ, through laspy."""

from __future__ import annotations

import struct
from typing import Any, BinaryIO

import numpy as np

from ..arrays import Array
from ..errors import InputError, require
from .files import bytes_left, damaged
from .records import CloudFile, check_claim, truncated

_CHUNK_BYTES = 1 << 19
_RECORD_HEADER_BYTES = 54


def read(stream: BinaryIO, limit: int) -> CloudFile:
    laspy = require("laspy", "las", "reading LAS")
    size = bytes_left(stream)
    _check_preamble(stream, size)
    with damaged("the LAS header is damaged or truncated"):
        reader = laspy.open(stream, closefd=False, laz_backend=laspy.LazBackend.Lazrs, read_evlrs=False)
    header, count = reader.header, reader.header.point_count
    check_claim(count, limit)
    if not (np.isfinite([header.scales, header.offsets]).all() and header.scales.all()):
        raise InputError("the header's scales and offsets are damaged")
    if header.are_points_compressed and count:
        _check_compression(stream, size, header)
    elif (held := (size - header.offset_to_point_data) // header.point_format.size) < count:
        raise truncated(count, held)
    stream.seek(header.offset_to_point_data)
    points, held = np.empty((count, 3)), 0
    with damaged("the points are damaged or truncated"):
        for chunk in reader.chunk_iterator(_CHUNK_BYTES // header.point_format.size):
            for column, axis in enumerate("xyz"):
                points[held : held + len(chunk), column] = chunk[axis]
            held += len(chunk)
    if held < count:
        raise truncated(count, held)
    return CloudFile(points)


def _check_preamble(stream: BinaryIO, size: int) -> None:
    """laspy trusts the offset of the points and the number of records, however large they are."""
    start = stream.read(104)
    stream.seek(0)
    if not start.startswith(b"LASF"):
        raise InputError("this is no LAS file: it does not start with LASF")
    offset, records = struct.unpack_from("<II", start, 96) if len(start) == 104 else (size + 1, 0)
    if offset > size or records * _RECORD_HEADER_BYTES > offset:
        raise InputError("the LAS header is damaged or truncated: it claims more than the file holds")


def _check_compression(stream: BinaryIO, size: int, header: Any) -> None:
    """lazrs trusts a LAZ file's description and its table of chunks, and may abort the process over them."""
    lazrs = require("lazrs", "las", "reading LAZ")
    with damaged("the description of the compression is damaged"):
        scheme = lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data)
    if scheme.item_size() != header.point_format.size or not scheme.chunk_size():
        raise InputError("the description of the compression does not fit the points")
    stream.seek(header.offset_to_point_data)
    table = int.from_bytes(stream.read(8), "little", signed=True)
    if table == -1:  # a writer that could not seek puts the table's offset last
        stream.seek(size - 8)
        table = int.from_bytes(stream.read(8), "little", signed=True)
    if not header.offset_to_point_data <= table <= size - 8:
        raise InputError("the file is truncated or damaged: the table of compressed chunks is missing")
    stream.seek(table + 4)
    if int.from_bytes(stream.read(4), "little") > min(header.point_count + 1, size):
        raise InputError("the table of compressed chunks is damaged")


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
