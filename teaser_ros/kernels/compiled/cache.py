"""Where compiled kernels are kept, so that compiling ahead in a container image is not wasted.

Numba's own cache fails there in two ways. It looks only in a folder that it can write, and the node seldom
runs as the user who built the image. And older releases know a source file by its time, which images round.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

# Numba's own type hints leave out its settings.
_config: Any = numba.config
_HERE = Path(__file__).parent


def _folders() -> Iterator[Path]:
    """Code is loaded from any of these, and saved in the first that can be written."""
    install = "teaser_ros_" + hashlib.sha256(os.fsencode(_HERE)).hexdigest()[:16]
    if _config.CACHE_DIR:
        yield Path(_config.CACHE_DIR, install)
    yield _HERE / "__pycache__"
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


class _Locator:
    """Tells Numba what a kernel was compiled from. `KernelCache` chooses the folder."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._function, self._py_file = function, file

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> _Locator:
        return cls(function, file)

    def get_source_stamp(self) -> bytes:
        """Imported constants and the vector operations are compiled into a kernel, so they count too."""
        constants = [
            (name, value)
            for name, value in self._function.__globals__.items()
            if name.isupper() and isinstance(value, int | float)
        ]
        sources = Path(self._py_file).read_bytes() + (_HERE / "simd.py").read_bytes()
        return hashlib.sha256(sources + repr(constants).encode()).digest()

    def get_disambiguator(self) -> str:
        return str(self._function.__code__.co_firstlineno)

    def get_cache_path(self) -> str:
        return str(_HERE)

    def ensure_cache_path(self) -> None:
        pass


class _Compiled(caching.CompileResultCacheImpl):
    _locator_classes: Any = [_Locator]


class KernelCache(caching.FunctionCache):
    """Stands in for the cache that `numba.njit(cache=True)` gives a function."""

    _impl_class = _Compiled

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for folder in _folders():
            self._use(folder)
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):  # as after a power cut
                if (found := super().load_overload(sig, target_context)) is not None:
                    return found
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        for folder in _folders():
            self._use(folder)
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                try:
                    super().save_overload(sig, data)
                except (EOFError, pickle.UnpicklingError):
                    self.flush()
                    super().save_overload(sig, data)
                return

    def _use(self, folder: Path) -> None:
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = caching.IndexDataCacheFile(str(folder), self._impl.filename_base, stamp)
