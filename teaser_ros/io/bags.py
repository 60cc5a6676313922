"""Messages from ROS 1 and ROS 2 bags, one at a time, with no ROS installed."""

from __future__ import annotations

import contextlib
import functools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, require
from .bag_storage import ZSTD_MAGIC, Channel, Storage, decompress_zstd, open_storage
from .clouds import BAG_SUFFIXES
from .files import PathLike, blaming, damaged, parse_yaml, reading
from .guard import protect_inputs

POINT_CLOUD, LASER_SCAN = "sensor_msgs/msg/PointCloud2", "sensor_msgs/msg/LaserScan"
LIVOX, TRANSFORMS, ODOMETRY = "livox/msg/CustomMsg", "tf2_msgs/msg/TFMessage", "nav_msgs/msg/Odometry"
MULTI_ECHO = "sensor_msgs/msg/MultiEchoLaserScan"
_STORAGE_NAME = re.compile(r"[^.].*\.(mcap|db3)(\.zstd)?", re.I)
# Types that rosbags does not bring for both versions of ROS.
_DEFINITIONS = {
    "livox/msg/CustomPoint": "uint32 offset_time; float32 x; float32 y; float32 z; "
    "uint8 reflectivity; uint8 tag; uint8 line",
    LIVOX: "std_msgs/Header header; uint64 timebase; uint32 point_num; uint8 lidar_id; uint8[3] rsvd; "
    "livox/CustomPoint[] points",
    TRANSFORMS: "geometry_msgs/TransformStamped[] transforms",
}


@dataclass(frozen=True, eq=False)
class BagMessage:
    topic: str
    recorded_ns: int  # when the recorder received it
    data: bytes
    encoding: str  # ros1 or cdr
    type: str = POINT_CLOUD

    def decode(self) -> Any:
        """An object with the message's attributes. `sweeps.decode_sweep` takes those of every cloud topic."""
        types = _typestore(self.encoding == "ros1")
        with damaged("the message is damaged"):
            if self.encoding == "ros1":
                return types.deserialize_ros1(self.data, self.type)
            # A recorder can compress each message. No CDR message starts as a zstd frame does.
            data = decompress_zstd(self.data) if self.data[:4] == ZSTD_MAGIC else self.data
            return types.deserialize_cdr(data, self.type)


class Bag:
    def __init__(self, path: Path, files: list[Storage], warnings: list[str]) -> None:
        self.path, self._files = path, files
        self.warnings = warnings  # about parts that are lost; show them to the user
        self._counts: Counter[Channel] = Counter()
        for file in files:
            self._counts.update(file.counts)
        self.sweep_topics = self.topics_of(POINT_CLOUD, LIVOX, LASER_SCAN, MULTI_ECHO)
        # A LaserScan beside 3D clouds is usually derived from them, so it is read only when it is named.
        in_3d = self.topics_of(POINT_CLOUD, LIVOX)
        self.cloud_topics = in_3d if any(in_3d.values()) else self.sweep_topics

    def topics_of(self, *types: str) -> dict[str, int]:
        """The topics of these types, with the number of messages on each."""
        counts: Counter[str] = Counter()
        for channel, count in self._counts.items():
            if _known_type(channel) in types:
                counts[channel.topic] += count
        return dict(sorted(counts.items()))

    def topic(self, name: str) -> str:
        """The bag's own spelling of a cloud topic, given with or without its leading slash."""
        spellings = (name, "/" + name, name.lstrip("/"))
        for spelling in spellings:
            if spelling in self.sweep_topics:
                return spelling
        found = "".join(
            f" (it is a {channel.type})" for channel in self._counts if channel.topic in spellings
        )
        others = ", ".join(self.sweep_topics) or "none"
        raise InputError(f"{self.path} has no cloud topic {name}{found}; its cloud topics are: {others}")

    def check_has_clouds(self) -> None:
        """Refuse a bag with nothing to register, and say what it holds instead."""
        if not any(self.cloud_topics.values()):
            held = ", ".join(
                f"{channel.topic} ({count:,} of {channel.type})"
                for channel, count in sorted(self._counts.items())
            )
            raise InputError(
                "; ".join(
                    [
                        f"{self.path} holds no PointCloud2, LaserScan or Livox messages",
                        f"its topics are: {held or 'none'}",
                        *self.warnings,
                    ]
                )
            )

    def messages(self, topics: Collection[str]) -> Iterator[BagMessage]:
        """The messages on `topics`, in the order of recording."""
        with blaming(self.path), damaged("the bag is damaged or truncated"):
            for file in self._files:
                types = {
                    channel: name
                    for channel in file.counts
                    if channel.topic in topics and (name := _known_type(channel))
                }
                for channel, recorded_ns, data in file.read(types) if types else ():
                    yield BagMessage(channel.topic, recorded_ns, data, channel.encoding, types[channel])


def is_bag(path: PathLike) -> bool:
    if Path(path).is_dir():
        return Path(path, "metadata.yaml").is_file() or bool(_storage_files(Path(path)))
    return Path(path).name.lower().removesuffix(".zstd").endswith(BAG_SUFFIXES)


def bag_files(path: PathLike) -> list[Path]:
    """Every file that belongs to the bag."""
    with blaming(path):
        return sorted(Path(path).iterdir()) if Path(path).is_dir() else [Path(path)]


@contextlib.contextmanager
def open_bag(path: PathLike) -> Iterator[Bag]:
    """A ROS 2 bag's folder, one of its .mcap or .db3 files, a ROS 1 .bag, or one serialised .cdr message."""
    path = Path(path)
    protect_inputs([path, f"{path}-wal", f"{path}-shm"])  # SQLite keeps its newest messages beside the file
    paths, warnings = _folder_contents(path) if path.is_dir() else ([path], [])
    with contextlib.ExitStack() as stack:
        files = []
        for part in paths:
            with reading(part), damaged("the bag is damaged or truncated"):
                files.append(open_storage(part, stack))
            if files[-1].is_truncated:
                warnings.append(
                    f"{part} is truncated, as when a recorder is killed; only the messages before the cut "
                    "are read"
                )
        yield Bag(path, files, warnings)


def _storage_files(folder: Path) -> list[Path]:
    """In the order of their numbers, and without the compressed copy of a file that is there."""
    names = {path.name for path in bag_files(folder) if _STORAGE_NAME.fullmatch(path.name)}
    names -= {f"{name}.zstd" for name in names}
    return [
        folder / name
        for name in sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    ]


def _folder_contents(folder: Path) -> tuple[list[Path], list[str]]:
    """The files to read, and warnings. Only their names are taken from metadata.yaml."""
    listed, present = _listed_files(folder), _storage_files(folder)
    by_name = {path.name.removesuffix(".zstd"): path for path in present}
    paths = [by_name.get(name.removesuffix(".zstd"), folder / name) for name in listed]
    if not any(path.exists() for path in paths):  # the files were renamed, or there is no list
        paths = present
    if not paths:
        raise InputError(f"{folder}: this folder is no bag: it has no .mcap or .db3 file")
    lost = [path for path in paths if not (path.exists() and path.stat().st_size)]
    if lost == paths:
        raise InputError(f"{paths[0]}: the file is empty")
    warnings = [f"{path} is missing or empty, so its part of the recording is not read" for path in lost]
    warnings += [
        f"{path} is not read, since metadata.yaml does not list it" for path in present if path not in paths
    ]
    return [path for path in paths if path not in lost], warnings


def _listed_files(folder: Path) -> list[str]:
    """Nothing if metadata.yaml is missing or unreadable, as a killed recorder leaves it."""
    try:
        node = parse_yaml((folder / "metadata.yaml").read_bytes())
        for name in ("rosbag2_bagfile_information", "relative_file_paths"):
            node = {key.value: value for key, value in node.value}[name]
        return [Path(item.value).name for item in node.value]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return []


def _known_type(channel: Channel) -> str | None:
    """The name under which we can decode the channel's messages."""
    if channel.encoding not in ("ros1", "cdr"):
        return None
    if re.fullmatch(r"livox\w*/msg/CustomMsg", channel.type):  # each of Livox's drivers has its own copy
        return LIVOX
    if channel.type in (TRANSFORMS, "tf/msg/tfMessage"):
        return TRANSFORMS
    return channel.type if channel.type in (POINT_CLOUD, LASER_SCAN, MULTI_ECHO, ODOMETRY) else None


@functools.cache
def _typestore(ros1: bool) -> Any:
    """The standard definitions. These types have never changed, and a bag's own definitions may not parse."""
    typesys = require("rosbags.typesys", "bags", "reading bags")
    store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC if ros1 else typesys.Stores.ROS2_HUMBLE)
    for name, definition in _DEFINITIONS.items():
        if name not in store.types:
            store.register(typesys.get_types_from_msg(definition.replace("; ", "\n"), name))
    return store
