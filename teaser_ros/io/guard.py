"""No output of a command replaces a file that the command reads.

Every reader reports its files here and every writer asks first, so a command need not know what a map's YAML
or a list of pairs leads to. Outside `guarding`, a program may overwrite what it has read.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from ..errors import InputError

PathLike = str | os.PathLike[str]


@dataclass
class _Ledger:
    """The name under which each file was first met, by its identity."""

    inputs: dict[object, str] = field(default_factory=dict)
    outputs: dict[object, str] = field(default_factory=dict)


_ledger: ContextVar[_Ledger] = ContextVar("ledger")


@contextlib.contextmanager
def guarding() -> Iterator[None]:
    """The span of one command."""
    token = _ledger.set(_Ledger())
    try:
        yield
    finally:
        _ledger.reset(token)


def protect_inputs(paths: Iterable[PathLike]) -> None:
    """`files.reading` calls this. Call it too for what is read much later, or by another process or package.

    A folder stands for the files in it.
    """
    ledger = _ledger.get(_Ledger())
    for path in paths:
        for name in _files_at(path):
            identity = _identity(name)
            ledger.inputs[identity] = name
            if output := _name_of(identity, ledger.outputs):
                raise InputError(f"the output {output} would overwrite the input {name}")


def check_not_input(path: PathLike) -> None:
    """`files.replacing` calls this. Call it too before a file is changed or removed in any other way."""
    if name := _name_of(_identity(path), _ledger.get(_Ledger()).inputs):
        raise InputError(f"the output {os.fspath(path)} would overwrite the input {name}")


def check_outputs(paths: Iterable[PathLike | None]) -> None:
    """Announce each output once, before the work, so that one that cannot be written is refused early."""
    outputs = _ledger.get(_Ledger()).outputs
    for path in paths:
        if path is None or is_device(path):
            continue
        name, folder = os.fspath(path), os.path.dirname(os.path.realpath(path))
        if os.path.isdir(path) or not os.path.basename(name):
            raise InputError(f"cannot write {name}: it is a folder")
        check_not_input(path)
        if _name_of(_identity(path), outputs):
            raise InputError(f"the output {name} would overwrite another output")
        if not os.path.isdir(folder):
            raise InputError(f"cannot write {name}: the folder {folder} does not exist")
        if not os.access(folder, os.W_OK) or (os.path.exists(path) and not os.access(path, os.W_OK)):
            raise InputError(f"cannot write {name}: permission denied")
        outputs[_identity(path)] = name


def is_device(path: PathLike) -> bool:
    """Whether the path is something like /dev/null or a pipe, which is written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _files_at(path: PathLike) -> list[str]:
    try:
        return [os.path.join(path, name) for name in os.listdir(path)]
    except OSError:
        return [os.fspath(path)]


def _name_of(identity: object, names: dict[object, str]) -> str | None:
    """The name is looked up again, since a removed file passes its identity on to a new one."""
    name = names.get(identity)
    return name if name and _identity(name) == identity else None


def _identity(path: PathLike) -> object:
    """Equal for two names of one file, through links of either kind."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
