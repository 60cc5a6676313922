"""One robot's /tf, /tf_static and odometry in a bag, as a tree of frames."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..errors import InputError
from .bags import ODOMETRY, TRANSFORMS, Bag, BagMessage
from .pointcloud2 import frame_name, stamp_ns
from .tf_tree import TransformTree

_LEFT_OUT = "some of the bag's transforms are left out"
_Pose = tuple[str, str, int, list[float]]  # the arguments of `TransformTree.add`


def read_transforms(
    bag: Bag, odometry_topic: str | None = None, *, scan_topic: str = "", tf_topic: str | None = None
) -> TransformTree:
    """The transforms of the robot that recorded `scan_topic`, or those of `tf_topic` and its static twin.

    Odometry topics fill in where TF has no odometry. A named one outranks TF.
    """
    tf_topics = _tf_topics(bag, scan_topic, tf_topic)
    odometry_topics = _odometry_topics(bag, tf_topic or scan_topic, scan_topic, odometry_topic)
    tree, by_topic = TransformTree(), {topic: TransformTree() for topic in odometry_topics}
    for message in bag.messages([*tf_topics, *odometry_topics]):
        for pose in _poses(message, tree):
            try:
                by_topic.get(message.topic, tree).add(*pose, static=message.topic.endswith("tf_static"))
            except InputError as error:
                tree.warn(f"{_LEFT_OUT}: {error}")
    for each in (tree, *by_topic.values()):
        for link in each.links:
            if link.has_two_publishers():
                each.remove(link)
                tree.warn(f"{link.name} is left out: it jumps back and forth, as if it had two publishers")
    for odometry in by_topic.values():
        _add_odometry(tree, odometry, outranks=odometry_topic is not None)
    return tree


def _poses(message: BagMessage, tree: TransformTree) -> Iterator[_Pose]:
    def pose(item: Any, child: str, position: Any, turn: Any) -> _Pose:
        numbers = [position.x, position.y, position.z, turn.x, turn.y, turn.z, turn.w]
        return item.header.frame_id, child, stamp_ns(item.header) or message.recorded_ns, numbers

    try:
        item = message.decode()
    except InputError as error:
        tree.warn(f"{_LEFT_OUT}: {error}")
        return
    if message.type == ODOMETRY:
        child = frame_name(item.child_frame_id) or "base_link"
        yield pose(item, child, item.pose.pose.position, item.pose.pose.orientation)
    else:
        for each in item.transforms:
            yield pose(each, each.child_frame_id, each.transform.translation, each.transform.rotation)


def _add_odometry(tree: TransformTree, odometry: TransformTree, *, outranks: bool) -> None:
    """Odometry joins two frames that TF does not, and takes the place of a placeholder that never moves."""
    for link in odometry.links:
        chain = tree.chain(link.parent, link.child) or []
        if chain and (outranks or link.moves and all(each.is_static for each in chain)):
            tree.remove(next((each for each in chain if not each.is_declared_static), chain[0]))
        elif not outranks and tree.odometry_frame(link.child):
            continue
        if tree.chain(link.parent, link.child) is None:
            tree.odometry_frames.append(link.parent)
            tree.attach(link)


def _tf_topics(bag: Bag, scan_topic: str, named: str | None) -> list[str]:
    """Robots in namespaces use the same names for their frames, so their trees must never be merged."""
    held = [
        topic
        for topic, count in bag.topics_of(TRANSFORMS).items()
        if count and topic.rpartition("/")[2] in ("tf", "tf_static")
    ]
    if named and frame_name(named) not in map(frame_name, held):
        raise InputError(
            f"{bag.path} has no TF topic {named}; its TF topics are: {', '.join(held) or 'none'}"
        )
    chosen = []
    for kind in ("tf", "tf_static"):
        topics = [topic for topic in held if topic.rpartition("/")[2] == kind]
        around = [topic for topic in topics if _namespace(named or scan_topic).startswith(_namespace(topic))]
        chosen += sorted(around, key=len)[-1:]
    # A namespace that does not hold the scans is taken if it is the only one, and no other robot's.
    others = [topic for topic in held if topic not in chosen and not _is_foreign(bag, topic, scan_topic)]
    moving = [topic for topic in chosen + others if topic.endswith("tf")]
    if named or chosen and (not moving or moving[0] in chosen):
        return chosen
    if len({_namespace(topic) for topic in others}) > 1:
        raise InputError(
            f"{bag.path} has several trees of frames; choose with --tf-topic: {', '.join(others)}"
        )
    return others if any(topic.endswith("tf_static") for topic in others) else chosen + others


def _odometry_topics(bag: Bag, own_topic: str, scan_topic: str, named: str | None) -> list[str]:
    """Best first. A robot's own odometry usually has the shortest name: /odom, not /ground_truth/odom."""
    topics = list(bag.topics_of(ODOMETRY))
    if named is not None:
        if not (found := [topic for topic in topics if frame_name(topic) == frame_name(named)]):
            known = ", ".join(topics) or "none"
            raise InputError(f"{bag.path} has no odometry topic {named}; its odometry topics are: {known}")
        return found
    robot = _namespace(own_topic).partition("/")[0]
    return sorted(
        (topic for topic in topics if not _is_foreign(bag, topic, scan_topic)),
        key=lambda topic: (not _namespace(topic).startswith(f"{robot}/"), "odom" not in topic, len(topic)),
    )


def _is_foreign(bag: Bag, topic: str, scan_topic: str) -> bool:
    """Whether the topic is another robot's, as /b/odom is if the scans are /a/scan and /b/scan is there."""
    ours = frame_name(scan_topic).split("/")
    theirs = frame_name(topic).split("/")[:-1]
    for depth, (our_part, their_part) in enumerate(zip(ours[:-1], theirs, strict=False)):
        if our_part != their_part:
            return "/".join([*theirs[: depth + 1], *ours[depth + 1 :]]) in map(frame_name, bag.sweep_topics)
    return False


def _namespace(topic: str) -> str:
    """Such as "robot/front/" for /robot/front/scan, and "" for /scan."""
    return "".join(frame_name(topic).rpartition("/")[:2])
