"""LAS and LAZ, through laspy."""

from __future__ import annotations

import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ..arrays import Array
from ..errors import InputError, MissingExtraError, require
from .attributes import FIELDS, attribute_field, gather_attributes
from .cloud_file import CloudFile
from .crs import DEGREE, WKT_RECORD, CoordinateSystem, parse_crs
from .files import bytes_left, damaged
from .records import Request, check_claim, truncated

_CHUNK_BYTES = 1 << 19
_RECORD_HEADER_BYTES = 54
_EXTENDED_RECORD = struct.Struct("<2x16sHQ32x")  # its user, its id and its length
_PROJECTION = "LASF_Projection"
_LARGEST_RECORD_BYTES = 65535
_UNCHUNKED = b"\x01\x00"  # the first LASzip compressed all points as one run
_RETURNS = ("return_number", "number_of_returns")
_DEGREE_SCALE = 1e-6  # a step this fine in x and y, beside an ordinary one in z, is meant for degrees


def read(stream: BinaryIO, request: Request) -> CloudFile:
    laspy = require("laspy", "las", "reading LAS")
    size = bytes_left(stream)
    _check_preamble(stream, size)
    with damaged("the LAS header is damaged or truncated"):
        reader = laspy.open(stream, closefd=False, laz_backend=laspy.LazBackend.Lazrs, read_evlrs=False)
    header, count = reader.header, reader.header.point_count
    check_claim(count, request.limit)
    if not (np.isfinite([header.scales, header.offsets]).all() and header.scales.all()):
        raise InputError("the header's scales and offsets are damaged")
    if header.are_points_compressed and count:
        _check_compression(stream, size, header)
    elif (held := (size - header.offset_to_point_data) // header.point_format.size) < count:
        raise truncated(count, held)
    stream.seek(header.offset_to_point_data)
    cloud = _read_points(reader, request)
    records = _projection_records(stream, size, header)
    try:
        return replace(cloud, crs=_coordinate_system(records, header, cloud.points))
    except MissingExtraError as error:
        return replace(cloud, crs=CoordinateSystem(tuple(records.items())), notes=(str(error),))


def _is_filled(name: str, values: Array) -> bool:
    """A first and only return is what a writer states that knows nothing of returns."""
    return bool(np.any(values > 1 if name in _RETURNS else values))


def _read_points(reader: Any, request: Request) -> CloudFile:
    count, point_format = reader.header.point_count, reader.header.point_format
    names = list(point_format.dimension_names)[3:] if request.attributes else []
    parts: dict[str, list[Array]] = {name: [] for name in names if attribute_field(name)}
    points, held, in_use = np.empty((count, 3)), 0, set[str]()
    with damaged("the points are damaged or truncated"):
        for chunk in reader.chunk_iterator(_CHUNK_BYTES // point_format.size):
            for column, axis in enumerate("xyz"):
                points[held : held + len(chunk), column] = chunk[axis]
            held += len(chunk)
            in_use.update(
                name for name in names if name not in in_use and _is_filled(name, np.asarray(chunk[name]))
            )
            for name, values in parts.items():
                values.append(np.array(chunk[name]))
    if held < count:
        raise truncated(count, held)
    # Every point format has fields for intensity and more. One that is zero throughout holds nothing.
    unused = {name for name in ("intensity", "classification") if name not in in_use}
    unused |= set() if in_use & set(FIELDS["color"]) else set(FIELDS["color"])
    fields = {
        name: np.concatenate(values)
        for name, values in parts.items()
        if values and values[0].ndim == 1 and name not in unused
    }
    return CloudFile(points, None, *gather_attributes(fields, [name for name in names if name in in_use]))


def _projection_records(stream: BinaryIO, size: int, header: Any) -> dict[int, bytes]:
    """laspy would load every extended record, and those may hold gigabytes of waveforms."""
    records = {
        item.record_id: item.record_data_bytes() for item in header.vlrs if item.user_id == _PROJECTION
    }
    position = header.start_of_first_evlr
    for _ in range(min(header.number_of_evlrs, 1000)):
        if position + _EXTENDED_RECORD.size > size:
            break
        stream.seek(position)
        user, record_id, length = _EXTENDED_RECORD.unpack(stream.read(_EXTENDED_RECORD.size))
        if user.rstrip(b"\0") == _PROJECTION.encode() and length <= _LARGEST_RECORD_BYTES:
            records[record_id] = stream.read(length)
        position += _EXTENDED_RECORD.size + length
    return records


def _coordinate_system(records: dict[int, bytes], header: Any, points: Array) -> CoordinateSystem | None:
    crs = parse_crs(records)
    scaled_for_degrees = header.scales[:2].max() <= _DEGREE_SCALE and header.scales[2] >= 100 * _DEGREE_SCALE
    if crs.unit is DEGREE or crs.unit is None and scaled_for_degrees:
        # Some writers state a geographic system whatever the numbers are.
        crs = replace(crs, unit=DEGREE if np.abs(points[:, :2]).max(initial=0) <= 360 else None)
    return crs if records or crs.unit else None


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
        description = header.vlrs.get("LasZipVlr")[0].record_data
        scheme = lazrs.LazVlr(description)
    if description.startswith(_UNCHUNKED) and scheme.item_size() == header.point_format.size:
        return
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


def write(stream: BinaryIO, cloud: CloudFile, compress: bool) -> None:
    """LAS 1.2, which every program reads, unless the classes or a WKT coordinate system need 1.4."""
    laspy = require("laspy", "las", "writing LAS")
    if compress:
        require("lazrs", "las", "writing LAZ")
    points, attributes, records = cloud.points, cloud.attributes, dict(cloud.crs.records if cloud.crs else ())
    if WKT_RECORD in records or np.any(attributes.get("classification", 0) > 31):
        header = laspy.LasHeader(point_format=7 if "color" in attributes else 6, version="1.4")
        header.global_encoding.wkt = WKT_RECORD in records
    else:
        header = laspy.LasHeader(point_format=2 if "color" in attributes else 0, version="1.2")
    header.vlrs.extend(laspy.VLR(_PROJECTION, key, record_data=data) for key, data in records.items())
    if "normals" in attributes:
        header.add_extra_dims([laspy.ExtraBytesParams(f"Normal{axis}", "f4") for axis in "XYZ"])
    if len(points):
        header.offsets = np.round((points.min(axis=0) + points.max(axis=0)) / 2)
        reach = max(float(np.abs(points - header.offsets).max()), 1.0)
        header.scales = np.full(3, 10.0 ** np.ceil(np.log10(reach / 2e9)))  # the finest that int32 holds
    data = laspy.LasData(header)
    data.x, data.y, data.z = points.T
    for name, values in _dimensions(cloud).items() if len(points) else ():
        data[name] = values
    data.write(stream, do_compress=compress)


def _dimensions(cloud: CloudFile) -> dict[str, Array]:
    attributes = cloud.attributes
    # Returns count from 1, and programs that filter by them drop a point that has none.
    dimensions = dict.fromkeys(_RETURNS, np.ones(len(cloud.points), np.uint8))
    if "intensity" in attributes:
        dimensions["intensity"] = _as_16_bits(attributes["intensity"])
    if "classification" in attributes:
        dimensions["classification"] = attributes["classification"].astype(np.uint8)
    if "color" in attributes:
        color = attributes["color"].astype(np.uint16) * (257 if attributes["color"].dtype == np.uint8 else 1)
        dimensions.update(zip(FIELDS["color"], color.T, strict=True))
    if "normals" in attributes:
        dimensions.update(zip(("NormalX", "NormalY", "NormalZ"), attributes["normals"].T, strict=True))
    return dimensions


def _as_16_bits(intensity: Array) -> Array:
    """Fractions of 1 and values that do not fit are stretched over the range. Others are rounded."""
    values = np.nan_to_num(intensity.astype(float), posinf=0, neginf=0)
    low, high = values.min(initial=0), values.max(initial=1)
    if low < 0 or high > 65535 or high == 1 and intensity.dtype.kind == "f":
        values = (values - low) * (65535 / (high - low))
    return values.round().astype(np.uint16)
