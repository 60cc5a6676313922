"""The entry point: it picks the command, and turns every expected fault into one line and an exit status."""

from __future__ import annotations

import argparse
import contextlib
import difflib
import importlib
import io
import logging
import os
import re
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from .. import __version__
from ..errors import InputError
from ..io.guard import guarding
from .console import BAD_INPUT, note

_COMMANDS = {
    "register": "Register two cloud files, or a table of correspondences.",
    "bag": "Register the clouds in a ROS 1 or ROS 2 bag as the node would, or list its cloud topics.",
    "localize": "Follow the robot of a bag through a map, with no initial pose.",
    "map": "Build a map from bags, or from scans in files. Run it again to resume.",
    "batch": "Register a list of pairs on local cores or a Dask cluster. Run it again to resume.",
    "info": "Show how files and bags are read: each cloud's point count, centroid and extent.",
}
_INTERNAL_ERROR = 70  # Python's own status, 1, would read as "not accepted"
_SIGNALLED, _SIGPIPE = 128, 13


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break on the day that a similar flag is added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d|-inf")  # argparse takes -1e-3 for a flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def parse_all(self, words: Sequence[str]) -> argparse.Namespace:
        """Files and flags in any order. A misspelt flag is refused with the nearest right one."""
        for word in words[: words.index("--") if "--" in words else None]:
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in self._option_string_actions:
                nearest = difflib.get_close_matches(flag, self._option_string_actions, n=1, cutoff=0)[0]
                raise InputError(f"unknown option {flag}; did you mean {nearest}?")
        return self.parse_args(words) if "--" in words else self.parse_intermixed_args(words)


class _Signalled(KeyboardInterrupt):
    """A signal as an exception, so that drafts are removed and workers ended on the way out."""


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _stoppable(), _library_log(), guarding():
            status = _dispatch(list(sys.argv[1:] if argv is None else argv))
            sys.stdout.flush()
            return status
    except KeyboardInterrupt as stop:
        note("interrupted")
        return _SIGNALLED + (stop.args[0] if isinstance(stop, _Signalled) else signal.SIGINT)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SIGNALLED + _SIGPIPE
    except (InputError, OSError) as error:
        note(f"error: {error}")
    except MemoryError:
        note("error: out of memory; use fewer points or a larger --voxel-size")
    except Exception:
        traceback.print_exc()
        return _INTERNAL_ERROR
    return BAD_INPUT


def _dispatch(words: list[str]) -> int:
    top = _Parser(
        prog="teaser",
        description="Align point clouds with no initial guess, localise a robot, or build a map.",
        epilog="Exit status: 0 success, 1 refused or incomplete, 2 bad input. Only results go to stdout.",
    )
    top.add_argument("--version", action="version", version=f"teaser {__version__}")
    commands = top.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    parsers = {
        name: commands.add_parser(name, help=text, description=text) for name, text in _COMMANDS.items()
    }
    name = top.parse_args(words[:1]).command
    command = importlib.import_module(f"{__package__}.{name}")  # each pays only for its own imports
    command.add_arguments(parsers[name])
    return command.run(parsers[name].parse_all(words[1:]))


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    def stop(number: int, _: object) -> None:
        raise _Signalled(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    ours = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]  # respects nohup
    with contextlib.ExitStack() as stack:
        for number in ours if threading.current_thread() is threading.main_thread() else []:
            stack.callback(signal.signal, number, signal.signal(number, stop))
        yield


@contextlib.contextmanager
def _library_log() -> Iterator[None]:
    """Our warnings, such as that kernels are being compiled. laspy logs faults that we report ourselves."""
    handlers = {"teaser_ros": logging.StreamHandler(), "laspy": logging.NullHandler()}
    with contextlib.ExitStack() as stack:
        for name, handler in handlers.items():
            handler.setFormatter(logging.Formatter("teaser: %(message)s"))
            logging.getLogger(name).addHandler(handler)
            stack.callback(logging.getLogger(name).removeHandler, handler)
        yield
