"""What a user's program can see of the package, as flat facts: {"what it is about": value}.

The facts of release 0.1.0 are in stored/. A later version may add facts, but must keep each of those.
"""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import json
import re
from pathlib import Path

from teaser_ros.cli.main import main

STORED = Path(__file__).with_name("stored")
ROOT = Path(__file__).resolve().parents[2]


def broken_promises(name, facts):
    """The facts of stored/NAME.json that `facts` lacks or contradicts."""
    released = json.loads((STORED / f"{name}.json").read_text())
    assert released
    return [
        f"{key}: was {value!r}, is {facts.get(key, 'gone')!r}"
        for key, value in released.items()
        if facts.get(key, "gone") != value
    ]


def python_facts(module_names):
    """Each module's names, the arguments of its functions, and the members of its classes."""
    facts = {}
    for module in map(importlib.import_module, module_names):
        for name in dir(module):
            if not name.startswith("_") and not inspect.ismodule(value := getattr(module, name)):
                facts |= _facts_of(f"{module.__name__}.{name}", value)
        facts |= {f"{module.__name__}.__all__ has {name}": True for name in getattr(module, "__all__", ())}
    return facts


def _facts_of(name, value):
    facts = {name: "exists"}
    if isinstance(value, enum.EnumMeta):
        return facts | {f"{name}.{key}": member.value for key, member in value.__members__.items()}
    if not getattr(value, "__module__", "").startswith("teaser_ros"):
        return facts
    if inspect.isclass(value) and issubclass(value, Exception):
        return facts | {f"{name} is a {base.__name__}": True for base in value.__mro__[1:]}
    if inspect.isclass(value):
        fields = (
            [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        for member in (member for member in [*dir(value), *fields] if not member.startswith("_")):
            facts |= _facts_of(f"{name}.{member}", getattr(value, member, None))
    return facts | _argument_facts(name, value) if callable(value) else facts


def _argument_facts(name, function):
    """Positions count, and so does the list of required arguments, which a new one would change."""
    facts, required = {}, []
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        key = f"{name}({argument.name})"
        if argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            facts[f"{name} takes {argument.kind.description}"] = True
            continue
        facts[key] = "exists"
        if argument.kind is not argument.KEYWORD_ONLY:
            facts[f"{key} position"] = position
        if argument.default is argument.empty:
            required.append(argument.name)
        elif isinstance(argument.default, bool | int | float | str | tuple | None):
            facts[f"{key} default"] = repr(argument.default)
    return facts | {f"{name} requires": required}


def flag_facts(command):
    """The flags that `teaser COMMAND --help` lists, and the choices of each."""
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    flags = re.findall(
        r"(?<![\w-])(--[a-z0-9-]+)(?: \{(\S+?)\})?", re.sub(r"\x1b\[[\d;]*m", "", text.getvalue())
    )
    return {
        f"{command} {flag} {choice}".strip(): True
        for flag, choices in flags
        for choice in ["", *choices.split(",")]
    }


def key_facts(name, value):
    """The path of every key in a JSON value."""
    if isinstance(value, list):
        return {key: True for item in value for key in key_facts(f"{name}[]", item)}
    if not isinstance(value, dict):
        return {}
    facts = {f"{name}.{key}": True for key in value}
    for key, item in value.items():
        facts |= key_facts(f"{name}.{key}", item)
    return facts


def definition_facts():
    """Whole definitions without their comments, since a stored message opens only if no field was added."""
    return {
        f"{path.parent.name}/{path.name}": [
            " ".join(words) for line in path.read_text().splitlines() if (words := line.split("#")[0].split())
        ]
        for path in sorted((ROOT / "interfaces").glob("[ms]*/*"))
    }
