"""The node's own parameter file, so that a setting tried here behaves the same on the robot."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from ..errors import InputError
from ..io.files import PathLike, bytes_left, parse_yaml, reading
from ..mapping.parameters import REGISTRATION, NodeSettings, ParameterSet, is_of_ros, with_parameters
from ..settings import Settings, Spec, parse_value, refuse_unknown, specs
from .console import note

_SECTION = "ros__parameters"
_LARGEST_BYTES, _DEEPEST = 1 << 20, 8

_Mapping = dict[str, Any]  # from each key to its YAML node, which knows its line


def read_config(
    path: PathLike, node_name: str | None = None, own: ParameterSet = REGISTRATION
) -> tuple[Settings, NodeSettings]:
    """As in the node, a ROS parameter file may hold other nodes' keys. A plain list of settings may not."""
    with reading(path) as stream:
        if bytes_left(stream) > _LARGEST_BYTES:
            raise InputError("this is too large for a parameter file")
        top = _mapping(parse_yaml(stream.read()))
        sections = dict(_sections(top, ""))
        if not sections and any(item.id == "mapping" for item in top.values()):
            raise InputError(f"it has sections, but no {_SECTION} (with two underscores)")
        parameters = _for_node(sections, node_name) if sections else top
        strangers = own.strangers(parameters) if sections else []
        ours = {key: item for key, item in parameters.items() if key not in strangers and not is_of_ros(key)}
        refuse_unknown(ours, own.specs)
        values = {key: _value(own.specs[key], item) for key, item in ours.items()}
        if strangers:
            note(f"warning: {path}: ignoring parameters that are not this command's: {', '.join(strangers)}")
        return with_parameters(Settings(), own.options, values)


def _mapping(node: Any) -> _Mapping:
    if node is None or node.value == "":
        return {}
    if node.id != "mapping" or any(key.id != "scalar" for key, _ in node.value):
        raise InputError(f"line {node.start_mark.line + 1} must be of the form name: value")
    items: _Mapping = {}
    for key, value in node.value:
        if key.value in items:
            raise InputError(f"line {key.start_mark.line + 1} sets {key.value} a second time")
        items[key.value] = value
    return items


def _sections(items: _Mapping, name: str, depth: int = 0) -> Iterator[tuple[str, _Mapping]]:
    """Each node's full name or pattern, with its parameters. Namespaces may be nested."""
    for key, value in items.items():
        if key == _SECTION:
            yield name or "/**", _mapping(value)
        elif value.id == "mapping" and depth < _DEEPEST:
            yield from _sections(_mapping(value), f"{name}/{key.strip('/')}", depth + 1)
        elif key in specs(Settings) and _SECTION in items:
            raise InputError(f"line {value.start_mark.line + 1} sets {key} outside {_SECTION}")


def _for_node(sections: dict[str, _Mapping], wanted: str | None) -> _Mapping:
    """The sections that apply to our node, later ones over earlier ones."""
    named = [name for name in sections if not name.endswith("*")]
    if wanted is not None:
        full = "/" + wanted.strip("/")
        found = [full] if full in named else [name for name in named if name.endswith(full)]
        found = found or ([full] if any(_matches(name, full) for name in sections) and not named else [])
    else:
        found = [name for name in named if name.endswith("/teaser")] or named or ["/teaser"]
    if len(found) != 1:
        raise InputError(f"choose one of its nodes with --node: {', '.join(named or sections)}")
    applying = [values for name, values in sections.items() if len(sections) == 1 or _matches(name, found[0])]
    return {key: value for values in applying for key, value in values.items()}


def _matches(pattern: str, name: str) -> bool:
    parts = [
        {"**": "(/[^/]+)*", "*": "/[^/]+"}.get(part, "/" + re.escape(part)) for part in pattern.split("/")[1:]
    ]
    return pattern == name or re.fullmatch("".join(parts), name) is not None


def _value(spec: Spec, node: Any) -> Any:
    value = parse_value(spec, node.value) if node.id == "scalar" else f"a {node.id}"
    if spec.parse and node.id == "sequence" and all(item.id == "scalar" for item in node.value):
        value = [item.value for item in node.value]  # a box, which the node takes as a list too
    try:
        return spec.checked(None if spec.default is None and value == 0 else value)
    except InputError as error:
        raise InputError(f"line {node.start_mark.line + 1}: {error}") from error
