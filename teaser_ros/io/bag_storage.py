"""The files that hold a bag's messages: ROS 1, SQLite and MCAP, each known by its first bytes.

rosbags reads ROS 1 here, but not ROS 2. It refuses a whole bag over its metadata or one unrelated topic.
"""

from __future__ import annotations

import contextlib
import io
import sqlite3
import struct
import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ..errors import InputError, require
from .files import bytes_left

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_MCAP_MAGIC = b"\x89MCAP0\r\n"
_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK = 3, 4, 5, 6  # the opcodes of these records
_CDR_TOPIC = "/points"  # for a .cdr file, which is one message with no topic of its own


class Channel(NamedTuple):
    topic: str
    type: str  # as ROS 2 spells it, such as sensor_msgs/msg/PointCloud2
    encoding: str  # we can decode ros1 and cdr


Record = tuple[Channel, int, bytes]  # with the time of recording in nanoseconds, and the serialised message


@dataclass(frozen=True)
class Storage:
    counts: Counter[Channel]
    read: Callable[[Collection[Channel]], Iterator[Record]]  # in the order of recording
    is_truncated: bool = False


def open_storage(path: Path, stack: contextlib.ExitStack) -> Storage:
    """One file of a bag, which stays open until `stack` closes."""
    with path.open("rb") as stream:
        start = stream.read(16)
    if start.startswith(ZSTD_MAGIC):
        return open_storage(_decompress_file(path, stack), stack)
    if start.startswith(_MCAP_MAGIC):
        return _open_mcap(path)
    if start.startswith(b"#ROSBAG"):
        return _open_ros1(
            stack.enter_context(require("rosbags.rosbag1", "bags", "reading bags").Reader(path))
        )
    if start.startswith(b"SQLite format 3"):
        return _open_sqlite(path, stack)
    if path.suffix.lower() == ".cdr":
        channel = Channel(_CDR_TOPIC, "sensor_msgs/msg/PointCloud2", "cdr")
        return Storage(Counter([channel]), lambda _: iter([(channel, 0, path.read_bytes())]))
    raise InputError("this is no bag: neither ROS 1, MCAP nor SQLite")


def _zstd() -> Any:
    return require("zstandard", "bags", "reading compressed bags").ZstdDecompressor()


def decompress_zstd(data: bytes) -> bytes:
    """As much as `data` holds, even if it is cut short."""
    return bytes(_zstd().decompressobj().decompress(data))


def _decompress_file(path: Path, stack: contextlib.ExitStack) -> Path:
    """SQLite and MCAP's index both need a file in which they can seek."""
    plain = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.stem)
    with path.open("rb") as source, plain.open("wb") as target:
        _zstd().copy_stream(source, target)
    return plain


def _channel(topic: str, type_name: str, encoding: str) -> Channel:
    return Channel(
        topic, type_name.replace("/", "/msg/") if type_name.count("/") == 1 else type_name, encoding
    )


def _open_ros1(reader: Any) -> Storage:
    channels = {item.id: _channel(item.topic, item.msgtype, "ros1") for item in reader.connections}
    counts: Counter[Channel] = Counter()
    for connection in reader.connections:
        counts[channels[connection.id]] += connection.msgcount

    def read(wanted: Collection[Channel]) -> Iterator[Record]:
        connections = [item for item in reader.connections if channels[item.id] in wanted]
        for connection, recorded_ns, data in reader.messages(connections):
            yield channels[connection.id], recorded_ns, data

    return Storage(counts, read)


def _open_sqlite(path: Path, stack: contextlib.ExitStack) -> Storage:
    # A killed recorder leaves its last messages in a write-ahead log, which an immutable database ignores.
    log = path.with_name(path.name + "-wal")
    mode = "mode=ro" if log.exists() and log.stat().st_size else "immutable=1"
    database = sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True, check_same_thread=False)
    stack.callback(database.close)
    topics = database.execute("SELECT id, name, type, serialization_format FROM topics")
    channels = {key: _channel(*description) for key, *description in topics}
    messages = dict(database.execute("SELECT topic_id, count(*) FROM messages GROUP BY topic_id"))
    counts: Counter[Channel] = Counter()
    for key, channel in channels.items():
        counts[channel] += messages.get(key, 0)

    def read(wanted: Collection[Channel]) -> Iterator[Record]:
        keys = [key for key, channel in channels.items() if channel in wanted]
        marks = ",".join("?" * len(keys))
        query = (
            f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({marks}) ORDER BY timestamp"
        )
        for key, recorded_ns, data in database.execute(query, keys):
            yield channels[key], recorded_ns, data

    return Storage(counts, read)


def _mcap_channel(schema: Any, channel: Any) -> Channel:
    return _channel(channel.topic, schema.name if schema else "unknown", channel.message_encoding)


def _open_mcap(path: Path) -> Storage:
    mcap = require("mcap.reader", "bags", "reading MCAP")
    with path.open("rb") as stream:
        stream.seek(-len(_MCAP_MAGIC), io.SEEK_END)
        is_truncated = stream.tell() == 0 or stream.read() != _MCAP_MAGIC
        stream.seek(0)
        summary = None if is_truncated else mcap.make_reader(stream).get_summary()
    is_listed = bool(summary and summary.channels and summary.schemas)

    def read(wanted: Collection[Channel] | None) -> Iterator[Record]:
        with path.open("rb") as stream:
            if is_truncated:
                stream.seek(len(_MCAP_MAGIC))
                found = _salvage_mcap(stream, bytes_left(stream), {}, {})
            else:  # without an index, sorting by time would load the whole file
                is_indexed = is_listed and bool(summary and summary.chunk_indexes)
                reader = (mcap.SeekingReader if is_indexed else mcap.NonSeekingReader)(
                    stream, validate_crcs=True
                )
                topics = None if wanted is None else [channel.topic for channel in wanted]
                found = reader.iter_messages(topics, log_time_order=is_indexed)
            for schema, source, message in found:
                channel = _mcap_channel(schema, source)
                if wanted is None or channel in wanted:
                    yield channel, message.log_time, message.data

    counts: Counter[Channel] = Counter()
    if is_listed and summary and summary.statistics:
        for key, source in summary.channels.items():
            channel = _mcap_channel(summary.schemas.get(source.schema_id), source)
            counts[channel] += summary.statistics.channel_message_counts.get(key, 0)
    else:
        counts.update(channel for channel, _, _ in read(None))
    return Storage(counts, read, is_truncated)


def _salvage_mcap(
    stream: BinaryIO, size: int, schemas: dict[int, Any], channels: dict[int, Any]
) -> Iterator[tuple[Any, Any, Any]]:
    """The whole messages in the next `size` bytes. The mcap package would lose a cut chunk's."""
    records = require("mcap.records", "bags", "reading MCAP")
    as_fields = require("mcap.data_stream", "bags", "reading MCAP").ReadDataStream
    while size >= 9:
        opcode, length = struct.unpack("<BQ", stream.read(9))
        body = stream.read(min(length, size - 9))
        size -= 9 + length
        if opcode == _MCAP_CHUNK:
            inner = _chunk_records(body)
            yield from _salvage_mcap(io.BytesIO(inner), len(inner), schemas, channels)
        elif size < 0 or opcode == 0:  # a power cut leaves zeros
            return
        elif opcode == _MCAP_SCHEMA:
            schema = records.Schema.read(as_fields(io.BytesIO(body)))
            schemas[schema.id] = schema
        elif opcode == _MCAP_CHANNEL:
            channel = records.Channel.read(as_fields(io.BytesIO(body)))
            channels[channel.id] = channel
        elif opcode == _MCAP_MESSAGE:
            message = records.Message.read(as_fields(io.BytesIO(body)), length)
            yield schemas.get(channels[message.channel_id].schema_id), channels[message.channel_id], message


def _chunk_records(chunk: bytes) -> bytes:
    """A chunk holds three uint64, a checksum, the name of its compression, a length, and then its records."""
    name_end = 32 + int.from_bytes(chunk[28:32], "little")
    compression, packed = chunk[32:name_end], chunk[name_end + 8 :]
    if compression == b"lz4":
        return bytes(require("lz4.frame", "bags", "reading MCAP").LZ4FrameDecompressor().decompress(packed))
    return decompress_zstd(packed) if compression == b"zstd" else packed
