"""PointCloud2 layouts that drivers produce, packed with `struct` so that the answer is known."""

import struct
from types import SimpleNamespace

CODES = {"b": 1, "B": 2, "h": 3, "H": 4, "i": 5, "I": 6, "f": 7, "d": 8}
XYZ = (("x", "f", 0), ("y", "f", 4), ("z", "f", 8))
LAYOUTS = {
    "packed": {},
    "padding after a point": {"point_step": 32},
    "unaligned": {"fields": (("x", "f", 1), ("y", "f", 5), ("z", "f", 9)), "point_step": 13},
    "padding after a row": {"height": 4, "row_padding": 7},
    "row_step 0": {"height": 4, "row_step": 0},
    "row_step in points": {"height": 4, "row_step": 3},
    "any order": {"fields": (("z", "f", 0), ("x", "f", 8), ("y", "f", 4))},
    "capitals": {"fields": (("X", "f", 0), ("Y", "f", 4), ("Z", "f", 8))},
    "float64": {"fields": (("x", "d", 0), ("y", "d", 8), ("z", "d", 16)), "point_step": 24},
    "mixed": {"fields": (("x", "d", 0), ("y", "f", 8), ("z", "d", 12)), "point_step": 20},
    "big-endian": {"big": True},
    "unknown type elsewhere": {"point_step": 20, "extra": (("time", 99, 12), ("", 0, 4000))},
}
FAULTS = {
    "no field 'z'": {"fields": XYZ[:2]},
    "its header describes": {"cut": 1},
    "unknown datatype 99": {"fields": XYZ[:2], "extra": (("z", 99, 8),)},
    "past its point_step": {"fields": XYZ[:2], "extra": (("z", 8, 8),)},
    "row_step is 5": {"height": 4, "row_padding": 7, "row_step": 5},
}


def packed(points, fields=XYZ, point_step=12, height=1, row_padding=0, big=False, extra=(), cut=0, **header):
    width = len(points) // height
    row_step = width * point_step + row_padding
    data = bytearray(b"\xff" * height * row_step)
    for index, point in enumerate(points[: height * width]):
        start = index // width * row_step + index % width * point_step
        for name, code, offset in fields:
            struct.pack_into("<>"[big] + code, data, start + offset, point["xyz".index(name.lower())])
    described = [*extra, *((name, CODES[code], offset) for name, code, offset in fields)]
    return SimpleNamespace(
        **{"height": height, "width": width, "point_step": point_step, "row_step": row_step, **header},
        is_bigendian=big,
        fields=[
            SimpleNamespace(name=name, datatype=kind, offset=at, count=1) for name, kind, at in described
        ],
        data=bytes(data[: len(data) - cut]),
    )
