"""How to run `ros2 bag play` so that every cloud reaches the node, under one clock."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

# The node and the player have to find each other first. If Fast DDS's first announcements are missed, the
# next comes 3 s later: with a delay of 2 s, about one replay in ten lost its first clouds.
_DELAY_S = 5
_WAIT_FOR_ACKNOWLEDGEMENTS_MS = 60_000
_STREAM = {"reliability": "reliable", "durability": "volatile", "history": "keep_last", "depth": 400}
# A map may have been latched. A latched publisher keeps its whole depth in memory, so that is smaller.
_TARGET = {**_STREAM, "durability": "transient_local", "depth": 100}


def qos_overrides(topics: Mapping[str, str], namespace: str) -> dict[str, Any]:
    """The player offers the recorded QoS: a driver's best effort, which loses large clouds, and depth 10."""
    overrides = {}
    for role, topic in topics.items():
        parts = ([] if topic.startswith("/") else namespace.split("/")) + topic.split("/")
        name = "/".join(filter(None, parts))
        # The player looks a topic up as the bag spells it, and one from ROS 1 may lack the slash.
        for spelling in (f"/{name}", name):
            overrides[spelling] = dict(_TARGET if role == "target" else _STREAM)
    return overrides


def has_clock(bag: Path) -> bool:
    """Whether the bag's metadata lists messages on /clock. The player itself reports a damaged bag."""
    try:
        metadata = yaml.safe_load(((bag if bag.is_dir() else bag.parent) / "metadata.yaml").read_bytes())
        return any(
            topic["topic_metadata"]["name"].lstrip("/") == "clock" and topic["message_count"]
            for topic in metadata["rosbag2_bagfile_information"]["topics_with_message_count"]
        )
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        return False


def command(bag: Path, qos_file: str, rate: str, loop: bool, clock: str) -> list[str]:
    """`clock` is auto, recorded or player.

    The player's clock tells the time of recording, which is not that of the stamps in a simulator's bag.
    Humble would also play a recorded clock beside its own, and time would go back at every other tick.
    """
    words = ["ros2", "bag", "play", str(bag.resolve()), "--delay", str(_DELAY_S), "--rate", rate]
    words += ["--qos-profile-overrides-path", qos_file]
    words += ["--wait-for-all-acked", str(_WAIT_FOR_ACKNOWLEDGEMENTS_MS)]
    recorded = has_clock(bag) if clock == "auto" else clock == "recorded"
    return words + ["--loop"] * loop + ["--clock"] * (not recorded)


def tf_remappings(namespace: str) -> list[str]:
    """The player's words that put a bag's TF inside the namespace."""
    inside = f"/{namespace.strip('/')}".rstrip("/")
    return ["--remap", *(f"/{topic}:={inside}/{topic}" for topic in ("tf", "tf_static"))]
