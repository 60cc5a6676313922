"""One node's part of a Nav2 parameter file, whose sections leave out the robot's namespace."""

from __future__ import annotations

from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Any

from ..io.files import parse_yaml, reading

_SECTION = "ros__parameters"


def read_sections(path: str, namespace: str, node: str) -> dict[str, str]:
    """The values as text, by their dotted names. Later sections outrank earlier ones, as in ROS."""
    if not path:
        return {}
    with reading(path) as stream:
        leaves = list(_leaves(parse_yaml(stream.read()), ()))
    names, values = (f"/{node}", f"/{namespace}/{node}"), {}
    for keys, text in leaves:
        if _SECTION in keys:
            at = keys.index(_SECTION)
            pattern = "/" + "/".join(key.strip("/") for key in keys[:at])
            if pattern.replace("/**", "") in names or any(fnmatchcase(name, pattern) for name in names):
                values[".".join(keys[at + 1 :])] = text
    return {name: text for name, text in values.items() if name}


def _leaves(item: Any, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    if item is None:
        return
    if item.id == "mapping":
        for key, value in item.value:
            yield from _leaves(value, keys if key.value == "<<" else (*keys, str(key.value)))
    else:
        yield keys, item.value if item.id == "scalar" else " ".join(str(each.value) for each in item.value)
