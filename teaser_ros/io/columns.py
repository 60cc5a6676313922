"""What the names in a table's header mean."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..errors import InputError

UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])")
_FILLERS = "pos position point points pt p coord coords coordinate field in m mm cm ft meters metres feet"
_SURVEYED = {"x": "easting east e", "y": "northing north n", "z": "elevation elev height altitude alt up h"}
_AXES = {name: axis for axis, names in _SURVEYED.items() for name in [axis, *names.split()]}
_ENDS = {"source": "source src s from a 1", "target": "target tgt dst dest destination t d to b 2"}
_SIDES = {name: side for side, names in _ENDS.items() for name in names.split()}


def _words(name: str) -> list[str]:
    """The words of a column's name, in lower case, without its unit and without words such as `pos`."""
    name = UNIT.sub("", name)
    if indexed := re.fullmatch(r"points[:_]([012])", name, re.I):  # as ParaView writes them
        return ["xyz"[int(indexed[1])]]
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return [word for word in words if word not in _FILLERS.split()]


def _match_role(name: str) -> str | None:
    joined = "".join(_words(name))
    for axis, side in ((joined[:1], joined[1:]), (joined[-1:], joined[:-1])):
        if axis in ("x", "y", "z") and side in _SIDES:
            return f"{_SIDES[side]}_{axis}"
    return "noise_bound" if joined in ("noisebound", "noisebounds", "bound", "beta") else None


@dataclass(frozen=True)
class Schema:
    """The columns that one kind of table has, and the role that a name in its header stands for."""

    required: tuple[str, ...]
    role: Callable[[str], str | None]
    limit_name: str
    optional: tuple[str, ...] = ()

    def find_columns(self, names: Sequence[str], line: int) -> list[int]:
        """The column of each required role, and then of each optional one that is there."""
        columns = []
        for role in self.required + self.optional:
            found = [i for i, name in enumerate(names) if self.role(name) == role]
            found = [i for i in found if _words(names[i]) == role.split("_")] or found  # z outranks height
            if len(found) > 1:
                both = " and ".join(repr(names[i][:30]) for i in found[:2])
                raise InputError(f"the header on line {line} has two columns for {role}: {both}")
            if not found and role in self.required:
                raise InputError(
                    f"the header on line {line} ({' '.join(names)[:60]!r}) has no column for {role}; "
                    f"name the columns {' '.join(self.required)}"
                )
            columns += found
        return columns


POINT = Schema(("x", "y", "z"), lambda name: _AXES.get(" ".join(_words(name))), "max_points")
_MATCHED = tuple(f"{side}_{axis}" for side in _ENDS for axis in "xyz")
MATCH = Schema(_MATCHED, _match_role, "max_correspondences", ("noise_bound",))
