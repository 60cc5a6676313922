"""Intensity, colour, classification and normals, under the names that each format gives them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import numpy as np

from ..arrays import Array

# The fields that make up each attribute.
FIELDS = {
    "intensity": ("intensity",),
    "color": ("red", "green", "blue"),
    "classification": ("classification",),
    "normals": ("nx", "ny", "nz"),
}
_SPELLINGS = {
    "intensity": "i reflectance reflectivity",
    "classification": "class label",
    "rgb": "rgba",  # PCL packs a colour into the four bytes of one number
    **{name: f"{name[0]} diffuse{name} color{name}" for name in FIELDS["color"]},
    **{name: f"normal{name[1]}" for name in FIELDS["normals"]},
}
_FIELD_NAMES = {spelling: name for name, others in _SPELLINGS.items() for spelling in [name, *others.split()]}


def attribute_field(name: str) -> str | None:
    """Our name for a file's field, if it is part of an attribute. CloudCompare prefixes `scalar_`."""
    return _FIELD_NAMES.get(re.sub(r"^scalar|[\W_]", "", name.lower()))


def gather_attributes(
    fields: Mapping[str, Array], names: Iterable[str]
) -> tuple[dict[str, Array], tuple[str, ...]]:
    """Copies of the attributes among `fields`, and those of the file's field `names` that are not kept."""
    found: dict[str, str] = {}
    for name in sorted(
        fields, key=lambda name: name.lower() not in _SPELLINGS
    ):  # intensity before reflectivity
        found.setdefault(attribute_field(name) or "", name)
    attributes, used = {}, set[str]()
    if "rgb" in found and fields[found["rgb"]].itemsize == 4:
        packed = fields[found["rgb"]]
        packed = np.ascontiguousarray(packed, packed.dtype.newbyteorder("<"))
        attributes["color"], used = packed.view(np.uint8).reshape(-1, 4)[:, 2::-1].copy(), {found["rgb"]}
    for attribute, parts in FIELDS.items():
        if all(part in found for part in parts):
            attributes[attribute] = normalised(
                attribute, np.column_stack([fields[found[part]] for part in parts])
            )
            used.update(found[part] for part in parts)
    return attributes, tuple(
        name for name in names if name not in used and name.lower() not in ("x", "y", "z", "_")
    )


def normalised(attribute: str, values: Array) -> Array:
    """An attribute in the shape and in one of the types that `CloudFile` describes."""
    table = np.asarray(values).reshape(-1, len(FIELDS[attribute]))
    table = table.astype(table.dtype.newbyteorder("="), copy=False)
    if attribute == "normals":
        return table.astype(np.float32)
    if attribute == "color" and table.dtype not in (np.uint8, np.uint16):
        is_fraction = table.dtype.kind == "f" and not (table > 1).any()
        table = np.nan_to_num(table.astype(float) * (255 if is_fraction else 1)).round().clip(0, 65535)
        return table.astype(np.uint16 if (table > 255).any() else np.uint8)
    if attribute == "classification" and table.dtype.kind == "f":
        return np.nan_to_num(table[:, 0].astype(float)).round().clip(-(2**31), 2**31 - 1).astype(np.int32)
    if attribute != "color" and (table.itemsize == 8 or table.dtype == np.float16):  # few programs read those
        return table[:, 0].astype(np.float32 if attribute == "intensity" else np.int32)
    return table if attribute == "color" else table[:, 0]


def as_8_bits(color: Array) -> Array:
    """Many LAS files keep 8-bit colours in their 16-bit fields, and those need no scaling."""
    return (color >> 8 if color.max(initial=0) > 255 else color).astype(np.uint8)


def attribute_columns(attributes: Mapping[str, Array]) -> dict[str, Array]:
    """One column for each field of each attribute, with colours in 8 bits."""
    columns: dict[str, Array] = {}
    for attribute, names in FIELDS.items():
        if attribute in attributes:
            values = as_8_bits(attributes[attribute]) if attribute == "color" else attributes[attribute]
            columns.update(zip(names, values.reshape(-1, len(names)).T, strict=True))
    return columns


def as_records(columns: Mapping[str, Array]) -> Array:
    """The columns as packed little-endian records."""
    dtype = [(name, values.dtype.newbyteorder("<")) for name, values in columns.items()]
    return np.rec.fromarrays(list(columns.values()), dtype=dtype)
