"""How kernels are compiled.

A user waits for the compiler once, so kernels are plain loops over arrays that the caller owns.
Without allocation Numba needs no reference counting, which halves its compile time.

The compiler cannot be stopped, and in a thread it would hold the interpreter and Numba's lock. So
under a time limit another process compiles, and this one loads from the cache what is done in time.
"""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from cvxcard.utilities.threads import fork_safe_lock

Function = TypeVar("Function", bound=Callable[..., Any])
Fields = TypeVar("Fields", bound=tuple[Any, ...])

# Sums may be reordered, so that loops vectorise; infinities and NaNs keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}
# These modules reach into Numba. Any release that they were not tested on gets plain `njit`.
IS_TESTED_NUMBA = (0, 60) <= numba.version_info.short <= (0, 68) and not numba.config.DISABLE_JIT
if IS_TESTED_NUMBA:
    from cvxcard.utilities import linking, read_only_cache, references

    _OPTIONS |= {"no_cfunc_wrapper": True, "_nrt": False}

_NOTICE = (
    "cvxcard is compiling its kernels, once. That takes some seconds. To do it ahead of time, "
    "run: python -m cvxcard compile"
)
_POLL = 0.02  # seconds between looks at the cache and the clock

KERNELS: dict[Any, list[str]] = {}  # each with the folders that it loads from
_check_time: ContextVar[Callable[[], None] | None] = ContextVar("check_time", default=None)
_is_only_loading = ContextVar("is_only_loading", default=False)
_in_numba = fork_safe_lock()  # Numba's own locks are not


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it on disk."""
    if numba.config.DISABLE_JIT:
        return function
    # Numba names its cache by this, and would itself notice changes only to the kernel's own file.
    function.__qualname__ += f"_{_package_digest()}"
    options = _OPTIONS | ({"pipeline_class": linking.Pipeline} if IS_TESTED_NUMBA else {})
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable
        compiled = numba.njit(**options)(function)
    read_only = read_only_cache.add_read_only_cache(compiled) if IS_TESTED_NUMBA else None
    KERNELS[compiled] = [folder for folder in (read_only, compiled.stats.cache_path) if folder]
    compiled.compile = partial(_load_or_compile, compiled, compiled.compile)
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call."""
    if IS_TESTED_NUMBA:
        return linking.linked(function, _OPTIONS)
    return cast(Function, numba.njit(**_OPTIONS)(function))


def by_reference(fields: Fields) -> Fields:
    """A stand-in for a named tuple of arrays, floats and such tuples. Read its fields by name."""
    return cast(Fields, references.Reference(fields)) if IS_TESTED_NUMBA else fields


def is_ready(kernel: Any) -> bool:
    """Whether the kernel is loaded or cached, so that a call would not wait for the compiler.

    If it is not, and the solve has a time limit, another process starts to compile it now.
    """
    if kernel not in KERNELS or kernel.overloads:
        return True
    index = f"*.{kernel.py_func.__qualname__}-*.nbi"
    if any(any(Path(folder).glob(index)) for folder in KERNELS[kernel]):
        return True
    _is_compiling_apart(kernel)
    return False


@contextmanager
def compiling_in_time(check_time: Callable[[], None] | None) -> Iterator[None]:
    """Within the block, a call that waits for the compiler ends when `check_time` raises."""
    token = _check_time.set(check_time)
    try:
        yield
    finally:
        _check_time.reset(token)


class _NotCached(Exception):
    pass


def _load_or_compile(kernel: Any, compile_here: Callable[[Any], Any], signature: Any) -> Any:
    check_time = _check_time.get()
    while check_time is not None:
        token = _is_only_loading.set(True)
        try:
            with suppress(_NotCached), _in_numba:
                return compile_here(signature)
        finally:
            _is_only_loading.reset(token)
        if not _is_compiling_apart(kernel):
            break
        check_time()
        time.sleep(_POLL)
    with _in_numba, compiling_in_time(None):  # for the kernels that this one calls
        return compile_here(signature)


def _is_compiling_apart(kernel: Any) -> bool:
    """Whether another process is at work on the kernel. The first call under a limit starts it."""
    if _check_time.get() is None or not kernel.stats.cache_path or getattr(sys, "frozen", False):
        return False
    _announce()
    compiler = _compiler(kernel.py_func.__module__.rpartition(".")[0], os.getpid())
    return compiler is not None and compiler.poll() is None


@cache
def _compiler(package: str, parent: int) -> subprocess.Popen[bytes] | None:
    """A process that compiles one package's kernels. It does so even if its parent ends first."""
    code = (
        f"import gc, sys; gc.disable(); sys.path[:] = {list(map(str, sys.path))!r}; "
        f"from cvxcard.__main__ import compile_kernels; compile_kernels({package!r})"
    )
    streams: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    try:
        return subprocess.Popen([sys.executable or "", "-c", code], **streams)
    except OSError:
        return None


@cache
def _package_digest() -> str:
    digest = blake2b(digest_size=6)
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def _announce() -> None:
    print(_NOTICE, file=sys.stderr, flush=True)


class _OnCacheMiss(event.Listener):
    """Numba reports a compilation only if its cache has no entry."""

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] in KERNELS:
            if _is_only_loading.get():
                raise _NotCached
            _announce()

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _OnCacheMiss())
