"""Which columns of a table are meant: by the names in its header, or by what the user says."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..errors import InputError

UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])")
_FILLERS = "pos position point points pt p coord coords coordinate field in m mm cm ft meters metres feet"
_SURVEYED = {
    "x": "easting east e rechtswert ost este est",
    "y": "northing north n hochwert nord norte",
    "z": "elevation elev height altitude alt up h höhe hoehe cota",
}
_AXES = {name: axis for axis, names in _SURVEYED.items() for name in [axis, *names.split()]}
_ENDS = {"source": "source src s from a 1", "target": "target tgt dst dest destination t d to b 2"}
_SIDES = {name: side for side, names in _ENDS.items() for name in names.split()}
# With x, y or z, these name a vector that is no position, such as nx or accel_x.
_OTHER_VECTORS = re.compile(
    r"[nvaqwrgbsf]|.*(nor|vel|acc|gyr|mag|rot|ori|quat|ang|dir|sig|std|err|scale|force).*"
)
_QUANTITIES = re.compile(
    r"range\w*|dist\w*|radius|depth|azim\w*|angle|bearing|theta|phi|rho|deg\w*|rad|lat|latitude|lon|long|longitude|"
    r"time\w*|stamp|t|id|idx|index|ring|row|column|u|v|intensity|signal|reflect\w*|[rgb]|red|green|blue|"
    r"[nva][xyz]|normal|roll|pitch|yaw"
)
_PLACEHOLDER = re.compile(r"[abc]?|(v|var|x|c|f|col|column|unnamed|dim|spalte)? ?\d+")


def _words(name: str) -> list[str]:
    """The words of a column's name, in lower case, without its unit and without words such as `pos`."""
    name = UNIT.sub("", name)
    if indexed := re.fullmatch(r"points[:_]([012])", name, re.I):  # as ParaView writes them
        return ["xyz"[int(indexed[1])]]
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return [word for word in words if word not in _FILLERS.split()]


def is_quantity(name: str) -> bool:
    """Whether a name is one that columns often have, so that its line is a header and no title."""
    return any(word in _AXES or _QUANTITIES.fullmatch(word) for word in _words(name))


def is_placeholder(name: str) -> bool:
    """Whether a name, such as `V1` or `a`, says nothing about its column."""
    return bool(_PLACEHOLDER.fullmatch(" ".join(_words(name))))


def pose_axis(name: str) -> tuple[str, str] | None:
    """The stem and the axis of a trajectory's column, such as ("orientation", "w") or ("q", "x")."""
    words = _words(name)
    if words and words[-1] in _AXES and (len(words) == 1 or len(words[-1]) == 1):
        return "".join(words[:-1]), _AXES[words[-1]]
    if words and (last := re.fullmatch(r"([tpqro]|pos|trans|rot|quat|ori)?([xyzw])", words[-1])):
        return "".join([*words[:-1], last[1] or ""]), last[2]
    first = re.fullmatch(r"([xyzw]) ?(q|t|trans\w*|rot\w*|quat\w*|ori\w*)", " ".join(words))
    return (first[2], first[1]) if first else None


def _point_roles(names: Sequence[str]) -> list[str | None]:
    roles = [_AXES.get(" ".join(_words(name))) for name in names]
    if "x" in roles or "y" in roles:
        return roles
    # One set of names that differ only in the axis will also do, such as X1, Y1, Z1 or utm_x, utm_y, utm_z.
    stems: dict[str, dict[str, int]] = {}
    for column, name in enumerate("".join(_words(name)) for name in names):
        for axis, stem in ((name[:1], name[1:]), (name[-1:], name[:-1])):
            if axis in ("x", "y", "z") and not _OTHER_VECTORS.fullmatch(stem):
                stems.setdefault(stem, {})[axis] = column
    sets = [axes for axes in stems.values() if "x" in axes and "y" in axes]
    if len(sets) == 1:
        roles = [None] * len(names) if "z" in sets[0] else roles
        for axis, column in sets[0].items():
            roles[column] = axis
    return roles


def _match_role(name: str) -> str | None:
    joined = "".join(_words(name))
    for axis, side in ((joined[:1], joined[1:]), (joined[-1:], joined[:-1])):
        if axis in ("x", "y", "z") and side in _SIDES:
            return f"{_SIDES[side]}_{axis}"
    return "noise_bound" if joined in ("noisebound", "noisebounds", "bound", "beta") else None


@dataclass(frozen=True)
class Schema:
    """The columns that one kind of table has, and the roles that the names of a header stand for."""

    required: tuple[str, ...]
    roles: Callable[[Sequence[str]], list[str | None]]
    limit_name: str
    optional: tuple[str, ...] = ()

    def covers(self, names: Sequence[str]) -> int:
        return len(set(self.roles(names)) & set(self.required))

    def find_columns(self, names: Sequence[str], where: str) -> dict[str, int]:
        """The column of each required role, and of each optional one that is there."""
        roles, columns = self.roles(names), {}
        for role in self.required + self.optional:
            found = [i for i, other in enumerate(roles) if other == role]
            found = [i for i in found if _words(names[i]) == role.split("_")] or found  # z outranks height
            if len(found) > 1:
                both = " and ".join(repr(names[i][:30]) for i in found[:2])
                raise InputError(f"{where} has two columns for {role}: {both}; choose with --columns")
            if found:
                columns[role] = found[0]
            elif role in self.required:
                raise InputError(
                    f"{where} ({' '.join(names)[:80]!r}) has no column for {role}; name the columns "
                    f"{' '.join(self.required)}, or say which they are with --columns"
                )
        return columns


POINT = Schema(("x", "y", "z"), _point_roles, "max_points")
FLAT_POINT = Schema(("x", "y"), _point_roles, "max_points", ("z",))
_MATCHED = tuple(f"{side}_{axis}" for side in _ENDS for axis in "xyz")
MATCH = Schema(
    _MATCHED, lambda names: [_match_role(name) for name in names], "max_correspondences", ("noise_bound",)
)


def parse_columns(columns: str | Sequence[str | int] | None) -> tuple[str, ...]:
    """The user's `columns` as words. One string is split at its commas, or else at its spaces."""
    if columns is None:
        return ()
    if isinstance(columns, str):
        columns = columns.split("," if "," in columns else None)
    try:
        words = tuple(str(item).strip() or "_" for item in columns)
    except TypeError:
        words = ()
    if len(words) < 2:
        raise InputError(
            f"columns must be names such as id,x,y,z or numbers such as 2,3,4, not {columns!r:.60}"
        )
    return words


def label_columns(
    wanted: Sequence[str], width: int, header: Sequence[str] = (), schema: Schema = POINT
) -> dict[str, int]:
    """The column of each role, and of each other name, as the user's `columns` gives them."""
    where, order = f"--columns {','.join(wanted)[:60]}", schema.required + schema.optional
    schema = FLAT_POINT if schema is POINT else schema
    has_roles = set(schema.required) <= set(schema.roles(wanted))
    in_header = [_header_index(name, header) for name in wanted]
    if all(name.isdecimal() for name in wanted):
        chosen = [int(name[:9]) - 1 for name in wanted]
    elif None not in in_header and not (has_roles and len(wanted) == width and _is_bare(wanted)):
        chosen = [index for index in in_header if index is not None]
    elif has_roles:
        chosen = list(range(len(wanted)))
    else:
        names = f"the header's names ({', '.join(header)[:80]})" if header else "a header's names"
        raise InputError(
            f"{where} must label the columns with {' '.join(order[:6])}, or pick by number or by {names}"
        )
    if not all(0 <= column < width for column in chosen) or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{where} does not fit: the file has {width} columns, counted from 1, and each serves once"
        )
    if has_roles:
        roles = schema.find_columns(wanted, "--columns")
        others = {name: i for i, name in enumerate(wanted) if i not in roles.values() and name != "_"}
        return {name: chosen[i] for name, i in (roles | others).items()}
    if not len(schema.required) <= len(chosen) <= len(order):
        raise InputError(f"{where} must pick one column for each of {' '.join(order[:6])}")
    return dict(zip(order, chosen, strict=False))


def _is_bare(names: Sequence[str]) -> bool:
    """Whether the names use x and y themselves, so that they relabel the columns of a header."""
    return {"x", "y"} <= {name.lower() for name in names}


def _header_index(name: str, header: Sequence[str]) -> int | None:
    """A name may leave out the header's unit, and differ in case."""
    found = [i for i, other in enumerate(header) if other == name]
    found = found or [
        i for i, other in enumerate(header) if name.lower() in (other.lower(), UNIT.sub("", other).lower())
    ]
    return found[0] if len(found) == 1 else None
