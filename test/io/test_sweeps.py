"""Each driver's way of timing its points gives seconds after the message's stamp."""

from types import SimpleNamespace as Fields

import numpy as np
import pytest

from teaser_ros import InputError
from teaser_ros.io.sweeps import decode_sweep

STAMP = 1_700_000_000
TIMES = np.linspace(0, 0.1, 11)


def header(stamp=STAMP):
    return Fields(stamp=Fields(sec=stamp, nanosec=0), frame_id="/lidar")


def cloud(stamp=STAMP, **fields):
    columns = dict.fromkeys("xyz", np.ones(11, "f4")) | fields
    records = np.rec.fromarrays(list(columns.values()), names=list(columns))
    codes = {"uint8": 2, "uint32": 6, "float32": 7, "float64": 8, "int64": 9, "uint64": 10}
    described = [
        Fields(name=name, offset=offset, datatype=codes[dtype.name], count=1)
        for name, (dtype, offset) in records.dtype.fields.items()
    ]
    layout = {"height": 1, "width": 11, "point_step": records.itemsize, "row_step": 0, "is_bigendian": False}
    return Fields(header=header(stamp), fields=described, data=records.tobytes(), **layout)


DRIVERS = {
    "Ouster": (cloud(t=(TIMES * 1e9).astype("u4")), TIMES),
    "Velodyne": (cloud(time=TIMES.astype("f4")), TIMES),
    "Velodyne, stamped at the end": (cloud(time=(TIMES - 0.1).astype("f4")), TIMES - 0.1),
    "Hesai": (cloud(timestamp=STAMP + TIMES), TIMES),
    "RoboSense, stamped at the end": (cloud(timestamp=STAMP - 0.1 + TIMES), TIMES - 0.1),
    "Livox": (cloud(timestamp=(STAMP + TIMES) * 1e9), TIMES),
    "UINT64": (cloud(timestamp=STAMP * 10**9 + (TIMES * 1e9).astype("u8")), TIMES),
    "INT64": (cloud(t=((TIMES - 0.1) * 1e9).astype("i8")), TIMES - 0.1),
    "offset_time": (cloud(offset_time=(TIMES * 1e9).astype("u4")), TIMES),
    "Luminar": (cloud(time_sec=np.full(11, STAMP, "u4"), time_nsec=(TIMES * 1e9).astype("u4")), TIMES),
    "milliseconds": (cloud(time=(TIMES * 1e3).astype("f4")), TIMES),
    "the sensor's own clock": (cloud(timestamp=3456.7 + TIMES), TIMES),
    "a simulation's first second": (cloud(1, timestamp=1 + TIMES), TIMES),
    "relative, in that second": (cloud(1, time=TIMES), TIMES),
    "missed rays have no time": (
        cloud(x=np.float32([np.nan] + [1] * 10), timestamp=np.r_[0, STAMP + TIMES[1:]]),
        np.r_[0.01, TIMES[1:]],
    ),
}


@pytest.mark.parametrize(("message", "times"), DRIVERS.values(), ids=DRIVERS)
def test_times_of_a_point_cloud(message, times):
    np.testing.assert_allclose(decode_sweep(message).times, times, 0, 1e-6)


@pytest.mark.parametrize(
    "fields",
    [{}, {"time": np.zeros(11, "f4")}, {"timestamp": np.float32(STAMP + TIMES)}, {"t": np.full(11, np.nan)}],
)
def test_a_field_that_tells_nothing_gives_no_times(fields):
    assert decode_sweep(cloud(**fields)).times is None


def test_intensity_outranks_reflectivity():
    message = cloud(reflectivity=np.zeros(11, "u1"), intensity=TIMES.astype("f4"))
    assert np.array_equal(decode_sweep(message, attributes=True).attributes["intensity"], TIMES.astype("f4"))


def laser(**changes):
    fields = {
        "angle_min": np.pi / 2,
        "angle_increment": -np.pi / 2,
        "time_increment": 0.01,
        "range_min": 0.1,
        "range_max": 5.6,
    }
    ranges = np.float32([1, 2, 3, 5.6, 0.05, np.inf, np.nan, 0])
    return Fields(header=header(), ranges=ranges, **fields | changes)


def test_a_laser_scan():
    sweep = decode_sweep(laser())
    np.testing.assert_allclose(sweep.points[:3], [[0, 1, 0], [2, 0, 0], [0, -3, 0]], atol=1e-12)
    assert np.isnan(sweep.points[3:]).all() and (sweep.frame, sweep.stamp_ns) == ("lidar", STAMP * 10**9)
    np.testing.assert_allclose(sweep.times, TIMES[:8])
    bare = decode_sweep(laser(time_increment=0.0, range_min=0.0, range_max=0.0))
    assert bare.times is None and np.isfinite(bare.points[:, 0]).tolist() == [True] * 5 + [False] * 3


def test_malformed_laser_scans():
    with pytest.raises(InputError, match="angle_increment 0"):
        decode_sweep(laser(angle_increment=0.0))
    with pytest.raises(InputError, match="max_points = 7"):
        decode_sweep(laser(), 7)
