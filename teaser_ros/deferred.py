"""Fields of a frozen dataclass that are worked out when they are first read.

Reading is the only difference from a plain field. Whatever takes all fields, such as `dataclasses.replace`,
`vars`, copying or pickling, works out the missing ones first.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

_Record = TypeVar("_Record", bound="Deferring")


class _Storage:
    __slots__ = ("__dict__", "__weakref__", "_details")


_stored: Callable[[Any], dict[str, Any]] = vars(_Storage)["__dict__"].__get__  # the fields known so far
_store: Callable[[Any, dict[str, Any]], None] = vars(_Storage)["__dict__"].__set__


class Deferring(_Storage):
    """The base of a dataclass that `deferrable` decorates."""

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        if hasattr(self, "_details"):
            for field in dataclasses.fields(self):  # type: ignore[arg-type]
                _stored(self).setdefault(field.name, getattr(self, field.name))
        return _stored(self)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__


class _DeferredField:
    """It has no `__set__`, so Python asks it only while the instance holds no value."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, record: Any, owner: type | None = None) -> Any:
        if record is None:
            return self
        # If two threads work it out at once, both are given the value that was stored first.
        return _stored(record).setdefault(self._name, getattr(record._details, self._name)())


def deferrable(*names: str) -> Callable[[type[_Record]], type[_Record]]:
    """Let `defer` leave out these fields of a dataclass."""

    def decorate(kind: type[_Record]) -> type[_Record]:
        for name in names:
            setattr(kind, name, _DeferredField(name))
        return kind

    return decorate


def defer(kind: type[_Record], details: Any, fields: dict[str, Any]) -> _Record:
    """An instance that keeps this dict of `fields`. A deferrable field that is left out comes from the method
    of `details` with its name, which must give the same value whenever it is called, and from any thread."""
    record = object.__new__(kind)
    object.__setattr__(record, "_details", details)
    _store(record, fields)
    return record


def with_fields(record: _Record, **changes: Any) -> _Record:
    """As `dataclasses.replace`, but what has not been worked out yet stays so."""
    return defer(type(record), getattr(record, "_details", None), _stored(record) | changes)
