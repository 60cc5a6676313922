"""The coordinate system that a LAS header states. It is carried along and checked, but never converted."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import InputError, require

WKT_RECORD, _GEOTIFF_RECORD = 2112, 34735
# GeoTIFF's keys, and the value of the first that means latitude and longitude.
_MODEL_KEY, _PROJECTION_KEY, _UNIT_KEY, _HEIGHT_UNIT_KEY, _GEOGRAPHIC_MODEL = 1024, 3072, 3076, 4099, 2
_SAME_UNIT = 1e-5  # the two kinds of foot differ by two parts in a million, which no scan shows


class Unit(NamedTuple):
    name: str
    metres: float  # NaN for an angle


DEGREE = Unit("degree", math.nan)
_EPSG_UNITS = {
    9001: Unit("metre", 1.0),
    9002: Unit("foot", 0.3048),
    9003: Unit("US survey foot", 1200 / 3937),
}


@dataclass(frozen=True)
class CoordinateSystem:
    records: tuple[
        tuple[int, bytes], ...
    ] = ()  # the id and content of each of the header's projection records
    unit: Unit | None = None  # of x and y
    height_unit: Unit | None = None


IN_METRES = CoordinateSystem((), _EPSG_UNITS[9001], _EPSG_UNITS[9001])  # as everything in ROS is


def parse_crs(records: Mapping[int, bytes]) -> CoordinateSystem:
    """From a WKT record, or else from GeoTIFF's keys. A unit that cannot be told is None."""
    raw = records.get(_GEOTIFF_RECORD, b"")
    entries = np.frombuffer(raw, "<u2", len(raw) // 8 * 4).reshape(-1, 4)[1:].tolist()
    keys = {key: value for key, location, _, value in entries if location == 0}
    unit = DEGREE if keys.get(_MODEL_KEY) == _GEOGRAPHIC_MODEL else _EPSG_UNITS.get(keys.get(_UNIT_KEY, 0))
    height_unit = _EPSG_UNITS.get(keys.get(_HEIGHT_UNIT_KEY, 0))
    definition = records.get(WKT_RECORD, b"").strip(b"\0 ").decode(errors="replace")
    if not definition and unit is None and _PROJECTION_KEY in keys:
        definition = f"EPSG:{keys[_PROJECTION_KEY]}"
    if definition:
        pyproj = require("pyproj", "las", "checking the units of a LAS file")
        with contextlib.suppress(pyproj.exceptions.CRSError, IndexError):
            crs = pyproj.CRS(definition)
            units = [Unit(axis.unit_name, axis.unit_conversion_factor) for axis in crs.axis_info]
            unit, height_unit = (
                DEGREE if crs.is_geographic else units[0],
                units[2] if units[2:] else height_unit,
            )
    return CoordinateSystem(tuple(records.items()), unit, height_unit)


def check_units(files: Iterable[tuple[str, CoordinateSystem | None]]) -> None:
    """Refuse named files that no rigid transform can align: those in degrees, or in different units."""
    first: dict[str, tuple[str, Unit]] = {}
    for name, crs in files:
        if crs and crs.unit is not None and crs.unit.name == DEGREE.name:
            raise InputError(
                f"{name} is in degrees of longitude and latitude, as its header shows, but degrees are no "
                "lengths; project it first, for example to UTM with PDAL"
            )
        for axes, unit in (("x and y", crs.unit), ("heights", crs.height_unit)) if crs else ():
            if unit is not None:
                other_name, other = first.setdefault(axes, (name, unit))
                if not math.isclose(unit.metres, other.metres, rel_tol=_SAME_UNIT):
                    raise InputError(
                        f"the units of {axes} differ: {other.name} in {other_name}, and "
                        f"{unit.name} in {name}; convert a file first, for example with PDAL"
                    )
