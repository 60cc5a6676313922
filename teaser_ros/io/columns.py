"""What the names in a table's header mean."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..errors import InputError

UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])")
_FILLERS = {"pos", "position", "point", "points", "pt", "p", "coord", "coords", "coordinate", "field", "in"}
_FILLERS |= {"m", "mm", "cm", "ft", "meters", "metres", "feet"}
_SURVEYED = {"x": "easting east e", "y": "northing north n", "z": "elevation elev height altitude alt up h"}
_AXES = {name: axis for axis, names in _SURVEYED.items() for name in [axis, *names.split()]}
_ENDS = {"source": "source src s from a 1", "target": "target tgt dst dest destination t d to b 2"}
_SIDES = {name: side for side, names in _ENDS.items() for name in names.split()}


def _words(name: str) -> list[str]:
    name = UNIT.sub("", name)
    if indexed := re.fullmatch(r"points[:_]([012])", name, re.I):  # as ParaView writes them
        return ["xyz"[int(indexed[1])]]
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return [word for word in words if word not in _FILLERS]


def _point_role(name: str) -> str | None:
    words = _words(name)
    return _AXES.get(words[0]) if len(words) == 1 else None


def _match_role(name: str) -> str | None:
    joined = "".join(_words(name))
    if joined in ("noisebound", "noisebounds", "bound", "beta"):
        return "noise_bound"
    for axis, side in ((joined[:1], joined[1:]), (joined[-1:], joined[:-1])):
        if axis in ("x", "y", "z") and side in _SIDES:
            return f"{_SIDES[side]}_{axis}"
    return None


@dataclass(frozen=True)
class Schema:
    """The columns that a kind of table has."""

    needed: tuple[str, ...]
    role: Callable[[str], str | None]
    limit_name: str
    optional: tuple[str, ...] = ()

    def recognises(self, names: Sequence[str]) -> int:
        """How many of the needed columns these names cover."""
        return len({self.role(name) for name in names} & set(self.needed))

    def places(self, names: Sequence[str], line_number: int) -> list[int]:
        """The column of each needed role, and then of each optional one that is there."""
        roles, places = [self.role(name) for name in names], []
        for role in self.needed + self.optional:
            found = [place for place, other in enumerate(roles) if other == role]
            found = [place for place in found if _words(names[place]) == role.split("_")] or found
            if len(found) > 1:
                both = " and ".join(repr(names[place][:30]) for place in found[:2])
                raise InputError(f"the header on line {line_number} has two columns for {role}: {both}")
            if not found and role in self.needed:
                raise self.unnamed(names, line_number, role)
            places += found
        return places

    def unnamed(self, names: Sequence[str], line_number: int, role: str) -> InputError:
        return InputError(
            f"the header on line {line_number} ({' '.join(names)[:60]!r}) has no column for {role}; "
            f"name the columns {' '.join(self.needed)}"
        )


POINT = Schema(("x", "y", "z"), _point_role, "max_points")
MATCH = Schema(
    tuple(f"{side}_{axis}" for side in _ENDS for axis in "xyz"),
    _match_role,
    "max_correspondences",
    ("noise_bound",),
)
