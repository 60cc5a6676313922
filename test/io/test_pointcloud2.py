import array
import json

import numpy as np
import pytest
from mapping.layouts import FAULTS, LAYOUTS, packed

from teaser_ros import InputError
from teaser_ros.io.pointcloud2 import decode_xyz

POINTS = (np.arange(36).reshape(12, 3) / 4 - 3).tolist()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_points(layout):
    assert decode_xyz(packed(POINTS, **LAYOUTS[layout])).tolist() == POINTS


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named(fault):
    with pytest.raises(InputError, match=fault):
        decode_xyz(packed(POINTS, **FAULTS[fault]))


@pytest.mark.parametrize(
    "container", [list, lambda data: array.array("B", data), lambda data: np.frombuffer(data, "u1")]
)
def test_the_data_may_be_any_sequence_of_bytes(container):
    message = packed(POINTS)
    message.data = container(message.data)
    points = decode_xyz(message)
    assert points.tolist() == POINTS and points.flags.writeable and points.flags.c_contiguous


def test_the_last_row_needs_no_padding():
    assert decode_xyz(packed(POINTS, height=4, row_padding=7, cut=7)).tolist() == POINTS


@pytest.mark.parametrize(("code", "value"), [("d", 5_400_000.123456), ("i", 2**31 - 1), ("h", -32768)])
def test_no_precision_is_lost(code, value):
    fields = [(name, code, 8 * axis) for axis, name in enumerate("xyz")]
    assert decode_xyz(packed([[value] * 3], fields, 24)).tolist() == [[value] * 3]


def test_rows_that_are_not_finite_keep_their_place():
    assert np.isfinite(decode_xyz(packed([[np.nan, 0, 0], [1, 2, 3]]))).all(axis=1).tolist() == [False, True]


def test_an_empty_cloud_needs_no_fields():
    assert decode_xyz(packed([], fields=(), point_step=0)).shape == (0, 3)


def test_a_huge_header_is_refused_before_anything_is_allocated():
    message = packed(POINTS)
    message.height = message.width = 2**32 - 1
    with pytest.raises(InputError, match="max_points"):
        decode_xyz(message)
    with pytest.raises(InputError, match="max_points = 11"):
        decode_xyz(packed(POINTS), 11)


def test_real_drivers_messages_give_their_expected_values(data):
    from teaser_ros.io.bags import open_bag

    expected = json.loads((data / "bags/expected.json").read_text())
    assert len(expected) >= 8
    for name, about in expected.items():
        with open_bag(data / "bags" / name) as bag:
            clouds = [decode_xyz(message.decode()) for message in bag.messages(bag.cloud_topics)]
        for points, known in zip(clouds, about["clouds"], strict=True):
            finite = points[np.isfinite(points).all(axis=1)].astype(float)
            assert (len(finite), (~finite.any(axis=1)).sum()) == (
                known["finite_points"],
                known["zero_points"],
            )
            assert finite.mean(axis=0) == pytest.approx(known["centroid_of_finite"], abs=1e-6)
