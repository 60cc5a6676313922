"""The list of pairs. A faulty entry becomes a pair with a fault, so that it does not stop the others."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
from collections import Counter
from dataclasses import dataclass
from typing import Any

from ...arrays import Array, as_finite
from ...errors import InputError
from ...io.columns import parse_columns
from ...io.files import parse_json, reading
from ...io.guard import protect_inputs
from ...io.tiles import list_tiles
from ...settings import Spec, parse_value

_VOXEL = Spec("voxel", float, None, "", above=0)
_VERTEX = Spec("source_id and target_id", int, None, "", at_least=0)


@dataclass(frozen=True)
class Cloud:
    name: str  # as the list spells it
    path: str
    viewpoint: tuple[float, ...] | None = None
    vertex: int | None = None
    columns: tuple[str, ...] = ()

    def stamp(self) -> list[int] | None:
        """What tells a changed file, without reading it."""
        try:
            paths: list[Any] = (
                [tile.path for tile in list_tiles(self.path)] if os.path.isdir(self.path) else [self.path]
            )
            statuses = [os.stat(path) for path in paths]
        except (OSError, ValueError):
            return None
        return [sum(each.st_size for each in statuses), max(each.st_mtime_ns for each in statuses)]


@dataclass(frozen=True, eq=False)
class FilePair:
    index: int
    source: Cloud
    target: Cloud
    repeat: int  # how often the same two names came earlier in the list
    voxel_size: float | None = None
    group: str | None = None
    scored: bool = False
    truth: Array | None = None  # None in a scored pair: different places
    fault: str | None = None

    @property
    def key(self) -> tuple[str, str, int]:
        """It survives reordering and extending the list."""
        return self.source.name, self.target.name, self.repeat


def read_pairs(path: str, root: str | None, columns: str | None = None) -> list[FilePair]:
    """`columns` is for the files whose entry gives none."""
    layout = parse_columns(columns)
    with reading(path) as stream:
        entries = parse_json(stream.read())
        entries = entries.get("pairs") if isinstance(entries, dict) else entries
        if not isinstance(entries, list):
            raise InputError('it must be a list of pairs, such as [{"source": "a.pcd", "target": "b.pcd"}]')
    if root is not None and not os.path.isdir(root):
        raise InputError(f"--root {root} is not a folder")
    folder = os.path.abspath(os.path.dirname(path) if root is None else root)
    pairs, seen = [], Counter[tuple[str, ...]]()
    for index, entry in enumerate(entries):
        fields = entry if isinstance(entry, dict) else {}
        names = tuple(_name(fields.get(side)) for side in ("source", "target"))
        source, target = (Cloud(name, _path(folder, name), columns=layout) for name in names)
        pair = FilePair(index, source, target, seen[names])
        seen[names] += 1
        try:
            pairs.append(_completed(pair, fields))
        except InputError as error:
            pairs.append(dataclasses.replace(pair, fault=f"entry {index} of the list: {error}"))
    for name in {cloud.path for pair in pairs for cloud in (pair.source, pair.target) if cloud.name}:
        protect_inputs([name])
        with contextlib.suppress(InputError):  # a worker reports that
            protect_inputs(tile.path for tile in list_tiles(name))
    return pairs


def _name(value: Any) -> str:
    """Empty for anything that cannot be a path."""
    try:
        return value if b"\0" not in os.fsencode(value) else ""
    except (TypeError, UnicodeError):
        return ""


def _path(folder: str, name: str) -> str:
    """A list that was written on Windows works elsewhere too."""
    path = os.path.join(folder, name)
    return os.path.abspath(path if os.path.exists(path) else os.path.join(folder, name.replace("\\", "/")))


def _completed(pair: FilePair, fields: dict[str, Any]) -> FilePair:
    if not (pair.source.name and pair.target.name):
        raise InputError('it must be an object with the paths "source" and "target"')
    truth, group = fields.get("T_target_source"), fields.get("group")
    return dataclasses.replace(
        pair,
        source=_detailed(pair.source, fields, "source"),
        target=_detailed(pair.target, fields, "target"),
        voxel_size=_number(_VOXEL, fields.get("voxel", fields.get("voxel_size"))),
        group=group if group is None or isinstance(group, str) else json.dumps(group),
        scored="T_target_source" in fields,
        truth=None if truth is None else as_finite(truth, "T_target_source", (4, 4)),
    )


def _number(spec: Spec, value: Any) -> Any:
    """A list that was converted from CSV has its numbers as text."""
    return spec.checked(parse_value(spec, value) if isinstance(value, str) else value)


def _detailed(cloud: Cloud, fields: dict[str, Any], side: str) -> Cloud:
    cloud = dataclasses.replace(cloud, columns=parse_columns(fields.get(f"{side}_columns")) or cloud.columns)
    viewpoint = fields.get(f"{side}_viewpoint")
    if viewpoint is not None:
        viewpoint = tuple(as_finite(viewpoint, f"{side}_viewpoint", (3,)).tolist())
    return dataclasses.replace(cloud, viewpoint=viewpoint, vertex=_number(_VERTEX, fields.get(f"{side}_id")))
