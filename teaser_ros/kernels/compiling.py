"""Getting the kernels compiled, with no caller waiting for it.

Another process compiles them into the cache. A thread would hold the interpreter's lock, and would end with
a short command, so that the next command had to start again.
"""

from __future__ import annotations

import atexit
import contextlib
import hashlib
import importlib
import logging
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import ModuleType

_KERNELS = Path(__file__).parent / "compiled"
_LOG = logging.getLogger("teaser_ros")
_ATTEMPTS = 2  # the process that was compiling for another program may have been ended
_PROGRAM = "import sys, importlib\nfor name in sys.argv[1:]: importlib.import_module(name)"
_NICENESS = 5

this_thread = threading.local()  # `cache_only` is set while it must not compile
_loading = threading.Lock()
atexit.register(_loading.acquire, timeout=10)  # the interpreter must not end while a thread is in LLVM


class NotCompiled(Exception):
    """A kernel is not in the cache."""


def cache_folders() -> Iterator[Path]:
    """Code is loaded from any of these, and saved in the first that can be written."""
    install = "teaser_ros_" + hashlib.sha256(os.fsencode(_KERNELS)).hexdigest()[:16]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, install)
    yield _KERNELS / "__pycache__"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(user_cache):
        yield Path(user_cache, "numba", install)
    if private := _private_folder():
        yield private / install


def _private_folder() -> Path | None:
    """A temporary folder that only this user can write: cached code is executed, so no other will do."""
    try:
        folder = Path(tempfile.gettempdir(), f"teaser_ros-cache-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except (OSError, AttributeError):
        return None
    return folder if status.st_uid == os.getuid() and status.st_mode & 0o777 == 0o700 else None


def _module(family: str) -> str:
    return f"{__package__}.compiled.{family}"


def from_cache(family: str) -> ModuleType:
    this_thread.cache_only = True
    try:
        return importlib.import_module(_module(family))
    finally:
        this_thread.cache_only = False


def compile_here(families: Sequence[str]) -> None:
    """What another process is compiling is waited for."""
    try:
        for family in families:
            from_cache(family)
    except NotCompiled:
        with _lock_file() as lock:
            _lock(lock, wait=True)
            for family in families:
                importlib.import_module(_module(family))


def in_background(families: Sequence[str], take_over: Callable[[Callable[[], None]], None]) -> None:
    """Start compiling. A thread then hands `take_over` a function, which returns once all is loaded."""
    try:
        first = _start(families)  # by this thread, as a short command may end at once
    except OSError as error:
        _LOG.warning("The kernels cannot be compiled (%s); using NumPy, which is slower.", error)
        return

    def load() -> None:
        for attempt in range(_ATTEMPTS):
            if process := _start(families) if attempt else first:
                process.wait()
            with _lock_file() as lock:
                _lock(lock, wait=True)
            with _loading, contextlib.suppress(NotCompiled):
                for family in families:
                    from_cache(family)
                return
        raise NotCompiled("its kernels did not reach the cache; teaser_ros.warm_up() compiles them here")

    threading.Thread(target=take_over, args=(load,), name="teaser-kernels", daemon=True).start()


def _start(families: Sequence[str]) -> subprocess.Popen[bytes] | None:
    """The process that compiles, unless there is one already. It inherits the lock that says so."""
    with _lock_file(keep_locked=True) as lock:
        if lock is None:
            raise OSError("no folder can be written; set NUMBA_CACHE_DIR to one")
        if not _lock(lock, wait=False):
            _LOG.warning("Compiling kernels in another process; until it is done, NumPy answers more slowly.")
            return None
        process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *map(_module, families)],
            cwd=_KERNELS.parents[2],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[lock] if os.name == "posix" else [],
            start_new_session=True,
        )
    with contextlib.suppress(OSError, AttributeError):
        os.setpriority(os.PRIO_PROCESS, process.pid, os.nice(0) + _NICENESS)
    _LOG.warning(
        "Compiling kernels for this machine, once, in process %d, which ends by itself in about a minute. "
        "Until then, NumPy answers more slowly.",
        process.pid,
    )
    return process


@contextlib.contextmanager
def _lock_file(keep_locked: bool = False) -> Iterator[int | None]:
    """A descriptor in the folder that the kernels are saved in, if there is one."""
    for folder in cache_folders():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = os.open(folder / "compiling.lock", os.O_WRONLY | os.O_CREAT, 0o666)
        except OSError:
            continue
        try:
            yield lock
        finally:
            if not keep_locked:  # closing would leave it to a fork that was made meanwhile
                _flock(lock, "LOCK_UN")
            os.close(lock)
        return
    yield None


def _lock(lock: int | None, wait: bool) -> bool:
    return lock is None or _flock(lock, "LOCK_EX", *(() if wait else ("LOCK_NB",)))


def _flock(lock: int, *flags: str) -> bool:
    """False if another holds the lock. Where the system has no locks, two may compile at once."""
    try:
        import fcntl

        fcntl.flock(lock, sum(getattr(fcntl, flag) for flag in flags))
    except (ImportError, OSError) as error:
        return not isinstance(error, BlockingIOError)
    return True
