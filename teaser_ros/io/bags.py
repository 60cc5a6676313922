"""PointCloud2 messages from ROS 1 and ROS 2 bags, one at a time, with no ROS installed."""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import InputError, require
from .clouds import BAG_SUFFIXES
from .files import PathLike, blaming, damaged, reading

_CLOUD = "sensor_msgs/msg/PointCloud2"
_MCAP_MAGIC = b"\x89MCAP0\r\n"
_CDR_TOPIC = "/points"  # for a .cdr file, which is one message with no topic of its own


@dataclass(frozen=True, eq=False)
class BagMessage:
    topic: str
    recorded_ns: int  # when the recorder received it
    data: bytes
    encoding: str  # ros1 or cdr

    def decode(self) -> Any:
        """An object with the attributes of a PointCloud2."""
        types = _types(self.encoding == "ros1")
        with damaged("the message is damaged"):
            parse = types.deserialize_ros1 if self.encoding == "ros1" else types.deserialize_cdr
            return parse(self.data, _CLOUD)


@dataclass(frozen=True, eq=False)
class Bag:
    path: Path
    cloud_topics: dict[str, int]  # with the number of messages on each
    _read: Callable[[Collection[str]], Iterator[BagMessage]]

    def topic(self, name: str) -> str:
        """The bag's own spelling of a cloud topic, given with or without its leading slash."""
        for known in (name, "/" + name, name.lstrip("/")):
            if known in self.cloud_topics:
                return known
        others = ", ".join(self.cloud_topics) or "none"
        raise InputError(f"{self.path} has no cloud topic {name}; its cloud topics are: {others}")

    def messages(self, topics: Collection[str]) -> Iterator[BagMessage]:
        """The clouds on `topics`, in the order of recording."""
        with blaming(self.path), damaged("the bag is damaged or truncated"):
            yield from self._read(topics) if topics else ()


def is_bag(path: PathLike) -> bool:
    return Path(path).suffix.lower() in BAG_SUFFIXES or Path(path, "metadata.yaml").is_file()


def bag_files(path: PathLike) -> list[Path]:
    """Every file that belongs to the bag."""
    with blaming(path):
        return sorted(Path(path).iterdir()) if Path(path).is_dir() else [Path(path)]


@contextlib.contextmanager
def open_bag(path: PathLike) -> Iterator[Bag]:
    """A ROS 2 bag's folder, one of its .mcap or .db3 files, a ROS 1 .bag, or one serialised .cdr message."""
    path = Path(path)
    with contextlib.ExitStack() as stack:
        start = b""
        if not path.is_dir():
            with reading(path) as stream:
                start = stream.read(16)
        with blaming(path), damaged("the bag is damaged or truncated"):
            bag = _open(path, start, stack)
        yield bag


def _open(path: Path, start: bytes, stack: contextlib.ExitStack) -> Bag:
    if path.is_dir() and not (path / "metadata.yaml").is_file():
        raise InputError("this folder has no metadata.yaml; name a .mcap or .db3 file in it instead")
    if start.startswith(_MCAP_MAGIC):
        return _open_mcap(path, stack.enter_context(path.open("rb")))
    if start.startswith(b"#ROSBAG"):
        reader = require("rosbags.rosbag1", "bags", "reading bags").Reader(path)
        return _open_rosbag(path, stack.enter_context(reader), "ros1")
    if path.is_dir() or start.startswith(b"SQLite format 3"):
        reader = require("rosbags.rosbag2", "bags", "reading bags").Reader(path)
        return _open_rosbag(path, stack.enter_context(reader), "cdr")
    if path.suffix.lower() == ".cdr":
        return Bag(
            path, {_CDR_TOPIC: 1}, lambda _: iter([BagMessage(_CDR_TOPIC, 0, path.read_bytes(), "cdr")])
        )
    raise InputError("this is no bag: neither ROS 1, MCAP nor SQLite")


def _open_rosbag(path: Path, reader: Any, encoding: str) -> Bag:
    clouds = [connection for connection in reader.connections if connection.msgtype == _CLOUD]
    counts: Counter[str] = Counter()
    for connection in clouds:
        counts[connection.topic] += connection.msgcount

    def read(topics: Collection[str]) -> Iterator[BagMessage]:
        for connection, recorded_ns, data in reader.messages(
            [connection for connection in clouds if connection.topic in topics]
        ):
            yield BagMessage(connection.topic, recorded_ns, data, encoding)

    return Bag(path, dict(sorted(counts.items())), read)


def _open_mcap(path: Path, stream: BinaryIO) -> Bag:
    """Through the mcap package, since rosbags does not take MCAP files that hold ROS 1 messages."""
    mcap = require("mcap.reader", "bags", "reading MCAP")
    stream.seek(-len(_MCAP_MAGIC), 2)
    if stream.read() != _MCAP_MAGIC:
        raise InputError("the file is truncated, as when a recorder is killed; `mcap recover` can mend it")
    stream.seek(0)
    summary = mcap.make_reader(stream).get_summary()

    def read(topics: Collection[str] | None) -> Iterator[BagMessage]:
        stream.seek(0)
        # Without an index, sorting by time would load the whole file.
        indexed = bool(summary and summary.chunk_indexes and summary.channels and summary.schemas)
        reader = (mcap.SeekingReader if indexed else mcap.NonSeekingReader)(stream, validate_crcs=True)
        for schema, channel, message in reader.iter_messages(topics, log_time_order=indexed):
            if _is_cloud(schema, channel):
                yield BagMessage(channel.topic, message.log_time, message.data, channel.message_encoding)

    counts: Counter[str] = Counter()
    if summary and summary.statistics and summary.channels and summary.schemas:
        for channel in summary.channels.values():
            if _is_cloud(summary.schemas.get(channel.schema_id), channel):
                counts[channel.topic] += summary.statistics.channel_message_counts.get(channel.id, 0)
    else:
        counts.update(message.topic for message in read(None))
    return Bag(path, dict(sorted(counts.items())), read)


def _is_cloud(schema: Any, channel: Any) -> bool:
    named = schema is not None and schema.name in (_CLOUD, _CLOUD.replace("/msg", ""))
    return named and channel.message_encoding in ("ros1", "cdr")


@functools.cache
def _types(ros1: bool) -> Any:
    """The standard definitions: PointCloud2 has never changed, and a bag's other types may not parse."""
    typesys = require("rosbags.typesys", "bags", "reading bags")
    return typesys.get_typestore(typesys.Stores.ROS1_NOETIC if ros1 else typesys.Stores.ROS2_HUMBLE)
