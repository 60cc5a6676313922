"""Opening inputs so that every fault names its file, and writing outputs whole or not at all."""

from __future__ import annotations

import contextlib
import json
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import InputError
from .guard import PathLike, check_not_input, is_device, protect_inputs

_DEEPEST_YAML = 100


@contextlib.contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Raise any fault of the block as an `InputError` whose message starts with `path`."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{os.fspath(path)}: {error}") from error
    except OSError as error:
        raise InputError(f"{os.fspath(path)}: {error.strerror or error}") from error
    except MemoryError as error:
        raise InputError(f"{os.fspath(path)}: it needs more memory than there is") from error


@contextlib.contextmanager
def damaged(what: str) -> Iterator[None]:
    """Report any failure of another package's parser, even a Rust panic, as an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(f"{what} ({cause})") from error


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[BinaryIO]:
    """Open a regular file that is not empty. Errors in the block name the file."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"a file's path is needed, not {path!r:.60}")
    protect_inputs([path])
    with blaming(path):
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise InputError("this is a folder, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError("this is a pipe or a device; save it as a file first")
        if status.st_size == 0:
            raise InputError("the file is empty")
        with open(path, "rb") as stream:
            yield stream


def parse_json(document: str | bytes) -> Any:
    try:
        return json.loads(document)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno} is not JSON: {error.msg}") from error
    except UnicodeDecodeError as error:
        raise InputError(f"byte {error.start} is not {error.encoding}; save the file as UTF-8") from error
    except (RecursionError, ValueError) as error:
        raise InputError("this JSON is nested too deeply, or holds a number that is too long") from error


def parse_yaml(document: bytes) -> Any:
    """The document's nodes, with their line numbers. Values stay text, since PyYAML takes 1e-3 for a word."""
    import yaml

    # ROS uses libyaml too. Deep nesting would overflow its stack, so the depth is checked first.
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    try:
        depth = 0
        for event in yaml.parse(document, loader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _DEEPEST_YAML:
                raise InputError("this is not YAML that we can read: it is nested too deeply")
        return yaml.compose(document, loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"line {line} is not YAML: {error.problem}") from error
    except yaml.reader.ReaderError as error:
        raise InputError(f"byte {error.position} is not text; save the file as UTF-8") from error


def bytes_left(stream: BinaryIO) -> int:
    return max(os.fstat(stream.fileno()).st_size - stream.tell(), 0)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream that becomes the file at `path` only if the block raises nothing."""
    if is_device(path):
        with _writing(path), open(path, "wb") as stream:
            yield stream
        return
    check_not_input(path)
    final = Path(os.path.realpath(path))
    draft = final.with_name(f".{final.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        with _writing(path):
            with open(draft, "xb") as stream:
                if final.exists():
                    shutil.copymode(final, draft)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, final)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror or error}") from error
