"""What programs written against release 0.2.0 use of the nodes. See also test/released."""

import pytest
from released.surface import STORED, broken_promises

from examples.common import node_command


def graph_facts(teaser):
    """The node's topics, services and diagnostics keys."""
    place = "teaser", f"/{teaser.namespace}"
    listed = {
        "publishes": teaser.node.get_publisher_names_and_types_by_node(*place),
        "subscribes to": teaser.node.get_subscriber_names_and_types_by_node(*place),
        "serves": teaser.node.get_service_names_and_types_by_node(*place),
    }
    return {f"reports {key}": True for key in teaser.report()} | {
        f"{verb} {name.removeprefix(place[1] + '/')}": kinds
        for verb, entries in listed.items()
        for name, kinds in entries
    }


def test_the_helpers_that_the_examples_import_remain(ros):
    from teaser_ros.ros import geometry

    assert {"from_pose", "from_transform", "header", "transform_stamped"} <= set(dir(geometry))


@pytest.mark.parametrize("node", ["registration", "localization"])
def test_the_released_parameter_file_starts_a_node_with_the_released_topics_and_services(start, node):
    words = ["--params-file", str(STORED / f"{node}.yaml"), "-p", "diagnostics_rate_hz:=20.0"]
    teaser = start(
        command=[*node_command(f"{node}_node"), *words, "-r", "__ns:=/old"], namespace="old"
    ).ready()
    # A node's name is announced apart from its topics and services, and can arrive after them.
    teaser.until(lambda: ("teaser", "/old") in teaser.node.get_node_names_and_namespaces())
    broken = []

    def all_are_discovered():
        broken[:] = broken_promises(f"{node}_graph", graph_facts(teaser))
        return not broken

    try:
        teaser.until(all_are_discovered)
    finally:
        assert broken == []
