"""Which edges may join the TF tree."""

import pytest

from teaser_ros.ros.tree import Tree


@pytest.fixture
def tree():
    tree = Tree()
    tree.hear("odom", "base", 100)
    tree.hear_static("base", "lidar")
    return tree


@pytest.mark.parametrize(
    ("parent", "child", "objection"),
    [
        ("map", "base", "the parent 'odom'"),
        ("odom", "base", "the parent 'odom'"),
        ("map", "lidar", "the parent 'base'"),
        ("lidar", "odom", "close a loop"),
        ("map", "map", "its own parent"),
        ("", "odom", "no frame_id"),
    ],
)
def test_an_edge_that_would_break_the_tree_is_refused_every_time(tree, parent, child, objection):
    assert objection in tree.claim(parent, child, 101)
    assert objection in tree.claim(parent, child, 102)


def test_our_own_edge_is_no_rival_and_may_change_its_parent(tree):
    assert tree.claim("map", "odom", 101) is None
    assert not tree.hear("map", "odom", 101)
    assert tree.claim("map", "odom", 102) is None
    assert tree.claim("other_map", "odom", 102) is None


def test_our_own_edge_does_not_hide_a_rival_that_came_later(tree):
    assert tree.claim("map", "odom", 101) is None
    assert tree.hear("earth", "odom", 102)
    tree.hear("map", "odom", 103)
    assert "the parent 'earth'" in tree.claim("map", "odom", 104)


def test_a_static_edge_is_a_rival_even_under_our_own_parent(tree):
    assert tree.claim("map", "odom", 101) is None
    tree.hear_static("map", "odom")
    assert "the parent 'map'" in tree.claim("map", "odom", 102)


def test_only_stamped_edges_are_abandoned(tree):
    tree.hear("odom", "base", 20)  # late, and so no sign that its publisher has gone
    tree.hear("wall", "clock", 0)
    assert tree.claim("map", "base", 109)
    assert tree.claim("map", "base", 111) is None
    assert tree.claim("map", "lidar", 1e9) and tree.claim("map", "clock", 1e9)


def test_when_time_goes_back_only_static_edges_stay(tree):
    tree.forget()
    assert tree.claim("map", "base", 1) is None
    assert tree.claim("map", "lidar", 1)


def test_a_loop_among_other_nodes_edges_ends_the_search(tree):
    tree.hear("lidar", "odom", 100)
    assert tree.claim("lidar", "part", 101) is None
