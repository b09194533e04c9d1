"""Kernels that a container's build has cached, for a user who cannot write there.

Numba passes over a folder that it cannot write, and so would compile them again.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from numba.core import caching


def _if_filled(locator: Any) -> Any:
    class Filled(locator):
        @classmethod
        def from_function(cls, function: Any, file: str) -> Any:
            found = super().from_function(function, file)
            if found is None:
                return None
            indexes = Path(found.get_cache_path()).glob(f"*.{function.__qualname__}-*.nbi")
            return found if any(indexes) else locator.from_function(function, file)

        def ensure_cache_path(self) -> None:
            pass

    return Filled


class _Folders(caching.CompileResultCacheImpl):
    """Numba's own, in its order: NUMBA_CACHE_DIR, beside the source, the user's cache folder."""

    _locator_classes = tuple(map(_if_filled, caching.CacheImpl._locator_classes[:3]))


class _Filled(caching.FunctionCache):
    _impl_class = _Folders


def add_read_only_cache(kernel: Any) -> str | None:
    """Have the kernel load from a filled folder that Numba passed over. Returns that, if any."""
    try:
        filled = _Filled(kernel.py_func)
    except RuntimeError:  # no folder is filled or writable
        return None
    own = kernel._cache
    if filled.cache_path == own.cache_path:
        return None
    load = own.load_overload
    own.load_overload = lambda *wanted: filled.load_overload(*wanted) or load(*wanted)
    return str(filled.cache_path)
