"""Where compiled kernels are kept, so that compiling ahead in a container image is not wasted.

Numba's own cache fails there in two ways. It looks only in a folder that it can write, and the node seldom
runs as the user who built the image. And older releases know a source file by its time, which images round.
"""

from __future__ import annotations

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching

from ..compiling import cache_folders

_HERE = Path(__file__).parent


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

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._use(_HERE)  # so that a private name that Numba has dropped fails now

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for folder in cache_folders():
            self._use(folder)
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):  # as after a power cut
                if (found := super().load_overload(sig, target_context)) is not None:
                    return found
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        for folder in cache_folders():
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
